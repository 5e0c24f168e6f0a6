"""A QP's blocks as a `Matrix`."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax

from jaxhlcp._base.numbers import concatenate
from jaxhlcp._base.precision import Precision, precision
from jaxhlcp._base.types import Count, Flag, Mask, Vector
from jaxhlcp._batch.control import select
from jaxhlcp._matrices.costs import weigh_costs
from jaxhlcp._matrices.dense import Dense, assembled, diagonal_matrix
from jaxhlcp._matrices.feasibility import directions
from jaxhlcp._matrices.kkt import factors
from jaxhlcp._matrices.kkt.blocks import Blocks
from jaxhlcp._matrices.kkt.guess import by_splitting
from jaxhlcp._matrices.matrix import Box, Inverse, Matrix, Operands, Operator, Question, Recast
from jaxhlcp._matrices.system import Pencil, Scaling, System, Term

# P counts as convex if raising its diagonal by this share makes it so. Data that was printed to
# six digits needs about a tenth of it.
CONVEXITY_SLACK = 1e-4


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
        return weigh_costs(factors, self.primal, curvature, box)

    def is_convex(self) -> Flag:
        if self.P is None or self.sizes[0] == 0:
            return super().is_convex()
        constants = precision(self.P.data.dtype)
        diagonal = abs(jnp.diagonal(self.P.data, axis1=1, axis2=2))
        rounding = self.sizes[0] * constants.eps * diagonal.max(-1, keepdims=True) + constants.tiny
        raised = self.P.data + diagonal_matrix(CONVEXITY_SLACK * diagonal + rounding)
        # P is symmetric, and its transpose has the layout that LAPACK wants.
        return jnp.isfinite(lax.linalg.cholesky(raised.mT, symmetrize_input=False)[:, -1, -1])

    def shift(self, usual: float, sharp: Flag, constants: Precision) -> Vector:
        shift = super().shift(usual, sharp, constants)
        return jnp.where(sharp[:, None] & ~self.primal, constants.sharp_multiplier_shift, shift)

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
        """Feasibility: minimize the sum of the violations, which bounds the multipliers by 1.

        Descent: minimize qᵀd over the directions |d| ≤ 1 with Pd = 0 that the constraints allow.
        So that all three have one shape, P is among the equalities, with zeros where not needed.
        """
        same, descent = question == int(Question.SOLUTION), question == int(Question.DESCENT)
        box = pose(system.scaling, box, self.primal, question)
        left, right = (self.split(jnp.where(same[:, None], 1.0, v)) for v in system.scaling[:2])
        G, A = (assembled(Term(left[k], C, right[0])) for k, C in ((1, self.G), (2, self.A)))
        P = None
        if self.P is not None:
            whole = assembled(Term(left[0], self.P, right[0]))
            P, rows = (jnp.where(used[:, None, None], whole, 0.0) for used in (same, descent))
            P, A, zero = Dense(P), concatenate([A, rows]), jnp.zeros_like(left[0])
            free = jnp.where(descent[:, None], jnp.inf, zero)
            box = Box(*map(concatenate, zip(box, (zero, -free, free), strict=True)))
        return Recast(KKT(P, Dense(G), Dense(A)), box, slice(0, sum(self.sizes)))


def pose(scaling: Scaling, box: Box, primal: Mask, question: Count) -> Box:
    """The vectors for each problem's `question`. The block that is to hold a ray is bounded."""
    descent = (question == int(Question.DESCENT))[:, None]
    ray, (low, high) = primal == descent, directions(box)
    posed = Box(
        jnp.where(ray, box.b, 0.0), jnp.where(ray, low, box.lb), jnp.where(ray, high, box.ub)
    )
    given = Box(box.b / scaling.row, box.lb * scaling.x, box.ub * scaling.x)
    return select(question == int(Question.SOLUTION), given, posed)
