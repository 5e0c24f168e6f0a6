"""A QP's objective: its unit, and whether it is convex."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhlcp._base.numbers import power_of_two, row_totals
from jaxhlcp._base.types import Flag, Mask, Vector
from jaxhlcp._config.constants import constants_for
from jaxhlcp._matrices.matrix import Matrix, SaddlePoint
from jaxhlcp._problem.intervals import Box
from jaxhlcp._problem.laws.bounds import Bounds

Column = Float[Array, "#batch 1"]


def with_objective_unit(Q: Matrix, d: Vector, box: Box, law: Bounds) -> Vector:
    """Adapt the symmetric scaling DQD of a QP, so that x and the multipliers have like sizes.

    Multiplying x's factors by α and dividing the multipliers' by α leaves the constraints as they
    are, and multiplies P by α². So α² is the expected size of x over that of the multipliers, kept
    within the range that the largest entry of DPD allows. Any other Q keeps its `d`.
    """
    if not isinstance(Q, SaddlePoint):
        return d
    primal, curvature, constants = Q.primal, Q.hessian_max(d), constants_for(d.dtype)
    b, lb, ub = d * box.b, box.lb, box.ub
    violation = jnp.where(law.is_violated(b, 0.0), abs(b), 0.0)

    def logarithms(*parts: tuple[Vector, Vector, Mask]) -> tuple[Vector, Vector]:
        logs = count = jnp.zeros_like(d)
        for given, scaled, used in parts:
            used = used & (scaled != 0) & (abs(given) < constants.huge)
            logs += jnp.where(used, jnp.log(abs(scaled)), 0.0)
            count += used.astype(d.dtype)
        return logs, count

    def expected_size(rows: Mask, *more: tuple[Vector, Vector, Mask]) -> Column:
        # It is the geometric mean of the data. But the unknowns must at least make up for the
        # largest violation at x = 0, however many entries of b are mere rounding. Right-hand sides
        # above `reach` times that are likely inactive, and would distort the scale.
        least, logs, count = row_totals(
            largest=[jnp.where(rows, violation, 0.0)], summed=logarithms((box.b, b, rows), *more)
        )
        most = jnp.where(least > constants.least_violation, constants.reach * least, jnp.inf)
        return jnp.clip(jnp.exp(logs / count), least, most)[:, None]

    of_x = expected_size(~primal, (lb, lb / d, primal), (ub, ub / d, primal))
    ratio = of_x / expected_size(primal)
    ratio = jnp.where(jnp.isnan(ratio), jnp.inf, ratio)
    alpha = power_of_two(jnp.sqrt(jnp.minimum(jnp.maximum(ratio, curvature), 1 / curvature)))
    return jnp.where(primal, d * alpha, d / alpha)


def is_convex(Q: Matrix) -> Flag:
    """False for a QP whose P stays indefinite when its diagonal is raised a little."""
    if not isinstance(Q, SaddlePoint) or Q.hessian_order == 0:
        return jnp.ones(1, bool)
    size = abs(Q.hessian_diagonal())
    constants = constants_for(size.dtype)
    rounding = size.shape[1] * constants.eps * size.max(-1, keepdims=True) + constants.tiny
    return Q.hessian_is_definite(constants.convexity_slack * size + rounding)
