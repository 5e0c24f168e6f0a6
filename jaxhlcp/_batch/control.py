"""Control flow over an explicit batch axis."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxhlcp._base.types import Flag

T = TypeVar("T")

# XLA makes one kernel of a stack of up to this many arrays.
_STACK = 8


def select(flag: Flag, chosen: T, other: T) -> T:
    """Problem by problem, take the pytree `chosen` where `flag` holds, and `other` elsewhere."""

    def pick(a: Array, b: Array) -> Array:
        return a if a is b else jnp.where(lax.expand_dims(flag, range(1, a.ndim)), a, b)

    return jax.tree.map(pick, chosen, other)


def tie(tree: T, source: Any) -> T:
    """Return `tree` unchanged, but typed as varying over every device axis that `source` does.

    `shard_map` wants the same type on both sides of a loop or a branch, and constants do not vary.
    A select with only one case gives a value that type in every JAX version, and XLA removes it.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    witness = jnp.stack([jnp.any(leaf.astype(bool)) for leaf in jax.tree.leaves(source)]).any()
    first = 0 * witness.astype(jnp.int32)
    return jax.tree.map(lambda leaf: lax.select_n(first, leaf), tree)


def after(earlier: Array, array: Array) -> Array:
    """Return `array` unchanged, but not before `earlier` has been computed.

    On a CPU, jaxlib's batched LAPACK calls block a thread of the pool while they wait for the
    others, so independent calls can deadlock. XLA drops an `optimization_barrier` before it orders
    its work, and so the dependence has to be a real one.
    """
    entry = earlier[(0,) * earlier.ndim]
    return jnp.where((entry > 0) & (entry < 0), jnp.zeros_like(array), array)


def repeat(
    unfinished: Callable[[T], Bool[Array, ""]], body: Callable[[T], T], start: T, data: Any
) -> T:
    """`lax.while_loop` for a body that reads `data`, fit for use under `shard_map`."""
    pack, unpack = packing(start)
    end = lax.while_loop(
        lambda state: unfinished(unpack(state)),
        lambda state: tie(pack(body(unpack(state))), data),
        tie(pack(start), data),
    )
    return unpack(end)


def if_any(flag: Flag, work: Callable[[], T], otherwise: T | None = None) -> T:
    """Do rare `work` only when some problem of the batch needs it. By default, else give zeros."""
    shapes = jax.eval_shape(work) if otherwise is None else otherwise
    pack, unpack = packing(shapes)

    def skip() -> T:
        return jax.tree.map(jnp.zeros_like, shapes) if otherwise is None else otherwise

    return unpack(
        lax.cond(flag.any(), lambda: tie(pack(work()), flag), lambda: tie(pack(skip()), flag))
    )


def packing(example: T) -> tuple[Callable[[T], list[Array]], Callable[[list[Array]], T]]:
    """Functions that stack a pytree's counters, flags and numbers, and take them apart again.

    Each array that a loop or a branch returns costs a kernel, to compile and to launch.
    """
    leaves, structure = jax.tree.flatten(example)
    kinds: dict[object, list[int]] = {}
    for index, leaf in enumerate(leaves):
        kind = (leaf.shape, leaf.dtype) if leaf.ndim == 1 else index
        kinds.setdefault(kind, []).append(index)
    groups = [
        group[first : first + _STACK]
        for group in kinds.values()
        for first in range(0, len(group), _STACK)
    ]

    def pack(tree: T) -> list[Array]:
        parts = jax.tree.leaves(tree)
        return [parts[g[0]] if len(g) == 1 else jnp.stack([parts[i] for i in g]) for g in groups]

    def unpack(stacks: list[Array]) -> T:
        parts = {}
        for group, stack in zip(groups, stacks, strict=True):
            parts.update(
                zip(group, [stack] if len(group) == 1 else jnp.unstack(stack), strict=True)
            )
        return structure.unflatten([parts[index] for index in range(len(parts))])

    return pack, unpack
