"""Bad values, found for each problem on its own."""

import jax.numpy as jnp

from jaxhlcp._base.precision import precision
from jaxhlcp._base.types import Flag, Vector
from jaxhlcp._problem.problem import Data


def is_valid(data: Data, sums: Vector | None = None) -> Flag:
    """Whether all data make sense. Any `sums` over the matrices' rows show what is not finite."""
    if sums is None:
        # With this vector, the products cannot overflow.
        probe = jnp.full_like(data.b[:1], precision(data.b.dtype).tiny ** 0.5)
        sums = data.Q.matvec(probe) + data.R.matvec(probe)
    b, lb, ub = data.box
    bounds = (lb <= ub) & (lb < jnp.inf) & (ub > -jnp.inf)
    valid = (jnp.isfinite(b) & jnp.isfinite(sums) & bounds).all(-1)
    if data.cones is not None:
        valid &= ((data.cones.friction >= 0) & (data.cones.friction < jnp.inf)).all(-1)
    return valid if data.mu is None else valid & (data.mu >= 0) & (data.mu < jnp.inf)
