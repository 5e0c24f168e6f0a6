"""A cone program's Newton matrix as that of a QP, with each cone's rows turned into its frame.

The unknowns of that QP are x, the variables that the cones add, and then the rows in their order.
The scaling has one factor for all the rows of a cone, and so commutes with the turn.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from jaxhlcp._base.numbers import concatenate
from jaxhlcp._base.types import Vector
from jaxhlcp._config.constants import constants_for
from jaxhlcp._matrices.dense import Dense
from jaxhlcp._matrices.kkt.matrix import KKT
from jaxhlcp._matrices.pencil import Scaling, System, Weights
from jaxhlcp._matrices.sparse_kkt import SparseKKT
from jaxhlcp._matrices.triplets import Triplets, gather, sum_by
from jaxhlcp._problem.laws.cones.cone import Frame
from jaxhlcp._problem.laws.cones.product import Product


@dataclasses.dataclass(frozen=True)
class Frames:
    """A frame for each kind of cone."""

    cones: Product
    each: Sequence[Frame]

    @property
    def _variables(self) -> int:
        return self.cones.first - self.cones.sizes.nonnegative

    @property
    def _added(self) -> int:
        """The number of added variables, which is also that of the added rows."""
        return sum(each.w.x.shape[1] for each in self.each) - self.cones.last + self.cones.first

    def turn(self, v: Vector) -> Vector:
        """A right-hand side for the QP."""
        pairs = zip(self.cones.parts(v), self.each, strict=True)
        parts = [kind.turn(frame.axes, part) for (kind, part), frame in pairs]
        return self._lifted(v, parts, jnp.zeros((1, self._added), v.dtype))

    def widened(self, v: Vector) -> Vector:
        """A vector of the QP with the entries of v for x, and zeros elsewhere."""
        n = self._variables
        return jnp.pad(v[:, :n], ((0, 0), (0, v.shape[1] - n + 2 * self._added)))

    def turn_back(self, turned: Vector) -> Vector:
        """From the QP's unknowns to the program's."""
        n, start = self._variables, self.cones.first + self._added
        parts = [turned[:, :n], turned[:, n + self._added : start]]
        for kind, frame in zip(self.cones.kinds, self.each, strict=True):
            end = start + frame.w.x.shape[1]
            parts.append(kind.turn_back(frame.axes, turned[:, start:end]))
            start = end
        return concatenate([*parts, turned[:, start:]])

    def as_qp(self, system: System, w: Weights) -> tuple[System, Weights]:
        """The QP's system and weights. `w` holds those of the rows outside the cones."""
        n, dtype, start = self._variables, w.x.dtype, self.cones.first
        least, columns, mixing = constants_for(dtype).regularization, [], []
        row = start - n
        for kind, frame in zip(self.cones.kinds, self.each, strict=True):
            mixing.append(kind.mixing(frame.axes).moved(row, start - n))
            if (added := kind.added(frame, least)) is not None:
                columns.append(added.moved(row, sum(len(set(each.cols)) for each in columns)))
            row, start = row + frame.w.x.shape[1], start + kind.rows
        # An added variable takes the units of its cone. One with a column of zeros is held.
        owner, of_rows = np.zeros(self._added, int), np.zeros(row, int)
        free = jnp.zeros((1, self._added), dtype)
        for each in mixing:
            of_rows[each.rows] = each.cols + n
        for values, rows, cols in columns:
            owner[cols] = of_rows[rows]
            free = jnp.maximum(free, jnp.sign(sum_by(abs(values), cols, self._added)))
        turned = of_rows[self.cones.first - n :]
        scaling = Scaling(
            *(self._lifted(v, [gather(v, turned)], gather(v, owner)) for v in system.scaling)
        )
        unit = scaling.row * scaling.x
        columns = [
            each._replace(values=each.values / gather(unit, each.cols + n)) for each in columns
        ]
        weights = Weights(
            self._lifted(w.x, [each.w.x for each in self.each], free),
            self._lifted(w.s, [each.w.s for each in self.each], 1 - free),
        )
        if isinstance(system.Q, KKT):
            return System(self._dense(system.Q, columns), system.R, scaling), weights
        return System(self._sparse(system.Q, mixing, columns), system.R, scaling), weights

    def _lifted(self, v: Vector, parts: Sequence[Array], added: Array) -> Vector:
        rows = self.cones.placed(parts, v)
        return concatenate([rows[:, : self._variables], added, rows[:, self._variables :]])

    def _dense(self, Q: KKT, columns: Sequence[Triplets]) -> KKT:
        def turned(column: Vector) -> Vector:
            whole = jnp.pad(column, ((0, 0), (self._variables, 0)))
            return self.turn(whole)[:, self._variables + self._added :]

        def wider(block: Array, below: int = 0) -> Array:
            return jnp.pad(block, ((0, 0), (0, below), (0, self._added)))

        G = wider(jax.vmap(turned, 2, 2)(Q.G.data))
        for values, rows, cols in columns:
            G = G.at[:, rows, cols + self._variables].set(values)
        P = None if Q.P is None else Dense(wider(Q.P.data, self._added))
        return KKT(P, Dense(G), Dense(wider(Q.A.data)))

    def _sparse(
        self, Q: SparseKKT, mixing: Sequence[Triplets], columns: Sequence[Triplets]
    ) -> SparseKKT:
        n, more, (first, last) = self._variables, self._added, (self.cones.first, self.cones.last)
        entries, rows = Q.triplets, Q.pattern.rows
        plain = entries.where((rows >= n) & ((rows < first) | (rows >= last)))
        plain = plain._replace(rows=plain.rows - n + more * (plain.rows >= last))
        parts = [plain.moved(0, 0, -1.0), *(each.moved(0, n) for each in columns)]
        # Each entry of the mixing matrix meets all the entries in one row of Q.
        numbered = scipy.sparse.csr_array(
            (np.arange(1, len(rows) + 1), Q.pattern.cols, Q.pattern.starts), Q.pattern.shape
        )
        for values, to, source in mixing:
            met = cast(Any, numbered[source + n]).tocoo()
            products = -gather(values, met.row) * gather(Q.data, met.data - 1)
            parts.append(Triplets(products, to[met.row], met.col))
        P = entries.where(np.maximum(rows, Q.pattern.cols) < n)
        return SparseKKT.from_parts([P], parts, n + more, Q.pattern.shape[0] + 2 * more)
