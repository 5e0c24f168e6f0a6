"""A `Program` as a function of its parameters, which JAX can trace."""

import dataclasses
import sys
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxhlcp._bridges.affine import Affine, RotatedTerms
from jaxhlcp._bridges.program import Output, Parameter, Program
from jaxhlcp._forms import inputs
from jaxhlcp._forms.conic import solve_conic
from jaxhlcp._forms.qp import solve_qp
from jaxhlcp._problem.solution import QPSolution


class Layer:
    """Builds the solver's arguments, calls it, and picks the user's variables from its solution."""

    def __init__(self, program: Program) -> None:
        self._program, self._parameters = program, program["parameters"]
        self._maps = {name: Affine(t, program["starts"]) for name, t in program["arrays"].items()}
        cones, rotation = program["cones"], program.get("rotation")
        self._rotated = rotation and RotatedTerms(rotation, program["starts"])
        self.solver = solve_qp if cones is None else solve_conic
        self._fixed = {} if cones is None else {"P": None, "cones": cones}
        self._before, self._after = jax.jit(self._arguments), jax.jit(self._results)

    def __call__(self, *values: Any, **keywords: Any) -> tuple[tuple[Array, ...], QPSolution]:
        pairs = zip(self._parameters, self.named(values), strict=True)
        arrays, constant = self._before(*(_checked(each, *named) for each, named in pairs))
        sol = self.solver(**(self._fixed | arrays), **keywords)
        fields = {each["field"]: getattr(sol, each["field"]) for each in self._program["outputs"]}
        found, objective = self._after(fields, sol.objective, constant, sol.success)
        return found, dataclasses.replace(sol, objective=objective)

    def named(self, values: Sequence[Any]) -> list[tuple[str, Any]]:
        """Each value with its name in messages. Raises unless there is one for each parameter."""
        names = [each["name"] for each in self._parameters]
        if len(values) != len(names):
            listed = ", ".join(names)
            raise TypeError(f"The layer takes a value for each of ({listed}), not {len(values)}.")
        return [(f"The value of {name}", value) for name, value in zip(names, values, strict=True)]

    def batch_shape(self, values: Sequence[Any]) -> tuple[int, ...]:
        """What the leading axes of the values broadcast to."""
        operands: dict[str, inputs.Operand | None] = {}
        for each, (_, value) in zip(self._parameters, self.named(values), strict=True):
            name, like = each["name"], jax.ShapeDtypeStruct(tuple(np.shape(value)), float)
            # Two parameters may have the same name.
            while name in operands:
                name += "′"
            operands[name] = inputs.Operand(like, len(each["shape"]))
        return inputs.batch_shape(operands)

    def _arguments(self, *values: Array) -> tuple[dict[str, Any], Array]:
        """The arrays for the solver, and the objective's constant."""
        dtype = inputs.float_type({f"parameter {i}": jnp.real(v) for i, v in enumerate(values)})
        batch = self.batch_shape(values)
        valid, flat = jnp.ones(batch, bool), []
        for parameter, value in zip(self._parameters, values, strict=True):
            entries, allowed = _entries(parameter, value, dtype)
            valid &= jnp.broadcast_to(allowed, batch)
            flat.append(entries)
        if self._rotated:
            flat.append(self._rotated(flat, dtype))
        arrays: dict[str, Any] = {name: each(flat, dtype) for name, each in self._maps.items()}
        # A value that is not allowed puts NaN into q, which gives its problem INVALID_INPUT.
        q = jnp.broadcast_to(arrays["q"], (*batch, arrays["q"].shape[-1]))
        arrays["q"] = jnp.where(valid[..., None], q, jnp.nan)
        return arrays, jnp.broadcast_to(arrays.pop("constant")[..., 0], batch)

    def _results(
        self, fields: dict[str, Array], objective: Array, constant: Array, success: Array
    ) -> tuple[tuple[Array, ...], Array]:
        """The user's variables and objective."""
        # A problem that is not solved contributes no gradient, through its constant term either.
        constant = jnp.where(success, constant, lax.stop_gradient(constant))
        objective, outputs = (
            self._program["sense"] * (objective + constant),
            self._program["outputs"],
        )
        found = [_selected(each, fields[each["field"]]) for each in outputs]
        if self._program["geometric"]:
            pairs = zip(outputs, found, strict=True)
            found = [_exp(v, success) if each["field"] == "x" else v for each, v in pairs]
            objective = _exp(objective, success)
        return tuple(found), objective


def _checked(parameter: Parameter, name: str, value: Any) -> Any:
    torch = sys.modules.get("torch")
    leaves = jax.tree.leaves(value)
    if torch and any(isinstance(each, torch.Tensor) and each.requires_grad for each in leaves):
        raise TypeError(
            f"{name} is a PyTorch tensor, and this layer is for JAX, where its gradient would be "
            "lost. Use jaxhlcp.torch.CvxpyLayer(problem, parameters, variables)."
        )
    value = jnp.asarray(value) if parameter["complex"] else inputs.dense(name, value)
    shape = parameter["shape"]
    if value.shape[max(value.ndim - len(shape), 0) :] != shape:
        wanted = ", ".join(map(str, ("...", *shape)))
        raise ValueError(f"{name} must have shape ({wanted}), not {value.shape}.")
    return value


def _entries(
    parameter: Parameter, value: Array, dtype: Any
) -> tuple[Float[Array, "*batch _"], Bool[Array, "*batch"]]:
    """A parameter's part of θ, and whether the value is within its sign and bounds."""
    if parameter["symmetric"]:
        value = (value + jnp.conj(value).mT) / 2
    batch = value.shape[: value.ndim - len(parameter["shape"])]
    value = value.reshape(*batch, len(parameter["lower"]))
    real = value.real if jnp.issubdtype(value.dtype, jnp.inexact) else value.astype(dtype)
    # The bounds are rounded as the value was, so that a value that was clipped to them passes.
    lower, upper = (
        jnp.broadcast_to(bound.astype(real.dtype), real.shape)
        for bound in (parameter["lower"], parameter["upper"])
    )
    outside, parts = (real < lower) | (real > upper), [real.astype(dtype)]
    if parameter["complex"]:
        parts.append(value.imag.astype(dtype))
    if parameter["logarithms"]:
        outside |= ~(real > 0)
        parts.append(jnp.log(jnp.where(outside, 1, parts[0])))
    return jnp.concatenate(parts, axis=-1), ~outside.any(-1)


def _selected(output: Output, field: Float[Array, "*batch _"]) -> Array:
    padded = jnp.concatenate([jnp.zeros_like(field[..., :1]), field, -field[..., ::-1]], axis=-1)
    indices = output["indices"]
    real, imaginary = (padded[..., part.astype(int)] for part in (indices.real, indices.imag))
    return lax.complex(real, imaginary) if np.iscomplexobj(indices) else real


def _exp(logarithm: Array, success: Bool[Array, "*batch"]) -> Array:
    """The exponential, which may overflow for a failed problem without harm to any derivative."""
    solved = jnp.expand_dims(success, range(success.ndim, logarithm.ndim))
    failed = lax.stop_gradient(jnp.exp(logarithm))
    return jnp.where(solved, jnp.exp(jnp.where(solved, logarithm, 0)), failed)
