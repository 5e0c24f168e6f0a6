"""The matrix of a QP's optimality conditions, which is never assembled."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxhlcp._base.precision import precision
from jaxhlcp._base.types import Flag, Mask, Vector
from jaxhlcp._batch.control import after, if_any, select
from jaxhlcp._matrices import dense
from jaxhlcp._matrices.dense import EXACT, Dense, diagonal_matrix, take
from jaxhlcp._matrices.matrix import Inverse, Term

T = TypeVar("T")

# The stable factorization keeps this many inequalities per variable. At most one per variable is
# active at a regular vertex; the second leaves room for degenerate ones.
_KEPT_PER_VARIABLE = 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class KKT:
    """The `Matrix` [[P, Cᵀ], [−C, 0]] with C = [G; A], acting on (x, z, y).

    P is symmetric, or `None` for an LP. `sign` is −1 for the transposed matrix.
    """

    P: Dense | None
    G: Dense
    A: Dense
    sign: int = dataclasses.field(default=1, metadata={"static": True})

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of variables, inequalities and equalities."""
        return self.G.data.shape[2], self.G.data.shape[1], self.A.data.shape[1]

    @property
    def primal(self) -> Mask:
        """Which entries of (x, z, y) belong to x."""
        return jnp.arange(sum(self.sizes))[None] < self.sizes[0]

    @property
    def entries(self) -> int:
        n, m, p = self.sizes
        return (n + p) ** 2 + m * n

    def split(self, vector: Array) -> list[Array]:
        """The parts x, z and y of a vector."""
        return list(lax.split(vector, self.sizes, axis=vector.ndim - 1))

    def transpose(self) -> "KKT":
        return dataclasses.replace(self, sign=-self.sign)

    def matvec(self, x: Vector) -> Vector:
        return self._join(self._products(Dense.matvec, x), jnp.add, self.sign)

    def matvec_with_size(self, x: Vector) -> tuple[Vector, Vector]:
        values, sizes = jax.tree.transpose(
            jax.tree.structure([0] * 5), None, self._products(Dense.matvec_with_size, x)
        )
        return self._join(values, jnp.add, self.sign), self._join(sizes, jnp.add)

    def row_max(self, x: Vector) -> Vector:
        return self._join(self._products(Dense.row_max, x), jnp.maximum)

    def _products(self, product: Callable[[Dense, Vector], T], vector: Vector) -> list[T]:
        """The products with P, Gᵀ, Aᵀ, G and A."""
        x, z, y = self.split(vector)
        # Without P, a block with no columns gives the zeros.
        P = (Dense(self.G.data[:1, :0].mT), x[:, :0]) if self.P is None else (self.P, x)
        pairs = P, (self.G.transpose(), z), (self.A.transpose(), y), (self.G, x), (self.A, x)
        return [product(block, part) for block, part in pairs]

    @staticmethod
    def _join(
        products: list[Vector], join: Callable[[Vector, Vector], Vector], sign: int | None = None
    ) -> Vector:
        Px, Gz, Ay, Gx, Ax = products
        upper, lower = (1, 1) if sign is None else (sign, -sign)
        return concatenate([join(Px, upper * join(Gz, Ay)), lower * Gx, lower * Ax], axis=1)

    @staticmethod
    def factor(terms: Sequence[Term], diagonal: Vector, careful: Flag | None) -> Inverse:
        ((left, matrix, right),) = terms
        kkt = cast(KKT, matrix)
        n, m, _ = kkt.sizes
        if kkt.sign < 0:
            left, right = (jnp.where(kkt.primal, side, -side) for side in (left, right))
        kept = min(m, _KEPT_PER_VARIABLE * n)
        stable = _Elimination(kkt, left, right, diagonal, kept)
        # With few inequalities the full system is little larger than the condensed one.
        if careful is None or 2 * m <= n:
            factors = stable.factor()
            return lambda rhs: stable.solve(factors, rhs)

        floor = precision(diagonal.dtype).condensed_shift
        x_part, z_part, y_part = kkt.split(diagonal)
        floored = jnp.concatenate([x_part, jnp.maximum(z_part, floor), y_part], axis=1)
        quick = _Elimination(kkt, left, right, floored, 0)
        quick_factors = quick.factor()
        stable_factors = if_any(after(quick_factors.order, careful), stable.factor)

        def inverse(rhs: Vector) -> Vector:
            u = quick.solve(quick_factors, rhs)
            return if_any(careful, lambda: select(careful, stable.solve(stable_factors, rhs), u), u)

        return inverse


def concatenate(parts: Sequence[Array], axis: int) -> Array:
    """Concatenate arrays of which some may be shared by the batch."""
    (batch,) = jnp.broadcast_shapes(*(part.shape[:1] for part in parts))
    return jnp.concatenate([jnp.broadcast_to(p, (batch, *p.shape[1:])) for p in parts], axis=axis)


class _Factors(NamedTuple):
    flat: Float[Array, "batch entries"]
    order: Int[Array, "batch rows"]
    kept: Int[Array, "batch kept"]
    reciprocal: Vector


@dataclasses.dataclass(frozen=True)
class _Elimination:
    """Solves with diag(left)·KKT·diag(right) + diag(diagonal), keeping `kept` inequalities.

    An inequality couples only to x, so it can be eliminated: that adds its row's outer product to
    P, with a weight that grows without bound if the inequality is active. Those with the largest
    weights stay in the system, where they cost no accuracy. The work is linear in their number m.
    """

    kkt: KKT
    left: Vector
    right: Vector
    diagonal: Vector
    kept: int

    def factor(self) -> _Factors:
        kkt, (n, m, _) = self.kkt, self.kkt.sizes
        G = kkt.G.data
        left_z, right_z, diagonal_z = (
            kkt.split(vector)[1] for vector in (self.left, self.right, self.diagonal)
        )
        batch = len(self.diagonal)
        index = jnp.broadcast_to(jnp.arange(self.kept, dtype=jnp.int32), (batch, self.kept))
        reciprocal = 1 / diagonal_z
        if 0 < self.kept < m:
            index = lax.top_k(reciprocal, self.kept)[1]
            reciprocal = reciprocal.at[jnp.arange(batch)[:, None], index].set(0.0)
        corner = jnp.zeros((1, n, n), G.dtype) if kkt.P is None else kkt.P.data
        if self.kept < m:
            weighted = (left_z * right_z * reciprocal)[:, :, None] * G
            corner = corner + jnp.matmul(G.mT, weighted, precision=EXACT)
        C = concatenate([self._kept_rows(G, index), kkt.A.data], axis=1)
        zeros = jnp.zeros((1, C.shape[1], C.shape[1]), G.dtype)
        matrix = concatenate([concatenate([corner, C.mT], 2), concatenate([-C, zeros], 2)], 1)
        left, right, diagonal = (
            self._reduce(vector, index) for vector in (self.left, self.right, self.diagonal)
        )
        matrix = left[:, :, None] * matrix * right[:, None, :] + diagonal_matrix(diagonal)
        lu, order = dense.lu_factor(matrix)
        # Flat and in LAPACK's order, the factors leave a branch without being copied.
        return _Factors(lu.mT.reshape(batch, -1), order, index, reciprocal)

    def solve(self, factors: _Factors, rhs: Vector) -> Vector:
        flat, order, index, reciprocal = factors
        lu = flat.reshape(*order.shape, -1).mT, order
        kkt, (n, m, _) = self.kkt, self.kkt.sizes
        if self.kept == m:
            return dense.lu_solve(lu, rhs)
        (left_x, left_z, _), (right_x, right_z, _) = kkt.split(self.left), kkt.split(self.right)
        rhs_x, rhs_z, rhs_y = kkt.split(rhs)
        rhs_x = rhs_x - left_x * kkt.G.transpose().matvec(right_z * reciprocal * rhs_z)
        reduced = concatenate([rhs_x, self._kept_rows(rhs_z, index), rhs_y], axis=1)
        x, kept_z, y = jnp.split(dense.lu_solve(lu, reduced), [n, n + self.kept], axis=1)
        z = reciprocal * (rhs_z + left_z * kkt.G.matvec(right_x * x))
        if self.kept:
            z = z.at[jnp.arange(len(z))[:, None], index].set(kept_z)
        return jnp.concatenate([x, z, y], axis=1)

    def _kept_rows(self, array: Array, index: Int[Array, "batch kept"]) -> Array:
        return take(array, index) if 0 < self.kept < array.shape[1] else array[:, : self.kept]

    def _reduce(self, vector: Vector, index: Int[Array, "batch kept"]) -> Vector:
        x, z, y = self.kkt.split(vector)
        return concatenate([x, self._kept_rows(z, index), y], axis=1)
