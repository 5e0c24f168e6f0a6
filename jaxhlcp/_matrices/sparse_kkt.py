"""The matrix of a sparse QP's optimality conditions, which is stored whole."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhlcp._base.types import Flag, Mask, Vector
from jaxhlcp._matrices import sparse_lu
from jaxhlcp._matrices.matrix import SaddlePoint
from jaxhlcp._matrices.sparse_matrix import SparseMatrix
from jaxhlcp._matrices.triplets import Triplets


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseKKT(SparseMatrix, SaddlePoint):
    """A sparse `SaddlePoint`, whose first unknowns are the QP's `variables`."""

    variables: int = dataclasses.field(default=0, metadata={"static": True})

    @classmethod
    def from_blocks(
        cls, P: Triplets | None, G: Triplets, A: Triplets, sizes: Sequence[int]
    ) -> "SparseKKT":
        """Assemble it with the symmetric part of P. `sizes` are the lengths of x, z and y."""
        (n, m, _), size = sizes, sum(sizes)
        parts = [] if P is None else [P.moved(0, 0, 0.5), P.transpose().moved(0, 0, 0.5)]
        return cls.from_parts(parts, [G, A.moved(m)], n, size)

    @classmethod
    def from_parts(
        cls, P: Sequence[Triplets], C: Sequence[Triplets], variables: int, size: int
    ) -> "SparseKKT":
        """Assemble it from the terms of a symmetric P, and those of the constraints' matrix."""
        parts = list(P)
        for rows in C:
            parts += [rows.transpose().moved(0, variables), rows.moved(variables, 0, -1.0)]
        whole = cls.of(parts, (size, size))
        return cls(whole.data, whole.pattern, variables=variables)

    @property
    def _in_hessian(self) -> np.ndarray[Any, Any]:
        return np.maximum(self.pattern.rows, self.pattern.cols) < self.variables

    @property
    def primal(self) -> Mask:
        return jnp.arange(self.pattern.shape[0])[None] < self.variables

    @property
    def hessian_order(self) -> int:
        return self.variables if self._in_hessian.any() else 0

    def hessian_diagonal(self) -> Vector:
        return self.diagonal()[:, : self.variables]

    def hessian_max(self, d: Vector) -> Vector:
        P = self.triplets.where(self._in_hessian).scaled(d, d)
        return abs(P.values).max(-1, keepdims=True, initial=0.0)

    def hessian_is_definite(self, added: Vector) -> Flag:
        return sparse_lu.is_definite(self.triplets.where(self._in_hessian), added)

    def rearranged(self, left: Vector, right: Vector, keep: Flag, append: Flag) -> "SparseKKT":
        scaled, size = self.triplets.scaled(left, right), self.pattern.shape[0]
        P, constraints = scaled.where(self._in_hessian), scaled.where(~self._in_hessian)
        corner = P.moved(0, 0, keep[:, None].astype(left.dtype))
        rows = P.moved(size, 0, append[:, None].astype(left.dtype))
        parts = [constraints, corner, rows.moved(0, 0, -1.0), rows.transpose()]
        whole = self.of(parts, (size + self.hessian_order, size + self.hessian_order))
        return SparseKKT(whole.data, whole.pattern, variables=self.variables)
