"""Control flow over an explicit batch axis."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxhlcp._base.types import Flag, Number

T = TypeVar("T")


def select(flag: Flag, chosen: T, other: T) -> T:
    """Problem by problem, take the pytree `chosen` where `flag` holds, and `other` elsewhere."""

    def pick(a: Array, b: Array) -> Array:
        return a if a is b else jnp.where(lax.expand_dims(flag, range(1, a.ndim)), a, b)

    return jax.tree.map(pick, chosen, other)


def decided(flags: T) -> T:
    """Return `flags` unchanged, but stored.

    XLA would otherwise compute them again for each entry of the vectors that they select, and first
    copy whatever they are computed from.
    """
    return lax.optimization_barrier(flags)


def nan_where(failed: Flag, tangents: Any, dtype: np.dtype[Any]) -> Number:
    """A linear function of all `tangents` that is NaN for the `failed` problems, and else zero.

    Its transpose gives NaN to every input of those problems, and adds nothing to the others.
    """
    sums = (each.sum(range(1, each.ndim)).astype(dtype) for each in jax.tree.leaves(tangents))
    zero = jnp.zeros_like(failed, dtype)
    return select(failed, jnp.where(failed, jnp.nan, zero) * sum(sums, zero), zero)


def tie(tree: T, source: Any) -> T:
    """Return `tree` unchanged, but typed as varying over every device axis that `source` does.

    `shard_map` wants the same type on both sides of a loop or a branch, and constants do not vary.
    A select with only one case gives a value that type in every JAX version, and XLA removes it.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    varying = jnp.stack([jnp.any(leaf.astype(bool)) for leaf in jax.tree.leaves(source)]).any()
    zero = 0 * varying.astype(jnp.int32)
    return jax.tree.map(lambda leaf: lax.select_n(zero, leaf), tree)


def after(earlier: Array, array: Array) -> Array:
    """Return `array` unchanged, with a data dependence that makes XLA compute `earlier` first.

    On a CPU, jaxlib's batched LAPACK calls block a thread of the pool while they wait for the
    others, so independent calls can deadlock. XLA drops an `optimization_barrier` before it
    schedules operations, so this selects on a condition that reads `earlier` and is always false.
    """
    entry = earlier[(0,) * earlier.ndim]
    return jnp.where((entry > 0) & (entry < 0), jnp.zeros_like(array), array)


def repeat(
    unfinished: Callable[[T], Bool[Array, ""]], body: Callable[[T], T], start: T, data: Any
) -> T:
    """`lax.while_loop` for a body that reads `data`, fit for use under `shard_map`."""
    return lax.while_loop(unfinished, lambda state: tie(body(state), data), tie(start, data))


class Iteration(NamedTuple):
    """A value that is improved until no problem's flag is set. Further steps leave it as it is."""

    start: tuple[Any, Flag]
    step: Callable[[Any, Flag], tuple[Any, Flag]]
    result: Callable[[Any], Any]


def finish(*iterations: Iteration | Any, data: Any) -> list[Any]:
    """Their results, from one loop, since each test of a loop makes a GPU wait for the host.

    What is no `Iteration` is a result already.
    """
    open_ = [each for each in iterations if isinstance(each, Iteration)]

    def unfinished(states: list[tuple[Any, Flag]]) -> Flag:
        return functools.reduce(jnp.logical_or, (going for _, going in states)).any()

    def step(states: list[tuple[Any, Flag]]) -> list[tuple[Any, Flag]]:
        return [each.step(*state) for each, state in zip(open_, states, strict=True)]

    ends = iter(repeat(unfinished, step, [each.start for each in open_], data) if open_ else [])
    return [
        each.result(next(ends)[0]) if isinstance(each, Iteration) else each for each in iterations
    ]


def branch(flag: Array, if_true: Callable[[], T], if_false: Callable[[], T], data: Any) -> T:
    """`lax.cond` for branches that read `data`, fit for use under `shard_map`."""
    return lax.cond(flag, lambda: tie(if_true(), data), lambda: tie(if_false(), data))


def if_any(flag: Flag, work: Callable[[], T], otherwise: T) -> T:
    """Return `work()`. On a CPU, skip it and return `otherwise` if no problem has the `flag`.

    Other devices always run `work`, since the branch would cost as many operations as it saves.
    """
    needed = lax.platform_dependent(cpu=flag.any, default=lambda: tie(jnp.bool(True), flag))
    return branch(needed, work, lambda: otherwise, flag)
