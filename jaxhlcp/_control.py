"""Control flow over an explicit batch axis."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxhlcp._types import Flag

T = TypeVar("T")


def select(flag: Flag, chosen: T, other: T) -> T:
    """Problem by problem, take the pytree `chosen` where `flag` holds, and `other` elsewhere."""

    def pick(a: Array, b: Array) -> Array:
        return a if a is b else jnp.where(lax.expand_dims(flag, range(1, a.ndim)), a, b)

    return jax.tree.map(pick, chosen, other)


def tie(tree: T, source: Any) -> T:
    """Return `tree` unchanged, but typed as varying over every device axis that `source` does.

    `shard_map` wants the same type on both sides of a loop or a branch, and constants do not vary.
    A select between a value and itself gives it that type in every JAX version, and XLA removes it.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    witness = jnp.stack([jnp.any(leaf != 0) for leaf in jax.tree.leaves(source)]).any()
    return jax.tree.map(lambda leaf: jnp.where(witness, leaf, leaf), tree)


def repeat(
    unfinished: Callable[[T], Bool[Array, ""]], body: Callable[[T], T], start: T, data: Any
) -> T:
    """`lax.while_loop` for a body that reads `data`, fit for use under `shard_map`."""
    return lax.while_loop(unfinished, lambda state: tie(body(state), data), tie(start, data))


def if_any(flag: Flag, work: Callable[[], T], otherwise: T) -> T:
    """Do rare `work` only when some problem of the batch needs it."""
    return lax.cond(flag.any(), lambda: tie(work(), flag), lambda: tie(otherwise, flag))
