"""Sparse matrices as lists of (value, row, column), whose places are known at trace time."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxhlcp._matrices.pattern import Indices

Values = Float[Array, "#batch entries"]


class Triplets(NamedTuple):
    """Entries in any order. Repeated ones add up."""

    values: Values
    rows: Indices
    cols: Indices

    @staticmethod
    def of_dense(matrix: Float[Array, "#batch rows columns"]) -> "Triplets":
        """All its entries."""
        rows, cols = np.indices(matrix.shape[1:]).reshape(2, -1)
        return Triplets(matrix.reshape(len(matrix), len(rows)), rows, cols)

    def moved(self, down: int, right: int = 0, factor: Any = 1.0) -> "Triplets":
        """A multiple of these, at another place in a larger matrix."""
        return Triplets(factor * self.values, self.rows + down, self.cols + right)

    def where(self, kept: np.ndarray[Any, Any]) -> "Triplets":
        """Some of the entries."""
        return Triplets(gather(self.values, np.flatnonzero(kept)), self.rows[kept], self.cols[kept])

    def transpose(self) -> "Triplets":
        return Triplets(self.values, self.cols, self.rows)

    def scaled(self, left: Array, right: Array) -> "Triplets":
        """diag(left)·M·diag(right)."""
        return self._replace(
            values=gather(left, self.rows) * self.values * gather(right, self.cols)
        )


def on_device(index: Indices) -> Array:
    """Behind the barrier, XLA spends no time on folding what is computed from a large pattern."""
    return lax.optimization_barrier(jnp.asarray(index, jnp.int32))


def gather(array: Array, index: Indices) -> Array:
    """array[..., index]."""
    places = array.at[..., on_device(index)]
    return places.get(mode="promise_in_bounds", wrap_negative_indices=False)


def sum_by(values: Array, index: Indices, length: int) -> Array:
    """Vectors of this `length`, whose entry i is the sum of the `values` with the `index` i."""
    places = jnp.zeros((*values.shape[:-1], length), values.dtype).at[..., on_device(index)]
    return places.add(values, mode="promise_in_bounds", wrap_negative_indices=False)
