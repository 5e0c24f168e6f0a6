"""A first guess for a dense QP: Douglas–Rachford splitting, which is ADMM as in OSQP.

It alternates between minimizing the objective plus a quadratic penalty, and clipping (x, Gx, Ax) to
their limits. One Cholesky factor serves all steps, and float32 is enough for a guess.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxhlcp._base.numbers import concatenate
from jaxhlcp._base.types import Vector
from jaxhlcp._batch.control import tie
from jaxhlcp._config.constants import constants_for
from jaxhlcp._matrices.dense import EXACT, Dense, diagonal_matrix
from jaxhlcp._matrices.kkt.normal_equations import NormalEquations
from jaxhlcp._matrices.pencil import Scaling
from jaxhlcp._problem.intervals import Box


def guess(kkt: NormalEquations, scale: Scaling, box: Box) -> Vector | None:
    """x − s for the optimality conditions, where it is likely to be right."""
    (n, m, p), P, constants = kkt.sizes, kkt.P, constants_for(box.b.dtype)
    if P is None or m + p > constants.admm_most_rows * n:
        return None
    columns = scale.x[:, None, :n]
    H = scale.row[:, :n, None] * P.data * columns
    C = scale.row[:, n:, None] * kkt.C.data * columns
    # The bounds of a multiplier tell on which sides its row is limited.
    low = jnp.where(kkt.primal, box.lb, jnp.where(box.lb < 0, -box.b, -jnp.inf))
    high = jnp.where(kkt.primal, box.ub, jnp.where(box.ub > 0, -box.b, jnp.inf))
    H, C, b, low, high = (each.astype(jnp.float32) for each in (H, C, box.b, low, high))

    squares = (C * C).sum(-1)
    weight = concatenate([jnp.ones_like(b[:, :n]), 1 / jnp.where(squares > 0, squares, 1.0)])
    weight *= constants.admm_penalty / n * jnp.trace(H, axis1=1, axis2=2)[:, None]
    weight = jnp.where(
        (low > -jnp.inf) | (high < jnp.inf), weight, constants.admm_proximal * weight
    )
    matrix = H + jnp.matmul(C.mT, weight[:, n:, None] * C, precision=EXACT)
    root = lax.linalg.cholesky((matrix + diagonal_matrix(weight[:, :n])).mT, symmetrize_input=False)
    # FᵀF maps forces to the best (x, Cx). The long rows of F fill a CPU's vectors whatever n is.
    limited = concatenate([diagonal_matrix(jnp.ones_like(b[:, :n])), C.mT], 2)
    F = lax.linalg.triangular_solve(root, limited, left_side=True, lower=True)
    load = jnp.where(kkt.primal, b, 0.0)

    def step(_: Array, v: Vector) -> Vector:
        inside = jnp.clip(v, low, high)
        half = Dense(F).matvec(load + weight * (2 * inside - v))
        return v + constants.admm_relaxation * (
            jnp.einsum("bi,bij->bj", half, F, precision=EXACT) - inside
        )

    v = lax.fori_loop(0, constants.admm_steps, step, tie(jnp.zeros_like(b), box))
    inside = jnp.clip(v, low, high)
    found = weight * (v - inside) + jnp.where(kkt.primal, inside, inside + b)
    return found.astype(box.b.dtype)
