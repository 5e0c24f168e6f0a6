"""Choose code by device. JAX knows the device only when it lowers a program, after tracing it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxhlcp._batch.control import tie

T = TypeVar("T")


def by_platform(on_cpu: Callable[[], T], elsewhere: Callable[[], T]) -> T:
    """Call the function for this device. Both are traced, but only the chosen one is compiled."""
    return lax.platform_dependent(cpu=on_cpu, default=elsewhere)


def in_float64_if_possible(wanted: bool, function: Callable[..., T], start: T, data: Any) -> T:
    """`function(widen, start, data)`, where `widen` says whether to take float32 data to float64.

    That needs a device that has the type in hardware. JAX's 64-bit mode is then turned on for this
    part of the program alone.
    """

    def run(widen: bool) -> Callable[[], T]:
        def branch() -> T:
            with jax.enable_x64(widen or jax.enable_x64.value):
                return deferred(functools.partial(function, widen), start, data)

        return branch

    narrow = any(leaf.dtype == np.float32 for leaf in jax.tree.leaves(start))
    if not (wanted and narrow):
        return function(False, start, data)
    return lax.platform_dependent(cpu=run(True), cuda=run(True), rocm=run(True), default=run(False))


def deferred(function: Callable[..., T], start: T, *arguments: Any) -> T:
    """`function(start, *arguments)`, traced only if and when it is lowered.

    So a program for one device does not pay for tracing the code of another. The result has the
    structure, shapes and dtypes of `start`. `function` must not close over an array. The call has
    no rule for differentiation or `vmap`, so it must lie inside code that has its own.
    """
    leaves, structure = jax.tree.flatten((tie(start, arguments), arguments))
    results, x64 = jax.tree.structure(start), jax.enable_x64.value

    def flat(*leaves: Any) -> list[Any]:
        start, arguments = structure.unflatten(leaves)
        return jax.tree.leaves(tie(function(start, *arguments), arguments))

    return results.unflatten(
        _deferred.bind(*leaves, function=_Body(flat, x64), count=results.num_leaves)
    )


@dataclasses.dataclass(frozen=True)
class _Body:
    """A function of flat arrays, and whether JAX's 64-bit mode is on while it is traced.

    JAX takes weak references to it, which a tuple would not allow.
    """

    function: Callable[..., list[Any]]
    wide: bool

    def __call__(self, *leaves: Any) -> list[Any]:
        with jax.enable_x64(self.wide):
            return self.function(*leaves)


def _lower(context: Any, *leaves: Any, function: _Body, count: int) -> Any:
    # Some of JAX's own lowering rules trace again, and so need the same mode.
    with jax.enable_x64(function.wide):
        return mlir.lower_fun(function.function)(context, *leaves)


_deferred = Primitive("jaxhlcp_deferred")
_deferred.multiple_results = True
_deferred.def_impl(lambda *leaves, function, count: function(*leaves))
_deferred.def_abstract_eval(lambda *types, function, count: types[:count])
mlir.register_lowering(_deferred, _lower)
