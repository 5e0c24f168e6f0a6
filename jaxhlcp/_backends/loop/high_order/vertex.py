"""Vertex steps: guess which bounds are active, and solve for that vertex exactly.

A guess is one vector v = x − s. Then x = clip(v, lb, ub) and s = x − v are complementary, and a
vertex that violates some bounds or signs is itself the guess in which those are flipped.
That is block principal pivoting (Júdice and Pires, 1994), also known as the primal-dual active-set
method.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxhlcp._backends.loop.newton import Iterate
from jaxhlcp._base.numbers import row_totals
from jaxhlcp._base.types import Count, Flag, Mask, Number, Point, SideMask, Vector
from jaxhlcp._matrices.pencil import Weights
from jaxhlcp._problem.scaled import Problem


class Search(NamedTuple):
    """A run of vertex steps. It leaves the path alone."""

    on: Flag
    # Whether K gets the minimal regularization. It does after a vertex that violated nothing and
    # yet failed the check, since the usual one may have hidden a direction.
    minimal: Flag
    guess: Vector
    # The fewest violations so far, and the steps taken.
    fewest: Count
    tries: Count


def new_search(on: Flag, guess: Vector, fewest: int = 0) -> Search:
    """A search that has taken no step, and counts as having had `fewest` violations."""
    zero = jnp.zeros(on.shape, jnp.int32)
    return Search(on, zero > 0, guess, zero + fewest, zero)


def advance(
    problem: Problem,
    search: Search,
    vertex: Point,
    residuals: list[Vector],
    last: Flag,
    tol: Number | float,
) -> tuple[Search, Flag, Flag]:
    """Flip what the `vertex` violates. Say whether that was nothing, and whether it is exact too.

    It is if the `residuals` of its refinement, extrapolated by one step, have reached the aim.

    The `last` search, after every start has stalled, goes on even if the violations do not fall.
    """
    constants, size, dtype = problem.constants, problem.b.shape[1], problem.b.dtype
    excess = violations(problem, search.guess, vertex)
    measured = vertex[0], jnp.maximum(excess, 0.0), *residuals[-2:]
    largest, worst, before, latest = row_totals(largest=[abs(each) for each in measured])
    wrong = ~(excess <= constants.noise * constants.eps * largest[:, None])
    (count,), tries = row_totals(summed=[wrong.astype(jnp.int32)]), search.tries + 1
    falling = count.astype(dtype) < constants.quick_fall * search.fewest.astype(dtype)
    few = (count <= constants.few_violations) & (tries < constants.few_tries)
    few &= (tries == 1) | (count <= search.fewest)
    on = jnp.where(last, tries < constants.last_steps(size), falling | few)
    guess, clean = flipped(problem, search.guess, vertex, wrong), count == 0
    on = jnp.where(clean, ~search.minimal, on)
    aim = constants.aim_share * tol * (1 + largest)
    refined = (latest <= aim) | (constants.near_aim_factor * latest * latest <= aim * before)
    exact = clean & (search.minimal | (refined & (constants.near_aim_factor * worst <= aim)))
    fewest = jnp.minimum(count, search.fewest)
    return Search(on, search.minimal | clean, guess, fewest, tries), clean, exact


def unpack(problem: Problem, guess: Vector) -> tuple[Point, Weights]:
    """The complementary point of a guess, and the weights that keep it so."""
    x = jnp.clip(guess, problem.lb, problem.ub)
    free = ((guess > problem.lb) & (guess < problem.ub)).astype(x.dtype)
    return (x, x - guess), Weights(free, 1 - free)


def violations(problem: Problem, guess: Vector, vertex: Point) -> Vector:
    """By how much the vertex of `guess` breaks a bound or has an s of the wrong sign."""
    x, s = vertex
    wrong_sign = jnp.where(problem.fixed, 0.0, jnp.where(guess <= problem.lb, -s, s))
    return jnp.maximum(jnp.maximum(problem.lb - x, x - problem.ub), wrong_sign)


def flipped(problem: Problem, guess: Vector, vertex: Point, flip: Mask) -> Vector:
    """The next guess: the vertex, with only the indices in `flip` changing sides."""
    new = vertex[0] - vertex[1]
    same_side = ((new <= problem.lb) == (guess <= problem.lb)) & (
        (new >= problem.ub) == (guess >= problem.ub)
    )
    return jnp.where(jnp.isfinite(new) & (flip | same_side), new, guess)


def active_sides(problem: Problem, old: Iterate, new: Iterate) -> SideMask:
    """Call a bound active if its gap shrank faster than its z, and is the nearer of the two.

    That is Tapia's indicator.
    """
    nearer = problem.bounded & (new.gap <= jnp.where(problem.bounded, new.gap, jnp.inf)[:, ::-1])
    return nearer & (new.gap * old.z < new.z * old.gap)


def guess_from_path(problem: Problem, new: Iterate, active: SideMask) -> Vector:
    """The guess in which these bounds are `active`."""
    guess = new.x
    for side in range(active.shape[1]):
        beyond = problem.bounds[:, side] - problem.sign[:, side] * new.z[:, side]
        guess = jnp.where(active[:, side], beyond, guess)
    return guess
