"""What the solver asks of a matrix structure."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self

from jaxhlcp._base.types import Flag, Vector

# Applies the inverse of a factored matrix.
Inverse = Callable[[Vector], Vector]


class Term(NamedTuple):
    """The product diag(left) · matrix · diag(right)."""

    left: Vector
    matrix: "Matrix"
    right: Vector


class Matrix(Protocol):
    """A batch of square matrices, as a pytree whose leaves have the batch axis first."""

    @property
    def entries(self) -> int:
        """About how many numbers the factors of one matrix hold."""
        ...

    def transpose(self) -> Self:
        """The transposed matrices."""
        ...

    def matvec(self, x: Vector) -> Vector:
        """Mx."""
        ...

    def matvec_with_size(self, x: Vector) -> tuple[Vector, Vector]:
        """Mx and |M||x|."""
        ...

    def row_max(self, x: Vector) -> Vector:
        """The largest entry in each row of |M|·diag(x), for x > 0."""
        ...

    @staticmethod
    def factor(terms: Sequence[Term], diagonal: Vector, careful: Flag | None) -> Inverse:
        """Factor diag(diagonal) plus the sum of `terms`, which all have this structure.

        A structure with a quick and a stable way takes the stable one for the problems marked
        `careful`, and for all of them if that is `None`.
        """
        ...
