"""Equilibration: bring the matrices' entries, and then the right-hand side, near 1.

The matrices are scaled by Ruiz's method (2001), with its factors rounded to powers of two. Then one
more factor for each connected component brings its right-hand side near 1.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp
from jaxtyping import Array

from jaxhlcp._base.numbers import power_of_two
from jaxhlcp._base.types import Flag, Mask, Vector
from jaxhlcp._batch.axis import batch_size, expand
from jaxhlcp._batch.control import Iteration, finish
from jaxhlcp._config.constants import constants_for
from jaxhlcp._matrices.matrix import Matrix
from jaxhlcp._matrices.pencil import Scaling
from jaxhlcp._problem.components import Components, component_search
from jaxhlcp._problem.data import Data
from jaxhlcp._problem.laws.bounds import Bounds
from jaxhlcp._problem.loads import Loads
from jaxhlcp._problem.objective import with_objective_unit
from jaxhlcp._problem.scaled import Problem


class Analysis(NamedTuple):
    """What depends on the matrices alone, and so is shared by the batch if they are."""

    scaling: Scaling
    components: Components


def analyse(data: Data, components: Components | None = None) -> Analysis:
    """Equilibrate the matrices, and find their `components` unless those are known."""
    search = component_search(data) if components is None else components
    return Analysis(*finish(_equilibration(data), search, data=(data.Q, data.R)))


def _equilibration(data: Data) -> Iteration | Scaling:
    Q, R = data.Q, cast(Matrix, data.R)
    ones = jnp.ones((batch_size((Q, R)), data.b.shape[1]), data.b.dtype)
    prescribed = data.law.scaling(Q)
    if prescribed is not None:
        return prescribed
    if R.explicit:
        # DMD keeps an LCP monotone, and a QP symmetric.
        def imbalance(d: Vector) -> Vector:
            return jnp.sqrt(data.law.shared(d * Q.line_max(d)))

        return _balance(imbalance, ones, lambda d: Scaling(d, d, 1 / d))

    def columns(row: Vector) -> tuple[Vector, Vector]:
        x, s = (1 / power_of_two(M.transpose().row_max(row)) for M in (Q, R))
        return x, s

    def row_imbalance(row: Vector) -> Vector:
        # The maximum over Q and R together would let one entry of a diagonal R hide a tiny row
        # of Q. Their geometric mean does not.
        x, s = columns(row)
        of_Q, of_R = row * Q.row_max(x), row * R.row_max(s)
        return jnp.where((of_Q > 0) & (of_R > 0), jnp.sqrt(of_Q) * jnp.sqrt(of_R), of_Q + of_R)

    def result(row: Vector) -> Scaling:
        x, s = columns(row)
        return Scaling(1 / power_of_two(jnp.maximum(Q.row_max(x), R.row_max(s))), x, s)

    return _balance(row_imbalance, ones, result)


def scale(data: Data, analysis: Analysis, loads: Loads, earlier: Vector | None = None) -> Problem:
    """Add each problem's own factors to the scaling of its matrices, and apply them.

    A QP may have an `earlier` point. Unless that is zero, it sets the units instead of the data.
    """
    (row, x, s), components = analysis
    if not data.law.affine:
        return Problem.scaled(data, expand(analysis.scaling, len(data.b)))
    law, lcp = cast(Bounds, data.law), data.R.explicit and isinstance(data.law, Bounds)
    known_unit = None
    if lcp:
        d = with_objective_unit(data.Q, row, data.box, law)
        if earlier is not None and data.primal is not None:
            d, known_unit = _from_point(earlier, data.primal, analysis, d)
        row, x, s = d, d, 1 / d
    problem, constants = Problem.scaled(data, Scaling(row, x, s)), data.constants
    origin, residual = problem.origin, loads.origin_residual
    size = jnp.where(problem.fixed | (abs(residual) <= loads.negligible), 0.0, abs(row * residual))
    slack = lcp and ~law.is_violated(residual, jnp.clip(0.0, *law.limits(residual)))
    violation = jnp.maximum(abs(origin), jnp.where(slack, 0.0, size))
    of_smoothing = 0.0 if problem.target is None else jnp.sqrt(problem.target)
    sizes = jnp.stack(jnp.broadcast_arrays(size, violation, of_smoothing + 0 * size), axis=1)

    def unit(to_columns: bool) -> Vector:
        """The largest violation at the origin, or somewhat more if satisfied rows suggest it."""
        size, violation, least = jnp.unstack(components.spread(sizes, to_columns), axis=1)
        size = jnp.where(
            violation > 0, jnp.clip(size, violation, constants.slack_limit * violation), size
        )
        size = jnp.maximum(size, least)
        # A component without data takes the largest unit of the others.
        return power_of_two(jnp.where(size > 0, size, size.max(-1, keepdims=True)))

    of_rows = unit(False)
    if known_unit is not None:
        of_rows = jnp.where(known_unit > 0, known_unit, of_rows)
    if not lcp:
        of_columns = of_rows if data.R.explicit else unit(True)
        return Problem.scaled(data, Scaling(row / of_rows, x * of_columns, s * of_columns))
    # The rounding of a huge slack would drown the other rows, so its row and column shrink,
    # as far as they safely can without underflow.
    far = jnp.where(slack & (origin == 0), abs(problem.b) / (constants.far_slack * of_rows), 0.0)
    d = row / power_of_two(jnp.clip(law.shared(far), 1.0, constants.tiny ** (-2 / 3)))
    return Problem.scaled(data, Scaling(d / of_rows, d * of_rows, of_rows / d))


def _from_point(
    point: Vector, primal: Mask, analysis: Analysis, d: Vector
) -> tuple[Vector, Vector]:
    """The factors and the unit that give both x and the multipliers of a QP's point the size 1.

    Where either of them is zero, the factors stay `d` and the unit is zero.
    """
    row = analysis.scaling.row
    sizes = jnp.stack([jnp.where(rows, abs(point) / row, 0.0) for rows in (primal, ~primal)], 1)
    of_x, of_multipliers = jnp.unstack(jnp.sqrt(analysis.components.spread(sizes)), axis=1)
    alpha, unit = power_of_two(of_x / of_multipliers), of_x * of_multipliers
    balanced = jnp.where(primal, row * alpha, row / alpha)
    return jnp.where(unit > 0, balanced, d), jnp.where(unit > 0, power_of_two(unit), 0.0)


def _balance(
    imbalance: Callable[[Vector], Vector], start: Vector, result: Callable[[Vector], Scaling]
) -> Iteration:
    """Divide by the imbalance until that is small, after which a problem's factors stay put."""
    constants = constants_for(start.dtype)

    def one_pass(state: tuple[Vector, Array], going: Flag) -> tuple[tuple[Vector, Array], Flag]:
        factors, passes = state
        excess = jnp.where(going[:, None], power_of_two(imbalance(factors)), 1.0)
        going = (jnp.maximum(excess, 1 / excess) > constants.balanced).any(-1)
        return (factors / excess, passes + 1), going & (passes + 1 < constants.scaling_passes)

    # The first pass is always made, and is often the last.
    first = one_pass((start, jnp.int32(0)), jnp.ones(len(start), bool))
    return Iteration(first, one_pass, lambda state: result(state[0]))
