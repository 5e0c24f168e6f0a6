"""The default method: high-order steps along the central path, finished by vertex steps.

Each step is one factorization and `arc.ORDER` solves, whatever the mode of a problem. On the path
the solves give the terms of the arc, and at a vertex they refine its solution.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from jaxhlcp._backends.loop import newton
from jaxhlcp._backends.loop.algorithm import Algorithm, Move, Request
from jaxhlcp._backends.loop.guesses.choice import first_guess
from jaxhlcp._backends.loop.high_order import arc, path, vertex
from jaxhlcp._backends.loop.high_order.path import Path
from jaxhlcp._backends.loop.high_order.vertex import Search
from jaxhlcp._backends.loop.newton import Iterate
from jaxhlcp._backends.stage import Stage
from jaxhlcp._base.numbers import max_norm, row_totals
from jaxhlcp._base.types import Count, Flag, Point, Vector
from jaxhlcp._batch.control import if_any, select
from jaxhlcp._matrices.matrix import Inverse
from jaxhlcp._matrices.pencil import Pencil, Weights
from jaxhlcp._problem import newton_matrix
from jaxhlcp._problem.scaled import Problem
from jaxhlcp._problem.solution import RUNNING, Status


class _State(NamedTuple):
    path: Path
    search: Search
    # The `Stage` that vertex steps count as until the path has begun.
    guessed: Count


@dataclasses.dataclass(frozen=True)
class PathAndVertices(Algorithm):
    """The algorithm of `HighOrder`, with the starts of the first pass or of the `second`."""

    plan: path.Starts
    screens: bool = False
    second: bool = False
    # The marked problems make the plan's first start, and with the `coarse_regularization`. The
    # others skip it. With `None`, it is a start like the others.
    coarse: Flag | None = None

    def start(
        self, problem: Problem, init: Point | None, record: bool
    ) -> tuple[_State, Vector, Count]:
        zero, system = jnp.zeros(len(problem.b), jnp.int32), problem.system
        guess = None if init is None else _warm_guess(problem, init)
        # A record is to show the path, which a good guess would skip. The second pass has none.
        if guess is None and not (record or self.second):
            guess = first_guess(problem)
        # If x = 0 is a solution, it is the guess: no other point has a small relative residual.
        slack = ~problem.box.is_violated(problem.b, 0.0) & system.R.explicit
        unmet = ~(((problem.b == 0) | slack) & (problem.origin == 0))
        guess = problem.b * jnp.nan if guess is None else guess
        any_unmet, size, hint = row_totals(
            largest=[
                unmet.astype(jnp.int32),
                abs(guess),
                abs(jnp.clip(guess, problem.lb, problem.ub)),
            ]
        )
        guess = select(any_unmet > 0, guess, problem.b)
        on = ((any_unmet == 0) | (size < jnp.inf)) & ~problem.smoothed
        hint = jnp.where(on & (any_unmet > 0), hint, 0.0)
        search = vertex.new_search(on, guess, guess.shape[1])
        guessed = zero + int(Stage.FIRST_GUESS if init is None else Stage.WARM_START)
        first = zero if self.coarse is None else jnp.where(self.coarse, zero, 1)
        state = _State(path.start(problem, self.plan, first, hint), search, guessed)
        return state, problem.origin, zero + RUNNING

    def step(self, problem: Problem, state: _State, request: Request) -> tuple[_State, Move]:
        old, search, guessed = state
        base, at_vertex = vertex.unpack(problem, search.guess)
        base = select(search.on, base, (old.point.x, problem.signed_sum(old.point.z)))
        w = select(search.on, at_vertex, newton.weights(problem, old.point))
        minimal = jnp.where(search.on, search.minimal, path.is_minimal(self.plan, old))
        usual = problem.constants.regularization
        if self.coarse is not None:
            usual = jnp.where(old.starts == 0, problem.constants.coarse_regularization, usual)
        inverse = newton_matrix.factor(Pencil(problem.system, w), usual, minimal)
        terms, corner, residuals = _solves(problem, state, base, w, inverse)

        last = old.starts == len(self.plan)
        searched, clean, exact = vertex.advance(
            problem, search, corner, residuals, last, request.tol
        )

        def follow() -> tuple[_State, Point, Flag]:
            moved, trying, due = path.advance(problem, self.plan, old, terms, request.tol)
            guess = vertex.guess_from_path(problem, moved.point, moved.active)
            point = newton.as_point(
                problem, moved.point, problem.smoothed[:, None].astype(w.x.dtype)
            )
            return _State(moved, vertex.new_search(trying, guess), guessed), point, due

        otherwise = _State(old, searched, guessed), corner, exact
        followed = if_any(request.active & ~search.on, follow, otherwise)
        (new, next_search, _), point, due = select(search.on, otherwise, followed)
        entry = path.history_entry(problem, new) if request.record else None

        x = select(search.on, corner[0], new.point.x)
        new = path.restarted(problem, self.plan, new, ~next_search.on)
        spent = new.starts == len(self.plan)
        given_up = jnp.where(last, ~next_search.on, spent & problem.smoothed)
        # The path has led to a vertex that breaks no bound, even with the minimal regularization.
        # The check decides on it now, since further starts would only lead there again.
        given_up |= search.on & search.minimal & clean & (old.nu < 1) & (not self.second)
        # The stages of the starts have consecutive numbers, and the last vertex steps follow them.
        from_guess = search.on & (old.starts == 0) & (old.nu == 1)
        stage = jnp.where(from_guess, guessed, old.starts + int(Stage.FIRST_START))
        return _State(new, next_search._replace(on=next_search.on | spent), guessed), Move(
            point=point,
            stage=stage,
            x=x,
            begins=~search.on | last | (request.factorizations == 0),
            ends=~next_search.on | last,
            converged=jnp.where(search.on, exact, old.nu < problem.constants.path_end),
            status=jnp.where(given_up, jnp.int32(Status.STALLED), RUNNING),
            entry=entry,
            due=due,
        )


def _warm_guess(problem: Problem, init: Point) -> Vector:
    """x − s. Of a point that is far larger than the data, only the active set is kept.

    Where K is singular, a vertex step keeps the part of its guess that lies in the null space, and
    that could be the diverged iterate of an earlier problem without a solution.
    """
    guess = init[0] - init[1]
    offset = jnp.where((guess > problem.lb) & (guess < problem.ub), guess - problem.origin, 0.0)
    size = max_norm(offset)[:, None]
    shrinks = (size > problem.constants.largest_hint) & (offset != 0)
    return jnp.where(shrinks, problem.origin + offset / size, guess)


def _solves(
    problem: Problem, state: _State, base: Point, w: Weights, inverse: Inverse
) -> tuple[list[Iterate], Point, list[Vector]]:
    """The terms of the arc, and their sum with `base`, and the right-hand sides of the solves.

    Each solve starts from what the sum so far leaves of the equations, and so refines the last.
    As a loop, they would cost a GPU far more operations, and would compile no faster.
    """
    point, searching = state.path.point, state.search.on
    products, mu = arc.excess(problem, point), state.path.mu
    (x, s), gaps, terms, residuals = base, newton.gap_residual(problem, point), [], []
    for _ in range(arc.ORDER):
        change = arc.product_change(terms, products, mu)
        s += jnp.where(searching[:, None], 0.0, newton.known_part(problem, point, gaps, change))
        residuals.append(problem.equation_residual(x, s))
        u = inverse(residuals[-1])
        terms.append(newton.direction(problem, point, gaps, change, w.x * u))
        x, s, gaps = x + w.x * u, s - w.s * u, jnp.zeros_like(gaps)
    return terms, (x, s), residuals
