"""One step for a cone program: along the path, or by Newton's method on the projection.

With u = Π(v) and s = u − v, the law holds exactly, and Qu − b − s = 0 is an equation in v. Near a
regular solution its Newton steps converge quadratically, and do for cones what vertex steps do for
bounds. They are tried from the user's `init`, and whenever μ has fallen far enough. A proximal term
in proportion to the residual bounds them where the solution is not unique.

A ray solves the problem with b = 0 and its finite bounds at zero. So if the iterate diverges, the
same steps on that problem make it an exact ray.
"""

import dataclasses
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp

from jaxhlcp._backends.loop.algorithm import Algorithm, Move, Request
from jaxhlcp._backends.loop.conic import homogeneous, system
from jaxhlcp._backends.loop.conic.homogeneous import Path
from jaxhlcp._backends.stage import Stage
from jaxhlcp._base.numbers import max_norm
from jaxhlcp._base.types import Count, Flag, Number, Point, Vector
from jaxhlcp._batch.control import select
from jaxhlcp._matrices.pencil import Weights
from jaxhlcp._problem.laws.cones.law import Conic
from jaxhlcp._problem.laws.cones.product import Product
from jaxhlcp._problem.scaled import Problem
from jaxhlcp._problem.solution import RUNNING, History, Status


class _Projected(NamedTuple):
    """A pair that obeys the law, and its Qu − b − s."""

    point: Point
    residual: Vector


class _Progress(NamedTuple):
    """The path's least distance from its end, its largest norm, and its steps since either."""

    least: Number
    largest: Number
    idle: Count


class _State(NamedTuple):
    path: Path
    progress: _Progress
    # Newton steps are next tried below this μ, and for a ray above this norm.
    next_try: Number
    next_ray: Number
    # The path ends above this norm.
    most: Number
    # Whether Newton steps are under way, whether for a ray, and how many have been taken.
    newton: Flag
    for_ray: Flag
    taken: Count
    latest: _Projected
    # The point of these Newton steps with the least residual so far, and that residual.
    best: tuple[Point, Number]


@dataclasses.dataclass(frozen=True)
class PathAndProjections(Algorithm):
    """What `HighOrder` stands for in `solve_conic`. Without `rays`, a diverging path stalls."""

    rays: bool
    screens: bool = True

    def start(
        self, problem: Problem, init: Point | None, record: bool
    ) -> tuple[_State, Vector, Count]:
        constants, path = problem.constants, homogeneous.start(problem, _cones(problem))
        one, no, zero = path.length, path.length < 0, jnp.zeros(len(problem.b), jnp.int32)
        latest, warm = _Projected((path.at.u, path.s), path.residual), no
        if init is not None:
            latest = _projected(problem, init[0] - init[1], no)
            warm = ~problem.smoothed & (max_norm(latest.residual) < jnp.inf)
        progress = _Progress(path.mu, max_norm(path.at.u), zero)
        limits = one * constants.conic_first_try, one * constants.conic_diverging
        limits += (one / constants.least_nu,)
        best = latest.point, max_norm(latest.residual)
        state = _State(path, progress, *limits, warm, no, zero, latest, best)
        return state, path.at.u, zero + RUNNING

    def step(self, problem: Problem, state: _State, request: Request) -> tuple[_State, Move]:
        constants, newton = problem.constants, state.newton
        path, v = _step_of_either_kind(problem, state)

        norm = max_norm(path.at.u)
        progress = select(newton, state.progress, _progress(problem, state, path))
        diverges = (norm > state.next_ray) & ~path.centering
        ended = (progress.idle >= constants.conic_stall_steps) | ~(norm < state.most)
        ended |= ~(path.mu > constants.least_nu) | (diverges & (not self.rays))
        for_ray = jnp.where(newton, state.for_ray, diverges & self.rays)
        worth_a_try = (ended | (path.mu <= state.next_try)) & (norm < state.most)
        begins = ~newton & (for_ray | (worth_a_try & ~problem.smoothed))

        u, s = homogeneous.point(problem, path)
        start = (u - s) / jnp.where(for_ray, norm, 1.0)[:, None]
        latest = _projected(problem, select(newton, v, start), for_ray)
        now, last = max_norm(latest.residual), max_norm(state.latest.residual)
        best = select(newton & ~(now < state.best[1]), state.best, (latest.point, now))
        # The first step may raise the residual fivefold, and each later one must halve it.
        share = jnp.where(state.taken == 0, constants.conic_first_rise, jnp.ones_like(now))
        falls = now < constants.conic_newton_progress * share * last
        size = request.tol * max_norm(best[0][0])
        accurate = constants.conic_accurate_share * size
        count = jnp.where(newton, state.taken + 1, 0)
        goes_on = jnp.where(newton, falls & (count < constants.conic_newton_steps), begins)
        goes_on &= for_ray | (now > constants.conic_aim_share * accurate)
        over = (newton | begins) & ~goes_on & ~for_ray

        fall = constants.conic_retry_fall
        next_try = jnp.where(begins & ~for_ray, fall * path.mu, state.next_try)
        next_ray = jnp.where(begins & for_ray, norm / fall, state.next_ray)
        # Once a residual is within `tol`, a path that grows is chasing the rounding of the data.
        within = over & (best[1] <= size)
        most = jnp.where(within, jnp.minimum(state.most, constants.conic_rise * norm), state.most)
        new = _State(
            path, progress, next_try, next_ray, most, goes_on, for_ray, count, latest, best
        )

        settled = path.centering & (path.length == 1)
        settled &= max_norm(path.at.u - state.path.at.u) <= constants.eps**0.5 * norm
        stage = jnp.where(newton & (state.taken == request.factorizations), *_STAGES)
        move = Move(
            point=select(problem.smoothed, (u, s), best[0]),
            stage=stage.astype(jnp.int32),
            x=latest.point[0],
            begins=~newton | (request.factorizations == 0),
            ends=~goes_on,
            converged=settled | (over & (best[1] <= accurate)),
            status=jnp.where(ended & ~goes_on, jnp.int32(Status.STALLED), RUNNING),
            entry=_history_entry(problem, path) if request.record else None,
            due=for_ray | (over & (best[1] <= constants.nearly * size)),
        )
        return new, move


_STAGES = int(Stage.WARM_START), int(Stage.FIRST_START)


def _cones(problem: Problem) -> Product:
    return cast(Conic, problem.law).cones


def _progress(problem: Problem, state: _State, path: Path) -> _Progress:
    """After a step to this `path`. With smoothing, its end is at the user's μ."""
    (least, largest, idle), share = state.progress, problem.constants.refinement_progress
    off_target = abs(homogeneous.target(problem) / path.mu - 1) + max_norm(path.residual)
    left, norm = jnp.where(path.centering, off_target, path.mu), max_norm(path.at.u)
    least = jnp.where(path.centering == state.path.centering, least, jnp.inf)
    new = _Progress(jnp.minimum(least, left), jnp.maximum(largest, norm), 0 * idle)
    moved = (left < share * least) | (share * norm > largest)
    return select(moved, new, _Progress(least, largest, idle + 1))


def _step_of_either_kind(problem: Problem, state: _State) -> tuple[Path, Vector]:
    """With one factorization: the path after its step, or else the v after a Newton step."""
    path, newton, ((u, s), residual) = state.path, state.newton, state.latest
    cones = _cones(problem)
    interior = [kind.interior(z, s) for kind, z, s in cones.parts(path.at.u, path.at.s)]
    boundary = [kind.response(z, s, None).frame for kind, z, s in cones.parts(u, s)]
    free = ((s == 0) & ~problem.fixed).astype(u.dtype)
    of_path = interior, homogeneous.weights(problem, path), jnp.zeros_like(path.mu)
    proximal = problem.constants.conic_proximal * max_norm(residual)
    solve = system.factor(
        problem, cones, *select(newton, (boundary, Weights(free, 1 - free), proximal), of_path)
    )
    of_tau, predictor = homogeneous.right_hand_sides(path)
    du, H_du = jax.vmap(solve)(jnp.stack([select(newton, -residual, of_tau), predictor]))
    solutions = (du[0], H_du[0]), (du[1], H_du[1])
    advanced = homogeneous.advance(problem, cones, path, interior, solve, solutions)
    return select(newton, path, advanced), u - s + du[0] + H_du[0]


def _projected(problem: Problem, v: Vector, for_ray: Flag) -> _Projected:
    def at_zero(array: Vector) -> Vector:
        return jnp.where(for_ray[:, None] & jnp.isfinite(array), 0.0, array)

    posed = dataclasses.replace(problem, lb=at_zero(problem.lb), ub=at_zero(problem.ub))
    u, s = problem.law.project(posed, v, None)
    return _Projected((u, s), problem.law.value(problem.system, at_zero(problem.b), u) - s)


def _history_entry(problem: Problem, path: Path) -> History:
    scale, unset = problem.system.scaling, jnp.full_like(path.mu, jnp.nan)
    norm = jnp.linalg.norm(path.residual / scale.row, axis=-1)
    mu = path.mu * scale.x[:, 0] * scale.s[:, 0]
    return History(mu, unset, path.length, unset, unset, unset, norm, unset)
