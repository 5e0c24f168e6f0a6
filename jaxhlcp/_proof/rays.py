"""The check of rays, which prove that a problem has no solution.

If yᵀ(Qx + Rs) < yᵀb for all x and s that the bounds allow, then the equations cannot hold (Farkas).
In a QP, a ray of the multipliers proves that there is no feasible point. One of x is a direction
of endless descent.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxhlcp._base.numbers import peak
from jaxhlcp._base.types import Flag, Mask, Vector
from jaxhlcp._batch.control import select, tie
from jaxhlcp._matrices.feasibility import directions
from jaxhlcp._problem.problem import Problem, sign_range

# Entries that should be zero hold rounding, which spoils a ray. So those below eps to each of
# these powers, relative to the largest, are dropped in turn.
CUTS = (0.9, 0.65, 0.4)
# The two sides must differ by this many times what rounding in the data could explain.
MARGIN = 10.0


def certify(
    problem: Problem, y: Vector, descent: Flag, cuts: Sequence[float] = CUTS
) -> tuple[Flag, Vector]:
    """Whether the scaled y is a ray, and its certificate: in the user's units, or else zero."""
    Q, free = problem.system.Q, jnp.zeros((1, 1), bool)
    if problem.system.R.explicit:
        # The signs that a ray must have.
        y = jnp.clip(y / peak(y)[:, None], *directions(problem.box))
    if Q.costs is not None:
        y, free = jnp.where(Q.costs == descent[:, None], y, 0.0), Q.costs & descent[:, None]
    y /= peak(y)[:, None]
    shares = (problem.precision.eps ** np.array(cuts)).astype(y.dtype)

    def attempt(index: Array, best: tuple[Flag, Vector]) -> tuple[Flag, Vector]:
        cut = jnp.where(abs(y) > jnp.asarray(shares)[index], y, 0.0)
        return select(best[0], best, (_is_ray(problem, cut, free), cut))

    if cuts:
        found, y = lax.fori_loop(0, len(cuts), attempt, tie((jnp.zeros(len(y), bool), y), problem))
    else:
        found = _is_ray(problem, y, free)
    y *= problem.system.scaling.row
    if Q.costs is not None:
        y = jnp.where(Q.costs & ~free, -jnp.clip(Q.matvec(y), *sign_range(problem.box)), y)
    return found, jnp.where(found[:, None], y / peak(y)[:, None], 0.0)


def _is_ray(problem: Problem, y: Vector, as_free: Mask) -> Flag:
    """The test goes column by column, so that no scaling can hide a slope.

    The bounds of the columns marked `as_free` are ignored: that asks Pd = 0 of a descent direction.
    """
    tol = problem.precision.ray_tol
    x_range = jnp.where(as_free, -jnp.inf, problem.lb), jnp.where(as_free, jnp.inf, problem.ub)
    margin = problem.b * y
    # The scaled b is near 1, and an entry far below that may be all rounding.
    doubt = abs(margin) + abs(y)
    ranges = x_range, sign_range(problem.box)
    for (slope, size), (least, most) in zip(
        problem.system.transposed_terms(y), ranges, strict=True
    ):
        end = jnp.where(slope > 0, most, least)
        finite = jnp.isfinite(end)
        # Towards an infinite end, only a slope within rounding is allowed.
        margin -= jnp.where(finite | ~(abs(slope) <= tol * size), slope * end, 0.0)
        doubt += jnp.where(finite, size * abs(end), 0.0)
    return (margin - MARGIN * tol * doubt).sum(-1) > 0
