"""Working through a batch in chunks, which keeps a CPU in its cache and bounds the memory."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxhlcp._base.types import Flag
from jaxhlcp._batch.control import if_any, repeat

T = TypeVar("T")
Index = Int[Array, " chunk"]

# A chunk's factors take about this much: with the matrices, they then fit a core's own cache.
_CACHE_BYTES = 2**19
# Past this many problems, the cost of starting each operation no longer shows.
_MOST_PROBLEMS = 256
# While others wait, a chunk stops when one in this many of its problems is left.
_STRAGGLER_SHARE = 8


def cpu_chunk(entries: int, itemsize: int) -> int:
    """How many problems a CPU should take at once."""
    return max(1, min(_MOST_PROBLEMS, _CACHE_BYTES // (entries * itemsize)))


def by_platform(on_cpu: Callable[[], T], elsewhere: Callable[[], T]) -> T:
    """Choose when the program is lowered. The other branch leaves no trace in it."""
    return lax.platform_dependent(cpu=on_cpu, default=elsewhere)


class _Queue(NamedTuple):
    """A ring of problem indices."""

    ring: Int[Array, " batch"]
    head: Int[Array, ""]
    length: Int[Array, ""]


def drain(
    work: Callable[[Index, Int[Array, ""]], tuple[T, Flag]],
    results: T,
    pending: Flag | None,
    chunk: int,
    data: object,
) -> T:
    """Fill in `results` for the `pending` problems (`None` for all), a `chunk` at a time.

    `work(index, leave)` reads `data`. It may leave up to `leave` problems unfinished, and marks
    them. They go to the back of the queue, so that hard problems end up among their like and do
    not hold up easy ones. An index past the end of the batch is padding.
    """
    size = len(jax.tree.leaves(results)[0])
    slots = jnp.arange(chunk, dtype=jnp.int32)

    def positions(start: Array, chosen: Flag) -> Index:
        places = lax.rem(start + jnp.cumsum(chosen, dtype=jnp.int32) - 1, jnp.int32(size))
        return jnp.where(chosen, places, size)

    def turn(state: tuple[_Queue, T]) -> tuple[_Queue, T]:
        (ring, head, length), results = state
        index = jnp.where(slots < length, ring[(head + slots) % size], size)
        leave = jnp.where(length > chunk, jnp.int32(chunk // _STRAGGLER_SHARE), 0)
        found, unfinished = work(index, leave)
        results = jax.tree.map(lambda old, new: old.at[index].set(new, mode="drop"), results, found)
        ring = ring.at[positions(head + length, unfinished)].set(index, mode="drop")
        length = jnp.maximum(length - chunk, 0) + unfinished.sum(dtype=jnp.int32)
        return _Queue(ring, (head + chunk) % size, length), results

    everyone = jnp.arange(size, dtype=jnp.int32)

    queue = _Queue(everyone, jnp.int32(0), jnp.int32(size))
    if pending is not None:

        def line_up() -> Array:
            return everyone.at[positions(jnp.int32(0), pending)].set(everyone, mode="drop")

        ring = if_any(pending, line_up, everyone)
        queue = queue._replace(ring=ring, length=pending.sum(dtype=jnp.int32))
    return repeat(lambda state: state[0].length > 0, turn, (queue, results), data)[1]
