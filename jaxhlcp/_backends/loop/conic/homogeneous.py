"""The interior-point method for cones: predictor and corrector steps on the homogeneous model.

The model of Andersen and Ye (1999) adds a pair τ, κ ≥ 0, and asks for Qu − s = τb, with κ taking up
the duality gap. It always has a solution, and τ = 0 there if the problem has none. Here the iterate
is divided by its τ after each step, so it tends to a solution, or else grows along a ray.

At τ = 1, with the residual r = Qu − b − s and the sum g of all products, a step that removes the
share η of the residual is Δu = u·Δτ + Δu₀ + Δτ·Δu₁, where

    (Q + H)Δu₀ = c − s − ηr,      (Q + H)Δu₁ = −2s − r,      Δτ = (e + rᵀΔu₀)/(κ + g − rᵀΔu₁).

c is the cones' `centering`, and e is by how much the products that the step aims at exceed their
share 1 − η. With smoothing, the last steps keep Δτ = 0, and aim at that point of the central path.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxhlcp._backends.loop.conic.system import Solve
from jaxhlcp._base.numbers import max_norm
from jaxhlcp._base.types import Flag, Number, Point, Sides, Vector
from jaxhlcp._batch.control import select
from jaxhlcp._matrices.pencil import Weights
from jaxhlcp._problem.intervals import side_sum
from jaxhlcp._problem.laws.cones.cone import Frame
from jaxhlcp._problem.laws.cones.product import Product
from jaxhlcp._problem.scaled import Problem


class Iterate(NamedTuple):
    """A point of the model, or a step. `s` is zero outside the cones."""

    u: Vector
    s: Vector
    # The distances from the bounds, and their multipliers. A missing bound has 1 and 0.
    gaps: Sides
    multipliers: Sides
    tau: Number
    kappa: Number

    def products(self) -> Number:
        """g."""
        return (self.u * self.s + side_sum(self.gaps * self.multipliers)).sum(-1)


class Path(NamedTuple):
    """An iterate with τ = 1, and what is known of it."""

    at: Iterate
    # The whole s, and r.
    s: Vector
    residual: Vector
    # The mean product, and the length of the last step.
    mu: Number
    length: Number
    # Where the steps aim at the path's point for the user's smoothing.
    centering: Flag


def start(problem: Problem, cones: Product) -> Path:
    """The point of the central path at μ = 1."""
    zero, room = jnp.zeros_like(problem.b), jnp.minimum((problem.ub - problem.lb) / 2, 1.0)
    u = jnp.clip(zero, problem.lb + room, problem.ub - room)
    gaps = jnp.where(problem.bounded, jnp.maximum(problem.gaps(u), room[:, None]), 1.0)
    units, one = [jnp.asarray(kind.unit[None], u.dtype) for kind in cones.kinds], zero[:, 0] + 1
    multipliers = jnp.where(problem.bounded, 1 / gaps, 0.0)
    at = Iterate(cones.placed(units, u), cones.placed(units, zero), gaps, multipliers, one, one)
    return _evaluated(problem, cones, at, one, one < 0)


def weights(problem: Problem, path: Path) -> Weights:
    """Those of the rows outside the cones."""
    h, fixed = side_sum(path.at.multipliers / path.at.gaps), problem.fixed
    return Weights(jnp.where(fixed, 0.0, 1 / (1 + h)), jnp.where(fixed, 1.0, h / (1 + h)))


def right_hand_sides(path: Path) -> Point:
    """Those of Δu₁, and of the predictor's Δu₀."""
    return -2 * path.s - path.residual, -path.s - path.residual


def advance(
    problem: Problem,
    cones: Product,
    path: Path,
    frames: Sequence[Frame],
    solve: Solve,
    solutions: tuple[Point, Point],
) -> Path:
    """Take a step, given the `solutions` for the `right_hand_sides`."""
    (at, s, r, mu, _, centering), (of_tau, predictor) = path, solutions
    constants, total = problem.constants, at.products() + at.kappa
    mean, zero = total / (_degree(problem, cones) + 1), jnp.zeros_like(mu)

    def direction(solution: Point, c: Vector, aims: Sides, of_kappa: Number, e: Number) -> Iterate:
        d_tau = (e + (r * solution[0]).sum(-1)) / (total - (r * of_tau[0]).sum(-1))
        d_tau = jnp.where(centering, 0.0, d_tau)
        du, H_du = (a + d_tau[:, None] * b for a, b in zip(solution, of_tau, strict=True))
        ds = c - H_du - (1 + d_tau[:, None]) * at.s
        d_gaps = problem.sign * du[:, None] + d_tau[:, None, None] * at.gaps
        d_gaps = jnp.where(problem.bounded, d_gaps, 0.0)
        return Iterate(
            du + d_tau[:, None] * at.u,
            cones.mapped(lambda _, own: own, jnp.zeros_like(ds[:1]), ds),
            d_gaps,
            (aims - at.multipliers * d_gaps) / at.gaps - at.multipliers,
            d_tau,
            jnp.where(centering, 0.0, of_kappa - at.kappa * (1 + d_tau)),
        )

    step = direction(predictor, jnp.zeros_like(s), jnp.zeros_like(at.gaps), zero, zero)
    sigma = (1 - _length(problem, cones, path, step, zero, zero)) ** 3
    # After a short step, the next one has no correction, which may have been to blame.
    plain = centering | (path.length < constants.conic_short_step)
    sigma = jnp.where(plain, jnp.maximum(sigma, constants.conic_plain_sigma), sigma)
    step = select(plain, jax.tree.map(jnp.zeros_like, step), step)
    aim = jnp.where(
        centering, jnp.minimum(target(problem), constants.conic_rise * mu), sigma * mean
    )
    aims = jnp.where(problem.bounded, aim[:, None, None] - step.gaps * step.multipliers, 0.0)
    parts = zip(cones.parts(at.u, at.s, step.u, step.s), frames, strict=True)
    of_cones = [kind.centering(frame, v[:2], v[2:], aim) for (kind, *v), frame in parts]
    c = cones.placed(of_cones, problem.signed_sum(aims / at.gaps))
    solution = solve(c - s - jnp.where(centering, 1.0, 1 - sigma)[:, None] * r)
    of_kappa = step.tau * step.kappa
    step = direction(solution, c, aims, aim - of_kappa, -step.products() - of_kappa)

    length = _length(problem, cones, path, step, jnp.where(centering, mu, mean), aim)
    new = _along(at, step, length)
    new = jax.tree.map(lambda v: v / jnp.expand_dims(new.tau, range(1, v.ndim)), new)
    new = new._replace(gaps=jnp.where(problem.bounded, new.gaps, 1.0))
    return _evaluated(problem, cones, select(length > 0, new, at), length, centering)


def point(problem: Problem, path: Path) -> Point:
    """The iterate's u and s. Beside a bound that is not zero, the gap has more digits than u."""
    near = problem.bounded & (path.at.gaps < abs(problem.bounds) / 2)
    u = path.at.u
    for side in range(near.shape[1]):
        u = jnp.where(near[:, side], (problem.bounds + problem.sign * path.at.gaps)[:, side], u)
    return u, path.s


def _degree(problem: Problem, cones: Product) -> Number:
    of_cones = sum(round(float(kind.unit @ kind.unit)) for kind in cones.kinds)
    return problem.bounded.sum((1, 2), dtype=problem.b.dtype) + of_cones


def target(problem: Problem) -> Number:
    """The scaled smoothing, which is the same in every row."""
    return jnp.zeros_like(problem.b[:, 0]) if problem.target is None else problem.target[:, 0]


def _evaluated(
    problem: Problem, cones: Product, at: Iterate, length: Number, centering: Flag
) -> Path:
    value = problem.law.value(problem.system, problem.b, at.u)
    s = jnp.where(problem.fixed, value, at.s + problem.signed_sum(at.multipliers))
    mu, residual = at.products() / _degree(problem, cones), value - s
    centering |= (mu < target(problem)) & (max_norm(residual) <= problem.constants.settled_residual)
    return Path(at, s, residual, mu, length, centering)


def _along(at: Iterate, step: Iterate, length: Number) -> Iterate:
    return jax.tree.map(lambda v, dv: v + jnp.expand_dims(length, range(1, v.ndim)) * dv, at, step)


def _length(
    problem: Problem, cones: Product, path: Path, step: Iterate, start: Number, aim: Number
) -> Number:
    """The longest trial step that keeps each centrality above a share of μ, or else zero.

    Along a whole step, μ goes from `start` to `aim`.
    """
    constants = problem.constants

    def allowed(length: Number) -> Number:
        new = _along(path.at, step, length[None])
        pairs = jnp.where(new.gaps > 0, new.gaps * new.multipliers, 0.0)
        least = jnp.where(problem.bounded, pairs, jnp.inf).min((1, 2))
        for kind, z, s in cones.parts(new.u, new.s):
            least = jnp.minimum(least, kind.centrality(z, s).min(-1))
        last = jnp.where(new.tau > 0, new.tau * new.kappa, 0.0)
        least = jnp.where(path.centering, least, jnp.minimum(least, last))
        share = constants.conic_neighbourhood * length
        return jnp.where(least > share * (start + length * (aim - start)), length, 0.0)

    return jax.vmap(allowed)(jnp.array(constants.conic_lengths, start.dtype)).max(0)
