"""Arrays of vectors with three entries, and the eigenvectors of 3 × 3 matrices."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxhlcp._batch.control import tie

# The method converges quadratically, and this many sweeps reach rounding in float64.
_SWEEPS = 5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Three:
    """Each coordinate is an array of its own, so that XLA fuses all the arithmetic."""

    x: Any
    y: Any
    z: Any

    @staticmethod
    def of(rows: Array) -> "Three":
        """From a last axis that holds one vector after another."""
        return Three(*jnp.unstack(rows.reshape(*rows.shape[:-1], -1, 3), axis=-1))

    def rows(self) -> Array:
        """Undo `of`."""
        stacked = jnp.stack(jnp.broadcast_arrays(self.x, self.y, self.z), axis=-1)
        return stacked.reshape(*stacked.shape[:-2], -1)

    def __add__(self, other: "Three") -> "Three":
        return Three(self.x + other.x, self.y + other.y, self.z + other.z)

    def __sub__(self, other: "Three") -> "Three":
        return Three(self.x - other.x, self.y - other.y, self.z - other.z)

    def __mul__(self, factor: Any) -> "Three":
        return Three(self.x * factor, self.y * factor, self.z * factor)

    def dot(self, other: "Three") -> Array:
        return self.x * other.x + self.y * other.y + self.z * other.z

    def cross(self, other: "Three") -> "Three":
        a, b = self, other
        return Three(a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x)

    def largest(self) -> Array:
        """The largest magnitude of a coordinate."""
        return functools.reduce(jnp.maximum, map(abs, (self.x, self.y, self.z)))

    def normalized(self) -> "Three":
        scaled = self * lax.stop_gradient(1 / self.largest())
        return scaled * lax.rsqrt(scaled.dot(scaled))

    def where(self, flag: Array, other: "Three") -> "Three":
        """This where `flag` holds, and `other` elsewhere."""
        return jax.tree.map(functools.partial(jnp.where, flag), self, other)


Columns = tuple[Three, Three, Three]


def orthogonalized(columns: Columns) -> Columns:
    """Rotate the columns of B until they are orthogonal, which leaves BBᵀ as it is.

    They are then its eigenvectors, and their squared norms its eigenvalues. This is the one-sided
    Jacobi method, which finds tiny eigenvalues to high relative accuracy (Demmel and Veselić,
    1992).
    """

    def rotate(_: Array, columns: Columns) -> Columns:
        a, b, c = columns
        product, half = a.dot(b), (b.dot(b) - a.dot(a)) / 2
        root = jnp.hypot(half, product)
        tangent = jnp.where(root > 0, product / (half + jnp.where(half < 0, -root, root)), 0.0)
        cosine = lax.rsqrt(1 + tangent * tangent)
        return (b + a * tangent) * cosine, c, (a - b * tangent) * cosine

    leaves, structure = jax.tree.flatten(columns)
    start = structure.unflatten(jnp.broadcast_arrays(*leaves))
    return lax.fori_loop(0, 3 * _SWEEPS, rotate, tie(start, start))
