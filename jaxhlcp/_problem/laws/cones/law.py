"""The law of a cone program: bounds on most unknowns, and cones for the others.

In the rows of a cone the unknown is a multiplier z ∈ K*, its s = h − Gx lies in K, and zᵀs = 0.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxhlcp._base.types import Mask, Number, Point, Vector
from jaxhlcp._batch.control import select
from jaxhlcp._config.constants import constants_for
from jaxhlcp._matrices.pencil import System
from jaxhlcp._problem.intervals import Intervals
from jaxhlcp._problem.laws.bounds import Bounds
from jaxhlcp._problem.laws.cones.balance import Balanced, balanced, steepest
from jaxhlcp._problem.laws.cones.cone import Cone, Response
from jaxhlcp._problem.laws.cones.frames import Frames
from jaxhlcp._problem.laws.cones.product import Product
from jaxhlcp._problem.laws.law import Linearization, Rows, Solved, Solver


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Conic(Bounds):
    """The bounds are infinite in the rows of the `cones`."""

    cones: Product = dataclasses.field(metadata={"static": True})

    linear: ClassVar[bool] = False
    normwise: ClassVar[bool] = True

    def project(self, intervals: Intervals, z: Vector, tau: Vector | None) -> Point:
        """The cones are not smoothed."""
        return self._paired(lambda kind, v: kind.project(v), super().project(intervals, z, tau), z)

    def nearest(self, point: Point, smoothing: Number | None) -> Point:
        def onto_law(kind: Cone, z: Vector, s: Vector) -> Point:
            # A complementary pair stays one if z and s are multiplied by any two numbers. With
            # equal norms, neither is lost in the rounding of z − s.
            tiny = constants_for(z.dtype).tiny
            of_z, of_s = kind.shared(abs(z)), kind.shared(abs(s))
            exact = kind.project(z / jnp.maximum(of_z, tiny) - s / jnp.maximum(of_s, tiny))
            exact = exact[0] * of_z, exact[1] * of_s
            if smoothing is None:
                return exact
            return select(smoothing > 0, kind.onto_path(z, s, smoothing), exact)

        return self._paired(onto_law, super().nearest(point, smoothing), *point)

    def complementary(self, point: Point, wanted: Vector, smoothing: Number | None) -> Vector:
        others = super().complementary(point, wanted, smoothing)
        return self.cones.mapped(lambda _, s: s, others, point[1])

    def compared_terms(self, rows: Rows, x: Vector, primal: Mask | None) -> Vector:
        """A cone's small entries cannot be resolved on their own scale, and get the data's.

        It is the least terms of any row of the block that has data, so that one huge cost or limit
        hides no error in the others. A row whose own unknown is large gets less, since the product
        of the two enters the duality gap.
        """
        (largest, terms, data, norms), first = rows, cast(Mask, primal)
        whole = terms + data
        with_data = jnp.where(data > 0, whole / norms, jnp.inf)
        least = (jnp.where(m, with_data, jnp.inf).min(-1, keepdims=True) for m in (first, ~first))
        of_gap = (abs(x) * whole).max(-1, keepdims=True) / abs(x)
        compared = jnp.fmin(norms * jnp.where(first, *least), of_gap)
        return jnp.clip(compared, constants_for(x.dtype).conic_rounding_floor * largest, largest)

    def room(self, s: Vector) -> Vector:
        """On a cone's boundary, even a huge s takes up no error."""
        depth = constants_for(s.dtype).conic_depth

        def if_deep(kind: Cone, own: Vector) -> Vector:
            return jnp.where(kind.contains(own, depth), abs(own), 0.0)

        return self.cones.mapped(if_deep, abs(s), s)

    def is_violated(self, residual: Vector, x: Vector | float) -> Mask:
        others = super().is_violated(residual, x)
        return self.cones.mapped(lambda kind, r: ~kind.contains(-r, 0.0), others, residual)

    def shared(self, values: Vector) -> Vector:
        return self.cones.mapped(lambda kind, own: kind.shared(own), values, values)

    def in_dual_cones(self, vector: Vector) -> Vector:
        return self.cones.mapped(lambda kind, own: kind.project(own)[0], vector, vector)

    def linearize(self, system: System, change: Any, at: Solved) -> Linearization:
        box, scale, cones = super().linearize(system, change, at), system.scaling, self.cones
        unit, mu = (scale.x * scale.s)[:, cones.first], None
        if at.smoothing is not None:
            mu = jnp.where(at.solved, at.smoothing, 0.0) / unit
        parts = cones.parts(at.point[0] / scale.x, at.point[1] / scale.s)
        responses, shifts = [kind.response(z, s, mu) for kind, z, s in parts], box.shifts
        if mu is not None and at.d_smoothing is not None and shifts is not None:
            growth = (jnp.where(mu > 0, at.d_smoothing, 0.0) / unit)[:, None]
            drifts = [each.drift * growth for each in responses]
            shifts = cones.placed(drifts, shifts[0]), cones.placed(drifts, shifts[1])
        frames = Frames(cones, lax.stop_gradient([each.frame for each in responses]))
        roots = cones.placed([each.steepness for each in responses], jnp.zeros_like(box.w.x[:1]))
        fixed, w, roots = lax.stop_gradient((system, box.w, roots))
        qp = balanced(*frames.as_qp(fixed, w), frames.widened(steepest(fixed, roots)))
        return _InFrames(system, box.w, box.of_x, box.of_s, shifts, responses, frames, qp)

    def _paired(self, function: Callable[..., Point], others: Point, *vectors: Vector) -> Point:
        z, s = zip(*(function(*each) for each in self.cones.parts(*vectors)), strict=True)
        return self.cones.placed(z, others[0]), self.cones.placed(s, others[1])


@dataclasses.dataclass(frozen=True)
class _InFrames(Linearization):
    """The weights hold outside the cones. K is solved with as the `qp` that the frames give."""

    responses: Sequence[Response]
    frames: Frames
    qp: Balanced

    def dx(self, u: Vector) -> Vector:
        return self.frames.cones.placed(self._in_cones(u), self.w.x * u)

    def ds(self, u: Vector) -> Vector:
        cones = self.frames.cones
        parts = [dz - own for dz, (_, own) in zip(self._in_cones(u), cones.parts(u), strict=True)]
        return cones.placed(parts, -self.w.s * u)

    def arguments(self, u: Vector) -> Point:
        return self.dx(u), self.ds(u)

    def transposed_dx(self, v: Vector) -> tuple[Vector, Vector]:
        return self.dx(v), self.w.x * abs(v)

    def solve(self, solver: Solver, rhs: Vector, size: Vector, transpose: bool) -> Vector:
        system, w, before, after = self.qp
        before, after = (after, before) if transpose else (before, after)
        rhs, size = (before * self.frames.turn(each) for each in (rhs, size))
        return self.frames.turn_back(after * solver(system, w, rhs, abs(size), transpose))

    def _in_cones(self, u: Vector) -> list[Vector]:
        pairs = zip(self.responses, self.frames.cones.parts(u), strict=True)
        return [response.times(own) for response, (_, own) in pairs]
