"""Bad values, found for each problem on its own."""

import jax.numpy as jnp

from jaxhlcp._base.types import Flag, Vector
from jaxhlcp._problem.problem import Data


def is_valid(data: Data, norms: Vector) -> Flag:
    """Whether all data make sense. The `row_norms` show a matrix entry that is not finite."""
    b, lb, ub = data.box
    bounds = (lb <= ub) & (lb < jnp.inf) & (ub > -jnp.inf)
    valid = (jnp.isfinite(b) & jnp.isfinite(norms) & bounds).all(-1)
    return valid if data.mu is None else valid & (data.mu >= 0) & (data.mu < jnp.inf)
