"""The contract of a back end: data, a start and options go in, and a `Result` comes out.

The loop and the kernel both keep it, and neither knows of the other. The module `backend` of each
is a `Backend`.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxhlcp._base.types import Columns, Count, Flag, Number, Point, Vector
from jaxhlcp._config.options import Options
from jaxhlcp._matrices.pencil import Scaling, System, Weights
from jaxhlcp._problem.data import Data
from jaxhlcp._problem.laws.bounds import Faces
from jaxhlcp._problem.solution import History, Solution, Status


class Result(NamedTuple):
    """The outcome for a batch, in the user's units. `Solution` describes most of the fields."""

    x: Vector
    s: Vector
    status: Count
    steps: Count
    factorizations: Count
    residual: Number
    certificate: Vector
    history: History | None
    # The units in which the problem was solved, which the derivative reuses.
    scaling: Scaling
    # The `Stage` that found the point or the ray.
    stage: Count
    # For a smoothed problem, the pairs that were taken out of the barrier. No back end sets it.
    face: Faces | None = None

    @classmethod
    def blank(cls, zero: Vector, status: int, recorded: int | None) -> "Result":
        """For problems on which no work has been done, with room for `recorded` steps."""
        count, history = jnp.zeros(len(zero), jnp.int32), blank_history(zero, recorded)
        scaling, residual = Scaling(*[zero + 1] * 3), jnp.zeros(len(zero), zero.dtype)
        return cls(
            zero, zero, count + status, count, count, residual, zero, history, scaling, count
        )

    @property
    def solved(self) -> Flag:
        return self.status == int(Status.SOLVED)

    @property
    def stalled(self) -> Flag:
        """Where the method has stopped making progress, with neither a solution nor a ray."""
        codes = Status.STALLED, Status.NEARLY_SOLVED, Status.NEEDS_SECOND_PASS
        return functools.reduce(jnp.logical_or, (self.status == int(code) for code in codes))

    def solution(self) -> Solution:
        """As the user gets it."""
        return Solution(x=self.x, s=self.s, **self.diagnostics())

    def diagnostics(self) -> dict[str, Any]:
        """The fields that every kind of solution has."""
        names = "status", "steps", "factorizations", "residual", "certificate", "history"
        return {name: getattr(self, name) for name in names}


class Proposal(NamedTuple):
    """Solutions of the derivative's linear system, with the z of `_proof/linear.py`."""

    u: Columns
    z: Columns
    # True where the back end has itself checked that K is regular and Ku = column. z is then unset.
    verified: Bool[Array, "batch columns"]


class Backend(Protocol):
    """The two things that a back end does. Their first argument gives the shapes of the result."""

    def solve(self, blank: Result, data: Data, init: Point | None, options: Options) -> Result:
        """Solve a batch. `SOLVED`, `INFEASIBLE` and `UNBOUNDED` must each have passed a check."""
        ...

    def solve_linear(
        self, columns: Columns, system: System, w: Weights, transpose: bool, options: Options
    ) -> Proposal:
        """Propose u = K(w)⁺·column, or the same with Kᵀ."""
        ...


def blank_history(like: Vector, recorded: int | None) -> History | None:
    """Room for this many steps."""
    if recorded is None:
        return None
    unset = jnp.full((len(like), recorded), jnp.nan, like.dtype)
    return History(*[unset] * len(dataclasses.fields(History)))
