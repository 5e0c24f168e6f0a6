"""A QP's blocks as a `Matrix`."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax

from jaxhlcp._base.numbers import concatenate
from jaxhlcp._base.precision import Precision
from jaxhlcp._base.types import Count, Flag, Mask, Vector
from jaxhlcp._matrices import costs
from jaxhlcp._matrices.dense import Dense, assembled, diagonal_matrix
from jaxhlcp._matrices.kkt import factors
from jaxhlcp._matrices.kkt.blocks import Blocks
from jaxhlcp._matrices.kkt.guess import by_splitting
from jaxhlcp._matrices.matrix import Box, Inverse, Matrix, Operands, Operator, Question, Recast
from jaxhlcp._matrices.system import Pencil, System, Term


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class KKT(Blocks, Matrix):
    """The optimality conditions of a dense QP."""

    condensed: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def entries(self) -> int:
        n, m, p = self.sizes
        kept = 0 if self.condensed else p + min(m, factors.KEPT_PER_VARIABLE * n)
        return (n + kept) ** 2 + (m + p) * n

    @property
    def costs(self) -> Mask:
        return self.primal

    def line_max(self, x: Vector) -> Vector:
        return self.row_max(x)

    def weigh_costs(self, factors: Vector, box: Box) -> Vector:
        curvature, d = jnp.zeros((1, 1), factors.dtype), self.split(factors)[0]
        if self.P is not None:
            curvature = (d * self.P.row_max(d)).max(-1, keepdims=True, initial=0.0)
        return costs.weigh_costs(factors, self.primal, curvature, box)

    def is_convex(self) -> Flag:
        if self.P is None or self.sizes[0] == 0:
            return super().is_convex()
        slack = costs.convexity_slack(jnp.diagonal(self.P.data, axis1=1, axis2=2))
        raised = self.P.data + diagonal_matrix(slack)
        # P is symmetric, and its transpose has the layout that LAPACK wants.
        return jnp.isfinite(lax.linalg.cholesky(raised.mT, symmetrize_input=False)[:, -1, -1])

    def shift(self, usual: float, sharp: Flag, constants: Precision) -> Vector:
        return costs.shift(super().shift(usual, sharp, constants), self.primal, sharp, constants)

    def hasty(self) -> "KKT | None":
        return dataclasses.replace(self, condensed=True) if self.sizes[0] else None

    def factor(self, pencil: Pencil) -> Inverse:
        return factors.condensed(self, pencil) if self.condensed else factors.stable(pencil)

    def guess(self, system: System, box: Box) -> Vector | None:
        return by_splitting(self, system.scaling, box) if self.condensed else None

    def operands(self, R: Operator) -> Operands:
        P = None if self.P is None else self.P.data
        return Operands("kkt", (P, None, self.G.data, self.A.data), self.sizes)

    def recast(self, system: System, box: Box, question: Count) -> Recast:
        more = 0 if self.P is None else self.sizes[0]
        *sides, box = costs.pose(system.scaling, box, self.primal, question, more)
        left, right = map(self.split, sides)
        G, A = (assembled(Term(left[k], C, right[0])) for k, C in ((1, self.G), (2, self.A)))
        P = None
        if self.P is not None:
            whole, asked = assembled(Term(left[0], self.P, right[0])), question[:, None, None]
            P = Dense(jnp.where(asked == int(Question.SOLUTION), whole, 0.0))
            A = concatenate([A, jnp.where(asked == int(Question.DESCENT), whole, 0.0)])
        return Recast(KKT(P, Dense(G), Dense(A)), box, slice(0, sum(self.sizes)))
