"""The augmented system of a dense QP's Newton matrix. Its work is linear in the inequalities.

A multiplier couples only to x, so it can be eliminated. That adds dᵢ·cᵢcᵢᵀ to P, where cᵢ is its
row and dᵢ its multiplier over its slack, which grows without bound if the constraint is active.
So those with a large d are kept.
"""

from typing import cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxhlcp._base.numbers import concatenate
from jaxhlcp._base.types import Vector
from jaxhlcp._config.constants import constants_for
from jaxhlcp._matrices.dense import EXACT, diagonal_matrix
from jaxhlcp._matrices.dense_lu import lu_factor, lu_solve, take
from jaxhlcp._matrices.kkt.blocks import Blocks
from jaxhlcp._matrices.matrix import Inverse
from jaxhlcp._matrices.pencil import Pencil


def kept_inequalities(kkt: Blocks) -> int:
    """How many inequalities the augmented system keeps."""
    n, m, _ = kkt.sizes
    return min(m, constants_for(kkt.G.data.dtype).kept_per_variable * n)


def augmented_system(pencil: Pencil, row_weights: Vector | None) -> Inverse:
    """Eliminate only the inequalities with the smallest d, and take LU factors of the rest."""
    ((left, matrix, right),), diagonal = pencil.terms()
    kkt = cast(Blocks, matrix)
    (n, m, _), G = kkt.sizes, kkt.G
    if kkt.sign < 0:
        left, right = (jnp.where(kkt.primal, side, -side) for side in (left, right))
    (left_x, left_z, _), (right_x, right_z, _) = kkt.split(left), kkt.split(right)
    kept, everyone = kept_inequalities(kkt), jnp.arange(len(diagonal))[:, None]
    corner = jnp.zeros((1, n, n), left.dtype) if kkt.P is None else kkt.P.data
    index = reciprocal = None
    if kept < m:
        diagonal_z = kkt.split(diagonal)[1]
        index = lax.top_k((1 / diagonal_z).astype(jnp.float32), kept)[1]
        reciprocal = 1 / jnp.maximum(diagonal_z, constants_for(left.dtype).regularization)
        reciprocal = reciprocal.at[everyone, index].set(0.0)
        weighted = (left_z * right_z * reciprocal)[:, :, None] * G.data
        corner = corner + jnp.matmul(G.data.mT, weighted, precision=EXACT)

    def kept_rows(array: Array) -> Array:
        return array if index is None else take(array, index)

    def reduced(vector: Vector) -> Vector:
        x, z, y = kkt.split(vector)
        return concatenate([x, kept_rows(z), y])

    C = concatenate([kept_rows(G.data), kkt.A.data])
    zeros = jnp.zeros((1, C.shape[1], C.shape[1]), C.dtype)
    whole = concatenate([concatenate([corner, C.mT], 2), concatenate([-C, zeros], 2)])
    whole = reduced(left)[:, :, None] * whole * reduced(right)[:, None, :]
    rows = reduced(jnp.ones_like(left) if row_weights is None else row_weights)
    factors = lu_factor(rows[:, :, None] * (whole + diagonal_matrix(reduced(diagonal))))

    def inverse(rhs: Vector) -> Vector:
        if reciprocal is None:
            return lu_solve(factors, rows * rhs)
        of_x, of_z, of_y = kkt.split(rhs)
        of_x = of_x - left_x * G.transpose().matvec(right_z * reciprocal * of_z)
        u = lu_solve(factors, rows * concatenate([of_x, kept_rows(of_z), of_y]))
        x, kept_z, y = jnp.split(u, [n, n + kept], axis=1)
        z = reciprocal * (of_z + left_z * G.matvec(right_x * x))
        return jnp.concatenate([x, z.at[everyone, index].set(kept_z), y], axis=1)

    return inverse
