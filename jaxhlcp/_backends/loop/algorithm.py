"""What the loop asks of an algorithm."""

import abc
from typing import Any, ClassVar, NamedTuple

from jaxhlcp._base.types import Count, Flag, Number, Point, Vector
from jaxhlcp._problem.scaled import Problem
from jaxhlcp._problem.solution import History


class Request(NamedTuple):
    """What the loop tells a step."""

    # The problems that are still running. The results for the others are thrown away.
    active: Flag
    factorizations: Count
    tol: Number | float
    record: bool


class Move(NamedTuple):
    """What a step tells the loop. Each step costs one factorization."""

    # A candidate for the solution, and the `Stage` that it comes from.
    point: Point
    stage: Count
    # The iterate's own x, which has not been moved onto any bound.
    x: Vector
    # Whether this step began a main iteration, and whether it ended one.
    begins: Flag
    ends: Flag
    # Whether the algorithm has converged as far as it will, so that the loop may end within `tol`.
    converged: Flag
    # `RUNNING`, or the status to end with unless the check finds a solution.
    status: Count
    # The state of the current main iteration, if asked for.
    entry: History | None
    # Whether the candidate is worth a check. The last one always gets it.
    due: Flag | bool = True


class Algorithm(abc.ABC):
    """The steps of one method, on scaled problems."""

    # Whether `tol` is the paper's absolute ε, and the last iterate is the answer.
    absolute: ClassVar[bool] = False
    # Whether few candidates are `due`, so that the check is better left until the steps have ended.
    screens: bool = False

    @abc.abstractmethod
    def start(
        self, problem: Problem, init: Point | None, record: bool
    ) -> tuple[Any, Vector, Count]:
        """The first state, its x, and `RUNNING` or the reason why the method cannot start."""

    @abc.abstractmethod
    def step(self, problem: Problem, state: Any, request: Request) -> tuple[Any, Move]:
        """Advance every problem by one factorization."""
