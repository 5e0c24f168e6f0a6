"""A dense QP's blocks as a `SaddlePoint`."""

import dataclasses
from typing import cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxhlcp._base.numbers import concatenate
from jaxhlcp._base.types import Flag, Vector
from jaxhlcp._matrices.dense import Dense, assembled, diagonal_matrix
from jaxhlcp._matrices.kkt import factors
from jaxhlcp._matrices.kkt.blocks import Blocks
from jaxhlcp._matrices.matrix import Inverse, SaddlePoint
from jaxhlcp._matrices.pencil import Pencil, Term
from jaxhlcp._matrices.sparse_kkt import SparseKKT
from jaxhlcp._matrices.triplets import Triplets


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class KKT(Blocks, SaddlePoint):
    """The matrix of a dense QP's optimality conditions."""

    @property
    def factor_size(self) -> int:
        n, m, p = self.sizes
        return (n + p + factors.kept_inequalities(self)) ** 2 + (m + p) * n

    def prepared(self) -> "KKT":
        return dataclasses.replace(self, given_P=self.P, symmetric=True)

    def as_sparse(self) -> SparseKKT:
        """The same matrix, with every entry of its blocks stored."""
        P = None if self.P is None else Triplets.of_dense(self.P.data)
        G, A = (Triplets.of_dense(each.data) for each in (self.G, self.A))
        return SparseKKT.from_blocks(P, G, A, self.sizes)

    def line_max(self, x: Vector) -> Vector:
        # |M| is symmetric.
        return self.row_max(x)

    def factor(self, pencil: Pencil, row_weights: Vector | None = None) -> Inverse:
        return factors.augmented_system(pencil, row_weights)

    @property
    def hessian_order(self) -> int:
        return 0 if self.P is None else self.sizes[0]

    def hessian_diagonal(self) -> Vector:
        return jnp.diagonal(cast(Dense, self.P).data, axis1=1, axis2=2)

    def hessian_max(self, d: Vector) -> Vector:
        if self.P is None:
            return jnp.zeros((1, 1), d.dtype)
        d = self.split(d)[0]
        return (d * self.P.row_max(d)).max(-1, keepdims=True, initial=0.0)

    def hessian_is_definite(self, added: Vector) -> Flag:
        raised = cast(Dense, self.P).data + diagonal_matrix(added)
        # P is symmetric, and its transpose has the layout that LAPACK wants.
        return jnp.isfinite(lax.linalg.cholesky(raised.mT, symmetrize_input=False)[:, -1, -1])

    def rearranged(self, left: Vector, right: Vector, keep: Flag, append: Flag) -> "KKT":
        (of_P, of_G, of_A), columns = self.split(left), self.split(right)[0]
        G, A = assembled(Term(of_G, self.G, columns)), assembled(Term(of_A, self.A, columns))
        if self.P is None:
            return KKT(None, Dense(G), Dense(A))
        P = assembled(Term(of_P, self.P, columns))
        corner, rows = (jnp.where(flag[:, None, None], P, 0.0) for flag in (keep, append))
        return KKT(Dense(corner), Dense(G), Dense(concatenate([A, rows])))
