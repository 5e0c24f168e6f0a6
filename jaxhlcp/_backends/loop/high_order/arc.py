"""The high-order step: a Taylor arc towards the solution, and the longest safe step along it.

The arc follows xs(θ) = (1 − θ)[xs + θ(μe − xs)] and r(θ) = (1 − θ)r, as in the high-order
infeasible methods of Stoer, Wechs and Mizuno (1998). Each power of θ takes one solve with the same
factors. With smoothing, xs and μ stand for the excess over the target.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxhlcp._backends.loop.newton import Iterate
from jaxhlcp._base.numbers import row_totals
from jaxhlcp._base.types import Number, Sides
from jaxhlcp._batch.control import select
from jaxhlcp._problem.scaled import Problem

# Each order costs one solve. A fourth saves one step in fifteen, and costs more than that.
ORDER = 3


def excess(problem: Problem, point: Iterate) -> Sides:
    """How far each product lies above its target."""
    products = point.gap * point.z
    if problem.target is None:
        return products
    return jnp.where(problem.bounded, products - problem.target[:, None], 0.0)


def product_change(terms: list[Iterate], products: Sides, mu: Number) -> Sides:
    """The right-hand side of the equation for the next power of θ, after these `terms`."""
    mean = mu[:, None, None]
    change = (mean - 2 * products, products - mean, jnp.zeros_like(mean))[min(len(terms), 2)]
    return change - sum(a.gap * b.z for a, b in zip(terms, reversed(terms), strict=True))


def longest_step(
    problem: Problem, point: Iterate, terms: list[Iterate], mu: Number
) -> tuple[Iterate, Number]:
    """Take the largest θ that stays in the neighbourhood and lowers xᵀs, or else θ = 0."""
    dtype, constants = point.x.dtype, problem.constants
    thetas = np.array([theta for theta, _ in constants.trials], dtype)
    powers = np.array(
        [
            [theta**k * (k <= order) for theta, order in constants.trials]
            for k in range(1, ORDER + 1)
        ],
        dtype,
    )

    # The axes are those of the batch, the trials and the pairs.
    def flat(sides: Sides) -> Array:
        return sides.reshape(len(sides), 1, -1)

    def along(start: Sides, series: list[Sides]) -> Array:
        return sum((flat(series[k]) * powers[k][None, :, None] for k in range(ORDER)), flat(start))

    gap = along(point.gap, [term.gap for term in terms])
    ratio = gap * along(point.z, [term.z for term in terms])
    ceiling = (mu * problem.pairs)[:, None] * np.minimum(1, constants.lag * (1 - thetas))[None]
    if problem.target is not None:
        remaining = (1 - thetas[None]) * mu[:, None]
        ratio /= flat(problem.target[:, None] + 0 * point.z) + remaining[..., None]
        rise = np.minimum(1 / (1 - thetas[None]), constants.lag)
        ceiling = problem.pairs[:, None] * jnp.where(problem.smoothed[:, None], constants.lag, rise)
    bounded = flat(problem.bounded)
    inside = jnp.where((gap > 0) & (ratio > 0), ratio, 0.0)
    least, total = row_totals(
        least=[jnp.where(bounded, inside, jnp.inf)], summed=[jnp.where(bounded, ratio, 0.0)]
    )
    share = constants.neighbourhood * thetas[None]
    centered = least >= share * total / problem.pairs[:, None]
    allowed = (least > 0) & centered & (total <= ceiling)
    best = jnp.where(allowed, np.arange(1, len(constants.trials) + 1, dtype=np.int32)[None], 0).max(
        -1
    )
    chosen = [jnp.pad(row, (1, 0)).at[best].get(mode="promise_in_bounds") for row in powers]

    def advance(start: Array, *series: Array) -> Array:
        shares = (lax.expand_dims(share, range(1, start.ndim)) for share in chosen)
        return start + sum(share * term for share, term in zip(shares, series, strict=True))

    return select(best > 0, jax.tree.map(advance, point, *terms), point), chosen[0]
