"""Sparse matrices: a square one, or the whole matrix of a QP's optimality conditions."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxhlcp._base.numbers import concatenate
from jaxhlcp._base.precision import Precision
from jaxhlcp._base.types import Blocks, Count, Flag, Mask, Vector
from jaxhlcp._matrices import costs, reordered
from jaxhlcp._matrices.feasibility import Placed, feasibility
from jaxhlcp._matrices.matrix import Box, Inverse, Matrix, Operands, Operator, Question, Recast
from jaxhlcp._matrices.pattern import Indices, Pattern
from jaxhlcp._matrices.system import Pencil, System, Term

Values = Float[Array, "#batch entries"]


class Entries(NamedTuple):
    """Triplets in any order. Repeated ones add up."""

    values: Values
    rows: Indices
    cols: Indices

    def moved(self, down: int, right: int = 0, factor: Any = 1.0) -> "Entries":
        """A multiple of these, at another place in a larger matrix."""
        return Entries(factor * self.values, self.rows + down, self.cols + right)

    def where(self, kept: np.ndarray[Any, Any]) -> "Entries":
        """Some of the entries."""
        return Entries(_take(self.values, np.flatnonzero(kept)), self.rows[kept], self.cols[kept])

    def transpose(self) -> "Entries":
        return Entries(self.values, self.cols, self.rows)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scattered(Matrix):
    """A sparse `Matrix`. Its pattern is sorted by rows, and has each place once.

    For a QP, `variables` is the length of x. Otherwise it is `None`.
    """

    data: Values
    pattern: Pattern = dataclasses.field(metadata={"static": True})
    variables: int | None = dataclasses.field(default=None, metadata={"static": True})
    flipped: bool = dataclasses.field(default=False, metadata={"static": True})

    @classmethod
    def of(
        cls, parts: Sequence[Entries], shape: tuple[int, int], variables: int | None = None
    ) -> "Scattered":
        """The sum of `parts`."""
        values, rows, cols = zip(*parts, strict=True)
        pattern, slots = Pattern(np.concatenate(rows), np.concatenate(cols), shape).merged()
        data = concatenate(values)
        if not np.array_equal(slots, np.arange(len(slots))):
            data = _sum(data, slots, len(pattern.rows))
        return cls(data, pattern, variables)

    @classmethod
    def pair(cls, Q: Entries, R: Entries, n: int) -> list["Scattered"]:
        """Two square matrices on one pattern."""
        holes = [each._replace(values=jnp.zeros_like(each.values[:1])) for each in (Q, R)]
        return [cls.of(parts, (n, n)) for parts in ([Q, holes[1]], [holes[0], R])]

    @classmethod
    def program(
        cls, P: Entries | None, G: Entries, A: Entries, sizes: Sequence[int]
    ) -> "Scattered":
        """[[P, Cᵀ], [−C, 0]] with C = [G; A] and the symmetric part of P."""
        (n, m, _), size = sizes, sum(sizes)
        parts = [] if P is None else [P.moved(0, 0, 0.5), P.transpose().moved(0, 0, 0.5)]
        for rows, first in (G, n), (A, n + m):
            parts += [rows.transpose().moved(0, first), rows.moved(first, 0, -1.0)]
        return cls.of(parts, (size, size), n)

    @property
    def triplets(self) -> Entries:
        entries = Entries(self.data, self.pattern.rows, self.pattern.cols)
        return entries.transpose() if self.flipped else entries

    @property
    def entries(self) -> int:
        return reordered.entries(self.pattern)

    @property
    def costs(self) -> Mask | None:
        if self.variables is None:
            return None
        return jnp.arange(self.pattern.shape[0])[None] < self.variables

    def transpose(self) -> "Scattered":
        return dataclasses.replace(self, flipped=not self.flipped)

    def matvec(self, x: Vector) -> Vector:
        return self._by_row(self._terms(x))

    def matvec_with_size(self, x: Vector) -> tuple[Vector, Vector]:
        terms = self._terms(x)
        return self._by_row(terms), self._by_row(abs(terms))

    def row_max(self, x: Vector) -> Vector:
        terms = abs(self._terms(x))
        largest = jnp.zeros((len(terms), x.shape[1]), x.dtype)
        return largest.at[:, _constant(self.triplets.rows)].max(terms, mode="promise_in_bounds")

    def _terms(self, x: Vector) -> Values:
        return self.data * _take(x, self.triplets.cols)

    def _by_row(self, terms: Values) -> Vector:
        return _sum(terms, self.triplets.rows, self.pattern.shape[self.flipped])

    def factor(self, pencil: Pencil) -> Inverse:
        terms, diagonal = pencil.terms()
        rows = jnp.ones_like(diagonal[:1])
        if self.costs is not None:
            rows = jnp.where(pencil.sharp[:, None] & self.costs, costs.COST_ROWS, rows)
        parts = [_assembled(term._replace(left=rows * term.left)) for term in terms]
        inverse = reordered.factor(parts, rows * diagonal, self.pattern)
        return lambda rhs: inverse(rows * rhs)

    def diagonal(self) -> Vector:
        values, rows, _ = self.triplets.where(self.pattern.rows == self.pattern.cols)
        return _sum(values, rows, self.pattern.shape[0])

    def times_blocks(self, left: Vector, blocks: Blocks, added: Blocks) -> "Scattered":
        (values, rows, cols), size = self.triplets, blocks.shape[2]
        values, lines, parts = _take(left, rows) * values, np.arange(left.shape[1]), []
        for k in range(size):
            column, more = (each[..., k].reshape(len(each), -1) for each in (blocks, added))
            parts.append(Entries(values * _take(column, cols), rows, cols - cols % size + k))
            parts.append(Entries(more, lines, lines - lines % size + k))
        return Scattered.of(parts, self.pattern.shape)

    def shift(self, usual: float, sharp: Flag, constants: Precision) -> Vector:
        return costs.shift(super().shift(usual, sharp, constants), self.costs, sharp, constants)

    def weigh_costs(self, factors: Vector, box: Box) -> Vector:
        if self.costs is None:
            return factors
        P = _assembled(Term(factors, self, factors)).where(self._in_P)
        curvature = abs(P.values).max(-1, keepdims=True, initial=0.0)
        return costs.weigh_costs(factors, self.costs, curvature, box)

    def is_convex(self) -> Flag:
        if self.variables is None or not self._in_P.any():
            return super().is_convex()
        P = self.triplets.where(self._in_P)
        diagonal = P.where(P.rows == P.cols)
        slack = costs.convexity_slack(_sum(diagonal.values, diagonal.rows, self.variables))
        return reordered.is_definite(P, slack)

    @property
    def _in_P(self) -> np.ndarray[Any, Any]:
        return np.maximum(self.pattern.rows, self.pattern.cols) < (self.variables or 0)

    def operands(self, R: Operator) -> Operands:
        second = None if R.explicit else cast(Scattered, R).data
        arrays = self.data, second, _constant(self.pattern.starts), _constant(self.pattern.cols)
        size = self.pattern.shape[0]
        if self.variables is None:
            return Operands("sparse", arrays, (size, 0, 0))
        return Operands("sparse kkt", arrays, (self.variables, size - self.variables, 0))

    def recast(self, system: System, box: Box, question: Count) -> Recast:
        if self.variables is None or self.costs is None:
            return feasibility(system, box, _interleave)
        size, in_P = self.pattern.shape[0], self._in_P
        more = self.variables if in_P.any() else 0
        left, right, box = costs.pose(system.scaling, box, self.costs, question, more)
        whole = _assembled(Term(left, self, right))
        same, descent = (
            (question == int(each))[:, None].astype(left.dtype)
            for each in (Question.SOLUTION, Question.DESCENT)
        )
        P = whole.where(in_P)
        rows = P.moved(size, 0, descent)
        parts = [whole.where(~in_P), P.moved(0, 0, same), rows.moved(0, 0, -1.0), rows.transpose()]
        return Recast(
            Scattered.of(parts, (size + more, size + more), self.variables), box, slice(0, size)
        )


def _constant(index: Indices) -> Array:
    """Behind the barrier, XLA spends no time on folding what is computed from a large pattern."""
    return lax.optimization_barrier(jnp.asarray(index, jnp.int32))


def _take(array: Array, index: Indices) -> Array:
    return array.at[:, _constant(index)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _sum(values: Values, index: Indices, length: int) -> Array:
    places = jnp.zeros((len(values), length), values.dtype).at[:, _constant(index)]
    return places.add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _assembled(term: Term) -> Entries:
    values, rows, cols = cast(Scattered, term.matrix).triplets
    return Entries(_take(term.left, rows) * values * _take(term.right, cols), rows, cols)


def _interleave(blocks: Sequence[Placed], count: int) -> Scattered:
    parts = []
    for term, row, column in blocks:
        values, rows, cols = _assembled(term)
        parts.append(Entries(values, count * rows + row, count * cols + column))
    size = count * blocks[0].term.left.shape[1]
    return Scattered.of(parts, (size, size))
