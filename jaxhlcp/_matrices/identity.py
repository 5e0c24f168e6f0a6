"""The R of an LCP."""

import dataclasses
from typing import ClassVar

import jax

from jaxhlcp._base.types import Vector
from jaxhlcp._matrices.matrix import Operator


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MinusIdentity(Operator):
    """−I, which is never stored."""

    explicit: ClassVar[bool] = True

    def transpose(self) -> "MinusIdentity":
        return self

    def matvec(self, x: Vector) -> Vector:
        return -x

    def matvec_with_size(self, x: Vector) -> tuple[Vector, Vector]:
        return -x, abs(x)
