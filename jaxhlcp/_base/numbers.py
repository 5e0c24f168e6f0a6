"""Small operations on batches of vectors."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxhlcp._base.types import Blocks, Number, Vector


def max_norm(vector: Vector) -> Number:
    """The maximum norm."""
    return abs(vector).max(-1)


def row_totals(
    *, largest: Sequence[Array] = (), least: Sequence[Array] = (), summed: Sequence[Array] = ()
) -> list[Array]:
    """Maxima, minima and sums along the last axis, in this order, and all from one pass.

    The entries of the first two kinds must not be negative. They are compared by their bits, which
    a CPU does in vectors, and so a NaN without a sign counts as the largest.
    """
    arrays, compared = jnp.broadcast_arrays(*largest, *least, *summed), len(largest) + len(least)
    keys = [lax.bitcast_convert_type(a, f"int{8 * a.dtype.itemsize}") for a in arrays[:compared]]
    keys += arrays[compared:]
    joins = [lax.max] * len(largest) + [lax.min] * len(least) + [lax.add] * len(summed)
    starts = [
        np.array(np.iinfo(key.dtype).max if join is lax.min else 0, key.dtype)
        for key, join in zip(keys, joins, strict=True)
    ]

    def join_all(a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
        return [join(*pair) for join, *pair in zip(joins, a, b, strict=True)]

    found = lax.reduce(keys, starts, join_all, (keys[0].ndim - 1,))
    return [lax.bitcast_convert_type(f, a.dtype) for f, a in zip(found, arrays, strict=True)]


def power_of_two(value: Array) -> Array:
    """The nearest power of two, or 1 for zero, infinity and NaN."""
    info = jnp.finfo(value.dtype)
    bits = lax.bitcast_convert_type(value * math.sqrt(2), jnp.dtype(f"int{info.bits}"))
    power = lax.bitcast_convert_type(bits >> info.nmant << info.nmant, value.dtype)
    return jnp.where((power > 0) & (power < jnp.inf), power, 1.0)


def block_product(blocks: Blocks, vector: Vector) -> Vector:
    """The product with a block diagonal matrix."""
    parts = vector.reshape(len(vector), blocks.shape[1], 1, blocks.shape[3])
    return (blocks * parts).sum(-1).reshape(-1, vector.shape[1])


def concatenate(parts: Sequence[Array], axis: int = 1) -> Array:
    """Concatenate arrays of which some may be shared by the batch."""
    (batch,) = jnp.broadcast_shapes(*(part.shape[:1] for part in parts))
    return jnp.concatenate([jnp.broadcast_to(p, (batch, *p.shape[1:])) for p in parts], axis=axis)
