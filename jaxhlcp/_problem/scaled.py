"""A batch of problems in the scaled units in which the methods work."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxhlcp._base.types import Flag, Number, Point, Vector
from jaxhlcp._config.constants import Constants
from jaxhlcp._matrices.pencil import Scaling, System
from jaxhlcp._problem.data import Data
from jaxhlcp._problem.intervals import Box, Intervals
from jaxhlcp._problem.laws.law import Law


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem(Intervals):
    """The scaled equations and bounds. The `law` itself stays in the user's units."""

    # The number of complementary pairs, which is the paper's n, but at least 1.
    pairs: Number
    system: System
    b: Vector
    # With smoothing, what each product of a gap and its multiplier should reach.
    target: Vector | None
    law: Law
    constants: Constants = dataclasses.field(metadata={"static": True})

    @classmethod
    def scaled(cls, data: Data, scale: Scaling) -> "Problem":
        """Apply a scaling."""
        target = None if data.smoothing is None else data.smoothing[:, None] / scale.x / scale.s
        system, b = System(data.Q, data.R, scale), scale.row * data.b
        sides = data.law.intervals(scale.x)
        bounds = sides.lb, sides.ub, sides.bounds, sides.bounded
        pairs = jnp.maximum(sides.bounded.sum((1, 2), dtype=b.dtype), 1.0)
        return cls(*bounds, pairs, system, b, target, data.law, data.constants)

    @property
    def box(self) -> Box:
        return Box(self.b, self.lb, self.ub)

    @property
    def smoothing(self) -> Number:
        """`target` in the user's units."""
        if self.target is None:
            return jnp.zeros_like(self.b[:, 0])
        return self.target[:, 0] * self.system.scaling.x[:, 0] * self.system.scaling.s[:, 0]

    @property
    def smoothed(self) -> Flag:
        """Which problems have their solution on the path, where no vertex step can reach it."""
        return jnp.zeros(1, bool) if self.target is None else (self.target > 0).any(-1)

    def equation_residual(self, x: Vector, s: Vector) -> Vector:
        """b − Qx − Rs, as in (11)."""
        return jnp.where(self.fixed, 0.0, self.b - self.system.apply(x, s))

    def from_user(self, point: Point) -> Point:
        """Scale a point."""
        return point[0] / self.system.scaling.x, point[1] / self.system.scaling.s

    def to_user(self, point: Point) -> Point:
        """Undo `from_user`."""
        return point[0] * self.system.scaling.x, point[1] * self.system.scaling.s
