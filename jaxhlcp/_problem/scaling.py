"""Equilibration: bring the matrices' entries, and then the right-hand side, near 1."""

from collections.abc import Callable
from typing import cast

import jax.numpy as jnp
from jaxtyping import Array

from jaxhlcp._base.numbers import power_of_two
from jaxhlcp._base.types import Flag, Vector
from jaxhlcp._batch.axis import batch_size, expand
from jaxhlcp._batch.control import repeat
from jaxhlcp._matrices.costs import pushes
from jaxhlcp._matrices.matrix import Matrix
from jaxhlcp._matrices.system import Scaling
from jaxhlcp._problem.problem import Data, Problem

# Each pass of Ruiz's method halves the exponents of the imbalance, so ten cover any input.
PASSES = 10
# A pass that changes no factor by more than this is the last.
BALANCED = 2.0
# No slack row keeps an entry of b that is more than this multiple of the others' size.
FAR_SLACK = 100.0


def equilibrate(data: Data) -> Scaling:
    """Scale the matrices. The result is shared by the batch if they are."""
    Q, R = data.Q, cast(Matrix, data.R)
    ones = jnp.ones((batch_size((Q, R)), data.b.shape[1]), data.b.dtype)
    if not data.linear:
        # A function is not scaled. Its slopes change, so the method weighs its rows as it goes.
        return Scaling(ones, ones, ones) if data.cones is None else data.cones.scaling
    if R.explicit:
        # DMD keeps an LCP monotone, and a QP symmetric.
        d = _balance(lambda d: jnp.sqrt(d * Q.line_max(d)), ones, Q)
        return Scaling(d, d, 1 / d)

    def columns(row: Vector) -> tuple[Vector, Vector]:
        x, s = (1 / power_of_two(M.transpose().row_max(row)) for M in (Q, R))
        return x, s

    def row_imbalance(row: Vector) -> Vector:
        # The maximum over Q and R together would let one entry of a diagonal R hide a tiny row
        # of Q. Their geometric mean does not.
        x, s = columns(row)
        of_Q, of_R = row * Q.row_max(x), row * R.row_max(s)
        return jnp.where((of_Q > 0) & (of_R > 0), jnp.sqrt(of_Q) * jnp.sqrt(of_R), of_Q + of_R)

    x, s = columns(_balance(row_imbalance, ones, (Q, R)))
    return Scaling(1 / power_of_two(jnp.maximum(Q.row_max(x), R.row_max(s))), x, s)


def rows_then_columns(data: Data) -> Scaling:
    """One pass for a Jacobian, whose rows and columns have unrelated units."""
    row = 1 / power_of_two(data.Q.row_max(jnp.ones_like(data.b)))
    return Scaling(row, 1 / power_of_two(data.Q.transpose().row_max(row)), 1 / row)


def scale(data: Data, matrices: Scaling) -> Problem:
    """Add each problem's own factors to the scaling of its `matrices`, and apply them."""
    if data.function is not None:
        return Problem.scaled(data, expand(matrices, len(data.b)))
    if not (data.R.explicit and data.linear):
        row, x, s = matrices
        factor = _unit(Problem.scaled(data, matrices), abs(row * data.b))
        return Problem.scaled(data, Scaling(row / factor, x * factor, s * factor))

    d = data.Q.weigh_costs(matrices.row, data.box)
    problem = Problem.scaled(data, Scaling(d, d, 1 / d))
    x, constants = problem.origin, problem.precision
    lack = problem.equation_residual(x, jnp.zeros_like(x))
    slack = ~pushes(lack, x, problem.box)
    push = jnp.maximum(abs(x), jnp.where(slack, 0.0, abs(lack))).max(-1, keepdims=True)
    size = jnp.where(push > 0, jnp.clip(abs(lack), push, constants.slack_limit * push), abs(lack))
    factor = _unit(problem, size)
    # The rounding of a huge slack would drown the other rows, so its row and column shrink,
    # as far as they safely can without underflow.
    far = jnp.where(slack & (x == 0), abs(problem.b) / (FAR_SLACK * factor), 0.0)
    d = d / power_of_two(jnp.clip(far, 1.0, constants.tiny ** (-2 / 3)))
    return Problem.scaled(data, Scaling(d / factor, d * factor, factor / d))


def _unit(problem: Problem, size: Vector) -> Vector:
    if problem.target is not None:
        size = jnp.maximum(size, jnp.sqrt(problem.target))
    return power_of_two(size.max(-1, keepdims=True))


def _balance(imbalance: Callable[[Vector], Vector], start: Vector, data: object) -> Vector:
    """Divide by the imbalance until that is small, after which a problem's factors stay put."""

    def one_pass(state: tuple[Vector, Flag, Array]) -> tuple[Vector, Flag, Array]:
        factors, going, passes = state
        excess = jnp.where(going[:, None], power_of_two(imbalance(factors)), 1.0)
        going = (jnp.maximum(excess, 1 / excess) > BALANCED).any(-1) & (passes + 1 < PASSES)
        return factors / excess, going, passes + 1

    state = start, jnp.ones(len(start), bool), jnp.int32(0)
    return repeat(lambda state: state[1].any(), one_pass, state, data)[0]
