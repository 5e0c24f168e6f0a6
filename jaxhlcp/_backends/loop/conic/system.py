"""Solves (Q + H)Δu = r for a cone program, with the factors of a QP."""

from collections.abc import Callable, Sequence

from jax import lax
from jaxtyping import Array

from jaxhlcp._base.types import Number, Point, Vector
from jaxhlcp._batch.control import tie
from jaxhlcp._matrices.pencil import Pencil, Weights
from jaxhlcp._problem import newton_matrix
from jaxhlcp._problem.laws.cones.cone import Frame
from jaxhlcp._problem.laws.cones.frames import Frames
from jaxhlcp._problem.laws.cones.product import Product
from jaxhlcp._problem.scaled import Problem

# Takes r to Δu and HΔu.
Solve = Callable[[Vector], Point]


def factor(
    problem: Problem, cones: Product, frames: Sequence[Frame], w: Weights, sigma: Number
) -> Solve:
    """Factor Q + H + σI. H has these `frames` in the cones, and is w.s/w.x elsewhere."""

    def raised(w: Weights) -> Weights:
        return Weights(w.x, w.s + sigma[:, None] * w.x)

    turning = Frames(cones, [each._replace(w=raised(each.w)) for each in frames])
    pencil = Pencil(*turning.as_qp(problem.system, raised(w)))
    inverse = newton_matrix.factor(pencil, problem.constants.regularization)

    def solve(rhs: Vector) -> Point:
        turned = turning.turn(rhs)

        def improve(_: Array, t: Vector) -> Vector:
            return tie(t + inverse(turned - pencil.times(t)), turned)

        t = lax.fori_loop(0, problem.constants.conic_solves, improve, tie(0 * turned, turned))
        du = turning.turn_back(pencil.w.x * t)
        return du, turning.turn_back(pencil.w.s * t) - sigma[:, None] * du

    return solve
