"""The scaled pair (Q, R), and the one matrix K that every step and derivative solves with."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from jaxhlcp._base.precision import precision
from jaxhlcp._base.types import Count, Flag, Number, Vector
from jaxhlcp._batch.control import repeat
from jaxhlcp._matrices.bands import Bands
from jaxhlcp._matrices.matrix import Matrix, Term

# Solves with K until the residual is below the given goal.
Solver = Callable[[Vector, Number], Vector]

# Refinement goes on while each pass leaves at most this share of the residual. If the system is
# singular and has no solution, the residual stays put.
PROGRESS = 0.7
# Enough to remove the shift's bias from singular values down to about the shift itself.
MAX_PASSES = 10
# A difference operator has singular values near 1/n², which the usual shift would swamp.
# A banded matrix has few terms in each sum, so this many roundings are shift enough.
_BANDED_SHIFT = 16


class Scaling(NamedTuple):
    """Powers of two, so that scaling is exact: the user's x is `x` times the scaled one.

    The equations are multiplied by `row`. `stored_s` is `None` for an LCP, which keeps R = −I.
    """

    row: Vector
    x: Vector
    stored_s: Vector | None

    @property
    def s(self) -> Vector:
        return 1 / self.row if self.stored_s is None else self.stored_s


class Weights(NamedTuple):
    """The pair (w, 1 − w), each to full relative precision: Δx = `x`·u and Δs = −`s`·u."""

    x: Vector
    s: Vector


class System(NamedTuple):
    """The scaled map (x, s) → Qx + Rs. `R` is `None` for −I.

    The matrices stay as the user gave them, so a shared one is never copied for each problem.
    """

    Q: Matrix
    R: Matrix | None
    scaling: Scaling

    def apply(self, x: Vector, s: Vector) -> Vector:
        """Qx + Rs."""
        scale = self.scaling
        of_s = -s if self.R is None else scale.row * self.R.matvec(scale.s * s)
        return scale.row * self.Q.matvec(scale.x * x) + of_s

    def x_terms(self, x: Vector) -> tuple[Vector, Vector]:
        """Qx and |Q||x|."""
        return _scaled_product(self.scaling.row, self.Q, self.scaling.x, x)

    def s_terms(self, s: Vector) -> tuple[Vector, Vector]:
        """Rs and |R||s|."""
        if self.R is None:
            return -s, abs(s)
        return _scaled_product(self.scaling.row, self.R, self.scaling.s, s)

    def transposed_terms(self, y: Vector) -> tuple[tuple[Vector, Vector], tuple[Vector, Vector]]:
        """Qᵀy with |Q|ᵀ|y|, and Rᵀy with |R|ᵀ|y|."""
        scale = self.scaling
        of_x = _scaled_product(scale.x, self.Q.transpose(), scale.row, y)
        if self.R is None:
            return of_x, (-y, abs(y))
        return of_x, _scaled_product(scale.s, self.R.transpose(), scale.row, y)

    def solver(
        self, w: Weights, shift: float, careful: Flag | None = None, transpose: bool = False
    ) -> Solver:
        """Factor K = Q·diag(w) − R·diag(1 − w), or its transpose.

        K is regular for a P*(κ) pair if 0 < w < 1, so the factors are those for weights moved
        inside by `shift`. Iterative refinement against the exact K then removes the bias.
        """
        if isinstance(self.Q, Bands):
            shift = min(shift, _BANDED_SHIFT * precision(w.x.dtype).eps)
        inside = Weights(w.x if self.R is None else w.x + shift * w.s, w.s + shift * w.x)
        inverse = self.Q.factor(*self._terms(inside, transpose), careful)
        terms, diagonal = self._terms(w, transpose)

        def times_K(u: Vector) -> Vector:
            return sum((left * M.matvec(right * u) for left, M, right in terms), diagonal * u)

        return lambda rhs, goal: _refine(inverse, times_K, rhs, goal, (self, w, rhs))

    def _terms(self, w: Weights, transpose: bool) -> tuple[list[Term], Vector]:
        scale = self.scaling
        terms = [Term(scale.row, self.Q, scale.x * w.x)]
        if self.R is not None:
            terms.append(Term(scale.row, self.R, -scale.s * w.s))
        if transpose:
            terms = [Term(right, M.transpose(), left) for left, M, right in terms]
        return terms, w.s if self.R is None else jnp.zeros_like(w.s)


def peak(vector: Vector) -> Number:
    """The maximum norm."""
    return abs(vector).max(-1)


def _scaled_product(left: Vector, M: Matrix, right: Vector, x: Vector) -> tuple[Vector, Vector]:
    value, size = M.matvec_with_size(right * x)
    return left * value, left * size


class _Refinement(NamedTuple):
    u: Vector
    residual: Vector
    norm: Number
    going: Flag
    passes: Count


def _refine(
    inverse: Callable[[Vector], Vector],
    times_K: Callable[[Vector], Vector],
    rhs: Vector,
    goal: Number,
    data: object,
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
