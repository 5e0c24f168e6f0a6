"""The public description of a product of cones."""

import dataclasses
from collections.abc import Iterable, Sequence

from jaxhlcp._base.arguments import whole_number


@dataclasses.dataclass(frozen=True)
class Cones:
    """The cones in which h − Gx must lie, for `solve_conic`. Their rows come in this order.

    Examples:
        >>> Cones(nonnegative=2, second_order=[3, 5], exponential=1).rows
        13

    Attributes:
        nonnegative: The number of plain inequalities.
        second_order: The size of each cone of points (t, u) with ‖u‖₂ ≤ t.
        exponential: The number of cones of points (x, y, z) with y·exp(x/y) ≤ z and y > 0, and
            their limits.
    """

    nonnegative: int = 0
    second_order: Sequence[int] = ()
    exponential: int = 0

    def __post_init__(self) -> None:
        given = self.second_order
        if not isinstance(given, Iterable) or getattr(given, "ndim", 1) != 1:
            raise TypeError(
                f"second_order must list the size of each cone, as in (3,), not {given!r}."
            )
        sizes = tuple(whole_number("Each size in second_order", each) for each in given)
        object.__setattr__(self, "second_order", sizes)
        for name in "nonnegative", "exponential":
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least=0))

    @property
    def rows(self) -> int:
        """How many rows G and h must have."""
        return self.nonnegative + sum(self.second_order) + 3 * self.exponential
