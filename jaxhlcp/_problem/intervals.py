"""The bounds lb ≤ x ≤ ub, seen as complementary pairs of a gap and a multiplier z.

A finite lower bound has the gap x − lb, and a finite upper one ub − x. Then s = z_lower − z_upper.
For x, s ≥ 0 there is one pair for each unknown, and it is the paper's (x, s).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxhlcp._base.types import Mask, SideMask, Sides, Vector


class Box(NamedTuple):
    """The vectors of a problem."""

    b: Vector
    lb: Vector
    ub: Vector

    def is_violated(self, residual: Vector, x: Vector | float) -> Mask:
        """For an LCP, the rows in which no s that x allows can take up the `residual` b − Qx."""
        return jnp.where(residual > 0, x < self.ub, x > self.lb)

    def sign_range(self) -> tuple[Vector, Vector]:
        """The least and the largest s that any x within the bounds allows."""
        zero = jnp.zeros_like(self.lb)
        least = jnp.where(self.ub < jnp.inf, -jnp.inf, zero)
        return least, jnp.where(self.lb > -jnp.inf, jnp.inf, zero)

    def recession(self) -> tuple[Vector, Vector]:
        """The bounds on a direction of size at most 1 in which x can go without end."""
        zero = jnp.zeros_like(self.lb)
        return jnp.where(self.lb > -jnp.inf, zero, -1.0), jnp.where(self.ub < jnp.inf, zero, 1.0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Intervals:
    """Bounds, with a second axis for their sides. `bounds` is zero where not `bounded`."""

    lb: Vector
    ub: Vector
    bounds: Sides
    bounded: SideMask

    @staticmethod
    def of(lb: Vector, ub: Vector, two_sided: bool) -> "Intervals":
        """Unless `two_sided`, there is only the lower side."""
        lb, ub = jnp.broadcast_arrays(lb, ub)
        bounds = jnp.stack([lb, ub], axis=1) if two_sided else lb[:, None]
        bounded = jnp.isfinite(bounds) & (lb != ub)[:, None]
        return Intervals(lb, ub, jnp.where(bounded, bounds, 0.0), bounded)

    @property
    def two_sided(self) -> bool:
        return self.bounds.shape[1] == 2

    @property
    def sign(self) -> Float[np.ndarray, "1 side 1"]:
        """+1 for the lower side and −1 for the upper: gap = sign·(x − bound), s = Σ sign·z."""
        return np.array([1, -1][: self.bounds.shape[1]], self.lb.dtype)[None, :, None]

    @property
    def fixed(self) -> Mask:
        """Where lb = ub. There s is free, so it takes up whatever its row leaves."""
        return self.lb == self.ub

    @property
    def origin(self) -> Vector:
        """The point within the bounds that is nearest to zero."""
        return jnp.clip(0.0, self.lb, self.ub)

    def gaps(self, x: Vector) -> Sides:
        """The distances from x to its bounds, where `bounded`."""
        return (x[:, None] - self.bounds) * self.sign

    def multipliers(self, x: Vector, s: Vector, product: Vector) -> Sides:
        """Split s into the z of each side, for a point where gap·z = `product`.

        The far side's z comes from its gap. The near gap may have lost its digits to cancellation,
        so that side gets the rest of s.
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


def side_sum(values: Sides) -> Vector:
    """The sum over the sides, in a form that XLA fuses with its neighbours."""
    return values[:, 0] + values[:, 1] if values.shape[1] == 2 else values[:, 0]
