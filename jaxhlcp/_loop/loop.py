"""The one loop. It steps a batch of problems until each has ended, and then leaves it alone."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxhlcp._base.types import Count, Flag, Number, Vector
from jaxhlcp._batch.control import if_any, repeat, select
from jaxhlcp._loop.method import Move, Request
from jaxhlcp._loop.options import Options
from jaxhlcp._problem.problem import Data, Point, Problem
from jaxhlcp._problem.solution import RUNNING, History, Status
from jaxhlcp._problem.system import Scaling
from jaxhlcp._proof import rays as certificates
from jaxhlcp._proof.residual import Checked, check, verdict

# Once within `tol`, a problem gets this many more candidates to reach the finer aim.
_PATIENCE = 6


class Result(NamedTuple):
    """The outcome for a batch, in the user's units. The derivative reuses `scaling`."""

    x: Vector
    s: Vector
    status: Count
    steps: Count
    factorizations: Count
    residual: Number
    certificate: Vector
    history: History | None
    scaling: Scaling

    def diagnostics(self) -> dict[str, Any]:
        """The fields that every kind of solution has."""
        names = "status", "steps", "factorizations", "residual", "certificate", "history"
        return {name: getattr(self, name) for name in names}


def blank(data: Data, size: int, options: Options, status: int) -> Result:
    """The result for problems on which no work has been done."""
    zero, count = jnp.zeros((size, data.b.shape[1]), data.b.dtype), jnp.zeros(size, jnp.int32)
    scaling = Scaling(zero + 1, zero + 1, None if data.R is None else zero + 1)
    history = _blank_history(zero, options)
    return Result(zero, zero, count + status, count, count, zero.sum(-1), zero, history, scaling)


def _blank_history(like: Vector, options: Options) -> History | None:
    if not options.record:
        return None
    unset = jnp.full((len(like), options.max_steps), jnp.nan, like.dtype)
    return History(*[unset] * len(dataclasses.fields(History)))


class _Progress(NamedTuple):
    method: Any
    best: Checked
    status: Count
    steps: Count
    factorizations: Count
    within_tol: Count
    ray: certificates.Ray
    restart: Flag


def run(
    problem: Problem, init: Point | None, status: Count, options: Options, leave: Int[Array, ""]
) -> Result:
    """Solve the problems whose `status` is `RUNNING`, until no more than `leave` still are."""
    init = None if init is None else problem.from_user(init)
    method, x, start_status = options.method._init(problem, init, options.tol, options.record)
    zero = jnp.zeros_like(start_status)
    x = jnp.where((status == RUNNING)[:, None] & jnp.isfinite(x), x, 0.0)
    best = Checked(x, jnp.zeros_like(x), jnp.full_like(x[:, 0], jnp.inf))
    status = jnp.where(status == RUNNING, start_status, status)
    start = _Progress(
        method, best, status, zero, zero, zero, certificates.no_ray(problem), zero > 0
    )
    history = _blank_history(x, options)

    def body(state: tuple[_Progress, History | None]) -> tuple[_Progress, History | None]:
        old, history = state
        active = old.status == RUNNING
        new, move = _advance(problem, old, active, options)
        # The history is large, so it is written in place instead of being selected.
        where = jnp.arange(len(active)), jnp.where(active, new.steps - 1, options.max_steps)
        history = jax.tree.map(lambda h, e: h.at[where].set(e, mode="drop"), history, move.entry)
        return select(active, new, old), history

    def unfinished(state: tuple[_Progress, History | None]) -> Flag:
        return (state[0].status == RUNNING).sum(dtype=jnp.int32) > leave

    end, history = repeat(unfinished, body, (start, history), (problem, init, status))
    x, s = problem.to_user((end.best.x, end.best.s))
    proven = (end.status == int(Status.INFEASIBLE)) | (end.status == int(Status.UNBOUNDED))
    ray = end.ray._replace(found=proven)
    certificate = if_any(proven, lambda: certificates.to_user(problem, ray), jnp.zeros_like(x))
    return Result(
        x,
        s,
        end.status,
        end.steps,
        end.factorizations,
        end.best.residual,
        certificate,
        history,
        problem.system.scaling,
    )


def _advance(
    problem: Problem, old: _Progress, active: Flag, options: Options
) -> tuple[_Progress, Move]:
    method, tol, constants = options.method, options.tol, problem.precision
    # A direction of descent proves a QP unbounded only if it is feasible. To find out, the QP
    # starts again without its cost.
    problem = certificates.without_cost(problem, old.ray.descent)
    request = Request(active, old.restart, old.factorizations, tol, options.record)
    state, move = method._step(problem, old.method, request)
    steps = old.steps + move.begins.astype(jnp.int32)

    new = check(problem, move.point, method._absolute)
    better = new.residual < (jnp.inf if method._absolute else old.best.residual)
    best = select(better, new, old.best)
    within_tol = old.within_tol + (move.settled & (best.residual <= tol)).astype(jnp.int32)
    aim = tol if method._absolute else constants.aim * tol
    accurate = (move.settled & (new.residual <= aim)) | (move.final & (new.residual <= tol))
    accurate |= within_tol > _PATIENCE

    reason = move.status
    nearly = (reason == int(Status.STALLED)) & (best.residual <= constants.nearly * tol)
    reason = jnp.where(nearly & ~old.ray.descent, int(Status.NEARLY_SOLVED), reason)
    out_of_steps = (reason == RUNNING) & move.ends & (steps >= options.max_steps)
    reason = jnp.where(out_of_steps, int(Status.STEP_LIMIT), reason)
    status = jnp.where(accurate | (reason != RUNNING), verdict(best.residual, tol, reason), RUNNING)
    unbounded = old.ray.descent & (status == int(Status.SOLVED))
    status = jnp.where(unbounded, int(Status.UNBOUNDED), status)

    ray, restart = old.ray, jnp.zeros_like(active)
    if move.directions:
        wanted = active & (best.residual > tol) & move.struggling
        found = if_any(
            wanted, lambda: certificates.search(problem, move.directions, wanted), old.ray
        )
        infeasible = wanted & found.found & ~found.descent
        restart = wanted & found.descent & ~old.ray.descent
        ray = select(infeasible | restart, found, old.ray)
        status = jnp.where(infeasible, int(Status.INFEASIBLE), status)
        best = best._replace(residual=jnp.where(restart, jnp.inf, best.residual))
    factorizations = old.factorizations + 1
    return _Progress(state, best, status, steps, factorizations, within_tol, ray, restart), move
