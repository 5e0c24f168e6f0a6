"""Equilibration: bring the matrices' entries, and then the right-hand side, near 1."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxhlcp._base.precision import precision
from jaxhlcp._base.types import Mask, Vector
from jaxhlcp._batch.control import repeat
from jaxhlcp._matrices.kkt import KKT
from jaxhlcp._matrices.matrix import Matrix
from jaxhlcp._problem.problem import Data, Problem
from jaxhlcp._problem.system import Scaling

# Each pass of Ruiz's method halves the exponents of the imbalance, so ten cover any input.
PASSES = 10
# Data from this size on, such as the customary 1e20, are taken to stand in for infinity when the
# unit of a QP's objective is chosen. They still count in the problem.
HUGE = 1e19
# No slack row keeps an entry of b that is more than this multiple of the others' size.
_FAR_SLACK = 100.0


def equilibrate(Q: Matrix, R: Matrix | None, like: Vector) -> Scaling:
    """Scale the matrices. The result is shared by the batch if they are."""
    (batch,) = jnp.broadcast_shapes(*(leaf.shape[:1] for leaf in jax.tree.leaves((Q, R))))
    ones = jnp.ones((batch, like.shape[1]), like.dtype)
    if R is None:
        # DMD keeps an LCP monotone, and a QP symmetric.
        def imbalance(d: Vector) -> Vector:
            largest = Q.row_max(d)
            if not isinstance(Q, KKT):
                largest = jnp.maximum(largest, Q.transpose().row_max(d))
            return jnp.sqrt(d * largest)

        d = _balance(imbalance, ones, Q)
        return Scaling(d, d, None)

    def columns(row: Vector) -> tuple[Vector, Vector]:
        x, s = (1 / _power_of_two(M.transpose().row_max(row)) for M in (Q, R))
        return x, s

    def row_imbalance(row: Vector) -> Vector:
        # The maximum over Q and R together would let one entry of a diagonal R hide a tiny row
        # of Q. Their geometric mean does not.
        x, s = columns(row)
        of_Q, of_R = row * Q.row_max(x), row * R.row_max(s)
        return jnp.where((of_Q > 0) & (of_R > 0), jnp.sqrt(of_Q) * jnp.sqrt(of_R), of_Q + of_R)

    x, s = columns(_balance(row_imbalance, ones, (Q, R)))
    return Scaling(1 / _power_of_two(jnp.maximum(Q.row_max(x), R.row_max(s))), x, s)


def scale(data: Data, matrices: Scaling) -> Problem:
    """Add each problem's own factors to the scaling of its `matrices`, and apply them."""
    if isinstance(data.Q, KKT):
        matrices = _balance_costs(data, data.Q, matrices)
    problem = Problem.scaled(data, matrices)
    size, slack = abs(problem.b), None
    if data.R is None:
        x = problem.origin
        s = -problem.equation_residual(x, jnp.zeros_like(x))
        slack = jnp.where(s > 0, x <= problem.lb, x >= problem.ub)
        push = jnp.maximum(abs(x), jnp.where(slack, 0.0, abs(s))).max(-1, keepdims=True)
        most = problem.precision.slack_limit * push
        size = jnp.where(push > 0, jnp.clip(abs(s), push, most), abs(s))
    if problem.target is not None:
        size = jnp.maximum(size, jnp.sqrt(problem.target))
    factor = _power_of_two(size.max(-1, keepdims=True))
    row, x, s = matrices
    if slack is not None:
        # The rounding of a huge slack would drown the other rows, so its row and column shrink,
        # as far as they safely can without underflow.
        far = jnp.where(slack & (problem.origin == 0), abs(problem.b) / (_FAR_SLACK * factor), 0.0)
        row = x = x / _power_of_two(jnp.clip(far, 1.0, problem.precision.tiny ** (-2 / 3)))
    return Problem.scaled(data, Scaling(row / factor, x * factor, s if s is None else s * factor))


def _balance(imbalance: Callable[[Vector], Vector], start: Vector, data: object) -> Vector:
    """Divide by the imbalance until it rounds to 1, after which a problem's factors stay put."""

    def one_pass(state: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
        factors, passes, _ = state
        excess = _power_of_two(imbalance(factors))
        return factors / excess, passes + 1, (excess != 1).any() & (passes + 1 < PASSES)

    return repeat(lambda state: state[2], one_pass, (start, jnp.int32(0), jnp.bool(True)), data)[0]


def _balance_costs(data: Data, kkt: KKT, matrices: Scaling) -> Scaling:
    """Choose the unit of a QP's objective, so that x and the multipliers have like sizes.

    Multiplying x's factors by α and dividing the multipliers' by α leaves the constraints as they
    are, and multiplies P by α². So P decides α if it is large, and the vectors do otherwise.
    """
    d, primal = matrices.row, kkt.primal

    def typical(*parts: tuple[Vector, Vector, Mask]) -> Float[Array, "#batch 1"]:
        total = count = jnp.zeros((1, 1), d.dtype)
        for given, scaled, used in parts:
            used = used & (scaled != 0) & (abs(given) < HUGE)
            total += jnp.where(used, jnp.log(abs(scaled)), 0.0).sum(-1, keepdims=True)
            count += used.sum(-1, keepdims=True, dtype=d.dtype)
        return jnp.exp(total / count)

    b, (lb, ub) = d * data.b, data.box
    # What the origin lacks, x or the multipliers must make up. So that is the least size of each,
    # however many entries of b are mere rounding.
    lack = jnp.where(jnp.where(b > 0, ub > 0, lb < 0), abs(b), 0.0)
    least_x, least_z = (
        jnp.where(rows, lack, 0.0).max(-1, keepdims=True) for rows in (~primal, primal)
    )
    # Bounds and entries of h that are far above a true lack are probably out of reach.
    constants = precision(d.dtype)
    most_x = jnp.where(least_x > constants.least_lack, constants.reach * least_x, jnp.inf)
    size_x = typical((data.b, b, ~primal), (lb, lb / d, primal), (ub, ub / d, primal))
    ratio = jnp.clip(size_x, least_x, most_x)
    ratio /= jnp.maximum(typical((data.b, b, primal)), least_z)
    curvature = jnp.zeros((1, 1), d.dtype)
    if kkt.P is not None:
        d_x = kkt.split(d)[0]
        curvature = (d_x * kkt.P.row_max(d_x)).max(-1, keepdims=True)
    ratio = jnp.where(jnp.isnan(ratio), jnp.inf, ratio)
    alpha = _power_of_two(jnp.sqrt(jnp.minimum(jnp.maximum(ratio, curvature), 1 / curvature)))
    d = jnp.where(primal, d * alpha, d / alpha)
    return Scaling(d, d, None)


def _power_of_two(value: Array) -> Array:
    """The nearest power of two, or 1 for zero, infinity and NaN."""
    info = jnp.finfo(value.dtype)
    bits = lax.bitcast_convert_type(value * math.sqrt(2), jnp.dtype(f"int{info.bits}"))
    power = lax.bitcast_convert_type(bits >> info.nmant << info.nmant, value.dtype)
    return jnp.where((power > 0) & (power < jnp.inf), power, 1.0)
