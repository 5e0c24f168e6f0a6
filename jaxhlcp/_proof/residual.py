"""The one residual check. Nothing else makes a problem solved."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxhlcp._base.types import Count, Mask, Number, Vector
from jaxhlcp._batch.control import select
from jaxhlcp._matrices.bands import Bands
from jaxhlcp._matrices.kkt import KKT
from jaxhlcp._problem.problem import Point, Problem
from jaxhlcp._problem.solution import Status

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
    # A slack row does not act on x, however large its entry of b. The bound does instead.
    acting, held = abs(s) <= gap, abs(s) >= gap
    load = abs(problem.b)
    if problem.system.R is None:
        load = jnp.where(acting, load, 0.0) + jnp.where(held, abs(x), 0.0)
    if problem.target is not None:
        load += jnp.sqrt(problem.target)
    load = load.max(-1, keepdims=True) + constants.tiny / constants.eps
    least = load
    if isinstance(problem.system.Q, KKT):
        least = _block_load(problem, problem.system.Q, load, size, acting)
    rounding = _ROUNDINGS * constants.eps / constants.tol
    # The terms of a difference operator cancel, and can hide the whole of b.
    share = constants.aim if isinstance(problem.system.Q, Bands) else 1.0
    return jnp.maximum(
        jnp.clip(share * size, constants.row_floor * least, load),
        rounding * jnp.minimum(size, constants.growth * load),
    )


def _block_load(problem: Problem, kkt: KKT, load: Vector, size: Vector, acting: Mask) -> Vector:
    """The part of a QP's `load` that reaches each row.

    The rows of x are in units of cost, and the constraints are not. Scaling only guesses at the
    ratio, so one block's load could excuse any error in the other. Each block has its own largest
    row instead, or what P carries over to it. A block with no data takes the whole load.
    """
    scale = problem.system.scaling
    to_costs = to_constraints = jnp.zeros_like(load)
    if kkt.P is not None:
        curvature = jnp.diagonal(kkt.P.data, axis1=1, axis2=2) * kkt.split(scale.row * scale.x)[0]
        to_costs = load * curvature.max(-1, keepdims=True)
        # If every variable is curved, the costs alone give x a size.
        to_constraints = jnp.where((curvature > 0).all(-1, keepdims=True), load, to_costs)

    def of(block: Mask, carried: Vector) -> Vector:
        loaded = (block & acting & (problem.b != 0)).any(-1, keepdims=True)
        largest = jnp.where(block & acting, size, 0.0).max(-1, keepdims=True)
        return jnp.where(loaded, jnp.clip(largest, carried, load), load)

    return jnp.where(kkt.primal, of(kkt.primal, to_costs), of(~kkt.primal, to_constraints))


def _absolute(problem: Problem, x: Vector, s: Vector, error: Vector) -> Number:
    scale = problem.system.scaling
    z = jnp.maximum(problem.sign * s[:, None], 0.0)
    products = jnp.where(problem.bounded, problem.gaps(x) * z, 0.0) * (scale.x * scale.s)[:, None]
    # Lemma 2.1: nμ < ε leaves xᵀs below (n + 1)μ.
    gap = jnp.where(problem.smoothing > 0, 0.0, products.sum((1, 2)) / (1 + 1 / problem.pairs))
    measure = jnp.maximum(jnp.linalg.norm(error / scale.row, axis=-1), gap)
    return jnp.where(jnp.isnan(measure), jnp.inf, measure)
