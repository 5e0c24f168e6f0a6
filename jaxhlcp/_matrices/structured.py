"""The base of `Banded` and `Sparse`, the public types that stand for a matrix."""

import abc
from typing import Any

from jaxtyping import Array, Shaped

from jaxhlcp._base.types import Block
from jaxhlcp._matrices.matrix import Matrix
from jaxhlcp._matrices.triplets import Triplets


class Structured(abc.ABC):
    """A pytree whose one leaf is `data`."""

    data: Shaped[Array, "..."]

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the matrices that this stands for."""

    @abc.abstractmethod
    def to_dense(self) -> Shaped[Array, "*batch rows columns"]:
        """The matrices with all their zeros."""

    @abc.abstractmethod
    def _matrix(self) -> Matrix:
        """The internal form, once `data` has one batch axis."""

    @abc.abstractmethod
    def _triplets(self) -> Triplets:
        """The same as triplets, for use beside another structure."""

    @abc.abstractmethod
    def tree_flatten(self) -> tuple[tuple[Array], Any]: ...


def triplets_of(matrix: Structured | Block) -> Triplets:
    """The entries of a matrix with one batch axis. A dense one counts as full."""
    return matrix._triplets() if isinstance(matrix, Structured) else Triplets.of_dense(matrix)
