"""The second-order cone of the points (t, u) with |u| ≤ t, which is its own dual.

Its barrier is −½·log(t² − |u|²). H has the eigenvectors (1, ±a)/√2 for a unit vector a, and a third
eigenvalue for all (0, u) with u ⟂ a. A basis of those would fill the cone's rows. So the rows of u
are kept as they are, and one more free variable takes up their part along a. The turned rows are
then the given ones, with (1, a)/√2 in the place of t, followed by (1, −a)/√2 for each cone.
"""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxhlcp._base.numbers import concatenate
from jaxhlcp._base.types import Mask, Number, Point, Vector
from jaxhlcp._matrices.pencil import Weights
from jaxhlcp._matrices.triplets import Triplets, gather, on_device, sum_by
from jaxhlcp._problem.laws.cones.cone import Cone, Frame, PerCone, Response
from jaxhlcp._problem.laws.projections import positive_part, softened_abs

# Something for (1, a), for (1, −a), and for the vectors that are orthogonal to both.
_Three = tuple[PerCone, PerCone, PerCone]
_HALF_ROOT = math.sqrt(0.5)
# Cones up to this size are mixed with the whole of I − aaᵀ, which is better conditioned.
_SMALL = 3


@dataclasses.dataclass(frozen=True)
class SecondOrder(Cone):
    """Cones of these `sizes`. The axes of a frame are (0, a), or zero if H is a multiple of I."""

    sizes: tuple[int, ...]

    @property
    def rows(self) -> int:
        return len(self._owners)

    @property
    def unit(self) -> np.ndarray[Any, Any]:
        return self._is_head[0].astype(float)

    def shared(self, values: Vector) -> Vector:
        if self._alike:
            return self._spread(self._by_cone(values).max(-1))
        largest = self._head(values).at[:, on_device(self._owners)].max(values)
        return self._spread(largest)

    def contains(self, s: Vector, margin: float) -> Mask:
        return self._spread((1 + margin) * self._axis(s)[1] <= (1 - margin) * self._head(s))

    def project(self, v: Vector) -> Point:
        return self._split(v, jnp.zeros((1, 1), v.dtype))

    def onto_path(self, z: Vector, s: Vector, mu: Number) -> Point:
        # Multiplying z by a number and dividing s by it keeps them on the path. With equal norms,
        # neither is lost in the rounding of z − s.
        balance = self._spread(jnp.sqrt(self._head(s) / self._head(z)))
        z, s = self._split(z * balance - s / balance, mu[:, None])
        return z / balance, s * balance

    def response(self, z: Vector, s: Vector, mu: Number | None) -> Response:
        # W has the slopes of the smoothed max(·, 0) at the spectral values t ± |u| of v, and the
        # slope of its secant between them.
        v, tau = z - s, jnp.zeros((1, 1), z.dtype) if mu is None else mu[:, None]
        (axis, norm), head = self._axis(v), self._head(v)
        values = head + norm, head - norm
        of_z, of_s = ([positive_part(sign * each, tau) for each in values] for sign in (1, -1))
        of_z, of_s = ((*each, each[0] + each[1]) for each in (of_z, of_s))
        w = [_weights(*pair) for pair in zip(of_z, of_s, strict=True)]
        slopes = w[0].x, w[1].x, w[2].x

        def times(u: Vector) -> Vector:
            product = self._times(axis, slopes, u)
            if mu is None:
                return product
            # At u = 0 the axis has no derivative. This term is zero there, and has the right one.
            bend = jnp.where(norm > 0, 0.0, 2 * tau / softened_abs(head, tau) ** 3)
            tail = self._spread(bend) * self._tail(v)
            return product + self._join(self._sum(tail * u), self._spread(self._head(u)) * tail)

        drift = None
        if mu is not None:
            # The smoothed max(λ, 0) grows with μ at the rate 1/√(λ² + 4μ).
            upper, lower = (softened_abs(each, tau) for each in values)
            secant = -2 * head / (upper * lower * (upper + lower))
            drift = self._join((1 / upper + 1 / lower) / 2, self._spread(secant) * self._tail(v))
        return Response(self._frame(axis, w), times, drift, jnp.zeros_like(z[:1]))

    def centrality(self, z: Vector, s: Vector) -> PerCone:
        of_z, of_s, product = self._determinant(z), self._determinant(s), self._sum(z * s)
        inside = (self._head(z) > 0) & (self._head(s) > 0) & (of_z > 0) & (of_s > 0)
        return jnp.where(inside & (product > 0), of_z * of_s / product, 0.0)

    def interior(self, z: Vector, s: Vector) -> Frame:
        # The scaling of Nesterov and Todd (1997): H = η²(2wwᵀ − J), with J = diag(1, −I).
        of_z, of_s = jnp.sqrt(self._determinant(z)), jnp.sqrt(self._determinant(s))
        z, s = z / self._spread(of_z), s / self._spread(of_s)
        axis, norm = self._axis(s - z)
        boost = (self._head(s + z) + norm) * lax.rsqrt(2 + 2 * self._sum(z * s))
        pairs = (of_z / boost, of_s * boost), (of_z * boost, of_s / boost), (of_z, of_s)
        return self._frame(axis, [_weights(*pair) for pair in pairs])

    def centering(self, frame: Frame, point: Point, step: Point, mu: Number) -> Vector:
        # With W = √H, λ = Wz and the Jordan product ∘, this is W(λ⁻¹∘(μe − W⁻¹Δs∘WΔz)).
        roots = self._three(jnp.sqrt(frame.w.s / frame.w.x))
        scaled, dz = (self._times(frame.axes, roots, each) for each in (point[0], step[0]))
        ds = self._times(frame.axes, (1 / roots[0], 1 / roots[1], 1 / roots[2]), step[1])
        head = mu[:, None] - self._sum(dz * ds)
        tail = -self._tail(self._spread(self._head(dz)) * ds + self._spread(self._head(ds)) * dz)
        head = (self._head(scaled) * head - self._sum(scaled * tail)) / self._determinant(scaled)
        tail = (tail - self._spread(head) * scaled) / self._spread(self._head(scaled))
        return self._times(frame.axes, roots, self._join(head, tail))

    def turn(self, axes: Array, v: Vector) -> Vector:
        head, along = self._head(v), self._sum(axes * v)
        rows = self._join(_HALF_ROOT * (head + along), v - self._spread(along) * axes)
        return concatenate([rows, _HALF_ROOT * (head - along)])

    def turn_back(self, axes: Array, turned: Vector) -> Vector:
        rows, lower = jnp.split(turned, [self.rows], axis=1)
        upper = self._head(rows)
        along = _HALF_ROOT * (upper - lower) - self._sum(axes * rows)
        return self._join(_HALF_ROOT * (upper + lower), rows + self._spread(along) * axes)

    def mixing(self, axes: Array) -> Triplets:
        own, tails = np.arange(self.rows), np.flatnonzero(~self._is_head)
        upper, lower = (_HALF_ROOT * jnp.where(self._is_head, 1.0, each) for each in (axes, -axes))
        small = tails[np.array(self.sizes)[self._owners[tails]] <= _SMALL]
        left, right = (
            np.repeat(small, 2 * _SMALL),
            (small[:, None] + np.arange(-_SMALL, _SMALL)).ravel(),
        )
        kept = np.isin(right, small) & (self._owners[left] == self._owners[right % self.rows])
        left, right = left[kept], right[kept]
        ones, outer = (
            jnp.ones((1, len(tails)), axes.dtype),
            gather(axes, left) * gather(axes, right),
        )
        rows = np.r_[self._starts[self._owners], self.rows + self._owners, tails, left]
        return Triplets(
            concatenate([upper, lower, ones, -outer]), rows, np.r_[own, own, tails, right]
        )

    def added(self, frame: Frame, least: float) -> Triplets:
        # With this factor, an added variable has a pivot of 1 once its rows are eliminated.
        tails, (of_x, of_s) = np.flatnonzero(~self._is_head), frame.w
        factor = jnp.where(of_x > 0, jnp.sqrt((of_s + least) / (of_x + least)), 0.0)
        values = gather(factor[:, : self.rows] * frame.axes, tails)
        return Triplets(values, tails, self._owners[tails])

    def _frame(self, axis: Vector, w: list[Weights]) -> Frame:
        rows = (
            concatenate([self._join(upper, self._spread(middle)), lower])
            for upper, lower, middle in zip(*w, strict=True)
        )
        return Frame(axis, Weights(*rows))

    def _three(self, turned: Vector) -> _Three:
        """The three values of each cone, from those of its turned rows."""
        rows, lower = jnp.split(turned, [self.rows], axis=1)
        return self._head(rows), lower, gather(rows, self._starts + self.sizes - 1)

    def _times(self, axis: Vector, values: _Three, v: Vector) -> Vector:
        """Multiply by the matrix with H's eigenvectors and these eigenvalues."""
        head, along = self._head(v), self._sum(axis * v)
        upper, lower = values[0] * (head + along) / 2, values[1] * (head - along) / 2
        across = self._spread(values[2]) * (v - self._spread(along) * axis)
        return self._join(upper + lower, across + self._spread(upper - lower) * axis)

    def _split(self, v: Vector, mu: PerCone) -> Point:
        """The pair with z − s = v and z∘s = μe. Each spectral value of v is split as a number."""
        head, norm = self._head(v), self._axis(v)[1]
        of_z, of_s = (
            positive_part(each + norm, mu) + positive_part(each - norm, mu)
            for each in (head, -head)
        )
        share = v / self._spread(jnp.where(of_z + of_s > 0, of_z + of_s, 1.0))
        z, s = self._spread(of_z) * share, -self._spread(of_s) * share
        return self._join(of_z / 2, z), self._join(of_s / 2, s)

    def _axis(self, v: Vector) -> tuple[Vector, PerCone]:
        """(0, u/|u|) and |u|."""
        square = self._sum(self._tail(v) ** 2)
        norm = jnp.sqrt(jnp.where(square > 0, square, 1.0))
        inverse = jnp.where(square > 0, 1 / norm, 0.0)
        return self._tail(v) * self._spread(inverse), jnp.where(square > 0, norm, 0.0)

    def _determinant(self, v: Vector) -> PerCone:
        return self._head(v) ** 2 - self._sum(self._tail(v) ** 2)

    # Between the rows and the cones. Cones of one size need no indices.

    @functools.cached_property
    def _owners(self) -> np.ndarray[Any, Any]:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @functools.cached_property
    def _starts(self) -> np.ndarray[Any, Any]:
        return np.cumsum(self.sizes) - self.sizes

    @functools.cached_property
    def _is_head(self) -> np.ndarray[Any, Any]:
        return (np.arange(self.rows) == self._starts[self._owners])[None]

    @functools.cached_property
    def _alike(self) -> bool:
        return len(set(self.sizes)) == 1

    def _by_cone(self, v: Vector) -> Array:
        return v.reshape(len(v), len(self.sizes), self.sizes[0])

    def _head(self, v: Vector) -> PerCone:
        return self._by_cone(v)[..., 0] if self._alike else gather(v, self._starts)

    def _tail(self, v: Vector) -> Vector:
        return jnp.where(self._is_head, 0.0, v)

    def _sum(self, v: Vector) -> PerCone:
        return self._by_cone(v).sum(-1) if self._alike else sum_by(v, self._owners, len(self.sizes))

    def _spread(self, values: Array) -> Array:
        if self._alike:
            return jnp.repeat(values, self.sizes[0], axis=1)
        return gather(values, self._owners)

    def _join(self, head: PerCone, tail: Vector) -> Vector:
        return jnp.where(self._is_head, self._spread(head), tail)


def _weights(of_z: PerCone, of_s: PerCone) -> Weights:
    """The two shares of their sum. At a kink, where both are zero, each is a half."""
    total = of_z + of_s
    divisor = jnp.where(total > 0, total, 1.0)
    return Weights(*(jnp.where(total > 0, each / divisor, 0.5) for each in (of_z, of_s)))
