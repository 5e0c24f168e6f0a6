"""The high-order step: a Taylor arc towards the solution, and the longest safe step along it.

The arc follows xs(θ) = (1 − θ)[xs + θ(μe − xs)] and r(θ) = (1 − θ)r. With smoothing, xs and μ
stand for the excess over the target.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxhlcp._base.types import Number, Sides
from jaxhlcp._loop.newton import Iterate
from jaxhlcp._problem.problem import Problem

# Each order costs one solve. Beyond four, the steps hardly lengthen.
ORDER = 4
# Every product stays above this share of their mean: a wide neighbourhood of the central path.
NEIGHBOURHOOD = 0.02
# The (θ, order) that are tried. Far from the path the series diverges early, and a low order
# reaches further than a high one.
TRIALS = sorted(
    [(theta, 4) for theta in (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.87, 0.93, 0.97, 0.99)]
    + [(0.999, 4), (0.9999, 4), (0.65, 3), (0.35, 3), (0.9, 2), (0.45, 2), (0.15, 2), (0.06, 2)]
    + [(theta, 1) for theta in (0.001, 0.005, 0.02, 0.05)]
)


def excess(problem: Problem, point: Iterate) -> tuple[Sides, Number]:
    """How far each product lies above its target, and the mean μ of that."""
    products = point.gap * point.z
    if problem.target is not None:
        products = jnp.where(problem.bounded, products - problem.target[:, None], 0.0)
    return products, jnp.maximum(products.sum((1, 2)) / problem.pairs, 0.0)


def product_change(order: Array, terms: Iterate, products: Sides, mu: Number) -> Sides:
    """The right-hand side of the equation for the term of θ^(order + 1).

    `terms` has a leading axis over the powers of θ, and is zero from `order` on.
    """
    mean = mu[:, None, None]
    gap, z = terms.gap, terms.z
    changes = (
        mean - 2 * products,
        products - mean - gap[0] * z[0],
        -gap[0] * z[1] - gap[1] * z[0],
        -gap[0] * z[2] - gap[1] * z[1] - gap[2] * z[0],
    )
    return lax.select_n(order, *changes)


def longest_step(
    problem: Problem, point: Iterate, terms: Iterate, mu: Number
) -> tuple[Iterate, Number]:
    """Take the largest θ that stays in the neighbourhood and lowers xᵀs, or else θ = 0."""
    dtype = point.x.dtype
    thetas = np.array([theta for theta, _ in TRIALS], dtype)
    powers = np.array(
        [[theta**k * (k <= order) for theta, order in TRIALS] for k in range(1, ORDER + 1)], dtype
    )

    # The trials lie along the last axis, where they fill a CPU's vectors whatever n is.
    def along(start: Sides, series: Array) -> Array:
        steps = (series[k][..., None] * powers[k][None, None, None] for k in range(ORDER))
        return sum(steps, start[..., None])

    gap = along(point.gap, terms.gap)
    ratio = gap * along(point.z, terms.z)
    ceiling = (mu * problem.pairs)[:, None]
    if problem.target is not None:
        remaining = (1 - thetas[None]) * mu[:, None]
        ratio /= problem.target[:, None, :, None] + remaining[:, None, None]
        smoothed = (problem.target > 0).any(-1, keepdims=True)
        ceiling = problem.pairs[:, None] * jnp.maximum(
            1 / (1 - thetas[None]), jnp.where(smoothed, 2.0, 0.0).astype(dtype)
        )
    bounded = problem.bounded[..., None]
    least, total = lax.reduce(
        (
            jnp.where(bounded, jnp.where(gap > 0, ratio, -1.0), jnp.inf),
            jnp.where(bounded, ratio, 0.0),
        ),
        (np.array(np.inf, dtype), np.zeros((), dtype)),
        lambda a, b: (lax.min(a[0], b[0]), a[1] + b[1]),
        (1, 2),
    )
    centered = least >= NEIGHBOURHOOD * total / problem.pairs[:, None]
    allowed = (least > 0) & centered & (total <= ceiling)
    best = jnp.where(allowed, np.arange(len(TRIALS), dtype=np.int32)[None], -1).max(-1)
    chosen = jnp.asarray(powers)[:, best]

    def advance(start: Array, series: Array) -> Array:
        share = lax.expand_dims(chosen, range(2, series.ndim))
        step = sum((share[k] * series[k] for k in range(ORDER)), jnp.zeros_like(start))
        return jnp.where(lax.expand_dims(best >= 0, range(1, start.ndim)), start + step, start)

    return jax.tree.map(advance, point, terms), jnp.where(best >= 0, chosen[0], 0.0)
