"""The law of a box: lb ≤ x ≤ ub, with s ≥ 0 at lb, s ≤ 0 at ub, and s = 0 in between."""

import dataclasses
import enum
from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxhlcp._base.numbers import max_norm
from jaxhlcp._base.types import Blocks, Flag, Mask, Number, Point, Sides, Vector
from jaxhlcp._batch.axis import as_one_batch, batch_size, expand
from jaxhlcp._batch.control import if_any, select
from jaxhlcp._config.constants import constants_for
from jaxhlcp._matrices.matrix import Matrix, SaddlePoint, primal_rows
from jaxhlcp._matrices.pencil import System, Weights
from jaxhlcp._problem.intervals import Box, Intervals, side_sum
from jaxhlcp._problem.laws.law import Law, Linearization, Solved
from jaxhlcp._problem.laws.projections import onto_box


class Face(enum.IntEnum):
    """How a pair is changed where the constraints leave it no interior. Zero leaves it as it is."""

    # x is held at this bound.
    LOWER = 1
    UPPER = 2
    # s is held at zero, and x loses its bound.
    FREE = 3


Faces = Int[Array, "batch n"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bounds(Law):
    """`None` stands for lb = 0 or ub = +inf, which are the only bounds unless R = −I."""

    lb: Vector | None = None
    ub: Vector | None = None
    # If false, a finite ub equals its lb, and so no unknown has two gaps.
    two_sided: bool = dataclasses.field(default=False, metadata={"static": True})

    linear: ClassVar[bool] = True

    def is_valid(self) -> Flag:
        lb = 0.0 if self.lb is None else self.lb
        ub = jnp.inf if self.ub is None else self.ub
        return jnp.atleast_2d((lb <= ub) & (lb < jnp.inf) & (ub > -jnp.inf)).all(-1)

    def limits(self, like: Vector) -> tuple[Vector, Vector]:
        zero = jnp.zeros((1, like.shape[1]), like.dtype)
        return zero if self.lb is None else self.lb, zero + jnp.inf if self.ub is None else self.ub

    def on_face(self, face: Faces, like: Vector) -> "Bounds":
        """The bounds with these changes."""
        (lb, ub), free = self.limits(like), face == int(Face.FREE)
        new_lb = jnp.where(face == int(Face.UPPER), ub, jnp.where(free, -jnp.inf, lb))
        new_ub = jnp.where(face == int(Face.LOWER), lb, jnp.where(free, jnp.inf, ub))
        return Bounds(new_lb, new_ub, self.two_sided)

    def intervals(self, unit: Vector) -> Intervals:
        # The defaults stay constants, which XLA can fold.
        lb, ub = (
            jnp.broadcast_to(default, unit.shape) if given is None else given / unit
            for given, default in zip((self.lb, self.ub), self.limits(unit), strict=True)
        )
        return Intervals.of(lb, ub, self.two_sided)

    def project(self, intervals: Intervals, z: Vector, tau: Vector | None) -> Point:
        if tau is None:
            x = jnp.clip(z, intervals.lb, intervals.ub)
            return x, x - z
        return onto_box(z, intervals.lb, intervals.ub, tau, self.two_sided)[:2]

    def slopes(self, intervals: Intervals, z: Vector, tau: Vector) -> Blocks:
        return onto_box(z, intervals.lb, intervals.ub, tau, self.two_sided)[2][..., None, None]

    def nearest(self, point: Point, smoothing: Number | None) -> Point:
        return jnp.clip(point[0], *self.limits(point[0])), point[1]

    def complementary(self, point: Point, wanted: Vector, smoothing: Number | None) -> Vector:
        return jnp.clip(wanted, *self.complementary_range(point[0], smoothing))

    def violation(self, residual: Vector) -> Vector:
        origin = jnp.clip(0.0, *self.limits(residual))
        return jnp.where(self.is_violated(residual, origin), abs(residual), 0.0)

    def is_violated(self, residual: Vector, x: Vector | float) -> Mask:
        """The rows in which no s that x allows can take up the `residual` b − Qx."""
        return Box(residual, *self.limits(residual)).is_violated(residual, x)

    def complementary_range(self, x: Vector, smoothing: Number | None) -> tuple[Vector, Vector]:
        """The least and the largest s that go with x."""
        lb, ub = self.limits(x)
        if smoothing is None:
            zero = jnp.zeros_like(x)
            return jnp.where(x >= ub, -jnp.inf, zero), jnp.where(x <= lb, jnp.inf, zero)
        product, eps = smoothing[:, None], constants_for(x.dtype).eps

        def multiplier_range(gap: Vector, bound: Vector) -> tuple[Vector, Vector]:
            # Beside a bound that is not zero, x gives the gap only to within a rounding.
            error = jnp.where((product > 0) & (gap < jnp.inf), eps * abs(bound), 0.0)
            least = jnp.where((product > 0) & (lb != ub), product / (gap + error), 0.0)
            return least, jnp.where(gap > error, product / (gap - error), jnp.inf)

        lower, upper = multiplier_range(x - lb, lb), multiplier_range(ub - x, ub)
        return lower[0] - upper[1], lower[1] - upper[0]

    def linearize(self, system: System, change: Any, at: Solved) -> Linearization:
        scale = system.scaling
        intervals, x, s = self.intervals(scale.x), at.point[0] / scale.x, at.point[1] / scale.s
        ties = as_one_batch(_ties, system, intervals, x, s)
        w, follows = vertex = _at_vertex(intervals, x, s, ties)
        x_shift = s_shift = jnp.zeros_like(x)
        if at.smoothing is not None and at.d_smoothing is not None:
            smoothed = at.solved & (at.smoothing > 0)
            target = jnp.where(smoothed[:, None], at.smoothing[:, None] / scale.x / scale.s, 1.0)
            on_path = _on_path(intervals, x, s, target, smoothed, vertex)
            w, follows = select(smoothed, on_path, vertex)
            # At a fixed x, s grows in proportion to the smoothing. Beside a bound, where that would
            # be a large change, the equivalent change of x is taken instead.
            moving = smoothed[:, None] & ~intervals.fixed
            growth = jnp.where(moving, at.d_smoothing[:, None], 0.0)
            growth *= s / target / scale.x / scale.s
            stiff = w.s > w.x
            x_shift = jnp.where(stiff, w.x / jnp.where(stiff, w.s, 1.0), 0.0) * growth
            s_shift = jnp.where(stiff, 0.0, growth)
        bounds = [change.lb, change.ub][: follows.shape[1]]
        for side, moved in enumerate(bounds):
            if moved is not None:
                x_shift += follows[:, side] * (jnp.where(at.solved[:, None], moved, 0.0) / scale.x)
        shifted = any(moved is not None for moved in (*bounds, at.d_smoothing))
        shifts = (x_shift, s_shift) if shifted else None
        return Linearization(system, w, w.x[..., None, None], w.s[..., None, None], shifts)


class _Slopes(NamedTuple):
    """The weights at a solution, and the share of each bound's movement that goes into x_shift."""

    w: Weights
    follows: Sides


class _Ties(NamedTuple):
    """A bound is tied if its gap and its s are at most these, and is then active by this share."""

    gap: Vector
    s: Vector
    share: Number


def _ties(system: System, intervals: Intervals, x: Vector, s: Vector) -> _Ties:
    """The changes of each x and of each s that are lost in the rounding of the equations.

    If row i has terms of size tᵢ, then xⱼ can change by a small share of minᵢ tᵢ/|Qᵢⱼ| unnoticed.
    That does not depend on the units, so an x that is small beside unrelated ones is not lost.
    """
    (Q, R, scale), (x, s) = system, expand((x, s), batch_size((system, intervals, x, s)))
    constants = constants_for(x.dtype)
    largest = max_norm(x if R.explicit else jnp.maximum(abs(x), abs(s)))[:, None]
    most, half = constants.tie_limit * largest, jnp.full_like(x[:, 0], 0.5)

    def unnoticed(M: Matrix, terms: Vector) -> Vector:
        effect = M.transpose().row_max(jnp.where(terms > 0, 1 / terms, 0.0))
        return jnp.where(effect > 0, 1 / effect, 0.0)

    def by_rows() -> _Ties:
        share = half
        terms = Q.matvec_with_size(scale.x * x)[1]
        if R.explicit:
            # A row with a slack notices nothing, since the slack takes up the change.
            of_x = unnoticed(Q, jnp.where(s == 0, terms, 0.0))
            # It inherits the rounding of the free x, which in a row such as −xⱼ ≤ 0 is all it has.
            of_s = jnp.maximum(terms, Q.row_max(jnp.where(s == 0, of_x, 0.0)))
            if (primal := primal_rows(Q)) is not None:
                of_s = jnp.where(primal, constants.tie_of_reduced_costs * terms, of_s)
                # A half active bound acts as a spring, and would let an LP's x follow its costs.
                curvature = cast(SaddlePoint, Q).hessian_max(jnp.ones_like(x[:1]))
                share = jnp.where(curvature[:, 0] > 0, half, 0.0)
        else:
            terms += R.matvec_with_size(scale.s * s)[1]
            of_x, of_s = unnoticed(Q, terms), unnoticed(cast(Matrix, R), terms)
        of_x, of_s = constants.tie * of_x / scale.x, constants.tie * of_s / scale.s
        return _Ties(jnp.minimum(of_x, most), jnp.minimum(of_s, most), share)

    distance = jnp.maximum(intervals.gaps(x), abs(s)[:, None])
    near = intervals.bounded & (distance <= most[:, None])
    return if_any(near, by_rows, _Ties(jnp.zeros_like(x), jnp.zeros_like(x), half))


def _at_vertex(intervals: Intervals, x: Vector, s: Vector, ties: _Ties) -> _Slopes:
    """w is 0 at an active bound, 1 off the bounds, and at a tie ½, or in an LP 1."""
    gaps, z = intervals.gaps(x), intervals.sign * s[:, None]
    tie = intervals.bounded & (gaps <= ties.gap[:, None]) & (abs(s) <= ties.s)[:, None]
    active = jnp.where(tie, ties.share[:, None, None], (gaps < z).astype(z.dtype))
    if intervals.two_sided:
        # If the whole interval is as narrow as the rounding, only the nearer bound counts.
        nearer = jnp.stack([gaps[:, 0] <= gaps[:, 1], gaps[:, 0] > gaps[:, 1]], axis=1)
        active = jnp.where(tie.all(1, keepdims=True) & ~nearer, 0.0, active)
    active = jnp.where(intervals.bounded, active, 0.0)
    # Where the bounds are equal, x follows the one that s presses it against.
    held = jnp.stack([s >= 0, s < 0], axis=1) if z.shape[1] == 2 else jnp.ones_like(z, bool)
    active = jnp.where(intervals.fixed[:, None], held.astype(z.dtype), active)
    return _Slopes(Weights(1 - side_sum(active), side_sum(active)), jnp.ceil(active))


def _on_path(
    intervals: Intervals, x: Vector, s: Vector, target: Vector, used: Flag, vertex: _Slopes
) -> _Slopes:
    """Where gap·z = `target`, each bound acts as a spring of stiffness z/gap = z²/target."""
    x, s = select(used, (x, s), lax.stop_gradient((x, s)))
    springs = intervals.multipliers(x, s, target) ** 2 / target[:, None]
    springs = jnp.where(used[:, None, None], springs, 0.0)
    total = side_sum(springs)
    w = Weights(1 / (1 + total), total / (1 + total))
    follows = springs / jnp.where(total > 0, total, 1.0)[:, None]
    fixed = intervals.fixed
    return _Slopes(
        Weights(*(jnp.where(fixed, a, b) for a, b in zip(vertex.w, w, strict=True))),
        jnp.where(fixed[:, None], vertex.follows, follows),
    )
