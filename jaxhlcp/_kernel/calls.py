"""When the kernel is used, and how its two handlers are called."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhlcp._base.precision import precision
from jaxhlcp._base.types import Count
from jaxhlcp._kernel import loader
from jaxhlcp._loop import arc, guess, high_order
from jaxhlcp._loop.high_order import HighOrder
from jaxhlcp._loop.options import Options
from jaxhlcp._matrices.bands import Bands
from jaxhlcp._matrices.dense import Dense
from jaxhlcp._matrices.kkt import KKT
from jaxhlcp._matrices.matrix import Matrix
from jaxhlcp._problem import scaling as _scaling
from jaxhlcp._problem import system as linear
from jaxhlcp._problem import validity as _validity
from jaxhlcp._problem.problem import Data, Point
from jaxhlcp._problem.system import Scaling, System, Weights

# The kernel factors a matrix on one thread. Above this order that is left to LAPACK's several.
_LARGEST_ORDER = 1024
# Up to this many matrix entries, vectors across problems are faster than vectors within one.
_MOST_ENTRIES_ACROSS = 24**2
# The derivative's kernel assembles a QP's full matrix. It is used only up to this many
# inequalities per variable, so that the time stays linear in their number.
_MOST_INEQUALITIES = 4
# A small factorization is so quick that only this many guessing steps, times √n, pay.
_GUESS_STEPS_PER_ROOT = 2.5
# If the first vertex breaks more than this many of its conditions, and more than this share,
# flipping one index at a time is quicker than more vertex steps.
_RETRY_COUNT, _RETRY_SHARE = 3, 0.125
# The common case is over by then. The rest is better served by the loop's restarts.
_MAX_STEPS = 40


class Candidate(NamedTuple):
    """The kernel's answer: a scaled point, NaN where it found none. It has yet to be checked."""

    point: Point
    scaling: Scaling
    steps: Count
    factorizations: Count


def wanted(Q: Matrix, options: Options) -> bool:
    """Whether to call the kernel on a CPU. Raises if it is insisted on and cannot be used."""
    native = options.method.native if isinstance(options.method, HighOrder) else False
    if native is False:
        return False
    if isinstance(Q, Bands) or options.record:
        if native:
            cause = "record=True" if options.record else "Banded matrices"
            raise ValueError(f"native=True, but the kernel does not support {cause}.")
        return False
    kernel = loader.load()
    if isinstance(kernel, loader.Unavailable):
        if native:
            raise RuntimeError(f"native=True, but the kernel cannot be used: {kernel.reason}.")
        return False
    n, _, p = _sizes(Q)
    return bool(native) or n + p <= _LARGEST_ORDER


def wanted_for_derivative(Q: Matrix, options: Options) -> bool:
    """The same, for `solve_linear`."""
    return wanted(Q, options) and _sizes(Q)[1] <= _MOST_INEQUALITIES * _sizes(Q)[0]


def solve(data: Data, init: Point | None, size: int, options: Options) -> Candidate:
    """Try the common case of `HighOrder`."""
    dtype = data.b.dtype
    vector = jax.ShapeDtypeStruct((size, data.b.shape[1]), dtype)
    of_s = jax.ShapeDtypeStruct((0,), dtype) if data.R is None else vector
    count = jax.ShapeDtypeStruct((size,), jnp.int32)
    call = jax.ffi.ffi_call(loader.SOLVE, (vector, of_s, vector, vector, of_s, count, count))
    x, s, row, x_scale, s_scale, steps, factorizations = call(
        *_operands(data.Q, data.R, data.b, data.lb, data.ub, data.mu, *(init or (None, None))),
        **_settings(data.Q, size, dtype, options, precision(dtype).shift),
        two_sided=data.two_sided,
    )
    if data.R is None:
        s, s_scale = jnp.zeros_like(x), None
    return Candidate((x, s), Scaling(row, x_scale, s_scale), steps, factorizations)


def solve_linear(
    system: System,
    w: Weights,
    columns: Float[Array, "batch columns n"],
    transpose: bool,
    options: Options,
) -> Float[Array, "batch columns n"]:
    """Solve with K(w) or its transpose."""
    dtype = columns.dtype
    call = jax.ffi.ffi_call(loader.SENSITIVITY, jax.ShapeDtypeStruct(columns.shape, dtype))
    return call(
        *_operands(system.Q, system.R, *system.scaling, *w, columns),
        **_settings(system.Q, len(columns), dtype, options, precision(dtype).derivative_shift),
        transposed=transpose,
    )


def guess_steps(n: int) -> int:
    """How many projected steps the kernel spends on its first guess."""
    return min(guess.PROJECTED_STEPS, round(_GUESS_STEPS_PER_ROOT * n**0.5))


def _sizes(Q: Matrix) -> tuple[int, int, int]:
    return Q.sizes if isinstance(Q, KKT) else (cast(Dense, Q).data.shape[1], 0, 0)


def _operands(Q: Matrix, R: Matrix | None, *rest: Array | None) -> list[Array]:
    """Q or P, R, G and A, and then the rest. What is absent becomes an array without elements."""
    absent = jnp.zeros((1, 0, _sizes(Q)[0]), jax.tree.leaves(Q)[0].dtype)
    matrices = (Q.P, None, Q.G, Q.A) if isinstance(Q, KKT) else (Q, R, None, None)
    arrays = [None if matrix is None else cast(Dense, matrix).data for matrix in matrices]
    return [absent if array is None else array for array in (*arrays, *rest)]


def _settings(
    Q: Matrix, size: int, dtype: np.dtype[Any], options: Options, shift: float
) -> dict[str, Any]:
    """The attributes of a call. The kernel takes its constants from the loop's own."""
    constants = precision(dtype)
    width = cast(loader.Kernel, loader.load()).vector_bytes // dtype.itemsize
    across = Q.entries <= _MOST_ENTRIES_ACROSS and 2 * size >= width
    reals = {
        "tol": options.tol,
        "aim": constants.aim,
        "roundoff": constants.roundoff,
        "shift": shift,
        "condensed_shift": constants.condensed_shift,
        "small_mu": constants.small_mu,
        "progress": linear.PROGRESS,
        "neighbourhood": arc.NEIGHBOURHOOD,
        "long_step": high_order.LONG_STEP,
        "short_step": high_order.SHORT_STEP,
        "quick_fall": high_order.QUICK_FALL,
        "slack_limit": constants.slack_limit,
        "convexity_slack": _validity.CONVEXITY_SLACK,
        "huge": _scaling.HUGE,
        "least_lack": constants.least_lack,
        "reach": constants.reach,
    }
    counts = {
        "max_steps": min(options.max_steps, _MAX_STEPS),
        "stall_steps": high_order.STALL_STEPS,
        "guess_steps": guess_steps(_sizes(Q)[0]),
        "most_violations": max(_RETRY_COUNT, int(_RETRY_SHARE * sum(_sizes(Q)))),
        "block_flips": high_order.BLOCK_FLIPS,
        "scaling_passes": _scaling.PASSES,
        "refinement_passes": linear.MAX_PASSES,
    }
    return {
        **{name: np.float64(value) for name, value in reals.items()},
        **{name: np.int64(value) for name, value in counts.items()},
        "trials": np.array(arc.TRIALS, np.float64).ravel(),
        "program": isinstance(Q, KKT),
        "across": across,
    }
