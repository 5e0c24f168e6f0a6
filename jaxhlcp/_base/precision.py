"""The constants that depend on the floating-point type."""

from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike


class Precision(NamedTuple):
    """Constants for one dtype. All refer to the scaled problem, whose entries are near 1."""

    eps: float
    tiny: float
    # The default relative residual.
    tol: float
    # The default ε of the paper's methods, which is absolute.
    epsilon: float
    # The loop aims this far below `tol`, so that an ill-conditioned x is right as well.
    aim: float
    # A stalled problem within this factor of `tol` is nearly solved.
    nearly: float
    # A row's residual is measured against at least this share of the right-hand side.
    row_floor: float
    # Terms may outgrow the right-hand side by this factor and still have their rounding excused.
    # At this factor the excused residual is about 1e-3 of the right-hand side.
    growth: float
    # Entries of b that push x nowhere count towards its size only up to this multiple of those
    # that do. Otherwise a stand-in for infinity, such as 1e20, would set the scale.
    slack_limit: float
    # A QP's constraints that the origin breaks by less than this, about sqrt(eps), may do so by
    # rounding. A larger lack tells the size of x, to within the factor `reach`.
    least_lack: float
    reach: float
    # Added to the diagonal of K, so that a singular vertex can be factored.
    shift: float
    # The same for derivatives, where rounding in a null space is magnified by eps / shift.
    derivative_shift: float
    # The least diagonal entry that a QP's condensed system divides by: about sqrt(eps), which
    # balances the bias against the digits lost in forming GᵀDG.
    condensed_shift: float
    # A path step needs its linear system solved only this far.
    step_accuracy: float
    # Below this μ, vertex steps are tried after short steps too.
    small_mu: float
    # Below this μ the path holds no more information, and the run has stalled.
    least_mu: float
    # A ray must be exact for matrix entries that differ from the given ones by this share.
    ray_tol: float

    @property
    def roundoff(self) -> float:
        """A linear system with this relative residual is solved as well as it can be."""
        return 16 * self.eps


_FLOAT64 = Precision(
    eps=float(np.finfo(np.float64).eps),
    tiny=float(np.finfo(np.float64).tiny),
    tol=1e-9,
    epsilon=1e-8,
    aim=1e-3,
    nearly=1e3,
    row_floor=1e-3,
    growth=3e11,
    slack_limit=1e3,
    least_lack=1e-8,
    reach=1e4,
    shift=1e-11,
    derivative_shift=1e-10,
    condensed_shift=1e-8,
    step_accuracy=1e-7,
    small_mu=1e-6,
    least_mu=1e-60,
    ray_tol=1e-12,
)
_FLOAT32 = Precision(
    eps=float(np.finfo(np.float32).eps),
    tiny=float(np.finfo(np.float32).tiny),
    tol=1e-5,
    epsilon=1e-4,
    aim=1e-1,
    nearly=1e2,
    row_floor=1e-1,
    growth=1e3,
    slack_limit=1.0,
    least_lack=3e-4,
    reach=1e2,
    shift=1e-6,
    derivative_shift=1e-5,
    condensed_shift=3e-4,
    step_accuracy=1e-4,
    small_mu=1e-4,
    least_mu=1e-24,
    ray_tol=5e-7,
)


def precision(dtype: DTypeLike) -> Precision:
    """The constants for float32 or float64."""
    return _FLOAT64 if np.dtype(dtype) == np.float64 else _FLOAT32
