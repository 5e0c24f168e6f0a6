"""Working through a batch in chunks, which keeps a CPU in its cache and bounds the memory."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxhlcp._base.types import Count, Flag
from jaxhlcp._batch.axis import batch_size, gather
from jaxhlcp._batch.control import repeat
from jaxhlcp._batch.platforms import by_platform, deferred

T = TypeVar("T")

# A chunk's factors take about this much: with the matrices, they then fit a core's own cache.
_CACHE_BYTES = 2**19
# Past this many problems, the cost of starting each operation no longer shows.
_MOST_PROBLEMS = 128
# While others wait, a chunk stops once most of it is done, if starting the rest again costs no
# more than this many steps of the whole chunk.
_SPARE_STEPS = 1.25


class Turn(NamedTuple):
    """What a piece of work is told about its chunk."""

    # False for the padding of the last chunk.
    real: Flag
    others_wait: Flag

    def goes_on(self, running: Flag, steps: Count) -> Flag:
        """Whether to step on, when the `running` problems have taken this many `steps`."""
        lost = jnp.where(running, jnp.maximum(steps, 3), 0).sum(dtype=jnp.int32)
        return lost > jnp.where(self.others_wait, jnp.int32(_SPARE_STEPS * len(running)), 0)


# (results so far, data, turn) → (new results, which problems need another turn)
Work = Callable[[T, Any, Turn], tuple[T, Flag]]


def in_chunks(
    work: Work[T], results: T, data: Any, pending: Flag | None, most: int | None, each: int
) -> T:
    """Update `results` for the `pending` problems, or for all if that is `None`.

    A device takes at `most` that many at once, and a CPU no more than fit its cache at `each`
    bytes. Unfinished problems go to the back of the queue, so that hard ones end up among their
    like and do not hold up easy ones.
    """
    elsewhere = min(batch_size(results), most or batch_size(results))
    on_cpu = max(1, min(elsewhere, _MOST_PROBLEMS, _CACHE_BYTES // max(each, 1)))

    def taking(chunk: int) -> Callable[[], T]:
        return lambda: deferred(functools.partial(_drain, work, chunk), results, data, pending)

    if on_cpu == elsewhere:
        return taking(on_cpu)()
    return by_platform(taking(on_cpu), taking(elsewhere))


class _Queue(NamedTuple):
    """A ring of problem indices."""

    ring: Int[Array, " batch"]
    head: Int[Array, ""]
    length: Int[Array, ""]


def _drain(work: Work[T], chunk: int, results: T, data: Any, pending: Flag | None) -> T:
    size = batch_size(results)
    if pending is None and chunk == size:
        return work(results, data, Turn(jnp.ones(size, bool), jnp.bool(False)))[0]
    slots = jnp.arange(chunk, dtype=jnp.int32)

    def positions(start: Array, chosen: Flag) -> Int[Array, " chunk"]:
        places = lax.rem(start + jnp.cumsum(chosen, dtype=jnp.int32) - 1, jnp.int32(size))
        return jnp.where(chosen, places, size)

    def turn(state: tuple[_Queue, T]) -> tuple[_Queue, T]:
        (ring, head, length), results = state
        index = jnp.where(slots < length, ring[(head + slots) % size], size)
        found, unfinished = work(
            *gather((results, data), index), Turn(index < size, length > chunk)
        )
        unfinished &= index < size
        results = jax.tree.map(lambda old, new: old.at[index].set(new, mode="drop"), results, found)
        ring = ring.at[positions(head + length, unfinished)].set(index, mode="drop")
        taken = jnp.minimum(length, chunk)
        length += unfinished.sum(dtype=jnp.int32) - taken
        return _Queue(ring, (head + taken) % size, length), results

    everyone = jnp.arange(size, dtype=jnp.int32)
    queue = _Queue(everyone, jnp.int32(0), jnp.int32(size))
    if pending is not None:
        ring = everyone.at[positions(jnp.int32(0), pending)].set(everyone, mode="drop")
        queue = queue._replace(ring=ring, length=pending.sum(dtype=jnp.int32))
    return repeat(lambda state: state[0].length > 0, turn, (queue, results), data)[1]
