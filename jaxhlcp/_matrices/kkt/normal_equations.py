"""A dense QP's matrix, arranged for many products and for the normal equations.

Eliminating every multiplier adds ωᵢ·cᵢcᵢᵀ to P, where cᵢ is its row and ωᵢ its multiplier over its
slack. The Cholesky factor L of that sum is quick to take, but loses digits as ω grows.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax

from jaxhlcp._base.numbers import concatenate
from jaxhlcp._base.types import Vector
from jaxhlcp._config.constants import constants_for
from jaxhlcp._matrices.dense import EXACT, Dense, diagonal_matrix
from jaxhlcp._matrices.kkt.matrix import KKT
from jaxhlcp._matrices.matrix import Inverse
from jaxhlcp._matrices.pencil import Pencil

# Up to this many variables, most of a substitution's time on a CPU goes to calling LAPACK.
_FEW_VARIABLES = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class NormalEquations(KKT):
    """It holds the upper block row [P, Cᵀ] and C = [G; A], and so a product takes two steps."""

    upper: Dense
    C: Dense
    on_cpu: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, kkt: KKT, on_cpu: bool) -> "NormalEquations":
        """Arrange a `prepared` matrix."""
        n, C = kkt.sizes[0], concatenate([kkt.G.data, kkt.A.data])
        P = jnp.zeros((1, n, n), C.dtype) if kkt.P is None else kkt.P.data
        upper = Dense(concatenate([P, C.mT], 2))
        return cls(kkt.P, kkt.G, kkt.A, upper=upper, C=Dense(C), on_cpu=on_cpu)

    @property
    def inverted(self) -> bool:
        """Whether to form Fᵀ = L⁻¹[I, Cᵀ].

        That costs as much as the normal equations, but then a solve is two products with F, where
        it is otherwise four steps of which two are serial.
        """
        return not self.on_cpu or self.sizes[0] <= _FEW_VARIABLES

    def transpose(self) -> KKT:
        return KKT(self.P, self.G, self.A, sign=-1)

    def matvec(self, x: Vector) -> Vector:
        return self._stacked(self.upper.matvec(x), -self.C.matvec(x[:, : self.sizes[0]]))

    def _stacked(self, of_x: Vector, of_rows: Vector) -> Vector:
        """Their concatenation, in a form that XLA fuses with what follows."""
        before, after = (0, of_rows.shape[1]), (of_x.shape[1], 0)
        return jnp.pad(of_x, ((0, 0), before)) + jnp.pad(of_rows, ((0, 0), after))

    def factor(self, pencil: Pencil, row_weights: Vector | None = None) -> Inverse:
        """Factor LLᵀ = P + diag(w.s) + Cᵀ·diag(ω)·C, with ω = w.x/w.s in the constraints.

        P and C stand for their scaled forms, with the columns of x also multiplied by √w.x. Then
        K⁻¹ = diag(right)·(E + FFᵀ·diag(left)), where E keeps the entries of the multipliers. There
        is no pivoting, and so no use for `row_weights`.
        """
        scale, w, constants = pencil.system.scaling, pencil.w, constants_for(pencil.w.x.dtype)
        n, primal = self.sizes[0], self.primal
        # With this root on both sides the matrix is symmetric. It is not quite zero, so that it can
        # be divided by.
        root = jnp.maximum(jnp.sqrt(w.x), constants.eps)
        reciprocal = 1 / jnp.maximum(w.s, constants.normal_equations_regularization)
        # The scaled matrix is diag(d)·M·diag(d).
        d = jnp.sqrt(scale.row) * jnp.sqrt(scale.x)
        left = jnp.where(primal, root, -w.x * reciprocal)
        right = jnp.where(primal, 1 / root, reciprocal)
        columns = (d * root)[:, :n]

        # T is the scaled [P, Cᵀ], and `left` is −ω in the constraints.
        T = columns[:, :, None] * self.upper.data * d[:, None, :]
        weighted = (T * (left * d)[:, None, :])[..., n:]
        matrix = T[..., :n] * root[:, None, :n] + diagonal_matrix(w.s[:, :n])
        matrix -= jnp.matmul(weighted, self.C.data, precision=EXACT) * columns[:, None, :]
        # Rounding must not make a pivot negative. The transpose has the layout that LAPACK wants.
        matrix *= 1 + diagonal_matrix(jnp.full_like(columns[:1], constants.roundoff))
        L = lax.linalg.cholesky(matrix.mT, symmetrize_input=False)

        def by_products(rhs: Vector) -> Vector:
            return F.matvec(F.vecmat(rhs))

        def by_substitution(rhs: Vector) -> Vector:
            t = (rhs[:, :n] + columns * self.C.vecmat((d * rhs)[:, n:]))[..., None]
            t = lax.linalg.triangular_solve(L, t, left_side=True, lower=True)
            t = lax.linalg.triangular_solve(L, t, left_side=True, lower=True, transpose_a=True)
            return self._stacked(t[..., 0], d[:, n:] * self.C.matvec(columns * t[..., 0]))

        if self.inverted:
            T = jnp.where(primal[:, None], jnp.eye(*T.shape[1:], dtype=T.dtype)[None], T)
            F = Dense(lax.linalg.triangular_solve(L, T.mT, lower=True, transpose_a=True))
        solve = by_products if self.inverted else by_substitution
        return lambda rhs: right * (solve(left * rhs) + jnp.where(primal, 0.0, rhs))
