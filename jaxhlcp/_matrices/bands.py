"""Banded matrices: time and memory are linear in n."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxhlcp._base.types import Flag, Vector
from jaxhlcp._batch.control import tie
from jaxhlcp._matrices.dense import EXACT, Block, Dense, lu_factor, take
from jaxhlcp._matrices.matrix import Inverse, Term

Diagonals = Float[Array, "#batch width n"]

# Columns eliminated in one step of the scan, at least. Fewer leave the time to the scan's
# overhead, and more spend it on zeros.
_PANEL = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bands:
    """A banded `Matrix`: `data[:, upper + i − j, j]` is entry (i, j), and the corners are zero."""

    data: Diagonals
    lower: int = dataclasses.field(metadata={"static": True})
    upper: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def from_layout(cls, data: Diagonals, lower: int, upper: int) -> "Bands":
        """Accept anything in the unused corners of `data`."""
        n = data.shape[2]
        row = jnp.arange(n)[None] + jnp.arange(-upper, lower + 1)[:, None]
        return cls(
            jnp.where(((row >= 0) & (row < n))[None], data, jnp.zeros_like(data)), lower, upper
        )

    @property
    def entries(self) -> int:
        _, width, n = self.data.shape
        return n * (_PANEL + 2 * width)

    def transpose(self) -> "Bands":
        return Bands(self._by_row(self.data)[:, ::-1], self.upper, self.lower)

    def matvec(self, x: Vector) -> Vector:
        return functools.reduce(jnp.add, self._terms(x))

    def matvec_with_size(self, x: Vector) -> tuple[Vector, Vector]:
        return self.matvec(x), functools.reduce(jnp.add, map(abs, self._terms(x)))

    def row_max(self, x: Vector) -> Vector:
        return functools.reduce(jnp.maximum, map(abs, self._terms(x)))

    def to_dense(self) -> Dense:
        """The same matrices, with their zeros."""
        _, width, n = self.data.shape
        return Dense(_skew(self.data.mT, n + width)[:, :, self.upper : self.upper + n].mT)

    def _terms(self, x: Vector) -> list[Vector]:
        """For each diagonal, what it adds to Mx."""
        return [_shift(self.data[:, k] * x, k - self.upper) for k in range(self.data.shape[1])]

    def _by_row(self, data: Diagonals) -> Diagonals:
        """Move each diagonal so that the last axis counts rows instead of columns."""
        return jnp.stack([_shift(data[:, k], k - self.upper) for k in range(data.shape[1])], axis=1)

    @staticmethod
    def factor(terms: Sequence[Term], diagonal: Vector, careful: Flag | None) -> Inverse:
        matrices = [cast(Bands, term.matrix) for term in terms]
        lower = max(1, *(matrix.lower for matrix in matrices))
        upper = max(1, *(matrix.upper for matrix in matrices))
        # rows[:, k, i] is entry (i, i + k − lower).
        rows = jnp.pad(diagonal[:, None], ((0, 0), (lower, upper), (0, 0)))
        for (left, _, right), matrix in zip(terms, matrices, strict=True):
            scaled = left[:, None] * matrix._by_row(matrix.data * right[:, None])[:, ::-1]
            rows += jnp.pad(scaled, ((0, 0), (lower - matrix.lower, upper - matrix.upper), (0, 0)))
        # cuSPARSE's tridiagonal solver needs three rows.
        if lower == upper == 1 and rows.shape[2] >= 3:
            bands = rows[:, 0], rows[:, 1], rows[:, 2]
            return lambda rhs: lax.linalg.tridiagonal_solve(*bands, rhs[..., None])[..., 0]
        return _factor_by_panels(rows, lower)


def _shift(vector: Vector, by: int) -> Vector:
    """Move the entries towards the end, filling with zeros."""
    by = int(np.clip(by, -vector.shape[1], vector.shape[1]))
    return lax.pad(vector, np.zeros((), vector.dtype), ((0, 0, 0), (by, -by, 0)))


def _skew(rows: Block, columns: int) -> Block:
    """Move row i to the right by i places, in a matrix with this many `columns`."""
    batch, count, width = rows.shape
    flat = jnp.pad(rows, ((0, 0), (0, 0), (0, columns + 1 - width)))
    flat = flat.reshape(batch, count * (columns + 1))
    return flat[:, : count * columns].reshape(batch, count, columns)


def _factor_by_panels(rows: Diagonals, lower: int) -> Inverse:
    """Gaussian elimination with partial pivoting, as a scan over dense panels of columns.

    Each step holds the `lower` rows that the last one left over and `panel` new rows. It turns
    `panel` of them into rows of U, which reach `reach` columns past the panel.
    """
    batch, width, n = rows.shape
    reach = width - 1
    panel = max(_PANEL, reach)
    count = -(-n // panel)
    padding = count * panel + lower - n
    identity = jnp.zeros((batch, width, padding), rows.dtype).at[:, lower].set(1.0)
    rows = jnp.concatenate([rows, identity], axis=2).mT

    def in_panels(array: Array) -> Array:
        return array[:, lower:].reshape(batch, count, panel, *array.shape[2:]).swapaxes(0, 1)

    def lower_solve(lu: Block, rhs: Block) -> tuple[Block, Block]:
        """Apply the panel's elimination to `rhs`: the finished rows, and those left over."""
        done = lax.linalg.triangular_solve(
            lu[:, :panel], rhs[:, :panel], left_side=True, lower=True, unit_diagonal=True
        )
        return done, rhs[:, panel:] - jnp.matmul(lu[:, panel:], done, precision=EXACT)

    def eliminate(left_over: Block, new: Block) -> tuple[Block, tuple[Block, Array, Block]]:
        left_over = jnp.pad(left_over, ((0, 0), (0, 0), (0, panel)))
        window = jnp.concatenate([left_over, _skew(new, panel + reach)], axis=1)
        lu, order = lu_factor(window[:, :, :panel])
        beyond, left_over = lower_solve(lu, take(window[:, :, panel:], order))
        return left_over, (lu, order, beyond)

    first = _skew(rows[:, :lower], lower + reach)[:, :, lower:]
    _, (lus, orders, beyonds) = lax.scan(eliminate, first, in_panels(rows))

    def forward(left_over: Block, step: tuple[Block, Array, Block]) -> tuple[Block, Block]:
        lu, order, new = step
        done, left_over = lower_solve(lu, take(jnp.concatenate([left_over, new], axis=1), order))
        return left_over, done

    def backward(known: Block, step: tuple[Block, Block, Block]) -> tuple[Block, Block]:
        lu, beyond, rhs = step
        rhs = rhs - jnp.matmul(beyond, known, precision=EXACT)
        u = lax.linalg.triangular_solve(lu[:, :panel], rhs, left_side=True, lower=False)
        return u[:, :reach], u

    def inverse(rhs: Vector) -> Vector:
        column = tie(jnp.pad(rhs, ((0, 0), (0, padding)))[..., None], rows)
        _, halfway = lax.scan(forward, column[:, :lower], (lus, orders, in_panels(column)))
        last = jnp.zeros_like(halfway[0, :, :reach])
        _, u = lax.scan(backward, last, (lus, beyonds, halfway), reverse=True)
        return u.swapaxes(0, 1).reshape(batch, count * panel)[:, :n]

    return inverse
