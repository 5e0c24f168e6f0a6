"""The default method: high-order steps along the central path, finished by vertex steps."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxhlcp._base.precision import Precision
from jaxhlcp._base.types import Count, Flag, Number, Vector
from jaxhlcp._batch.control import if_any, select, tie
from jaxhlcp._loop import arc, newton, vertex
from jaxhlcp._loop.guess import first_guess
from jaxhlcp._loop.method import Method, Move, Request
from jaxhlcp._loop.newton import Infeasibility, Iterate
from jaxhlcp._matrices.bands import Bands
from jaxhlcp._problem.problem import Point, Problem
from jaxhlcp._problem.solution import RUNNING, History, Status
from jaxhlcp._problem.system import Solver, Weights, peak

# After a step this long the active set is usually plain to see.
LONG_STEP = 0.85
# Vertex steps go on while each leaves at most this share of the violations, or, for a few tries,
# so few that one more will probably do.
QUICK_FALL = 0.6
_FEW_VIOLATIONS = 2
_FEW_TRIES = 4
# This many steps in a row with θ below `SHORT_STEP` mean that the start was too near the origin.
SHORT_STEP = 0.05
STALL_STEPS = 4
# Without a solution the residual cannot vanish, and θ soon falls below this. Solvable problems
# seldom get there, and so never pay for the search for a ray.
_SLOW_STEP = 0.15
# A restart multiplies ρ by this. Three reach solutions a million times the size of the data.
_RESTART_FACTOR = 100.0
_RESTARTS = 3
# Then only vertex steps are left, which need about n of them on a triangular matrix.
_LAST_VERTEX_STEPS = 150
# If that many of them bring no new low in violations, one index is flipped at a time.
# By Murty's rule, that cannot cycle on a P-matrix.
BLOCK_FLIPS = 3
# Well-behaved QPs are done by then. The rest get the stable factorization.
_QUICK_FACTORIZATIONS = 16
# Room for every restart and the last vertex steps.
_MAX_STEPS = 500


class _Path(NamedTuple):
    point: Iterate
    theta: Number
    nu: Number
    short_steps: Count
    restarts: Count
    # μ when vertex steps were last tried.
    tried_mu: Number


class _Search(NamedTuple):
    """A run of vertex steps. It leaves the path alone."""

    on: Flag
    guess: Vector
    fewest: Count
    tries: Count
    since_fewest: Count


class _State(NamedTuple):
    path: _Path
    search: _Search


@dataclasses.dataclass(frozen=True)
class HighOrder(Method):
    """The default method. It scales the problem, needs no κ, and ends on an exact vertex.

    Attributes:
        native: Whether to use the compiled CPU kernel. `None` uses it where it is there and
            pays, `False` never does, and `True` raises if it cannot be used.
    """

    native: bool | None = None

    _absolute: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not (self.native is None or isinstance(self.native, bool)):
            raise TypeError(f"native must be None, True or False, not {self.native!r}.")

    def _default_tol(self, constants: Precision) -> float:
        return constants.tol

    def _default_max_steps(self, pairs: int, tol: float) -> int:
        return _MAX_STEPS

    def _init(
        self, problem: Problem, init: Point | None, tol: float, record: bool
    ) -> tuple[_State, Vector, Count]:
        zero = jnp.zeros(len(problem.b), jnp.int32)
        # A record is to show the path, which a good guess would skip.
        guess = init[0] - init[1] if init is not None else None if record else first_guess(problem)
        # Without a load the origin is a solution, and no other has a small relative residual.
        idle = ((problem.b == 0) & (problem.origin == 0)).all(-1)
        on = (idle | (guess is not None)) & ~_smoothed(problem)
        guess = problem.origin if guess is None else guess
        guess = jnp.where(jnp.isfinite(guess) & ~idle[:, None], guess, 0.0)
        return _State(_start(problem, zero), _new_search(on, guess)), problem.origin, zero + RUNNING

    def _step(self, problem: Problem, state: _State, request: Request) -> tuple[_State, Move]:
        path, search = state
        on_path = request.active & ~search.on
        base, vertex_weights = vertex.unpack(problem, search.guess)
        w = select(search.on, vertex_weights, newton.weights(problem, path.point))
        careful = request.active & (request.factorizations >= _QUICK_FACTORIZATIONS)
        solve = problem.system.solver(w, problem.precision.shift, careful)
        terms, u = _expand(problem, state, base, w, solve, on_path.any())

        corner = base[0] + w.x * u, base[1] - w.s * u
        searched = _State(path, _continue_search(problem, state, corner))
        followed = if_any(on_path, lambda: _follow(problem, state, terms), state)
        new = select(search.on, searched, followed)
        kept = _smoothed(problem)[:, None].astype(u.dtype)
        point = select(search.on, corner, newton.as_point(problem, new.path.point, kept))
        entry = _history_entry(problem, new.path) if request.record else None

        slow = on_path & (new.path.theta < _SLOW_STEP)
        stalled = (new.path.short_steps >= STALL_STEPS) & ~new.search.on
        exhausted = stalled & (new.path.restarts == _RESTARTS)
        again = stalled | request.restart
        new = _restart(problem, new, again, request)
        last = path.restarts > _RESTARTS
        given_up = (last & ~searched.search.on) | (exhausted & _smoothed(problem))
        settled, final = jnp.ones_like(last), False
        if isinstance(problem.system.Q, Bands):
            # A difference operator has small residuals far from its solution. So only a vertex
            # that breaks no bound will do, or the very end of the path.
            final = search.on & (searched.search.fewest == 0)
            settled = final | _smoothed(problem) | (path.nu < problem.precision.eps)
        return new, Move(
            point=point,
            begins=~search.on | last | (request.factorizations == 0),
            ends=~new.search.on | last,
            settled=settled,
            final=final,
            status=jnp.where(given_up, jnp.int32(Status.STALLED), RUNNING),
            directions=[point, (w.x * u, -w.s * u)],
            struggling=slow | ((path.restarts > 0) & (search.tries < BLOCK_FLIPS)),
            entry=entry,
        )


def _smoothed(problem: Problem) -> Flag:
    """Which problems have their solution on the path, where no vertex step can reach it."""
    return jnp.zeros(1, bool) if problem.target is None else (problem.target > 0).any(-1)


def _start(problem: Problem, restarts: Count) -> _Path:
    rho = jnp.ones(restarts.shape, problem.b.dtype)
    for count in range(_RESTARTS):
        rho = jnp.where(restarts > count, _RESTART_FACTOR * rho, rho)
    product = rho[:, None] ** 2 + (0.0 if problem.target is None else problem.target)
    gap = jnp.broadcast_to(rho[:, None], problem.b.shape)
    if problem.system.R is None:
        # A row whose slack is far above ρ starts with that slack, and with a gap to match.
        gap = jnp.minimum(gap, product / abs(problem.b))
    point = newton.centered(problem, gap, product)
    zero = jnp.zeros_like(rho)
    return _Path(point, zero, zero + 1, jnp.zeros_like(restarts), restarts, zero + jnp.inf)


def _new_search(on: Flag, guess: Vector) -> _Search:
    zero = jnp.zeros(on.shape, jnp.int32)
    return _Search(on, guess, zero + guess.shape[1], zero, zero)


def _expand(
    problem: Problem, state: _State, base: Point, w: Weights, solve: Solver, whole: Array
) -> tuple[Iterate, Vector]:
    """The arc's terms if `whole`, and the first solve's result, which for a vertex step is all."""
    point, searching = state.path.point, state.search.on
    constants = problem.precision
    x, s = select(searching, base, (point.x, problem.signed_sum(point.z)))
    r = Infeasibility(problem.equation_residual(x, s), newton.infeasibility(problem, point).gaps)
    products, mu = arc.excess(problem, point)
    # A vertex step corrects its base, and need not be more exact than the sum can hold.
    vertex_goal = constants.roundoff * peak(abs(x) + abs(r.equations))

    def next_term(order: Array, found: tuple[Iterate, Vector]) -> tuple[Iterate, Vector]:
        terms, first = found
        change = arc.product_change(order, terms, products, mu)
        remaining = r.times(jnp.full_like(mu, order == 0))
        rhs = newton.right_hand_side(problem, point, remaining, change)
        rhs = select(searching, remaining.equations, rhs)
        u = solve(rhs, jnp.where(searching, vertex_goal, constants.step_accuracy * peak(rhs)))
        term = newton.direction(problem, point, remaining, change, w.x * u)
        terms = jax.tree.map(
            lambda series, new: lax.dynamic_update_index_in_dim(series, new, order, 0), terms, term
        )
        return terms, jnp.where(order == 0, u, first)

    terms = jax.tree.map(lambda leaf: jnp.zeros((arc.ORDER, *leaf.shape), leaf.dtype), point)
    orders = jnp.where(whole, jnp.int32(arc.ORDER), 1)
    return lax.fori_loop(jnp.int32(0), orders, next_term, tie((terms, x), problem))


def _follow(problem: Problem, state: _State, terms: Iterate) -> _State:
    """Step along the arc, and decide whether to try vertex steps from there."""
    path, constants = state.path, problem.precision
    mu = arc.excess(problem, path.point)[1]
    point, theta = arc.longest_step(problem, path.point, terms, mu)
    mu *= 1 - theta
    nu = path.nu * (1 - theta)
    short = (theta < SHORT_STEP) | (nu < constants.least_mu)
    short_steps = jnp.where(short, path.short_steps + 1, 0)
    late = mu < constants.small_mu
    worth_trying = (theta > LONG_STEP) | (late & (mu < (1 - LONG_STEP) * path.tried_mu))
    on = worth_trying & ~_smoothed(problem)
    return _State(
        _Path(point, theta, nu, short_steps, path.restarts, jnp.where(on, mu, path.tried_mu)),
        _new_search(on, vertex.guess_from_path(problem, path.point, point, late)),
    )


def _continue_search(problem: Problem, state: _State, corner: Point) -> _Search:
    search, last = state.search, state.path.restarts > _RESTARTS
    wrong = vertex.violations(problem, search.guess, corner)
    count = wrong.sum(-1, dtype=jnp.int32)
    tries = search.tries + 1
    since_fewest = jnp.where(count < search.fewest, 0, search.since_fewest + 1)
    dtype = problem.b.dtype
    falling = count.astype(dtype) < QUICK_FALL * search.fewest.astype(dtype)
    promising = falling | ((count <= _FEW_VIOLATIONS) & (tries < _FEW_TRIES))
    index = jnp.arange(wrong.shape[1], dtype=jnp.int32)[None]
    first = index == jnp.where(wrong, index, wrong.shape[1]).min(-1, keepdims=True)
    flip = select(since_fewest > BLOCK_FLIPS, first, wrong)
    return _Search(
        on=jnp.where(last, tries < _LAST_VERTEX_STEPS, promising),
        guess=vertex.flipped(problem, search.guess, corner, flip),
        fewest=jnp.minimum(count, search.fewest),
        tries=tries,
        since_fewest=since_fewest,
    )


def _restart(problem: Problem, state: _State, again: Flag, request: Request) -> _State:
    restarts = jnp.where(request.restart, 0, state.path.restarts + 1)
    search = _new_search(restarts > _RESTARTS, state.search.guess)
    return select(again, _State(_start(problem, restarts), search), state)


def _history_entry(problem: Problem, path: _Path) -> History:
    products = path.point.gap * path.point.z
    mean = products.sum((1, 2)) / problem.pairs
    delta = newton.proximity(problem, path.point, products / mean[:, None, None])
    return newton.history_entry(
        problem,
        path.point,
        mu=newton.user_products(problem, path.point).sum((1, 2)) / problem.pairs,
        nu=path.nu,
        theta=path.theta,
        delta=delta,
        delta_feasibility=delta,
        centering_steps=jnp.zeros_like(delta),
    )
