"""The law of frictional contact, which takes the place of the bounds.

One vector z = x − s stands for a pair that obeys the law, as a guess does for a vertex. Then x is
Alart and Curnier's projection of z: onto x_n ≥ 0, and then onto the disc of radius friction·x_n.
The convex relaxation projects onto the cone itself.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhlcp._base.types import Blocks, Number, Vector
from jaxhlcp._batch.control import tie
from jaxhlcp._matrices.system import Scaling
from jaxhlcp._problem.projection import positive_part, softened_abs

PerContact = Float[Array, "#batch contacts"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cones:
    """A cone for each contact. `mobility` is the size of its block of W, and converts s to x."""

    friction: PerContact
    mobility: PerContact
    dimension: int = dataclasses.field(metadata={"static": True})
    relaxed: bool = dataclasses.field(metadata={"static": True})

    @property
    def scaling(self) -> Scaling:
        """The units in which x and s can be subtracted. It keeps their products."""
        d = self.spread(jax.lax.rsqrt(self.mobility))
        return Scaling(d, d, 1 / d)

    def by_contact(self, vector: Vector) -> Float[Array, "#batch contacts dimension"]:
        """The normal and the tangents along a new axis."""
        return vector.reshape(len(vector), -1, self.dimension)

    def spread(self, values: PerContact) -> Vector:
        """Each contact's value for all its rows."""
        return jnp.repeat(values, self.dimension, axis=1)

    def point(self, z: Vector, tau: Number) -> tuple[Vector, Vector]:
        """The scaled x and s of z, smoothed by τ."""
        normal, tangents = jnp.split(self.by_contact(z), [1], axis=2)
        friction, tau = self.friction[..., None], tau[:, None, None]
        square = (tangents * tangents).sum(-1, keepdims=True)
        divisor = jnp.sqrt(jnp.where(square > 0, square, 1.0))
        slip = jnp.where(square > 0, divisor, 0.0)
        x_n, s_n, smooth = (_convex if self.relaxed else _coulomb)(normal, slip, friction, tau)
        radius = friction * x_n
        share = jnp.where(slip < friction * normal, 1.0, radius / divisor)
        share = jnp.where(tau > 0, smooth, share)
        x = jnp.concatenate([x_n, share * tangents], axis=2)
        s = jnp.concatenate([s_n, (share - 1) * tangents], axis=2)
        return x.reshape(len(x), -1), s.reshape(len(s), -1)

    def slopes(self, z: Vector, tau: Number) -> Blocks:
        """The Jacobian of x, which has a block for each contact."""

        def along(axis: Array) -> Array:
            direction = jnp.broadcast_to(jnp.tile(axis, self.friction.shape[1])[None], z.shape)
            direction = tie(direction, z)
            return self.by_contact(jax.jvp(lambda z: self.point(z, tau)[0], (z,), (direction,))[1])

        return jax.vmap(along, out_axes=3)(jnp.eye(self.dimension, dtype=z.dtype))

    def nearest(self, point: tuple[Vector, Vector], mu: Number) -> tuple[Vector, Vector]:
        """Move a pair in the user's units onto the law."""
        d = self.scaling.x
        x, s = self.point(point[0] / d - point[1] * d, mu)
        return x * d, s / d


def _coulomb(normal: Array, slip: Array, friction: Array, tau: Array) -> tuple[Array, ...]:
    """The normal x and s, and the share of the tangential z that is x if τ > 0."""
    x = positive_part(normal, tau)
    radius = friction * x
    share = 2 * radius / (softened_abs(slip + radius, tau) + softened_abs(slip - radius, tau))
    return x, positive_part(-normal, tau), share


def _convex(normal: Array, slip: Array, friction: Array, tau: Array) -> tuple[Array, ...]:
    """The same from the two spectral values of a circular cone."""
    inner, outer = friction * normal - slip, normal + friction * slip
    of_inner, of_outer = positive_part(inner, friction**2 * tau), positive_part(outer, tau)
    x = (friction * of_inner + of_outer) / (1 + friction**2)
    spans = softened_abs(inner, friction**2 * tau) + friction * softened_abs(outer, tau)
    x = jnp.where((tau == 0) & (inner > 0), normal, x)
    return x, x - normal, (of_inner + friction * of_outer) / spans
