"""The unit of a QP's objective, chosen so that x and the multipliers have like sizes.

Multiplying x's factors by α and dividing the multipliers' by α leaves the constraints as they
are, and multiplies P by α². So P decides α if it is large, and the vectors do otherwise.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhlcp._base.numbers import power_of_two
from jaxhlcp._base.precision import precision
from jaxhlcp._base.types import Mask, Vector
from jaxhlcp._matrices.matrix import Box

Column = Float[Array, "#batch 1"]

# Data from this size on, such as the customary 1e20, are taken to stand in for infinity when the
# unit is chosen. They still count in the problem.
HUGE = 1e19


def pushes(lack: Vector, x: Vector | float, box: Box) -> Mask:
    """The rows whose `lack`, b − Qx, would move x from where it is. The others are slack."""
    return jnp.where(lack > 0, x < box.ub, x > box.lb)


def weigh_costs(d: Vector, primal: Mask, curvature: Column, box: Box) -> Vector:
    """The factors `d` with α in them. `curvature` is the largest entry of the scaled P."""

    def typical(*parts: tuple[Vector, Vector, Mask]) -> Column:
        logs = count = jnp.zeros_like(d)
        for given, scaled, used in parts:
            used = used & (scaled != 0) & (abs(given) < HUGE)
            logs += jnp.where(used, jnp.log(abs(scaled)), 0.0)
            count += used.astype(d.dtype)
        return jnp.exp(logs.sum(-1, keepdims=True) / count.sum(-1, keepdims=True))

    b, lb, ub = d * box.b, box.lb, box.ub
    # What the origin lacks, x or the multipliers must make up. So that is the least size of each,
    # however many entries of b are mere rounding.
    lack = jnp.where(pushes(b, 0.0, box), abs(b), 0.0)
    constants = precision(d.dtype)

    def size(rows: Mask, *more: tuple[Vector, Vector, Mask]) -> Column:
        least = jnp.where(rows, lack, 0.0).max(-1, keepdims=True)
        # Limits far above a true lack are probably out of reach, and such costs are never paid.
        most = jnp.where(least > constants.least_lack, constants.reach * least, jnp.inf)
        return jnp.clip(typical((box.b, b, rows), *more), least, most)

    ratio = size(~primal, (lb, lb / d, primal), (ub, ub / d, primal)) / size(primal)
    ratio = jnp.where(jnp.isnan(ratio), jnp.inf, ratio)
    alpha = power_of_two(jnp.sqrt(jnp.minimum(jnp.maximum(ratio, curvature), 1 / curvature)))
    return jnp.where(primal, d * alpha, d / alpha)
