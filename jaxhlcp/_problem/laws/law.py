"""The interface of a law: what ties s to x, beside the equations Qx + Rs = b.

Every law is given by a projection Π. A pair obeys it if x = Π(z) and s = x − z for some z. With
smoothing, Π is rounded off, so that a gap times its multiplier is a given τ instead of zero.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxhlcp._base.numbers import block_product
from jaxhlcp._base.types import Blocks, Flag, Mask, Number, Point, Vector
from jaxhlcp._matrices.matrix import Matrix
from jaxhlcp._matrices.pencil import Scaling, System, Weights
from jaxhlcp._problem.intervals import Intervals


class Solved(NamedTuple):
    """A batch at its solutions, in the user's units, and how its `smoothing` changes."""

    # Where this is false the point is zero, and the data may hold NaN.
    solved: Flag
    point: Point
    smoothing: Number | None
    d_smoothing: Number | None


class Rows(NamedTuple):
    """What the check knows of each row, in its own units."""

    # The largest terms of any comparable row, its own, its |b|, and its norm.
    largest: Vector
    terms: Vector
    data: Vector
    norms: Vector


# Solves with K(w) or its transpose, given a right-hand side and the size of its terms.
Solver = Callable[[System, Weights, Vector, Vector, bool], Vector]


@dataclasses.dataclass(frozen=True)
class Linearization:
    """The law to first order, in scaled units: dx = of_x·u + x_shift, ds = −of_s·u + s_shift."""

    # With these, K(w) = Q·of_x − R·of_s.
    system: System
    w: Weights
    # Block diagonal matrices that add up to the identity. The first is the Jacobian of Π.
    of_x: Blocks
    of_s: Blocks
    # What the changes of the law and of the smoothing do to the point, at u = 0.
    shifts: Point | None

    def dx(self, u: Vector) -> Vector:
        """of_x·u."""
        return block_product(self.of_x, u)

    def ds(self, u: Vector) -> Vector:
        """−of_s·u."""
        return -block_product(self.of_s, u)

    def transposed_dx(self, v: Vector) -> tuple[Vector, Vector]:
        """of_xᵀ·v, and the size of its terms."""
        return block_product(self.of_x.mT, v), block_product(abs(self.of_x.mT), abs(v))

    def arguments(self, u: Vector) -> Point:
        """The pair that `system` takes to Ku."""
        return self.w.x * u, -self.w.s * u

    def solve(self, solver: Solver, rhs: Vector, size: Vector, transpose: bool) -> Vector:
        """Apply the `solver` to K, or to its transpose."""
        return solver(self.system, self.w, rhs, size, transpose)


class Law(abc.ABC):
    """A law for a batch, as a pytree in the user's units. All but `Bounds` need R = −I."""

    # Whether the problem is a linear complementarity problem. Only those have vertices, and
    # suit the paper's methods.
    linear: ClassVar[bool] = False
    # Whether s = Qx − b. Otherwise the law has a function of its own in that place.
    affine: ClassVar[bool] = True
    # Whether a row's residual is measured against the terms of other rows, and not only its own.
    normwise: ClassVar[bool] = False

    # The data.

    @abc.abstractmethod
    def is_valid(self) -> Flag:
        """Whether the law's own numbers make sense."""

    def limits(self, like: Vector) -> tuple[Vector, Vector]:
        """lb and ub, as rows of the same length as `like`."""
        inf = jnp.full_like(like[:1], jnp.inf)
        return -inf, inf

    def intervals(self, unit: Vector) -> Intervals:
        """The bounds on x/unit."""
        lb, ub = self.limits(unit)
        return Intervals.of(lb / unit, ub / unit, two_sided=False)

    def scaling(self, Q: Matrix) -> Scaling | None:
        """The units that the law prescribes, or `None` if the matrices are to be equilibrated."""
        return None

    # The equations.

    def value(self, system: System, b: Vector, x: Vector) -> Vector:
        """Qx − b, or the function in its place, all in scaled units."""
        row, of_x, _ = system.scaling
        return row * system.Q.matvec(of_x * x) - b

    def jacobian(self, system: System, x: Vector) -> Matrix:
        """The Jacobian of `value` at the scaled x, in the user's units."""
        return system.Q

    # The projection, in scaled units.

    @abc.abstractmethod
    def project(self, intervals: Intervals, z: Vector, tau: Vector | None) -> Point:
        """The pair of z. `None` is τ = 0."""

    @abc.abstractmethod
    def slopes(self, intervals: Intervals, z: Vector, tau: Vector) -> Blocks:
        """The Jacobian of Π."""

    # The check, in the user's units.

    @abc.abstractmethod
    def nearest(self, point: Point, smoothing: Number | None) -> Point:
        """A pair near this one whose x is allowed."""

    def complementary(self, point: Point, wanted: Vector, smoothing: Number | None) -> Vector:
        """Among the s that obey the law with the x of a `nearest` point, one near `wanted`."""
        return point[1]

    def checked_equations(self, Q: Matrix, b: Vector, x: Vector) -> tuple[Matrix, Vector]:
        """The Q and b against which x is checked."""
        return Q, b

    def largest_terms(self, Q: Matrix, of_all_rows: Vector) -> Vector:
        """The terms whose rounding errors a row may have beside those of its own."""
        return of_all_rows

    def compared_terms(self, rows: Rows, x: Vector, primal: Mask | None) -> Vector:
        """For a `normwise` law, the terms that stand in for a row's own if those are smaller."""
        return rows.largest

    def room(self, s: Vector) -> Vector:
        """The size of s in the rows where it can take up an error of a small share of itself."""
        return abs(s)

    def in_dual_cones(self, vector: Vector) -> Vector:
        """The vector with its entries in the rows of each cone projected onto the dual cone."""
        return vector

    # The loads, in the user's units.

    @abc.abstractmethod
    def violation(self, residual: Vector) -> Vector:
        """|b − Qx| at the origin, in the rows where no s that the law allows can take it up."""

    def shared(self, values: Vector) -> Vector:
        """For each row, the largest value among the rows that must have one scale with it."""
        return values

    def typical_size(self, like: Vector) -> Vector:
        """A size of x that the user has stated, or zero."""
        return jnp.zeros_like(like[:1])

    # The derivative.

    def differentiated_equations(
        self, Q: Matrix, scaling: Scaling, change: tuple[Matrix, Vector, Any], at: Solved
    ) -> tuple[Matrix, Scaling, Vector, Vector]:
        """The Jacobian of the equations by x, its scaling, and the two parts db and dQ·x.

        `change` holds the tangents of Q, of b and of the law, and `scaling` is the solve's.
        """
        return Q, scaling, change[1], change[0].matvec(at.point[0])

    def fixed_units(self, scaling: Scaling) -> Scaling:
        """The scaling for `linearize`, which has no derivative unless the law depends on it."""
        return Scaling(*map(lax.stop_gradient, scaling))

    @abc.abstractmethod
    def linearize(self, system: System, change: Any, at: Solved) -> Linearization:
        """How x and s can move at a solution, given the tangent of the law."""
