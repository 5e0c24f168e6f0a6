"""Vertex steps: guess which bounds are active, and solve for that vertex exactly.

A guess is one vector v = x − s. Then x = clip(v, lb, ub) and s = x − v are complementary, and a
vertex that violates some bounds or signs is itself the guess in which those are flipped.
"""

import jax.numpy as jnp

from jaxhlcp._base.types import Flag, Mask, Vector
from jaxhlcp._loop.newton import Iterate
from jaxhlcp._problem.problem import Point, Problem
from jaxhlcp._problem.system import Weights

# A violation below this many roundings of the largest entry is noise, and is not flipped.
_NOISE = 16


def unpack(problem: Problem, guess: Vector) -> tuple[Point, Weights]:
    """The complementary point of a guess, and the weights that keep it so."""
    x = jnp.clip(guess, problem.lb, problem.ub)
    free = ((guess > problem.lb) & (guess < problem.ub)).astype(x.dtype)
    return (x, x - guess), Weights(free, 1 - free)


def violations(problem: Problem, guess: Vector, vertex: Point) -> Mask:
    """Where the vertex of `guess` breaks a bound or has an s of the wrong sign."""
    x, s = vertex
    wrong_sign = jnp.where(problem.fixed, 0.0, jnp.where(guess <= problem.lb, -s, s))
    excess = jnp.maximum(jnp.maximum(problem.lb - x, x - problem.ub), wrong_sign)
    return ~(excess <= _NOISE * problem.precision.eps * abs(x).max(-1, keepdims=True))


def flipped(problem: Problem, guess: Vector, vertex: Point, flip: Mask) -> Vector:
    """The next guess: the vertex, with only the indices in `flip` changing sides."""
    new = vertex[0] - vertex[1]
    same_side = ((new <= problem.lb) == (guess <= problem.lb)) & (
        (new >= problem.ub) == (guess >= problem.ub)
    )
    return jnp.where(jnp.isfinite(new) & (flip | same_side), new, guess)


def guess_from_path(problem: Problem, old: Iterate, new: Iterate, late: Flag) -> Vector:
    """Call a bound active if its gap is below its z or, `late` in a run, if it shrank faster."""
    active = jnp.where(late[:, None, None], new.gap * old.z < new.z * old.gap, new.gap < new.z)
    active &= problem.bounded & (new.gap <= new.gap[:, ::-1])
    # While the iterate is infeasible, x may lie outside two bounds that are close together.
    guess = jnp.where((new.x > problem.lb) & (new.x < problem.ub), new.x, _inside(problem, new))
    for side in range(active.shape[1]):
        beyond = problem.bounds[:, side] - problem.sign[:, side] * new.z[:, side]
        guess = jnp.where(active[:, side], beyond, guess)
    return guess


def _inside(problem: Problem, point: Iterate) -> Vector:
    middle = problem.lb / 2 + problem.ub / 2
    one_sided = problem.signed_sum(
        jnp.where(problem.bounded, problem.sign * problem.bounds + point.gap, 0.0)
    )
    return jnp.where(jnp.isfinite(middle), middle, one_sided)
