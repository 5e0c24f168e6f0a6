"""The interface of a kind of cone, for all the cones of that kind in a problem at once.

A cone K holds the slacks s of some rows, and its dual cone K* their multipliers z. On the central
path z = −μ∇F(s), where F is the cone's barrier. Every Newton step ties them by Δs + HΔz = ρ, where
H is symmetric and positive semidefinite. In an orthonormal frame of H's eigenvectors, a cone's rows
are ordinary inequalities, and so the factors and the derivative of a QP serve it too.

All vectors here have an entry for each row of these cones.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhlcp._base.types import Number, Point, Vector
from jaxhlcp._matrices.pencil import Weights
from jaxhlcp._matrices.triplets import Triplets

PerCone = Float[Array, "#batch cones"]


class Frame(NamedTuple):
    """The eigenvectors of H, in a form that the cone chooses, and its eigenvalues w.s/w.x."""

    axes: Array
    # One entry for each of the turned rows.
    w: Weights


class Response(NamedTuple):
    """How a solution moves with v = z − s and with μ: dz = W·dv + drift·dμ, and ds = dz − dv."""

    frame: Frame
    # Multiplies by W = (I + H)⁻¹. Unlike the frame, it can be differentiated.
    times: Callable[[Vector], Vector]
    drift: Vector | None
    # For each row, the square root of a curvature that the frame hides, or zero.
    steepness: Vector


class Cone(abc.ABC):
    """It holds only sizes, and is hashable."""

    @property
    @abc.abstractmethod
    def rows(self) -> int:
        """The number of rows of all these cones."""

    @property
    @abc.abstractmethod
    def unit(self) -> np.ndarray[Any, Any]:
        """The point with z = s on the central path at μ = 1. Its squared norm is the degree."""

    @abc.abstractmethod
    def shared(self, values: Vector) -> Vector:
        """For each row, the largest value in its cone."""

    @abc.abstractmethod
    def contains(self, s: Vector, margin: float) -> Bool[Array, "#batch rows"]:
        """For each row, whether its cone holds s even if each entry changes by this share."""

    @abc.abstractmethod
    def project(self, v: Vector) -> Point:
        """The complementary pair with z − s = v."""

    @abc.abstractmethod
    def onto_path(self, z: Vector, s: Vector, mu: Number) -> Point:
        """A pair on the central path at μ, for one that is near it."""

    @abc.abstractmethod
    def response(self, z: Vector, s: Vector, mu: Number | None) -> Response:
        """At a complementary pair or, where μ > 0, at a pair on the path."""

    # The interior-point method.

    @abc.abstractmethod
    def centrality(self, z: Vector, s: Vector) -> PerCone:
        """μ on the central path, less away from it, and zero outside the cones."""

    @abc.abstractmethod
    def interior(self, z: Vector, s: Vector) -> Frame:
        """An H with Hz = s."""

    @abc.abstractmethod
    def centering(self, frame: Frame, point: Point, step: Point, mu: Number) -> Vector:
        """The ρ + s of a step towards μ, corrected for the curvature along the given `step`."""

    # The frame. A cone may add variables, and then has one more turned row for each.

    @abc.abstractmethod
    def turn(self, axes: Array, v: Vector) -> Vector:
        """The coordinates of v in the frame."""

    @abc.abstractmethod
    def turn_back(self, axes: Array, turned: Vector) -> Vector:
        """The transpose of `turn`, which undoes it."""

    @abc.abstractmethod
    def mixing(self, axes: Array) -> Triplets:
        """A sparse matrix that differs from `turn` only along the `added` columns."""

    def added(self, frame: Frame, least: float) -> Triplets | None:
        """The added variables' columns in the turned rows, with `least` added to the weights."""
        return None
