"""The check of rays, which prove that a problem has no solution.

If yᵀ(Qx + Rs) < yᵀb for all x and s that the bounds allow, then the equations cannot hold (Farkas).
In a QP, a ray of the multipliers proves that there is no feasible point. One of x is a direction
of unbounded descent.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxhlcp._base.numbers import max_norm
from jaxhlcp._base.types import Flag, Mask, Vector
from jaxhlcp._batch.control import select, tie
from jaxhlcp._matrices.matrix import primal_rows
from jaxhlcp._problem.loads import Loads
from jaxhlcp._problem.scaled import Problem


def certify(problem: Problem, loads: Loads, y: Vector, descent: Flag) -> tuple[Flag, Vector]:
    """Whether the scaled y is a ray, and its certificate: in the user's units, or else zero.

    For a QP, `descent` chooses the block of y that is tested: that of x, or of the multipliers.
    Entries that should be zero hold rounding errors, so y is tried with each of the `ray_cuts`.
    """
    Q, free = problem.system.Q, jnp.zeros((1, 1), bool)
    primal, cuts = primal_rows(Q), problem.constants.ray_cuts
    if problem.system.R.explicit:
        # The signs that a ray must have.
        y = jnp.clip(y / max_norm(y)[:, None], *problem.box.recession())
    if primal is not None:
        y, free = jnp.where(primal == descent[:, None], y, 0.0), primal & descent[:, None]
    y /= max_norm(y)[:, None]
    shares = np.array(cuts, y.dtype)

    def attempt(index: Array, best: tuple[Flag, Vector]) -> tuple[Flag, Vector]:
        cut = problem.law.in_dual_cones(jnp.where(abs(y) > jnp.asarray(shares)[index], y, 0.0))
        return select(best[0], best, (_is_ray(problem, loads, cut, free), cut))

    found, y = lax.fori_loop(0, len(cuts), attempt, tie((jnp.zeros(len(y), bool), y), problem))
    y *= problem.system.scaling.row
    if primal is not None:
        # A QP's Farkas ray gets the multipliers of the bounds in the block of x.
        slope, size = Q.matvec_with_size(y)
        of_bounds = jnp.where(abs(slope) <= _vanishing(problem) * size, 0.0, -slope)
        y = jnp.where(primal & ~free, of_bounds, y)
    return found, jnp.where(found[:, None], y / max_norm(y)[:, None], 0.0)


def _is_ray(problem: Problem, loads: Loads, y: Vector, as_free: Mask) -> Flag:
    """Whether yᵀb exceeds the largest yᵀ(Qx + Rs), by more than errors in the data could explain.

    The slopes are Qᵀy and Rᵀy. Each is compared with its own terms, so no scaling can hide one.
    The bounds of the columns marked `as_free` are ignored: that asks Pd = 0 of a descent direction.
    """
    tol = problem.constants.ray_tol
    x_range = jnp.where(as_free, -jnp.inf, problem.lb), jnp.where(as_free, jnp.inf, problem.ub)
    # An entry of b that is far below its load may be all rounding.
    weight, load = abs(y) * problem.system.scaling.row, loads.of_row
    margin = problem.b * y - weight * loads.negligible
    uncertainty = abs(problem.b * y) + jnp.where(load < jnp.inf, weight * load, 0.0)
    (slope, size), of_s = problem.system.transposed_terms(y)
    # The slope of a cone's multipliers counts only as far as it can raise the value. With R = −I,
    # y has been given the signs and the cones that s requires.
    tests = [(problem.law.in_dual_cones(slope), problem.law.shared(size), *x_range)]
    if not problem.system.R.explicit:
        tests.append((*of_s, *problem.box.sign_range()))
    for slope, size, least, most in tests:
        # A slope within `ray_tol` of zero counts as zero, however far the bounds are.
        vanishes = abs(slope) <= _vanishing(problem) * size
        end = jnp.where(vanishes, jnp.clip(0.0, least, most), jnp.where(slope > 0, most, least))
        finite = jnp.isfinite(end)
        margin -= slope * end
        uncertainty += jnp.where(finite, size * abs(end), 0.0)
    return (margin - problem.constants.ray_margin * tol * uncertainty).sum(-1) > 0


def _vanishing(problem: Problem) -> float:
    """The share of its terms below which a slope counts as zero, less its own rounding."""
    return problem.constants.ray_tol - 2 * problem.constants.eps
