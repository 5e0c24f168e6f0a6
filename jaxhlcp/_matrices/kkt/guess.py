"""A first guess at a QP's active set, by Douglas–Rachford splitting (ADMM)."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxhlcp._base.numbers import concatenate
from jaxhlcp._base.types import Vector
from jaxhlcp._batch.control import tie
from jaxhlcp._batch.platforms import by_platform
from jaxhlcp._matrices.dense import EXACT, Dense, diagonal_matrix
from jaxhlcp._matrices.kkt.blocks import Blocks
from jaxhlcp._matrices.matrix import Box
from jaxhlcp._matrices.system import Scaling

# On the benchmark's QPs, this many steps leave nineteen guesses in twenty exact.
_STEPS = 64
# The penalty on a constraint of unit length, in units of P's mean diagonal. From 4 to 8 does well.
_PENALTY = 7.0
# A variable without bounds gets this share of it, which keeps the matrix regular.
_PROXIMAL = 1e-3
# Over-relaxation. It must stay below 2.
_RELAXATION = 1.8
# With more constraints for each variable, the guess is seldom right.
_MOST_ROWS = 4


def by_splitting(kkt: Blocks, scale: Scaling, box: Box) -> Vector | None:
    """Split between the objective and the limits on (x, Gx, Ax). float32 is enough for a guess."""
    (n, m, p), P = kkt.sizes, kkt.P
    if P is None or m + p > _MOST_ROWS * n:
        return None
    # A GPU waits for its slowest problem, and in a large batch some guess is always wrong.
    return by_platform(lambda: _splitting(kkt, P, scale, box), lambda: box.b * jnp.nan)


def _splitting(kkt: Blocks, P: Dense, scale: Scaling, box: Box) -> Vector:
    n = kkt.sizes[0]
    columns = scale.x[:, None, :n]
    H = scale.row[:, :n, None] * P.data * columns
    C = scale.row[:, n:, None] * concatenate([kkt.G.data, kkt.A.data]) * columns
    # The bounds of a multiplier tell on which sides its row is limited.
    low = jnp.where(kkt.primal, box.lb, jnp.where(box.lb < 0, -box.b, -jnp.inf))
    high = jnp.where(kkt.primal, box.ub, jnp.where(box.ub > 0, -box.b, jnp.inf))
    H, C, b, low, high = (each.astype(jnp.float32) for each in (H, C, box.b, low, high))

    squares = (C * C).sum(-1)
    weight = concatenate([jnp.ones_like(b[:, :n]), 1 / jnp.where(squares > 0, squares, 1.0)])
    weight *= _PENALTY / n * jnp.trace(H, axis1=1, axis2=2)[:, None]
    weight = jnp.where((low > -jnp.inf) | (high < jnp.inf), weight, _PROXIMAL * weight)
    matrix = H + jnp.matmul(C.mT, weight[:, n:, None] * C, precision=EXACT)
    root = lax.linalg.cholesky((matrix + diagonal_matrix(weight[:, :n])).mT, symmetrize_input=False)
    # FᵀF maps forces to the best (x, Cx). The long rows of F fill a CPU's vectors whatever n is.
    limited = concatenate([diagonal_matrix(jnp.ones_like(b[:, :n])), C.mT], 2)
    F = lax.linalg.triangular_solve(root, limited, left_side=True, lower=True)
    load = jnp.where(kkt.primal, b, 0.0)

    def step(_: Array, v: Vector) -> Vector:
        inside = jnp.clip(v, low, high)
        half = Dense(F).matvec(load + weight * (2 * inside - v))
        return v + _RELAXATION * (jnp.einsum("bi,bij->bj", half, F, precision=EXACT) - inside)

    v = lax.fori_loop(0, _STEPS, step, tie(jnp.zeros_like(b), box))
    inside = jnp.clip(v, low, high)
    guess = weight * (v - inside) + jnp.where(kkt.primal, inside, inside + b)
    return guess.astype(box.b.dtype)
