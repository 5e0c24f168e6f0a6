"""Dense matrices."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxhlcp._linalg.matrix import Inverse, Term
from jaxhlcp._types import Flag, Vector

Block = Float[Array, "#batch rows columns"]
Factors = tuple[Float[Array, "batch n n"], Int[Array, "batch n"]]

# By default GPUs and TPUs drop bits from a float32 product.
EXACT = lax.Precision.HIGHEST


class Dense(NamedTuple):
    """A dense `Matrix`. Its products also serve the rectangular blocks of a QP."""

    data: Block

    @property
    def entries(self) -> int:
        return self.data.shape[1] * self.data.shape[2]

    def transpose(self) -> "Dense":
        return Dense(self.data.mT)

    def matvec(self, x: Vector) -> Vector:
        if len(self.data) == len(x) == 1:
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
        return (abs(self.data) * x[:, None, :]).max(-1, initial=0.0)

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
    lu, _, order = lax.linalg.lu(matrix)
    return lu, order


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
