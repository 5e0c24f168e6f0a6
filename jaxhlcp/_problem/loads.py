"""The load of each row: the size of the data that its residual is compared with.

Divide each row by its 1-norm. The load is then the largest violation at the origin among the rows
of the same connected component. A QP's constraints and its stationarity rows have different units,
and so each block has its own. The load depends on the data alone, so no iterate can raise it.
A limit such as 1e12 that stands for infinity is not violated, and so does not raise it either.

The exception is a block that the origin satisfies, and which therefore has a solution. Its load is
its largest slack there, however large. That keeps the test from accepting diverged multipliers.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxhlcp._base.types import Flag, Vector
from jaxhlcp._problem.components import Components
from jaxhlcp._problem.data import Data


class Loads(NamedTuple):
    """What the checks and the scaling need to know of the data. All is in each row's own units."""

    # The 1-norm of each row, or 1 for a row of zeros.
    norms: Vector
    # The load. Without smoothing it is infinite in a block where b − Qx is zero at the origin.
    of_row: Vector
    # The load over both blocks of a QP. It is infinite in a component without any data.
    of_component: Vector
    # A right-hand side below this is a few roundings of the other data.
    negligible: Vector
    # b − Qx at the origin, which is the point of the box that is nearest to zero.
    origin_residual: Vector
    # Whether the data are finite, and make sense.
    valid: Flag


def find_loads(data: Data, components: Components, row_scale: Vector) -> Loads:
    """`row_scale` equilibrates the rows. No load is above what that scaling would give it."""
    law, constants, (b, lb, ub) = data.law, data.constants, data.box
    origin = jnp.clip(0.0, lb, ub)
    Qx, _, norms = data.Q.matvec_with_norms(origin)
    if not data.R.explicit:
        norms += data.R.matvec_with_size(jnp.ones_like(b[:1]))[1]
    valid = (jnp.isfinite(b) & jnp.isfinite(norms)).all(-1) & law.is_valid()
    norms, residual = law.shared(norms), b - Qx
    empty, norms = norms == 0, jnp.where(norms == 0, 1.0, norms)
    violation = law.violation(residual) if data.R.explicit else abs(residual)

    # Data of 1e-17 beside data of 1 are rounding errors, and must not set the load. So the load is
    # at least `rounding_floor` times the largest bound or right-hand side. Those count only up to
    # 1, since larger ones may stand for infinity.
    limit = jnp.zeros_like(residual)
    for each in abs(residual) / norms, abs(lb), abs(ub):
        limit = jnp.maximum(limit, jnp.where(each < constants.huge, jnp.minimum(each, 1.0), 0.0))
    limit = jnp.maximum(limit, law.typical_size(b))

    # The maxima over each component and block: of the violation over the row's norm (`own`), of the
    # equilibrated violation (`scaled`), and of |b − Qx| over the row's norm (`slack`).
    primal = data.primal
    blocks = [True] if primal is None else [primal, ~primal]
    weighted = (violation / norms, violation * row_scale, abs(residual) / norms)
    vectors = [limit, *(jnp.where(rows, each, 0.0) for each in weighted for rows in blocks)]
    spread, *largest = jnp.unstack(
        components.spread(jnp.stack(jnp.broadcast_arrays(*vectors), 1)), axis=1
    )
    by_norm, *others = (largest[k : k + len(blocks)] for k in range(0, len(largest), len(blocks)))
    own, scaled, slack = (
        v[0] if primal is None else jnp.where(primal, *v) for v in (by_norm, *others)
    )
    # A row of zeros belongs to no component, and is compared with the whole problem.
    limit = jnp.where(empty, limit.max(-1, keepdims=True), spread)

    of_smoothing = 0.0
    if data.smoothing is not None:
        valid &= (data.smoothing >= 0) & (data.smoothing < jnp.inf)
        of_smoothing = jnp.sqrt(data.smoothing)[:, None]
    floor = constants.rounding_floor * limit
    least = jnp.maximum(floor, of_smoothing) * norms + constants.tiny / constants.eps
    load = jnp.minimum(own * norms, scaled / row_scale) if law.linear else own * norms
    # The tangent of a function says nothing of whether the origin is a solution.
    if law.affine:
        load = jnp.where(own > 0, load, slack * norms)
        load = jnp.where((slack > 0) | (of_smoothing > 0), load, jnp.inf)
    load = jnp.maximum(load, least)
    whole = jnp.maximum(jnp.maximum(by_norm[0], by_norm[-1]), jnp.maximum(limit, of_smoothing))
    whole = jnp.where(whole > 0, whole * norms, jnp.inf)
    return Loads(norms, load, whole, constants.negligible * limit * norms, residual, valid)
