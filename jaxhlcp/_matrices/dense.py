"""Dense matrices."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxhlcp._base.types import Flag, Vector
from jaxhlcp._batch.control import tie
from jaxhlcp._matrices.matrix import Inverse, Term

Block = Float[Array, "#batch rows columns"]
Factors = tuple[Float[Array, "batch n n"], Int[Array, "batch n"]]

# By default GPUs and TPUs drop bits from a float32 product.
EXACT = lax.Precision.HIGHEST
# Up to this size, quadratic work on the row order is lost beside the factorization.
_FEW_ROWS = 1024


class Dense(NamedTuple):
    """A dense `Matrix`. Its products also serve the rectangular blocks of a QP."""

    data: Block

    @property
    def entries(self) -> int:
        return self.data.shape[1] * self.data.shape[2]

    def transpose(self) -> "Dense":
        return Dense(self.data.mT)

    def matvec(self, x: Vector) -> Vector:
        if len(self.data) == len(x) == 1 or x.shape[1] == 0:
            # Under `vmap`, the gradient of a shared matrix is a sum of outer products. XLA fuses
            # that sum with a multiplication, but would store the result of every dot.
            return (self.data * x[:, None, :]).sum(-1)
        if len(self.data) == 1:
            return jnp.matmul(x, self.data[0].T, precision=EXACT)
        x = jnp.broadcast_to(x, (len(self.data), x.shape[1]))
        return lax.dot_general(self.data, x, (((2,), (1,)), ((0,), (0,))), precision=EXACT)

    def matvec_with_size(self, x: Vector) -> tuple[Vector, Vector]:
        if len(self.data) == 1 < len(x):
            return self.matvec(x), Dense(abs(self.data)).matvec(abs(x))
        # One reduction with two results reads the matrix once, and never stores |M|.
        terms = self.data * x[:, None, :]
        zero = jnp.zeros((), x.dtype)
        return lax.reduce(
            (terms, abs(terms)), (zero, zero), lambda a, b: (a[0] + b[0], a[1] + b[1]), (2,)
        )

    def row_max(self, x: Vector) -> Vector:
        # Unlike `max`, this comparison skips NaN, and XLA fuses it with the product.
        terms, zero = abs(self.data) * x[:, None, :], jnp.zeros((), x.dtype)
        return lax.reduce(terms, zero, lambda a, b: lax.select(b > a, b, a), (2,))

    @staticmethod
    def factor(terms: Sequence[Term], diagonal: Vector, careful: Flag | None) -> Inverse:
        matrix = diagonal_matrix(diagonal)
        for left, term, right in terms:
            matrix += left[:, :, None] * cast(Dense, term).data * right[:, None, :]
        factors = lu_factor(matrix)
        return lambda rhs: lu_solve(factors, rhs)


def diagonal_matrix(diagonal: Vector) -> Block:
    """diag(diagonal) for each problem."""
    return jnp.where(jnp.eye(diagonal.shape[1], dtype=bool)[None], diagonal[:, None, :], 0.0)


def lu_factor(matrix: Block) -> Factors:
    """LU factors with partial pivoting, and the order of their rows."""
    lu, swaps, order = lax.linalg.lu(matrix)
    rows = matrix.shape[1]
    if rows > _FEW_ROWS:
        return lu, order
    return lu, lax.platform_dependent(cpu=lambda: _order(swaps, rows), default=lambda: order)


def _order(swaps: Int[Array, "batch columns"], rows: int) -> Int[Array, "batch n"]:
    """Trace each row back through LAPACK's swaps. JAX's own way is a scatter for each of them."""
    batch, count = swaps.shape

    def undo(done: Array, order: Array) -> Array:
        row = count - 1 - done
        other = lax.dynamic_index_in_dim(swaps, row, 1, allow_negative_indices=False)
        return jnp.where(order == row, other, jnp.where(order == other, row, order))

    start = tie(lax.broadcasted_iota(swaps.dtype, (batch, rows), 1), swaps)
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), undo, start)


def lu_solve(factors: Factors, rhs: Vector) -> Vector:
    """Solve with the result of `lu_factor`."""
    lu, order = factors
    u = take(rhs, order)[..., None]
    u = lax.linalg.triangular_solve(lu, u, left_side=True, lower=True, unit_diagonal=True)
    return lax.linalg.triangular_solve(lu, u, left_side=True, lower=False)[..., 0]


def take(array: Array, index: Int[Array, "batch k"]) -> Array:
    """For each problem, the entries or rows of `array` at its own valid `index`."""
    index = lax.expand_dims(index, range(2, array.ndim))
    return jnp.take_along_axis(array, index, axis=1, mode="promise_in_bounds")
