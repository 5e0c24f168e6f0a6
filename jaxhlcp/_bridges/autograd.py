"""A JAX function as a node of PyTorch's autograd. Arrays cross by DLPack."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import torch
from jaxtyping import Array
from torch import Tensor

from jaxhlcp._forms.call import KEPT_PROGRAMS
from jaxhlcp._problem.solution import SolveError

# From arrays to a list of differentiable results, and a pytree of others. It must be hashable.
Pure = Callable[..., tuple[list[Array], Any]]


def apply(function: Pure, tensors: Sequence[Tensor], throw: bool) -> tuple[list[Tensor], Any]:
    """Call `function` on tensors of one type and device. With `throw`, a NaN gradient raises."""
    wanted = tuple(each.requires_grad and torch.is_grad_enabled() for each in tensors)
    others: list[Any] = []
    results: Any = _Node.apply(function, wanted, throw, others, *tensors)
    return list(results), others[0]


def _to_jax(tensor: Tensor) -> Array:
    return jax.dlpack.from_dlpack(tensor.detach().resolve_neg().contiguous())


def _merged(wanted: Sequence[bool], chosen: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    rest = iter(chosen)
    return [next(rest) if flag else other for flag, other in zip(wanted, others, strict=True)]


def _vjp(function: Pure, wanted: Sequence[bool], arrays: Sequence[Array]) -> Any:
    chosen = [each for each, flag in zip(arrays, wanted, strict=True) if flag]
    return jax.vjp(lambda *some: function(*_merged(wanted, some, arrays)), *chosen, has_aux=True)


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def _programs(function: Pure, wanted: tuple[bool, ...], types: object) -> tuple[Any, Any]:
    """The forward and the backward pass for these `types` alone, whose code is freed with them."""

    def forward(*arrays: Array) -> Any:
        if any(wanted):
            return _vjp(function, wanted, arrays)
        results, others = function(*arrays)
        return results, None, others

    return jax.jit(forward), jax.jit(lambda pullback, cotangents: pullback(cotangents))


@dataclasses.dataclass(frozen=True)
class _Gradient:
    """The backward pass as a function of the inputs too, for derivatives of higher order."""

    function: Pure
    wanted: tuple[bool, ...]

    def __call__(self, *arrays: Array) -> tuple[list[Array], None]:
        inputs, cotangents = arrays[: len(self.wanted)], arrays[len(self.wanted) :]
        return list(_vjp(self.function, self.wanted, inputs)[1](list(cotangents))), None


class _Node(torch.autograd.Function):
    @staticmethod
    def forward(  # pyright: ignore[reportIncompatibleMethodOverride]
        ctx: Any,
        function: Pure,
        wanted: tuple[bool, ...],
        throw: bool,
        others: list[Any],
        *tensors: Tensor,
    ) -> tuple[Tensor, ...]:
        types = tuple((each.shape, each.dtype, each.device) for each in tensors)
        forward, ctx.program = _programs(function, wanted, types)
        ctx.gradient, ctx.throw = _Gradient(function, wanted), throw
        with jax.enable_x64(tensors[0].dtype == torch.float64):
            results, ctx.pullback, rest = forward(*map(_to_jax, tensors))
        others.append(jax.tree.map(torch.from_dlpack, rest))
        results = tuple(map(torch.from_dlpack, results))
        # The pullback may share their memory, so PyTorch must notice if they are overwritten.
        ctx.save_for_backward(*tensors, *results)
        return results

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        wanted = ctx.gradient.wanted
        tensors = ctx.saved_tensors[: len(wanted)]
        if torch.is_grad_enabled():
            slopes = apply(ctx.gradient, [*tensors, *cotangents], ctx.throw)[0]
        else:
            with jax.enable_x64(tensors[0].dtype == torch.float64):
                arrays = ctx.program(ctx.pullback, list(map(_to_jax, cotangents)))
            slopes = list(map(torch.from_dlpack, arrays))
        failed = ctx.throw and any(each.isnan().any() for each in slopes)
        if failed and all(each.isfinite().all() for each in cotangents):
            raise SolveError(
                "A derivative failed its residual check. The quantity is not unique, or the "
                "constraints are too nearly dependent. Use float64, or pass `smoothing`."
            )
        return None, None, None, None, *_merged(wanted, slopes, [None] * len(wanted))
