"""What a back end finds for a batch."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxhlcp._base.types import Count, Number, Vector
from jaxhlcp._matrices.system import Scaling
from jaxhlcp._problem.solution import History, Solution


class Result(NamedTuple):
    """The outcome for a batch, in the user's units. The derivative reuses `scaling`."""

    x: Vector
    s: Vector
    status: Count
    steps: Count
    factorizations: Count
    residual: Number
    certificate: Vector
    history: History | None
    scaling: Scaling

    @classmethod
    def blank(cls, zero: Vector, status: int, recorded: int | None) -> "Result":
        """For problems on which no work has been done, with room for `recorded` steps."""
        count, history = jnp.zeros(len(zero), jnp.int32), blank_history(zero, recorded)
        scaling, residual = Scaling(*[zero + 1] * 3), jnp.zeros(len(zero), zero.dtype)
        return cls(zero, zero, count + status, count, count, residual, zero, history, scaling)

    def solution(self) -> Solution:
        """As the user gets it."""
        return Solution(x=self.x, s=self.s, **self.diagnostics())

    def diagnostics(self) -> dict[str, Any]:
        """The fields that every kind of solution has."""
        names = "status", "steps", "factorizations", "residual", "certificate", "history"
        return {name: getattr(self, name) for name in names}


def blank_history(like: Vector, recorded: int | None) -> History | None:
    """Room for this many steps."""
    if recorded is None:
        return None
    unset = jnp.full((len(like), recorded), jnp.nan, like.dtype)
    return History(*[unset] * len(dataclasses.fields(History)))
