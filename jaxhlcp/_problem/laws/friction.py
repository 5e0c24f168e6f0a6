"""The law of frictional contact, for impulses x and velocities s.

Each contact has a normal row and one or two tangential ones. For Coulomb's law, Π is the projection
of Alart and Curnier (1991): onto x_n ≥ 0, and then onto the disc of radius friction·x_n. For the
convex relaxation it projects onto the friction cone itself.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhlcp._base.types import Blocks, Flag, Number, Point, Vector
from jaxhlcp._batch.control import select, tie
from jaxhlcp._matrices.matrix import Matrix
from jaxhlcp._matrices.pencil import Scaling, System
from jaxhlcp._problem.intervals import Intervals
from jaxhlcp._problem.laws.law import Law, Linearization, Solved
from jaxhlcp._problem.laws.projections import positive_part, softened_abs
from jaxhlcp._problem.newton_matrix import with_block_weights

PerContact = Float[Array, "#batch contacts"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Friction(Law):
    """A cone for each contact. `mobility` is the size of its block of W, and converts s to x."""

    friction: PerContact
    mobility: PerContact
    dimension: int = dataclasses.field(metadata={"static": True})
    relaxed: bool = dataclasses.field(metadata={"static": True})

    # Many contacts of a real scene carry next to nothing, and cannot be resolved on their own
    # scale.
    normwise: ClassVar[bool] = True

    def is_valid(self) -> Flag:
        return ((self.friction >= 0) & (self.friction < jnp.inf)).all(-1)

    def scaling(self, Q: Matrix) -> Scaling:
        return self._units

    def fixed_units(self, scaling: Scaling) -> Scaling:
        # The smoothed law depends on its units.
        return self._units

    @property
    def _units(self) -> Scaling:
        """The units in which x and s can be subtracted. It keeps their products."""
        d = self._spread(jax.lax.rsqrt(self.mobility))
        return Scaling(d, d, 1 / d)

    def _by_contact(self, vector: Vector) -> Float[Array, "#batch contacts dimension"]:
        """The normal and the tangents along a new axis."""
        return vector.reshape(len(vector), -1, self.dimension)

    def _spread(self, values: PerContact) -> Vector:
        """Each contact's value for all its rows."""
        return jnp.repeat(values, self.dimension, axis=1)

    def project(self, intervals: Intervals, z: Vector, tau: Vector | None) -> Point:
        # The units keep the products, so τ is the same in every row.
        return self._point(z, jnp.zeros(1, z.dtype) if tau is None else tau[:, 0])

    def slopes(self, intervals: Intervals, z: Vector, tau: Vector) -> Blocks:
        return self._jacobian(z, tau[:, 0])

    def _point(self, z: Vector, tau: Number) -> Point:
        """The scaled x and s of z, smoothed by τ."""
        normal, tangents = jnp.split(self._by_contact(z), [1], axis=2)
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

    def _jacobian(self, z: Vector, tau: Number) -> Blocks:
        """The Jacobian of x, which has a block for each contact."""

        def along(axis: Array) -> Array:
            direction = jnp.broadcast_to(jnp.tile(axis, self.friction.shape[1])[None], z.shape)
            direction = tie(direction, z)
            return self._by_contact(
                jax.jvp(lambda z: self._point(z, tau)[0], (z,), (direction,))[1]
            )

        return jax.vmap(along, out_axes=3)(jnp.eye(self.dimension, dtype=z.dtype))

    def nearest(self, point: Point, smoothing: Number | None) -> Point:
        d = self._units.x
        tau = jnp.zeros(1, d.dtype) if smoothing is None else smoothing
        x, s = self._point(point[0] / d - point[1] * d, tau)
        return x * d, s / d

    def violation(self, residual: Vector) -> Vector:
        x, _ = self._point(residual * self._units.row, jnp.zeros(1, residual.dtype))
        return jnp.where(self._spread(self._by_contact(x)[..., 0] > 0), abs(residual), 0.0)

    def shared(self, values: Vector) -> Vector:
        return self._spread(self._by_contact(values).max(-1))

    def linearize(self, system: System, change: Any, at: Solved) -> Linearization:
        scale, zero = system.scaling, jnp.zeros_like(at.point[0][:, 0])
        z = at.point[0] / scale.x - at.point[1] / scale.s

        def without_nan(*given: Any) -> tuple[Friction, Number]:
            law, smoothing = select(at.solved, given, jax.tree.map(jnp.ones_like, given))
            return law, zero if smoothing is None else smoothing

        def point_of_z(*given: Any) -> Point:
            law, smoothing = without_nan(*given)
            x, s = law._point(z, smoothing)
            return x * law._units.x / scale.x, s * law._units.s / scale.s

        shifts = jax.jvp(point_of_z, (self, at.smoothing), (change, at.d_smoothing))[1]
        law, smoothing = without_nan(self, at.smoothing)
        w = law._jacobian(z, smoothing)
        rest = jnp.eye(self.dimension, dtype=w.dtype)[None, None] - w
        K = with_block_weights(system.Q, scale.row, scale.x, w, zero)
        return Linearization(K.system, K.w, w, rest, shifts)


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
