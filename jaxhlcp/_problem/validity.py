"""Bad values, found for each problem on its own before any step is taken."""

import jax.numpy as jnp
from jax import lax

from jaxhlcp._base.precision import precision
from jaxhlcp._base.types import Count, Flag
from jaxhlcp._matrices.dense import Dense, diagonal_matrix
from jaxhlcp._matrices.kkt import KKT
from jaxhlcp._problem.problem import Data
from jaxhlcp._problem.solution import RUNNING, Status

# P counts as convex if raising its diagonal by this share makes it so. Data that was printed to
# six digits needs about a tenth of it.
CONVEXITY_SLACK = 1e-4


def starting_status(data: Data) -> Count:
    """`RUNNING`, or the status that names what is wrong with the problem."""
    valid = has_valid_vectors(data)
    # A product is the quickest pass over a matrix. With this vector, it cannot overflow.
    probe = jnp.full_like(data.b[:1], precision(data.b.dtype).tiny ** 0.5)
    for matrix in data.Q, data.R:
        if matrix is not None:
            valid &= jnp.isfinite(matrix.matvec(probe)).all(-1)
    status = jnp.where(is_convex(data), jnp.int32(RUNNING), int(Status.NOT_CONVEX))
    return jnp.where(valid, status, int(Status.INVALID_INPUT))


def has_valid_vectors(data: Data) -> Flag:
    """Whether b, the bounds and the smoothing make sense."""
    lb, ub = data.box
    valid = (jnp.isfinite(data.b) & (lb <= ub) & (lb < jnp.inf) & (ub > -jnp.inf)).all(-1)
    return valid if data.mu is None else valid & (data.mu >= 0) & (data.mu < jnp.inf)


def is_convex(data: Data) -> Flag:
    """False for a QP whose P has a clearly negative eigenvalue."""
    if not isinstance(data.Q, KKT) or data.Q.P is None:
        return jnp.ones(1, bool)
    return _has_cholesky_factor(data.Q.P)


def _has_cholesky_factor(P: Dense) -> Flag:
    constants = precision(P.data.dtype)
    diagonal = abs(jnp.diagonal(P.data, axis1=1, axis2=2))
    rounding = diagonal.shape[1] * constants.eps * diagonal.max(-1, keepdims=True) + constants.tiny
    raised = P.data + diagonal_matrix(CONVEXITY_SLACK * diagonal + rounding)
    # P is symmetric, and its transpose has the layout that LAPACK wants.
    return jnp.isfinite(lax.linalg.cholesky(raised.mT, symmetrize_input=False)[:, -1, -1])
