"""Process a batch in chunks, which bounds the memory and keeps a CPU's working set in its cache.

The problems wait in a first-in, first-out queue. Each turn takes one chunk from the front, works on
it, and appends the problems that did not finish. So the hard problems end up in the same chunks,
and the easy ones do not wait for them.
"""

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

# The memory for the factors of a chunk on a CPU. With the matrices, they fit a core's own cache.
_CACHE_BYTES = 2**18
# With this many problems in a chunk, the fixed overhead of each XLA operation is negligible.
_MAX_CPU_CHUNK = 128
# While other problems are queued, a chunk stops early if restarting its unfinished problems costs
# no more than this many steps of the whole chunk. From 3 on, it would stop before its first step.
_RESTART_BUDGET = 2.2


class Turn(NamedTuple):
    """What the `Work` function is told about the chunk that it is given."""

    # False for the padding of the last chunk.
    real: Flag
    # Whether more problems are queued behind this chunk. `None` says that there never are.
    others_wait: Flag | None = None

    def goes_on(self, running: Flag, steps: Count) -> Flag:
        """Whether the chunk should take another step, after its problems have taken `steps`.

        Stopping discards the work on the `running` problems, which is counted as Σ max(steps, 3).
        If no others are queued, the chunk continues until no problem is running.
        """
        if self.others_wait is None:
            return running.any()
        discarded = jnp.where(running, jnp.maximum(steps, 3), 0).sum(dtype=jnp.int32)
        budget = jnp.where(self.others_wait, jnp.int32(_RESTART_BUDGET * len(running)), 0)
        return discarded > budget


# (results so far, data, turn) → (new results, which problems need another turn)
Work = Callable[[T, Any, Turn], tuple[T, Flag]]


def in_chunks(
    work: Work[T], results: T, data: Any, pending: Flag | None, most: int | None, each: int
) -> T:
    """Update `results` for the `pending` problems, or for all if that is `None`.

    `most` is the largest chunk size on any device, or `None` for no limit. `each` is the number of
    bytes that one problem needs, from which a CPU chooses a chunk that fits its cache.
    """
    elsewhere = min(batch_size(results), most or batch_size(results))
    fitting = _CACHE_BYTES // max(each, 1)
    # A batch that nearly fits is not worth compiling the queue for.
    fitting = elsewhere if elsewhere <= 2 * fitting else fitting
    on_cpu = max(1, min(elsewhere, _MAX_CPU_CHUNK, fitting))

    def with_chunk_size(chunk: int) -> Callable[[], T]:
        return lambda: deferred(
            functools.partial(_process_queue, work, chunk), results, data, pending
        )

    if on_cpu == elsewhere:
        return with_chunk_size(on_cpu)()
    return by_platform(with_chunk_size(on_cpu), with_chunk_size(elsewhere))


class _Queue(NamedTuple):
    """A circular buffer of problem indices: `length` of them, starting at `ring[head]`."""

    ring: Int[Array, " batch"]
    head: Int[Array, ""]
    length: Int[Array, ""]


def _process_queue(work: Work[T], chunk: int, results: T, data: Any, pending: Flag | None) -> T:
    """Run `work` on chunks until the queue is empty.

    The index `size` marks padding. It is out of range, so writes to it are dropped.
    """
    size = batch_size(results)
    if pending is None and chunk == size:
        return work(results, data, Turn(jnp.ones(size, bool)))[0]
    slots = jnp.arange(chunk, dtype=jnp.int32)

    def positions(start: Array, chosen: Flag) -> Int[Array, " chunk"]:
        """Consecutive positions in the ring from `start` for the `chosen`, and `size` otherwise."""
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

    all_problems = jnp.arange(size, dtype=jnp.int32)
    queue = _Queue(all_problems, jnp.int32(0), jnp.int32(size))
    if pending is not None:
        ring = all_problems.at[positions(jnp.int32(0), pending)].set(all_problems, mode="drop")
        queue = queue._replace(ring=ring, length=pending.sum(dtype=jnp.int32))
    return repeat(lambda state: state[0].length > 0, turn, (queue, results), data)[1]
