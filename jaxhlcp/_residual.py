"""The one residual check. Nothing else makes a problem solved."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxhlcp._control import select
from jaxhlcp._linalg.bands import Bands
from jaxhlcp._problem import Point, Problem
from jaxhlcp._solution import Status
from jaxhlcp._types import Count, Number, Vector

# At the default tolerance, a row may be off by this many roundings of its terms.
_ROUNDINGS = 8


class Checked(NamedTuple):
    """A point as it will be returned, and its residual."""

    x: Vector
    s: Vector
    residual: Number


def check(problem: Problem, point: Point, absolute: bool = False) -> Checked:
    """Move a point onto its bounds and complementarity, and measure what the equations then lack.

    With `absolute`, the measure is that of the paper's ε-solution, in the user's units. Such a
    point keeps its small products x·s, which count towards the residual, unless it is smoothed.
    """
    x = jnp.clip(point[0], problem.lb, problem.ub)
    Qx, x_size = problem.system.x_terms(x)
    s, allowed = point[1], _complementary_range(problem, x)
    if problem.system.R is None:
        s = jnp.where(problem.fixed, Qx - problem.b, s) if absolute else Qx - problem.b
    if absolute:
        allowed = select(problem.smoothing > 0, allowed, sign_range(problem))
    s = jnp.clip(s, *allowed)
    Rs, s_size = problem.system.s_terms(s)
    error = abs(problem.b - Qx - Rs)
    if absolute:
        return Checked(x, s, _absolute(problem, x, s, error))
    error /= _yardstick(problem, x, s, x_size + s_size + abs(problem.b))
    return Checked(x, s, jnp.where(jnp.isnan(error), jnp.inf, error).max(-1))


def verdict(residual: Number, tol: float, otherwise: Count | int) -> Count:
    """`SOLVED` where the residual allows it."""
    return jnp.where(residual <= tol, jnp.int32(Status.SOLVED), otherwise)


def sign_range(problem: Problem) -> tuple[Vector, Vector]:
    """The least and the largest s that any x within the bounds allows."""
    zero = jnp.zeros_like(problem.lb)
    return (
        jnp.where(problem.ub < jnp.inf, -jnp.inf, zero),
        jnp.where(problem.lb > -jnp.inf, jnp.inf, zero),
    )


def _complementary_range(problem: Problem, x: Vector) -> tuple[Vector, Vector]:
    """The least and the largest s that go with x."""
    lb, ub, target = problem.lb, problem.ub, problem.target
    if target is None:
        zero = jnp.zeros_like(x)
        return jnp.where(x >= ub, -jnp.inf, zero), jnp.where(x <= lb, jnp.inf, zero)

    def multiplier_range(gap: Vector, bound: Vector) -> tuple[Vector, Vector]:
        # Beside a bound that is not zero, x can tell the gap only to within its own rounding.
        blur = jnp.where((target > 0) & (gap < jnp.inf), problem.precision.eps * abs(bound), 0.0)
        least = jnp.where((target > 0) & ~problem.fixed, target / (gap + blur), 0.0)
        return least, jnp.where(gap > blur, target / (gap - blur), jnp.inf)

    lower, upper = multiplier_range(x - lb, lb), multiplier_range(ub - x, ub)
    return lower[0] - upper[1], lower[1] - upper[0]


def _yardstick(problem: Problem, x: Vector, s: Vector, size: Vector) -> Vector:
    """What each row's error is relative to: its `size` |Q||x| + |R||s| + |b|, within limits.

    The limits come from the load, the largest datum that acts on x. From below, a row whose terms
    all vanish is not asked for more digits than exist. From above, a diverging x cannot make an
    error look small: beyond the load, only rounding is excused.
    """
    constants = problem.precision
    gap = jnp.minimum(x - problem.lb, problem.ub - x)
    load = abs(problem.b)
    if problem.system.R is None:
        # A slack row does not act on x, however large its entry of b. The bound does instead.
        load = jnp.where(abs(s) <= gap, load, 0.0) + jnp.where(abs(s) >= gap, abs(x), 0.0)
    if problem.target is not None:
        load += jnp.sqrt(problem.target)
    load = load.max(-1, keepdims=True) + constants.tiny / constants.eps
    rounding = _ROUNDINGS * constants.eps / constants.tol
    # The terms of a difference operator cancel, and can hide the whole of b.
    share = constants.aim if isinstance(problem.system.Q, Bands) else 1.0
    return jnp.maximum(
        jnp.clip(share * size, constants.row_floor * load, load),
        rounding * jnp.minimum(size, constants.growth * load),
    )


def _absolute(problem: Problem, x: Vector, s: Vector, error: Vector) -> Number:
    scale = problem.system.scaling
    z = jnp.maximum(problem.sign * s[:, None], 0.0)
    products = jnp.where(problem.bounded, problem.gaps(x) * z, 0.0) * (scale.x * scale.s)[:, None]
    # Lemma 2.1: nμ < ε leaves xᵀs below (n + 1)μ.
    gap = jnp.where(problem.smoothing > 0, 0.0, products.sum((1, 2)) / (1 + 1 / problem.pairs))
    measure = jnp.maximum(jnp.linalg.norm(error / scale.row, axis=-1), gap)
    return jnp.where(jnp.isnan(measure), jnp.inf, measure)
