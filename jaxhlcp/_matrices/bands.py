"""Banded matrices: time and memory are linear in n."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxhlcp._base.precision import Precision, precision
from jaxhlcp._base.types import Count, Flag, Mask, Number, Vector
from jaxhlcp._batch.control import repeat, select
from jaxhlcp._batch.platforms import deferred
from jaxhlcp._matrices.dense import Dense
from jaxhlcp._matrices.feasibility import Placed, feasibility
from jaxhlcp._matrices.matrix import Box, Inverse, Matrix, Recast
from jaxhlcp._matrices.panels import PANEL, Diagonals, factor_by_panels, skew
from jaxhlcp._matrices.system import Pencil, System, Weights

# Each step of the first guess multiplies the stiffness by this. With 3 or more, the edge of a
# contact zone falls behind on obstacle problems, and never catches up.
_STIFFEN = 2.5
# After a step that changed no contact, the factor is this instead.
_STIFFEN_AT_REST = 256.0
# The first stiffness, times 1/n², is a few times the smallest eigenvalue of a second difference.
# At the last one, a spring gives way by less than one entry.
_FIRST_STIFFNESS, _LAST_STIFFNESS = 16.0, 16.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bands(Matrix):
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
        return n * (PANEL + 2 * width)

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
        return Dense(skew(self.data.mT, n + width)[:, :, self.upper : self.upper + n].mT)

    def _terms(self, x: Vector) -> list[Vector]:
        """For each diagonal, what it adds to Mx."""
        return [_shift(self.data[:, k] * x, k - self.upper) for k in range(self.data.shape[1])]

    def _by_row(self, data: Diagonals) -> Diagonals:
        """Move each diagonal so that the last axis counts rows instead of columns."""
        return jnp.stack([_shift(data[:, k], k - self.upper) for k in range(data.shape[1])], axis=1)

    def shift(self, usual: float, sharp: Flag, constants: Precision) -> Vector:
        # A difference operator has singular values near 1/n², which the usual shift would swamp.
        # A band has few terms in each sum, so a few roundings are shift enough.
        return super().shift(min(usual, constants.roundoff), sharp, constants)

    def factor(self, pencil: Pencil) -> Inverse:
        terms, diagonal = pencil.terms()
        matrices = [cast(Bands, term.matrix) for term in terms]
        lower = max(1, *(matrix.lower for matrix in matrices))
        upper = max(1, *(matrix.upper for matrix in matrices))
        # rows[:, k, i] is entry (i, i + k − lower).
        rows = jnp.pad(diagonal[:, None], ((0, 0), (lower, upper), (0, 0)))
        for (left, _, right), matrix in zip(terms, matrices, strict=True):
            scaled = left[:, None] * matrix._by_row(matrix.data * right[:, None])[:, ::-1]
            rows += jnp.pad(scaled, ((0, 0), (lower - matrix.lower, upper - matrix.upper), (0, 0)))
        if lower == upper == 1 and rows.shape[2] >= 3:
            return functools.partial(_tridiagonal_solve, rows)
        return factor_by_panels(rows, lower)

    def recast(self, system: System, box: Box, question: Count) -> Recast:
        return feasibility(system, box, _interleave)

    def guess(self, system: System, box: Box) -> Vector:
        return _by_stiffening(system, box)


def _shift(vector: Vector, by: int) -> Vector:
    """Move the entries towards the end, filling with zeros."""
    by = int(np.clip(by, -vector.shape[1], vector.shape[1]))
    return lax.pad(vector, np.zeros((), vector.dtype), ((0, 0, 0), (by, -by, 0)))


def _tridiagonal_solve(rows: Diagonals, rhs: Vector) -> Vector:
    """Solve with pivoting. A GPU has it only with `perturb_singular`, and a TPU not at all."""

    def by_library(perturb: bool) -> Callable[[], Vector]:
        arrays = rows[:, 0], rows[:, 1], rows[:, 2], rhs[..., None]
        return lambda: lax.linalg.tridiagonal_solve(*arrays, perturb_singular=perturb)[..., 0]

    def by_panels() -> Vector:
        return deferred(lambda rhs, rows: factor_by_panels(rows, 1)(rhs), rhs, rows)

    on_gpu = by_library(True)
    return lax.platform_dependent(
        cpu=by_library(False), cuda=on_gpu, rocm=on_gpu, default=by_panels
    )


def _interleave(blocks: Sequence[Placed], count: int) -> Bands:
    matrices = [cast(Bands, block.term.matrix) for block in blocks]
    reach = count * max(matrix.lower for matrix in matrices) + count - 1
    data = jnp.zeros((1, 1, 1), matrices[0].data.dtype)
    for ((left, _, right), row, column), M in zip(blocks, matrices, strict=True):
        scaled = Bands(M.data * right[:, None], M.lower, M.upper).transpose()
        scaled = dataclasses.replace(scaled, data=scaled.data * left[:, None]).transpose()
        above, below = (
            reach - count * M.upper + row - column,
            reach - count * M.lower - row + column,
        )
        spread = (0, 0, 0), (above, below, count - 1), (column, count - 1 - column, count - 1)
        data += lax.pad(scaled.data, np.zeros((), data.dtype), spread)
    return Bands(data, reach, reach)


def _by_stiffening(system: System, box: Box) -> Vector:
    """Newton steps on bounds that are springs, and grow stiffer (a Moreau–Yosida path).

    On a difference operator, a vertex step moves the edge of a contact zone by one entry. Springs
    of stiffness k move it by about 1/√k entries, so the steps grow only with log n.
    """
    (b, lb, ub), constants = box, precision(box.b.dtype)

    def pressed(guess: Vector) -> Mask:
        return (guess <= lb) | (guess >= ub)

    def step(state: tuple[Vector, Number, Flag]) -> tuple[Vector, Number, Flag]:
        guess, stiffness, going = state
        w = jnp.where(pressed(guess), jnp.where(lb == ub, 0.0, 1 / (1 + stiffness[:, None])), 1.0)
        base = jnp.clip(guess, lb, ub)
        inverse = Pencil(system, Weights(w, 1 - w)).inverse(constants.shift)
        new = base + inverse(b - system.apply(base, 0 * base))
        moved = (pressed(new) != pressed(guess)).any(-1)
        stiffer = jnp.where(moved, _STIFFEN * stiffness, _STIFFEN_AT_REST * stiffness)
        return select(going, new, guess), stiffer, going & (stiffness < _LAST_STIFFNESS)

    softest = jnp.full_like(b[:, 0], max(_FIRST_STIFFNESS / b.shape[1] ** 2, constants.eps))
    start = jnp.clip(0.0, lb, ub), softest, softest > 0
    return repeat(lambda state: state[2].any(), step, start, (system, box))[0]
