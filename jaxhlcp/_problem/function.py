"""A user's function F as data: what it reads becomes arrays with a batch axis."""

import dataclasses
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr, Literal
from jaxtyping import Array

from jaxhlcp._base.precision import precision
from jaxhlcp._base.types import Block, Flag, Number, Vector
from jaxhlcp._batch.axis import batch_size, expand
from jaxhlcp._batch.control import select
from jaxhlcp._matrices.dense import Dense


class Program:
    """The traced F. Equal traces are equal, and so share their compiled programs.

    F itself will not do as a key: a global that it reads may have changed since the last call.
    A trace keeps its mesh, so there is a second one for a device that works `alone`.
    """

    def __init__(self, jaxpr: Jaxpr, alone: Jaxpr) -> None:
        numbers: dict[Any, int] = {}

        def names(variables: Any) -> tuple[Any, ...]:
            return tuple(
                (v.aval, np.asarray(v.val).tobytes())
                if isinstance(v, Literal)
                else (v.aval, numbers.setdefault(v, len(numbers)))
                for v in variables
            )

        first = names([*jaxpr.constvars, *jaxpr.invars])
        steps = tuple(
            (each.primitive, names([*each.invars, *each.outvars]), *each.params.items())
            for each in jaxpr.eqns
        )
        self._jaxpr, self._alone = jaxpr, alone
        self._key = first, steps, names(jaxpr.outvars)
        self._hash = hash(tuple(each.primitive for each in jaxpr.eqns))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __call__(self, x: Array, reads: list[Array]) -> Array:
        jaxpr = self._alone if jax.sharding.get_abstract_mesh().manual_axes else self._jaxpr
        count = len(jaxpr.constvars)
        return eval_jaxpr(jaxpr, reads[:count], x, *reads[count:])[0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Function:
    """F for a batch. It is only ever to be called within the bounds."""

    program: Program = dataclasses.field(metadata={"static": True})
    # What F closes over, and then the arrays in its `args`.
    reads: list[Array]
    # The places of those that are traced floats, and so may have a derivative.
    moving: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    # x counts as being at least this large.
    unit: Number | None = None
    # The size of F at the start.
    first: Vector | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """As an argument it has no batch axes."""
        return ()

    def __call__(self, x: Vector) -> Vector:
        return self._map(self.program, x)

    def jacobian(self, x: Vector, finite: bool = True) -> Dense:
        """With `finite`, other entries become zero. That suits a step, but not a derivative."""
        try:
            entries: Block = self._map(jax.jacfwd(self.program), x)
        except TypeError:
            # F holds a `custom_vjp`.
            entries = self._map(jax.jacrev(self.program), x)
        return Dense(jnp.where(jnp.isfinite(entries), entries, 0.0) if finite else entries)

    def tangent(self, x: Vector, change: "Function", used: Flag) -> Vector:
        """How F(x) follows a `change` in what it reads. NaN stays with the problems not `used`."""

        def value(*floats: Array) -> Vector:
            reads = list(self.reads)
            for i, each in zip(self.moving, expand(floats, len(used)), strict=True):
                reads[i] = select(used, each, lax.stop_gradient(each))
            return dataclasses.replace(self, reads=reads)(x)

        primals, tangents = ([f.reads[i] for i in self.moving] for f in (self, change))
        return jax.jvp(value, primals, tangents)[1]

    def trusted(self, x: Vector, lb: Vector, ub: Vector) -> tuple[Vector, Dense]:
        """F(x), and a Jacobian that may set the scale of its errors.

        Beside a pole the slopes are so steep that any value would look small. So a row that
        a short step proves wrong is scaled down to what that step found.
        """
        unit, first, eps = cast(Number, self.unit), cast(Vector, self.first), precision(x.dtype).eps
        value, J = self(x), self.jacobian(just_inside(x, lb, ub))
        # Uneven lengths keep the terms of a row from cancelling.
        uneven = (1 + np.sin(np.arange(x.shape[1])) / 2).astype(x.dtype)[None]
        length = eps**0.25 * jnp.maximum(abs(x), unit[:, None]) * uneven
        probe = jnp.clip(x + jnp.where(ub - x < x - lb, -length, length), lb, ub)
        found, (expected, size) = self(probe) - value, J.matvec_with_size(probe - x)
        wrong = abs(found - expected) > size / 2
        share = jnp.where(wrong, jnp.minimum(abs(found) / size, 1), 1.0)
        # A row that has faded into its own rounding on the way has not been solved.
        flat = (found == 0) | (wrong & (abs(found) < eps**0.5 * first))
        faded = (value == 0) & flat & (first > 0) & (x > lb) & (x < ub)
        return jnp.where(faded, jnp.nan, value), Dense(share[..., None] * J.data)

    def _map(self, function: Callable[..., Array], x: Vector) -> Array:
        x = expand(x, batch_size((x, self.reads)))
        axes = [0 if len(each) == len(x) else None for each in self.reads]
        reads = [each if len(each) == len(x) else each[0] for each in self.reads]
        return jax.vmap(function, (0, axes))(x, reads)


def just_inside(x: Vector, lb: Vector, ub: Vector) -> Vector:
    """x, or a rounding inside if it is on a bound, where F may have no finite slope."""
    constants = precision(x.dtype)
    margin = jnp.minimum(constants.eps * abs(x) + constants.tiny**0.25, (ub - lb) / 2)
    fixed = jnp.where(x <= lb, lb + margin, jnp.where(x >= ub, ub - margin, x))
    return x + lax.stop_gradient(fixed - x)
