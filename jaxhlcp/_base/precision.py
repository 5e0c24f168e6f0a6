"""The constants that depend on the floating-point type."""

from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike


class Precision(NamedTuple):
    """Constants for one dtype. Sizes refer to the scaled problem, whose entries are near 1."""

    dtype: type
    eps: float
    tiny: float
    # The default relative residual.
    tol: float
    # The default ε of the paper's methods, which is absolute.
    epsilon: float
    # At the default `tol`, this share of it is a few roundings. The method aims there, so that an
    # ill-conditioned x is right as well.
    aim: float
    # A stalled problem within this factor of `tol` is nearly solved.
    nearly: float
    # At the default `tol`, this share of the largest terms allows a row about eight roundings.
    rounding: float
    # Entries of b that push x nowhere count towards its size only up to this multiple of those
    # that do. Otherwise a stand-in for infinity, such as 1e20, would set the scale.
    slack_limit: float
    # A QP's conditions that the origin breaks by less than this, about sqrt(eps), may do so by
    # rounding. A larger lack tells the size of x or its multipliers, to within the factor `reach`.
    least_lack: float
    reach: float
    # Added to the diagonal of K, so that a singular vertex can be factored.
    shift: float
    # The same for derivatives, where rounding in a null space is magnified by eps / shift.
    derivative_shift: float
    # Where those hide a true direction, the shift is a few roundings. Nearly parallel constraints
    # enter with their angle squared, so their multipliers get far less, though more than eps².
    sharp_shift: float
    sharp_multiplier_shift: float
    # The least diagonal entry that a QP's condensed system divides by: about sqrt(eps), which
    # balances the bias against the digits lost in forming GᵀDG.
    condensed_shift: float
    # A derivative's linear system that lacks no more than this share of its right-hand side is
    # taken to be singular and consistent.
    consistent: float
    # A restart multiplies ρ by this.
    farther: float
    # Below this μ, vertex steps are tried even if the guess has not settled.
    small_mu: float
    # After vertex steps have failed, μ must fall by this factor before they are tried again.
    # In float32 it has fewer decades left to fall.
    retry_fall: float
    # Below this ν most paths are at their end.
    path_end: float
    # Below this one the path holds no more information, and the run has stalled.
    least_nu: float
    # A ray must be exact for matrix entries that differ from the given ones by this share.
    ray_tol: float

    @property
    def roundoff(self) -> float:
        """A linear system with this relative residual is solved as well as it can be."""
        return 16 * self.eps


_FLOAT64 = Precision(
    dtype=np.float64,
    eps=float(np.finfo(np.float64).eps),
    tiny=float(np.finfo(np.float64).tiny),
    tol=1e-9,
    epsilon=1e-8,
    aim=1e-5,
    nearly=1e3,
    rounding=2e-6,
    slack_limit=1e3,
    least_lack=1e-8,
    reach=1e4,
    shift=1e-11,
    derivative_shift=1e-10,
    sharp_shift=1e-15,
    sharp_multiplier_shift=1e-21,
    condensed_shift=1e-8,
    consistent=1e-9,
    farther=1e5,
    small_mu=1e-8,
    retry_fall=0.02,
    path_end=1e-16,
    least_nu=1e-32,
    ray_tol=1e-12,
)
_FLOAT32 = Precision(
    dtype=np.float32,
    eps=float(np.finfo(np.float32).eps),
    tiny=float(np.finfo(np.float32).tiny),
    tol=1e-5,
    epsilon=1e-4,
    aim=1e-1,
    nearly=1e2,
    rounding=1e-1,
    slack_limit=1.0,
    least_lack=3e-4,
    reach=1e2,
    shift=1e-6,
    derivative_shift=1e-5,
    sharp_shift=2e-7,
    sharp_multiplier_shift=1e-10,
    condensed_shift=3e-4,
    consistent=1e-4,
    farther=1e2,
    small_mu=1e-4,
    retry_fall=0.1,
    path_end=1e-9,
    least_nu=1e-16,
    ray_tol=5e-7,
)


def precision(dtype: DTypeLike) -> Precision:
    """The constants for float32 or float64."""
    return _FLOAT64 if np.dtype(dtype) == np.float64 else _FLOAT32
