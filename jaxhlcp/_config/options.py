"""The keywords that are fixed at trace time, checked and with their defaults filled in."""

import dataclasses
from typing import Any

import numpy as np

from jaxhlcp._base.arguments import boolean, real_number, whole_number
from jaxhlcp._config.constants import Constants, constants_for
from jaxhlcp._config.methods import Method

# A value of `throw` for a caller that raises for itself, outside the compiled program. Nothing is
# thrown, and a derivative is NaN wherever `throw=True` would raise.
THROW_LATER = object()


@dataclasses.dataclass(frozen=True)
class Options:
    """Hashable, so that equal options share one compiled program."""

    method: Method
    tol: float
    max_steps: int
    autodiff: str
    throw: bool
    record: bool
    chunk_size: int | None
    estimate_error: bool = False
    # Whether `throw` was `THROW_LATER`.
    throw_later: bool = False
    # Whether a derivative will read the result's scaling.
    differentiated: bool = False
    # Whether the aim is that of the second pass.
    in_second_pass: bool = False

    @property
    def recorded(self) -> int | None:
        """How many steps the history has room for."""
        return self.max_steps if self.record else None

    def aim(self, constants: Constants) -> float:
        """The backward error at which a method stops."""
        share = constants.second_pass_aim_share if self.in_second_pass else constants.aim_share
        return share * self.tol

    def near_aim(self, constants: Constants) -> float:
        """The backward error that is good enough where the aim is out of reach."""
        return constants.near_aim_factor * self.aim(constants)

    def for_second_pass(self, constants: Constants) -> "Options":
        """The second pass keeps no record, and a loose `tol` would end it before it has a ray."""
        tol = min(self.tol, constants.tol)
        return dataclasses.replace(self, tol=tol, record=False, in_second_pass=True)

    @classmethod
    def checked(
        cls,
        dtype: np.dtype[Any],
        pairs: int,
        method: Method,
        tol: float | None,
        max_steps: int | None,
        autodiff: str,
        throw: bool,
        record: bool,
        chunk_size: int | None,
        estimate_error: bool = False,
    ) -> "Options":
        """Check the user's keywords, for problems with at most this many complementary `pairs`."""
        if not isinstance(method, Method):
            raise TypeError(
                "method must be an instance such as HighOrder(), Adaptive(), ShortStep() or "
                f"Feasible(), not {method!r}."
            )
        if autodiff not in ("reverse", "forward"):
            raise ValueError(f'autodiff must be "reverse" or "forward", not {autodiff!r}.')
        constants = constants_for(dtype)
        tol = method._default_tol(constants) if tol is None else real_number("tol", tol)
        if max_steps is None:
            max_steps = method._default_max_steps(max(pairs, 1), tol, constants)
        # Steps are counted in 32 bits.
        max_steps = min(whole_number("max_steps", max_steps), 2**31 - 2)
        chunk_size = None if chunk_size is None else whole_number("chunk_size", chunk_size)
        later = throw is THROW_LATER
        throw, record = not later and boolean("throw", throw), boolean("record", record)
        estimate_error = boolean("estimate_error", estimate_error)
        return cls(
            method, tol, max_steps, autodiff, throw, record, chunk_size, estimate_error, later
        )
