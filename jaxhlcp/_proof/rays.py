"""Proofs that a problem has no solution.

If yᵀ(Qx + Rs) < yᵀb for all x and s that the bounds allow, then the equations cannot hold (Farkas).
The iterates of a monotone problem without a solution diverge in a direction (u, v) with
Qu + Rv = 0, which gives such a ray y. A few projections make a rough direction exact.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxhlcp._base.types import Count, Flag, Mask, Vector
from jaxhlcp._batch.control import if_any, repeat, select, tie
from jaxhlcp._matrices.kkt import KKT
from jaxhlcp._problem.problem import Point, Problem
from jaxhlcp._problem.system import Weights, peak
from jaxhlcp._proof.residual import sign_range

# A diverging vector also has a bounded part, which spoils the ray. Entries are dropped below eps
# to these powers, relative to the largest. Both are tried, and the fine one after a projection.
_COARSE_CUT = 0.4
_FINE_CUT = 0.8
# A direction is worth projecting if its ray is off by no more than this share of its margin.
_ROUGH = 0.03
# Each projection costs a factorization. Those that succeed seldom need more than three.
_PROJECTIONS = 8
# The two sides must differ by this many times what rounding in the data could explain.
_MARGIN = 10.0


class Ray(NamedTuple):
    """A scaled ray that has passed its check where `found`."""

    found: Flag
    # For a QP: the ray is a direction of descent for x, not a ray of the multipliers.
    descent: Flag
    y: Vector


def search(problem: Problem, directions: list[Point], wanted: Flag) -> Ray:
    """Look for a ray near the `directions` in which the iterates of the `wanted` problems move."""
    Q = problem.system.Q
    candidates = jax.tree.map(lambda *parts: jnp.stack(parts), *directions)
    # A QP's multipliers and its x prove different things, so they are tried apart.
    kinds = 2 if isinstance(Q, KKT) else 1

    cuts = np.array([problem.precision.eps**p for p in (_COARSE_CUT, _FINE_CUT)], problem.b.dtype)

    def attempt(index: Array, best: Ray) -> Ray:
        u, v = (part[index // kinds // 2] for part in candidates)
        cut = jnp.asarray(cuts)[index // kinds % 2]
        descent = index % kinds == 1
        part = Q.primal == descent if isinstance(Q, KKT) else jnp.ones((1, 1), bool)
        found, y = _polish(problem, (u, v), cut, part, descent, wanted & ~best.found)
        return select(found, Ray(found, found & descent, y), best)

    count = np.int32(kinds * len(cuts) * len(directions))
    return jax.lax.fori_loop(np.int32(0), count, attempt, tie(no_ray(problem), problem))


def no_ray(problem: Problem) -> Ray:
    """The result when nothing is found."""
    false = jnp.zeros_like(problem.b[:, 0], bool)
    return Ray(false, false, jnp.zeros_like(problem.b))


def without_cost(problem: Problem, which: Flag) -> Problem:
    """Set q = 0 in the QPs marked `which`. Each then has a solution if it has a feasible point."""
    Q = problem.system.Q
    if not isinstance(Q, KKT):
        return problem
    return problem._replace(b=jnp.where(which[:, None] & Q.primal, 0.0, problem.b))


def to_user(problem: Problem, ray: Ray) -> Vector:
    """The certificate in the user's units, with a largest entry of 1."""
    y, Q = ray.y * problem.system.scaling.row, problem.system.Q
    if isinstance(Q, KKT):
        least, most = sign_range(problem)
        z_box = -jnp.clip(Q.matvec(y), least, most)
        y = jnp.where(Q.primal & ~ray.descent[:, None], z_box, y)
    return jnp.where(ray.found[:, None], y / abs(y).max(-1, keepdims=True), 0.0)


def _as_ray(problem: Problem, direction: Point, wanted: Flag) -> Vector:
    """The y that goes with a direction (u, v) of size 1. For an LCP it is u.

    Otherwise Qᵀy = −v and Rᵀy = −u, but for positive factors that the scaling hides. So y is
    taken from the null space of the transposed vertex, by inverse iteration.
    """
    system, (u, v) = problem.system, direction
    if system.R is None:
        return u

    def null_vector() -> Vector:
        w = Weights((u > v).astype(u.dtype), (u <= v).astype(u.dtype))
        solve = system.solver(w, problem.precision.shift, transpose=True)
        y = solve(u - v, jnp.full_like(u[:, 0], jnp.inf))
        y /= peak(y)[:, None]
        (of_x, _), (of_s, _) = system.transposed_terms(y)
        y -= solve(w.x * of_x - w.s * of_s, jnp.zeros_like(u[:, 0]))
        kept = near_null[:, None] & (abs(y) > problem.precision.eps**_FINE_CUT * peak(y)[:, None])
        return jnp.where(kept, y, 0.0)

    near_null = wanted & (peak(system.apply(u, v)) < _ROUGH)
    return if_any(near_null, null_vector, jnp.zeros_like(u))


class _Polish(NamedTuple):
    direction: Point
    # Where v is held at zero. Elsewhere u is.
    tight: Mask
    y: Vector
    found: Flag
    going: Flag
    rounds: Count


def _polish(
    problem: Problem,
    direction: Point,
    first_cut: Array,
    part: Mask,
    descent: Flag,
    wanted: Flag,
) -> tuple[Flag, Vector]:
    """Test the ray of `part` of a direction and, while it is close, project the direction.

    The projection is onto the null space of a vertex: u keeps its zeros, and v gets a zero
    wherever it has had the wrong sign.
    """
    system, constants = problem.system, problem.precision
    least, most = sign_range(problem)

    def examine(state: _Polish) -> _Polish:
        u, v = state.direction
        u = jnp.where(part & (jnp.where(u > 0, least, most) == 0), u, 0.0)
        size = (peak(u) if system.R is None else jnp.maximum(peak(u), peak(v)))[:, None]
        first = state.rounds == 0
        cut = jnp.where(first, first_cut, constants.eps**_FINE_CUT)
        u = jnp.where(abs(u) > cut * size, u / size, 0.0)
        v, v_size = system.x_terms(u) if system.R is None else (v / size, 1.0)
        allowed = jnp.clip(v, least, most)
        y = _as_ray(problem, (u, v), state.going)
        exact, close = _test(problem, y, part & descent)
        support = abs(u) > jnp.where(first, abs(allowed), 0.0)
        tight = support | (abs(v - allowed) > constants.ray_tol * v_size) | state.tight
        found, going = state.going & exact, state.going & ~exact & close
        point = jnp.where(support, u, 0.0), jnp.where(tight, 0.0, v)
        point, tight = if_any(going, lambda: _project(problem, point, tight), (point, tight))
        y = jnp.where(found[:, None], y, state.y)
        return _Polish(point, tight, y, found | state.found, going, state.rounds + 1)

    zero = jnp.zeros_like(problem.b)
    start = _Polish(direction, zero > 0, zero, jnp.zeros_like(wanted), wanted, jnp.int32(0))
    end = repeat(lambda s: s.going.any() & (s.rounds <= _PROJECTIONS), examine, start, problem)
    return end.found, end.y


def _project(problem: Problem, direction: Point, tight: Mask) -> tuple[Point, Mask]:
    """The nearby direction with Qu + Rv = 0, and where v is to stay zero although u is too."""
    u, v = direction
    w = Weights(tight.astype(u.dtype), (~tight).astype(u.dtype))
    solve = problem.system.solver(w, problem.precision.shift)
    change = solve(-problem.system.apply(u, v), jnp.zeros_like(u[:, 0]))
    return (u + w.x * change, v - w.s * change), tight & (u == 0)


def _test(problem: Problem, y: Vector, as_free: Mask) -> tuple[Flag, Flag]:
    """Whether y is a ray, and whether it is close to one.

    The test goes column by column, so that no scaling can hide a slope. The bounds of the columns
    marked `as_free` are ignored: that asks Pd = 0 of a descent direction.
    """
    tol = problem.precision.ray_tol
    x_range = jnp.where(as_free, -jnp.inf, problem.lb), jnp.where(as_free, jnp.inf, problem.ub)
    margin = problem.b * y
    # The scaled b is near 1, and an entry far below that may be all rounding.
    doubt, defect = abs(margin) + abs(y), jnp.zeros_like(y)
    for (slope, size), (least, most) in zip(
        problem.system.transposed_terms(y), (x_range, sign_range(problem)), strict=True
    ):
        end = jnp.where(slope > 0, most, least)
        finite = jnp.isfinite(end)
        # Towards an infinite end, only a slope within rounding is allowed.
        defect += jnp.where(finite | (abs(slope) <= tol * size), 0.0, abs(slope))
        margin -= jnp.where(finite, slope * end, 0.0)
        doubt += jnp.where(finite, size * abs(end), 0.0)
    spare, worst = (margin - _MARGIN * tol * doubt).sum(-1), defect.max(-1)
    return (spare > 0) & (worst == 0), (spare > 0) & (worst < _ROUGH * spare)
