"""Call a solver or a layer on PyTorch tensors: convert its arguments, and then its results."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import torch
from jaxtyping import Array
from torch import Tensor
from torch.masked import MaskedTensor

from jaxhlcp._base.arguments import boolean, is_sparse, real_array
from jaxhlcp._base.forks import refuse_forked_process
from jaxhlcp._bridges.autograd import apply, outside_compiled_graphs
from jaxhlcp._bridges.layer import Layer
from jaxhlcp._config.options import THROW_LATER
from jaxhlcp._forms.call import report
from jaxhlcp._matrices.pattern import Pattern
from jaxhlcp._matrices.sparse import Sparse, as_sparse
from jaxhlcp._matrices.structured import Structured
from jaxhlcp._problem.solution import QPSolution, Solution, differentiable_fields

# The keywords that hold arrays. Only the first group counts towards the dtype.
_DATA_KEYWORDS = "soft_G", "soft_A"
_TRACED_KEYWORDS = "init", "smoothing", "gradient_smoothing"


@dataclasses.dataclass(frozen=True)
class _Call:
    """A solver or a layer as a function of the leaves of its array arguments."""

    function: Callable[..., Any]
    structure: Any
    fixed: tuple[tuple[str, Any], ...]

    def __call__(self, *leaves: Array) -> tuple[list[Array], Any]:
        values, arrays = self.structure.unflatten(leaves)
        result = self.function(*values, **arrays, **dict(self.fixed))
        variables, solution = result if isinstance(self.function, Layer) else ((), result)
        fields = differentiable_fields(solution)
        rest = dataclasses.replace(solution, **dict.fromkeys(fields))
        return [*fields.values(), *variables], rest


def on_tensors(solver: Callable[..., Any], data: dict[str, Any], keywords: dict[str, Any]) -> Any:
    """Call `solver` with the arrays in `data`, which set the dtype, and its other `keywords`."""
    return _run(solver, solver, [], data, keywords)[1]


def layer_on_tensors(
    layer: Layer, values: Sequence[Any], keywords: dict[str, Any]
) -> tuple[tuple[Tensor, ...], QPSolution]:
    """Call `layer` with the values of its parameters, and with `keywords` for its solver."""
    return _run(layer, layer.solver, layer.named(values), {}, keywords)


@outside_compiled_graphs
def _run(
    function: Callable[..., Any],
    solver: Callable[..., Any],
    values: list[tuple[str, Any]],
    data: dict[str, Any],
    keywords: dict[str, Any],
) -> tuple[tuple[Tensor, ...], Any]:
    """The variables and the solution of `function`, which passes its keywords on to `solver`."""
    refuse_forked_process()
    parameters = inspect.signature(solver).parameters
    if unknown := keywords.keys() - parameters.keys():
        raise TypeError(f"{solver.__name__}() got an unexpected keyword argument {min(unknown)!r}")
    throw = boolean("throw", keywords.pop("throw", False))
    keywords |= {"throw": THROW_LATER} if throw else {}
    data = data | {name: keywords.pop(name) for name in _DATA_KEYWORDS if name in keywords}
    dtype = _float_type([value for _, value in (*values, *data.items())])
    given = data | {name: keywords.pop(name) for name in _TRACED_KEYWORDS if name in keywords}
    trees = {
        name: None if value is None else _tree(name, value, dtype)
        for name, value in given.items()
        # Omit scalars that equal their default, so that the solver can specialize on them.
        if not (isinstance(value, int | float | None) and value == parameters[name].default)
    }
    if "init" in trees:
        # A start gets no gradient. The copy keeps the graph that made it out of this one, and
        # lets the caller overwrite it before the backward pass.
        trees["init"] = jax.tree.map(lambda leaf: leaf.detach().clone(), trees["init"])
    leaves, structure = jax.tree.flatten(([_tree(*each, dtype) for each in values], trees))
    device = next((each.device for each in leaves if each.device.type != "cpu"), None)
    call = _Call(function, structure, tuple(sorted(keywords.items())))
    results, rest = apply(call, [each.to(device, dtype) for each in leaves], throw)
    if throw:
        report(rest.status.cpu().numpy())
    fields = dict(zip(differentiable_fields(rest), results, strict=False))
    return tuple(results[len(fields) :]), dataclasses.replace(rest, **fields)


def _float_type(data: list[Any]) -> torch.dtype:
    """The widest float dtype among the arrays, and at least float32."""
    arrays = (each.data if isinstance(each, Structured) else each for each in data)
    types = (each.dtype for each in arrays if hasattr(each, "dtype"))
    names = [each.name if isinstance(each, np.dtype) else str(each) for each in types]
    names = [name for name in names if "float" in name] or [str(torch.get_default_dtype())]
    wide = any(name.endswith(("64", "96", "128")) for name in names)
    return torch.float64 if wide else torch.float32


def _tree(name: str, value: Any, dtype: torch.dtype) -> Any:
    """Convert an argument to a pytree whose leaves are dense tensors."""
    if isinstance(value, Tensor) and value.is_complex():
        raise TypeError(f"{name} must be a tensor of real numbers, not {value.dtype}.")
    if isinstance(value, MaskedTensor):
        raise TypeError(f"{name} is a masked tensor. Give each entry a number with `to_tensor`.")
    if isinstance(value, Tensor):
        return value if value.layout == torch.strided else _sparse(name, value)
    if name == "init" and isinstance(value, tuple | list):
        parts = [_tree(name, each, dtype) for each in value]
        return parts if isinstance(value, list) else tuple(parts)
    if name == "init" and isinstance(value, Solution | QPSolution):
        return jax.tree.map(lambda leaf: _tree(name, leaf, dtype), value)
    if is_sparse(value):
        with jax.enable_x64(dtype == torch.float64):
            value = as_sparse(name, value)
    if isinstance(value, Structured):
        return jax.tree.map(lambda leaf: _tree(name, leaf, dtype), value)
    if any(isinstance(leaf, Tensor) for leaf in jax.tree.leaves(value)):
        raise TypeError(f"{name} is a sequence that holds tensors. Join them with torch.stack.")
    return torch.from_numpy(np.array(real_array(name, value), np.float64))


def _sparse(name: str, tensor: Tensor) -> Sparse:
    if tensor.ndim != 2 or tensor.dense_dim():
        raise ValueError(f"A sparse {name} must have two sparse axes and no others.")
    tensor = tensor.to_sparse_coo().coalesce()
    rows, cols = tensor.indices().cpu().numpy()
    pattern = Pattern(rows, cols, (tensor.shape[0], tensor.shape[1]))
    return Sparse.tree_unflatten(pattern, (tensor.values(),))
