"""What the optimality conditions of a QP have in common, whatever their structure."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhlcp._base.numbers import concatenate, power_of_two
from jaxhlcp._base.precision import Precision, precision
from jaxhlcp._base.types import Count, Flag, Mask, Vector
from jaxhlcp._batch.control import select
from jaxhlcp._matrices.feasibility import directions
from jaxhlcp._matrices.matrix import Box, Question
from jaxhlcp._matrices.system import Scaling

Column = Float[Array, "#batch 1"]

# Data from this size on, such as the customary 1e20, are taken to stand in for infinity when the
# unit is chosen. They still count in the problem.
HUGE = 1e19
# P counts as convex if raising its diagonal by this share makes it so. Data that was printed to
# six digits needs about a tenth of it.
CONVEXITY_SLACK = 1e-4
# With the sharp shift, the rows of the costs are multiplied by this, so that pivoting prefers the
# constraints. Nearly parallel ones are then subtracted before P can blur their difference.
COST_ROWS = 2.0**-10


def pushes(lack: Vector, x: Vector | float, box: Box) -> Mask:
    """The rows whose `lack`, b − Qx, would move x from where it is. The others are slack."""
    return jnp.where(lack > 0, x < box.ub, x > box.lb)


def weigh_costs(d: Vector, primal: Mask, curvature: Column, box: Box) -> Vector:
    """Choose the unit of the objective, so that x and the multipliers have like sizes.

    Multiplying x's factors `d` by α and dividing the multipliers' by α leaves the constraints as
    they are, and multiplies P by α². So P decides α if its largest scaled entry, the `curvature`,
    is large, and the vectors do otherwise.
    """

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


def convexity_slack(diagonal: Vector) -> Vector:
    """What may be added to this diagonal of P to make it definite."""
    constants, size = precision(diagonal.dtype), abs(diagonal)
    rounding = size.shape[1] * constants.eps * size.max(-1, keepdims=True) + constants.tiny
    return CONVEXITY_SLACK * size + rounding


def shift(of_x: Vector, primal: Mask | None, sharp: Flag, constants: Precision) -> Vector:
    """The shift `of_x`, with a sharp one of their own for the multipliers."""
    if primal is None:
        return of_x
    return jnp.where(sharp[:, None] & ~primal, constants.sharp_multiplier_shift, of_x)


def pose(
    scaling: Scaling, box: Box, primal: Mask, question: Count, more: int
) -> tuple[Vector, Vector, Box]:
    """The factors of the rows and the columns, and the vectors, for each problem's `question`.

    Feasibility: minimize the sum of the violations, which bounds the multipliers by 1.
    Descent: minimize qᵀd over the directions |d| ≤ 1 with Pd = 0 that the constraints allow.
    So that all questions have one shape, each has the rows of P as `more` equalities.
    """
    same, descent = question == int(Question.SOLUTION), (question == int(Question.DESCENT))[:, None]
    ray, (low, high) = primal == descent, directions(box)
    posed = Box(
        jnp.where(ray, box.b, 0.0), jnp.where(ray, low, box.lb), jnp.where(ray, high, box.ub)
    )
    given = Box(box.b / scaling.row, box.lb * scaling.x, box.ub * scaling.x)
    zero = jnp.zeros_like(posed.b[:, :more])
    free = jnp.where(descent, jnp.inf, zero)
    vectors = zip(select(same, given, posed), (zero, -free, free), strict=True)
    left, right = (jnp.where(same[:, None], 1.0, side) for side in scaling[:2])
    return left, right, Box(*map(concatenate, vectors))
