"""What the loop asks of a method."""

import abc
from typing import Any, ClassVar, NamedTuple

from jaxhlcp._base.precision import Precision
from jaxhlcp._base.types import Count, Flag, Vector
from jaxhlcp._problem.problem import Point, Problem
from jaxhlcp._problem.solution import History


class Request(NamedTuple):
    """What the loop tells a step."""

    # The problems that are still running. The results for the others are thrown away.
    active: Flag
    # The problems that have changed, and must start again.
    restart: Flag
    factorizations: Count
    tol: float
    record: bool


class Move(NamedTuple):
    """What a step tells the loop. Each step costs one factorization."""

    # A candidate for the solution.
    point: Point
    # Whether this step began a main iteration, and whether it ended one.
    begins: Flag
    ends: Flag
    # Whether the loop may end here if the candidate's residual is small enough.
    settled: Flag
    # Whether more steps could not improve on the candidate, so that `tol` is aim enough.
    final: Flag | bool
    # `RUNNING`, or the status to end with unless the check finds a solution.
    status: Count
    # Directions in which the iterates may be diverging, and which problems show signs of it.
    directions: list[Point]
    struggling: Flag | bool
    # The state of the current main iteration, if asked for.
    entry: History | None


class Method(abc.ABC):
    """The base of the four methods. It is not meant to be extended outside this package."""

    # Whether `tol` is the paper's absolute ε, and the last iterate is the answer.
    _absolute: ClassVar[bool]
    _needs_init: ClassVar[bool] = False

    @abc.abstractmethod
    def _default_tol(self, constants: Precision) -> float: ...

    @abc.abstractmethod
    def _default_max_steps(self, pairs: int, tol: float) -> int: ...

    @abc.abstractmethod
    def _init(
        self, problem: Problem, init: Point | None, tol: float, record: bool
    ) -> tuple[Any, Vector, Count]:
        """The first state, its x, and `RUNNING` or the reason why the method cannot start."""

    @abc.abstractmethod
    def _step(self, problem: Problem, state: Any, request: Request) -> tuple[Any, Move]: ...
