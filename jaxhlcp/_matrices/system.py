"""The scaled pair (Q, R), and the one matrix K that every step and derivative solves with."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from jaxhlcp._base.numbers import peak
from jaxhlcp._base.precision import precision
from jaxhlcp._base.types import Blocks, Count, Flag, Number, Vector
from jaxhlcp._batch.axis import batch_size
from jaxhlcp._batch.control import repeat, tie
from jaxhlcp._matrices.identity import MinusIdentity
from jaxhlcp._matrices.matrix import Inverse, Matrix, Operator

# Refinement goes on while each pass leaves at most this share of the residual. If the system is
# singular and has no solution, the residual stays put.
PROGRESS = 0.7
# Enough to remove the shift's bias from singular values down to about the shift itself.
MAX_PASSES = 10


class Scaling(NamedTuple):
    """Powers of two, so that scaling is exact: the user's x is `x` times the scaled one.

    The equations are multiplied by `row`. An LCP has s = 1/row, which keeps R = −I.
    """

    row: Vector
    x: Vector
    s: Vector


class Weights(NamedTuple):
    """The pair (w, 1 − w), each to full relative precision: Δx = `x`·u and Δs = −`s`·u."""

    x: Vector
    s: Vector


class Term(NamedTuple):
    """The product diag(left) · matrix · diag(right)."""

    left: Vector
    matrix: Matrix
    right: Vector


class Pencil(NamedTuple):
    """K = Q·diag(w) − R·diag(1 − w) in scaled units, or its transpose."""

    system: "System"
    w: Weights
    transposed: bool = False
    # The problems whose factors must hide no direction, however nearly singular K is.
    sharp: Flag | np.ndarray = np.zeros(1, bool)

    def terms(self) -> tuple[list[Term], Vector]:
        """K as a sum of terms and a diagonal."""
        (Q, R, scale), w = self.system, self.w
        terms, diagonal = [Term(scale.row, Q, scale.x * w.x)], w.s
        if not R.explicit:
            terms.append(Term(scale.row, cast(Matrix, R), -scale.s * w.s))
            diagonal = jnp.zeros_like(w.s)
        if self.transposed:
            terms = [Term(right, M.transpose(), left) for left, M, right in terms]
        return terms, diagonal

    def times(self, u: Vector) -> Vector:
        """Ku."""
        terms, diagonal = self.terms()
        return sum((left * M.matvec(right * u) for left, M, right in terms), diagonal * u)

    def times_with_size(self, u: Vector) -> tuple[Vector, Vector]:
        """Ku and |K||u|."""
        terms, diagonal = self.terms()
        value, size = diagonal * u, abs(diagonal * u)
        for left, M, right in terms:
            more, its_size = _scaled_product(left, M, right, u)
            value, size = value + more, size + its_size
        return value, size

    def shift(self, usual: float) -> Vector:
        """How far `inverse` moves the weights."""
        return self.system.Q.shift(usual, jnp.asarray(self.sharp), precision(self.w.x.dtype))

    def inverse(self, usual: float) -> Inverse:
        """Factor K, with the weights moved inside (0, 1), where it is regular for a P*(κ) pair."""
        w, shift = self.w, self.shift(usual)
        inside = Weights(w.x if self.system.R.explicit else w.x + shift * w.s, w.s + shift * w.x)
        return self.system.Q.factor(self._replace(w=inside))

    def refined(self, inverse: Inverse, rhs: Vector) -> Vector:
        """Solve with the exact K, by iterative refinement, which removes the bias of the shift."""
        goal = precision(rhs.dtype).roundoff * peak(rhs)
        return _refine(inverse, self.times, rhs, goal, (self.system, self.w, rhs))


class System(NamedTuple):
    """The scaled map (x, s) → Qx + Rs.

    The matrices stay as the user gave them, so a shared one is never copied for each problem.
    """

    Q: Matrix
    R: Operator
    scaling: Scaling

    def apply(self, x: Vector, s: Vector) -> Vector:
        """Qx + Rs."""
        scale = self.scaling
        return scale.row * (self.Q.matvec(scale.x * x) + self.R.matvec(scale.s * s))

    def of_s(self, s: Vector) -> Vector:
        """Rs."""
        return self.scaling.row * self.R.matvec(self.scaling.s * s)

    def transposed_terms(self, y: Vector) -> list[tuple[Vector, Vector]]:
        """Qᵀy with |Q|ᵀ|y|, and Rᵀy with |R|ᵀ|y|."""
        row, of_x, of_s = self.scaling
        pairs = (of_x, self.Q), (of_s, self.R)
        return [_scaled_product(left, M.transpose(), row, y) for left, M in pairs]


def blockwise(
    Q: Matrix, row: Vector, x: Vector, w: Blocks, sigma: Number
) -> tuple[System, Weights]:
    """K = (diag(row)·Q·diag(x) + σ)·w + 1 − w for weights that are blocks, as a K of its own."""
    identity = jnp.eye(w.shape[2], dtype=w.dtype)[None, None]
    added = identity + (sigma[:, None, None, None] - 1) * w
    K = Q.times_blocks(row, x.reshape(len(x), *w.shape[1:3], 1) * w, added)
    ones = tie(jnp.ones((batch_size(K), row.shape[1]), row.dtype), K)
    return System(K, MinusIdentity(), Scaling(ones, ones, ones)), Weights(ones, 0 * ones)


def _scaled_product(left: Vector, M: Operator, right: Vector, x: Vector) -> tuple[Vector, Vector]:
    value, size = M.matvec_with_size(right * x)
    return left * value, abs(left) * size


class _Refinement(NamedTuple):
    u: Vector
    residual: Vector
    norm: Number
    going: Flag
    passes: Count


def _refine(
    inverse: Inverse, times_K: Callable[[Vector], Vector], rhs: Vector, goal: Number, data: object
) -> Vector:
    def improve(state: _Refinement) -> _Refinement:
        u = jnp.where(state.going[:, None], state.u + inverse(state.residual), state.u)
        residual = rhs - times_K(u)
        norm = peak(residual)
        going = state.going & (norm > goal) & (norm < PROGRESS * state.norm)
        return _Refinement(u, residual, norm, going, state.passes + 1)

    def unfinished(state: _Refinement) -> Flag:
        return state.going.any() & (state.passes < MAX_PASSES)

    going = jnp.ones(goal.shape, bool)
    start = _Refinement(jnp.zeros_like(rhs), rhs, jnp.full_like(goal, jnp.inf), going, jnp.int32(0))
    return repeat(unfinished, improve, start, data).u
