"""The cones of a problem, and where their rows lie among all its rows."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jaxtyping import Array

from jaxhlcp._base.numbers import concatenate
from jaxhlcp._config.cones import Cones
from jaxhlcp._problem.laws.cones.cone import Cone
from jaxhlcp._problem.laws.cones.exponential import Exponential
from jaxhlcp._problem.laws.cones.second_order import SecondOrder


@dataclasses.dataclass(frozen=True)
class Product:
    """The rows from `first` to `last` belong to these `kinds` of cone, one kind after another."""

    sizes: Cones
    first: int
    kinds: tuple[Cone, ...]

    @staticmethod
    def of(sizes: Cones, variables: int) -> "Product":
        """For the optimality conditions of a program with this many variables."""
        kinds = SecondOrder(tuple(sizes.second_order)), Exponential(sizes.exponential)
        used = tuple(each for each in kinds if each.rows)
        return Product(sizes, variables + sizes.nonnegative, used)

    @property
    def last(self) -> int:
        return self.first + sum(each.rows for each in self.kinds)

    def parts(self, *vectors: Array) -> Iterator[tuple[Any, ...]]:
        """Each kind of cone, followed by its rows of these vectors."""
        start = self.first
        for kind in self.kinds:
            yield kind, *(each[:, start : start + kind.rows] for each in vectors)
            start += kind.rows

    def placed(self, parts: Sequence[Array], others: Array) -> Array:
        """`others`, with the rows of the cones replaced by these `parts`."""
        return concatenate([others[:, : self.first], *parts, others[:, self.last :]])

    def mapped(self, function: Callable[..., Array], others: Array, *vectors: Array) -> Array:
        """`others`, with function(kind, *its rows of the vectors) in the rows of each kind."""
        return self.placed([function(*each) for each in self.parts(*vectors)], others)
