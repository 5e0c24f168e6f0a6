"""The one internal problem: Qx + Rs = b, with s complementary to lb ≤ x ≤ ub."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxhlcp._base.precision import Precision, precision
from jaxhlcp._base.types import Flag, Mask, Number, SideMask, Sides, Vector
from jaxhlcp._matrices.matrix import Box, Matrix, Operator
from jaxhlcp._matrices.system import Scaling, System
from jaxhlcp._problem.cones import Cones
from jaxhlcp._problem.function import Function

# A point (x, s).
Point = tuple[Vector, Vector]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Data:
    """A batch of problems in the user's units.

    There may be bounds only if R = −I. A field that is `None` has its default: lb = 0, ub = +inf,
    and no smoothing `mu`. Unless `two_sided`, a finite `ub` equals `lb`.

    With R = −I, `cones` may take the place of the bounds. Or a `function` may take that of Qx − b,
    which is then its tangent at the start.
    """

    Q: Matrix
    R: Operator
    b: Vector
    lb: Vector | None
    ub: Vector | None
    mu: Number | None
    two_sided: bool = dataclasses.field(metadata={"static": True})
    cones: Cones | None = None
    function: Function | None = None

    @property
    def linear(self) -> bool:
        """Whether this is a linear complementarity problem."""
        return self.cones is None and self.function is None

    def tangent_at(self, x: Vector, value: Vector, J: Matrix) -> "Data":
        """The linear problem whose Qx − b has this `value` at x, and these slopes."""
        return dataclasses.replace(self, Q=J, b=J.matvec(x) - value, function=None)

    @property
    def box(self) -> Box:
        """b, lb and ub, with their defaults."""
        zero = jnp.zeros((1, self.b.shape[1]), self.b.dtype)
        lb = zero if self.lb is None else self.lb
        return Box(self.b, lb, zero + jnp.inf if self.ub is None else self.ub)

    def with_own_b(self, size: int) -> "Data":
        """Give each problem its own b, from which the iterates take their shape."""
        return dataclasses.replace(self, b=jnp.broadcast_to(self.b, (size, self.b.shape[1])))


class Problem(NamedTuple):
    """A batch of scaled problems. `target` is what each product of a gap and its z should reach."""

    system: System
    b: Vector
    lb: Vector
    ub: Vector
    target: Vector | None
    bounds: Sides
    bounded: SideMask
    cones: Cones | None
    function: Function | None

    @classmethod
    def scaled(cls, data: Data, scale: Scaling) -> "Problem":
        """Apply a scaling."""
        lb, ub = (
            jnp.broadcast_to(default, scale.x.shape) if given is None else given / scale.x
            for given, default in zip((data.lb, data.ub), data.box[1:], strict=True)
        )
        lb, ub = jnp.broadcast_arrays(lb, ub)
        bounds = jnp.stack([lb, ub], axis=1) if data.two_sided else lb[:, None]
        bounded = jnp.isfinite(bounds) & (lb != ub)[:, None]
        target = None if data.mu is None else data.mu[:, None] / scale.x / scale.s
        system = System(data.Q, data.R, scale)
        b, bounds = scale.row * data.b, jnp.where(bounded, bounds, 0.0)
        return cls(system, b, lb, ub, target, bounds, bounded, data.cones, data.function)

    @property
    def precision(self) -> Precision:
        return precision(self.b.dtype)

    @property
    def box(self) -> Box:
        return Box(self.b, self.lb, self.ub)

    @property
    def two_sided(self) -> bool:
        return self.bounds.shape[1] == 2

    @property
    def sign(self) -> Float[np.ndarray, "1 side 1"]:
        """+1 for the lower side and −1 for the upper: gap = sign·(x − bound), s = Σ sign·z."""
        return np.array([1, -1][: self.bounds.shape[1]], self.b.dtype)[None, :, None]

    @property
    def fixed(self) -> Mask:
        """Where lb = ub. There s is free, so it takes up whatever its row leaves."""
        return self.lb == self.ub

    @property
    def pairs(self) -> Number:
        """The number of complementary pairs, which is the paper's n, but at least 1."""
        return jnp.maximum(self.bounded.sum((1, 2), dtype=self.b.dtype), 1.0)

    @property
    def smoothing(self) -> Number:
        """μ in the user's units."""
        if self.target is None:
            return jnp.zeros_like(self.b[:, 0])
        return self.target[:, 0] * self.system.scaling.x[:, 0] * self.system.scaling.s[:, 0]

    @property
    def smoothed(self) -> Flag:
        """Which problems have their solution on the path, where no vertex step can reach it."""
        return jnp.zeros(1, bool) if self.target is None else (self.target > 0).any(-1)

    @property
    def origin(self) -> Vector:
        """The point within the bounds that is nearest to zero."""
        return jnp.clip(0.0, self.lb, self.ub)

    def gaps(self, x: Vector) -> Sides:
        """The distances from x to its bounds, where `bounded`."""
        return (x[:, None] - self.bounds) * self.sign

    def multipliers(self, x: Vector, s: Vector, product: Vector) -> Sides:
        """Split s into the z of each side, for a point where gap·z = `product`.

        The far side's z comes from its gap. The near gap may have lost its digits, so that side
        gets what s leaves.
        """
        z = self.sign * s[:, None]
        if self.two_sided:
            gaps = self.gaps(x)
            lower_is_near = ~self.bounded[:, 1] | (self.bounded[:, 0] & (gaps[:, 0] <= gaps[:, 1]))
            far = self.bounded & jnp.stack([~lower_is_near, lower_is_near], axis=1)
            far_z = jnp.where(far, product[:, None] / jnp.where(far, gaps, 1.0), 0.0)
            z = jnp.where(far, far_z, z + far_z[:, ::-1])
        return jnp.where(self.bounded, z, 0.0)

    def signed_sum(self, values: Sides) -> Vector:
        """The lower side minus the upper."""
        return values[:, 0] - values[:, 1] if values.shape[1] == 2 else values[:, 0]

    def equation_residual(self, x: Vector, s: Vector) -> Vector:
        """b − Qx − Rs, as in (11)."""
        return jnp.where(self.fixed, 0.0, self.b - self.system.apply(x, s))

    def value(self, x: Vector) -> Vector:
        """Qx − b, or the function in its place."""
        if self.function is not None:
            return self.function(x)
        row, of_x, _ = self.system.scaling
        return row * self.system.Q.matvec(of_x * x) - self.b

    def jacobian(self, x: Vector) -> Matrix:
        """The slopes of `value`, in the user's units."""
        return self.system.Q if self.function is None else self.function.jacobian(x)

    def from_user(self, point: Point) -> Point:
        """Scale a point."""
        return point[0] / self.system.scaling.x, point[1] / self.system.scaling.s

    def to_user(self, point: Point) -> Point:
        """Undo `from_user`."""
        return point[0] * self.system.scaling.x, point[1] * self.system.scaling.s


def sign_range(box: Box) -> tuple[Vector, Vector]:
    """The least and the largest s that any x within the bounds allows."""
    zero = jnp.zeros_like(box.lb)
    return jnp.where(box.ub < jnp.inf, -jnp.inf, zero), jnp.where(box.lb > -jnp.inf, jnp.inf, zero)


def side_sum(values: Sides) -> Vector:
    """The sum over the sides, in a form that XLA fuses with its neighbours."""
    return values[:, 0] + values[:, 1] if values.shape[1] == 2 else values[:, 0]
