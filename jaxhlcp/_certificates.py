"""Proofs that a problem has no solution.

If yᵀ(Qx + Rs) < yᵀb for all x and s that the bounds allow, then the equations cannot hold (Farkas).
The iterates of a monotone problem without a solution diverge along such a ray y.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxhlcp._linalg.kkt import KKT
from jaxhlcp._linalg.system import Weights
from jaxhlcp._problem import Point, Problem
from jaxhlcp._residual import sign_range
from jaxhlcp._types import Flag, Mask, Vector

# A diverging vector also has a bounded part, which spoils the ray. Its entries are dropped below
# each of these powers of eps, relative to the largest.
_CUTS = (0.2, 0.4, 0.6, 0.8)
# The two sides must differ by this many times what rounding in the data could explain.
_MARGIN = 10.0


class Ray(NamedTuple):
    """A scaled ray that has passed its check where `found`."""

    found: Flag
    # For a QP: the ray is a direction of descent for x, not a ray of the multipliers.
    descent: Flag
    y: Vector


def search(problem: Problem, directions: list[Point]) -> Ray:
    """Look for a ray among the `directions` in which the iterates move."""
    dtype, Q = problem.b.dtype, problem.system.Q
    candidates = jnp.stack(_as_rays(problem, directions))
    # A QP's multipliers and its x prove different things, so they are tested apart.
    parts = jnp.stack([~Q.primal, Q.primal]) if isinstance(Q, KKT) else jnp.zeros((1, 1, 1), bool)
    cuts = np.array([problem.precision.eps**power for power in _CUTS], dtype)
    part, candidate, cut = np.indices((len(parts), len(candidates), len(cuts))).reshape(3, -1)

    def attempt(best: Ray, choice: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[Ray, None]:
        y = candidates[choice[1]]
        descent = choice[0] == 1
        if isinstance(Q, KKT):
            y = jnp.where(parts[choice[0]], y, 0.0)
        y = _tidy(problem, y, choice[2])
        found = _is_ray(problem, y, parts[-1] & descent) & ~best.found
        y = jnp.where(found[:, None], y, best.y)
        return Ray(found | best.found, jnp.where(found, descent, best.descent), y), None

    choices = part.astype(np.int32), candidate.astype(np.int32), cuts[cut]
    return jax.lax.scan(attempt, no_ray(problem), choices)[0]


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


def _as_rays(problem: Problem, directions: list[Point]) -> list[Vector]:
    """For a direction (u, v), the y with Qᵀy = −v and Rᵀy = −u."""
    if problem.system.R is None:
        return [u for u, _ in directions]
    half = jnp.full_like(problem.b, 0.5)
    solve = problem.system.solver(Weights(half, half), 0.0, transpose=True)
    goal = jnp.zeros_like(half[:, 0])
    return list(jax.vmap(lambda rhs: solve(rhs, goal))(jnp.stack([u - v for u, v in directions])))


def _tidy(problem: Problem, y: Vector, cut: jax.Array) -> Vector:
    if problem.system.R is None:
        # Here Rᵀy = −y, so the signs that y may have are known.
        least, most = sign_range(problem)
        y = jnp.where(jnp.where(y > 0, least, most) == 0, y, 0.0)
    y /= abs(y).max(-1, keepdims=True)
    return jnp.where(abs(y) > cut, y, 0.0)


def _is_ray(problem: Problem, y: Vector, as_free: Mask) -> Flag:
    """Check a ray column by column, so that the verdict does not depend on any scaling.

    The bounds of the columns marked `as_free` are ignored: that asks Pd = 0 of a descent direction.
    """
    tol = problem.precision.ray_tol
    x_range = jnp.where(as_free, -jnp.inf, problem.lb), jnp.where(as_free, jnp.inf, problem.ub)
    margin = problem.b * y
    # The scaled b is near 1, and an entry far below that may be all rounding.
    doubt, exact = abs(margin) + abs(y), jnp.ones_like(y, bool)
    for (slope, size), (least, most) in zip(
        problem.system.transposed_terms(y), (x_range, sign_range(problem)), strict=True
    ):
        end = jnp.where(slope > 0, most, least)
        finite = jnp.isfinite(end)
        # Towards an infinite end, only a slope within rounding is allowed.
        flat = abs(slope) <= tol * size
        exact &= finite | flat
        margin -= jnp.where(finite, slope * end, 0.0)
        doubt += jnp.where(finite, size * abs(end), 0.0)
    return exact.all(-1) & (margin.sum(-1) > _MARGIN * tol * doubt.sum(-1))
