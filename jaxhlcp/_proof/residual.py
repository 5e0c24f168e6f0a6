"""The residual check. On the loop, nothing else makes a problem solved.

The point is first moved onto its law, so that all its error is in r = b − Qx − Rs. It is solved if
each row meets both

    |r| ≤ tol·max(terms, κ·largest terms)     and     |r| + e ≤ load_factor·tol·(load + |s|),

where e bounds the rounding error in r, and |s| counts only if R = −I. The first makes the point
exact for nearby matrices. But nearby matrices may have a huge solution where the given ones have
none. The second rules that out: it makes the point exact for the given matrices and a nearby b.
docs/statuses.md defines the terms.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxhlcp._base.types import Count, Mask, Number, Point, Vector
from jaxhlcp._config.constants import Constants
from jaxhlcp._matrices.operator import Operator
from jaxhlcp._problem.data import Data
from jaxhlcp._problem.laws.law import Rows
from jaxhlcp._problem.loads import Loads
from jaxhlcp._problem.solution import Status
from jaxhlcp._proof.accurate import accurate_residual


class Checked(NamedTuple):
    """A point as it will be returned, and how good it is."""

    x: Vector
    s: Vector
    # The least `tol` for which both formulas hold.
    residual: Number
    # The number by which points are ranked. For a solved point it is the backward error, |r| over
    # the largest terms, which the methods aim to bring to rounding level. It is `tol` for an
    # undecided point, and the residual for any other.
    merit: Number


class _Measures(NamedTuple):
    # The least `tol` for each of the two formulas.
    against_terms: Number
    against_load: Number
    backward_error: Number


def check(
    data: Data, loads: Loads, point: Point, tol: Number | float, rows: Mask | None = None
) -> Checked:
    """Move a point onto its law, and measure its residual. Only the marked `rows` count.

    A point is undecided if it fails only the second formula, and that by rounding. Only
    `check_corrected` can then tell a large solution from a diverged point.
    """
    (x, s), measures = _measure(data, loads, point, rows)
    by_rounding = measures.backward_error <= data.constants.roundoff
    residual = jnp.maximum(measures.against_terms, measures.against_load)
    unsolved = jnp.where((measures.against_terms <= tol) & by_rounding, tol, residual)
    return Checked(x, s, residual, jnp.where(residual <= tol, measures.backward_error, unsolved))


def _measure(data: Data, loads: Loads, point: Point, rows: Mask | None) -> tuple[Point, _Measures]:
    law, constants, explicit = data.law, data.constants, data.R.explicit
    x, s = law.nearest(point, data.smoothing)
    Q, b = law.checked_equations(data.Q, data.b, x)
    Qx, terms = Q.matvec_with_size(x)
    s = law.complementary((x, s), Qx - b if explicit else s, data.smoothing)
    Rs, of_s = data.R.matvec_with_size(s)
    terms, slack = (terms, of_s) if explicit else (terms + of_s, jnp.zeros_like(terms))
    r = abs(b - Qx - Rs)

    largest = law.largest_terms(Q, _largest_terms(data, loads, terms))
    own = terms + abs(b) + slack
    if law.normwise:
        largest = law.compared_terms(Rows(largest, terms, abs(b), loads.norms), x, data.primal)
        own = jnp.maximum(largest, terms) + abs(b) + slack
    floor = constants.rounding_floor * largest
    ratios = [
        _ratio(r, jnp.maximum(own, floor)),
        _against_load(data, loads, r, terms, law.room(s) if explicit else slack),
        _ratio(r, jnp.maximum(own, largest)),
    ]
    maxima = _maxima(*(each if rows is None else jnp.where(rows, each, 0.0) for each in ratios))
    return (x, s), _Measures(*(each[:, 0] for each in maxima))


def base_residual(data: Data, point: Point) -> tuple[Operator, Vector]:
    """The Q of `check_corrected`, and the residual that a correction of this point has to remove.

    A function cannot be evaluated more accurately. So a fixed pseudo-random vector of the size of
    its rounding errors is added to its residual. Only a regular Jacobian can remove that.
    """
    Q, b = data.law.checked_equations(data.Q, data.b, point[0])
    if data.law.affine:
        return Q, accurate_residual(Q, data.R, b, point)
    Qx, terms = Q.matvec_with_size(point[0])
    uneven = (1 + np.sin(np.arange(b.shape[1]) ** 2.0) / 2).astype(b.dtype)[None]
    return Q, b - Qx + point[1] + data.constants.eps * terms * uneven


def check_corrected(
    data: Data, loads: Loads, point: Point, base: tuple[Operator, Vector], correction: Point
) -> Checked:
    """Check a point plus a correction, given the point's `base_residual`.

    The second formula is applied to their exact sum, and the first to its rounding.
    """
    (Q, residual), (dx, ds), law, eps = base, correction, data.law, data.constants.eps
    sum_x, sum_s = point[0] + dx, point[1] + ds
    x, s = law.nearest((sum_x, sum_s), data.smoothing)
    s = law.complementary((x, s), sum_s, data.smoothing)
    # What breaks the law, beyond the projection's own rounding, is taken out of the correction.
    dx += jnp.where(abs(x - sum_x) <= data.constants.roundoff * abs(x), 0.0, x - sum_x)
    ds += s - sum_s
    (Qdx, of_dx), (Rds, of_ds) = Q.matvec_with_size(dx), data.R.matvec_with_size(ds)
    # A large ds counts too: the residual that it removes is only as accurate as its own size.
    terms = of_dx + of_ds + eps * Q.matvec_with_size(x)[1]
    slack = abs(s) if data.R.explicit else jnp.zeros_like(terms)
    against_load = _against_load(data, loads, abs(residual - Qdx - Rds), terms, slack)
    (x, s), measures = _measure(data, loads, (x, s), None)
    relative = jnp.maximum(measures.against_terms, against_load.max(-1))
    return Checked(x, s, relative, measures.backward_error)


def verdict(residual: Number, tol: Number | float, reason: Count, constants: Constants) -> Count:
    """`SOLVED` where the residual allows it, and otherwise the `reason` why the method ended."""
    near = residual <= constants.nearly * tol
    reason = jnp.where(near & (reason == int(Status.STALLED)), int(Status.NEARLY_SOLVED), reason)
    return jnp.where(residual <= tol, jnp.int32(Status.SOLVED), reason)


def _largest_terms(data: Data, loads: Loads, terms: Vector) -> Vector:
    """The largest `terms` of any comparable row, in each row's own units."""
    primal, relative = data.primal, terms / loads.norms
    blocks = (
        [relative] if primal is None else [jnp.where(m, relative, 0.0) for m in (primal, ~primal)]
    )
    growth, *largest = _maxima(terms / loads.of_component, *blocks)
    of_block = largest[0]
    if primal is not None:
        # A QP's two blocks have different units, so each has its own, plus √eps of the larger.
        of_block = jnp.where(primal, *largest) + data.constants.eps**0.5 * jnp.maximum(*largest)
    # A component with large data must not loosen the test of one with small data. So the terms
    # count as at most the component's load times `growth`, the largest ratio of terms to load.
    return jnp.fmin(of_block * loads.norms, growth * loads.of_component)


def _against_load(data: Data, loads: Loads, r: Vector, terms: Vector, slack: Vector) -> Vector:
    """The least `tol` for which each row meets the second formula.

    In an LCP, s can absorb a rounding error up to |s|, and any error where x is fixed.
    """
    (_, lb, ub), constants = data.box, data.constants
    rounding = jnp.where(lb == ub, 0.0, jnp.maximum(constants.eps * terms - slack, 0.0))
    return _ratio(r + rounding, constants.load_factor * (loads.of_row + slack))


def _ratio(error: Vector, size: Vector) -> Vector:
    """0/0 is zero, and any other NaN is infinite."""
    ratio = jnp.where(error == 0, 0.0, error / size)
    return jnp.where(jnp.isnan(ratio), jnp.inf, ratio)


def _maxima(*vectors: Vector) -> list[Array]:
    """The largest entry of each, as a column, from one pass."""
    vectors, zero = tuple(jnp.broadcast_arrays(*vectors)), np.zeros((), vectors[0].dtype)
    found = lax.reduce(
        vectors, (zero,) * len(vectors), lambda a, b: tuple(map(lax.max, a, b)), (1,)
    )
    return [each[:, None] for each in found]
