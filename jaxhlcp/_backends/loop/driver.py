"""The one loop. It steps a batch of problems until each has ended.

A step proposes a candidate, which is checked on the user's data, and the best point so far is kept.
If the algorithm has a cheap test, the steps make an inner loop without the check. A problem whose
candidate passes that test waits for the others, and most batches are then checked only once.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp

from jaxhlcp._backends.contract import Result, blank_history
from jaxhlcp._backends.loop.algorithm import Algorithm, Move, Request
from jaxhlcp._base.types import Count, Flag, Number, Point, Vector
from jaxhlcp._batch.axis import expand
from jaxhlcp._batch.chunks import Turn
from jaxhlcp._batch.control import after, repeat, select
from jaxhlcp._config.options import Options
from jaxhlcp._problem.components import Components
from jaxhlcp._problem.data import Data
from jaxhlcp._problem.loads import Loads, find_loads
from jaxhlcp._problem.scaling import Analysis, analyse, scale
from jaxhlcp._problem.solution import RUNNING, History, Status
from jaxhlcp._proof.absolute import check_absolute
from jaxhlcp._proof.residual import Checked, check, verdict


class Posed(NamedTuple):
    """A batch, and what is found out about it once for all passes."""

    data: Data
    analysis: Analysis
    loads: Loads

    @classmethod
    def of(cls, data: Data, components: Components | None = None) -> "Posed":
        """Analyse the matrices, whose `components` may be known, and find the loads."""
        analysis = analyse(data, components)
        return cls(data, analysis, find_loads(data, analysis.components, analysis.scaling.row))


class Pass(NamedTuple):
    """What one use of the loop adds to the user's options."""

    algorithm: Algorithm
    # The most factorizations for a problem.
    limit: int | None = None
    convex: Flag | None = None
    # The point of a QP from which to take the scaling, or zero.
    earlier: Vector | None = None
    # Tests x for a ray of another problem. A run that finds one ends as `INFEASIBLE`: at once, or
    # where it is marked `to_the_end`, when it would have ended anyway.
    certify: Callable[[Vector], tuple[Flag, Vector]] | None = None
    to_the_end: Flag | bool = False
    # Each problem's own `tol` and aim, in the place of those of the options.
    targets: tuple[Number, Number] | None = None


class _Stepped(NamedTuple):
    iterate: Any
    steps: Count
    factorizations: Count
    move: Move | None


class _Progress(NamedTuple):
    best: Checked
    status: Count
    # How many checks have been made since the algorithm converged within `tol`.
    converged: Count
    stage: Count
    certificate: Vector


_State = tuple[_Stepped, _Progress, History | None]


def run(
    posed: Posed, init: Point | None, options: Options, turn: Turn, extra: Pass
) -> tuple[Result, Number]:
    """Solve the problems of a chunk.

    Returns their results, of which a few may still be `RUNNING`, and their `Checked.merit`.
    """
    data, loads = posed.data.with_own_b(len(turn.real)), posed.loads
    problem = scale(data, posed.analysis, loads, extra.earlier)
    status = jnp.where(loads.valid & turn.real, RUNNING, jnp.int32(Status.INVALID_INPUT))
    if extra.convex is not None:
        status = jnp.where((status == RUNNING) & ~extra.convex, int(Status.NOT_CONVEX), status)
        # The test of convexity and the first guess each factor a matrix.
        problem = dataclasses.replace(problem, b=after(status, problem.b))
    init = None if init is None else problem.from_user(init)
    iterate, x, start_status = extra.algorithm.start(problem, init, options.record)
    scaling = problem.system.scaling
    x = jnp.where((status == RUNNING)[:, None] & jnp.isfinite(x), x * scaling.x, 0.0)
    zero, unknown = jnp.zeros_like(status), jnp.full_like(x[:, 0], jnp.inf)
    status = jnp.where(status == RUNNING, start_status, status)
    no_ray = jnp.zeros_like(x if extra.certify is None else jax.eval_shape(extra.certify, x)[1])
    start = _Progress(Checked(x, jnp.zeros_like(x), unknown, unknown), status, zero, zero, no_ray)
    targets = extra.targets or (options.tol, options.aim(data.constants))
    given, screens = (problem, init, status), extra.algorithm.screens

    def step(old: _Stepped, active: Flag) -> _Stepped:
        request = Request(active, old.factorizations, targets[0], options.record)
        iterate, move = extra.algorithm.step(problem, old.iterate, request)
        steps = old.steps + (active & move.begins).astype(jnp.int32)
        count, reason = old.factorizations + active.astype(jnp.int32), move.status
        if extra.limit is not None:
            reason = jnp.where(count >= extra.limit, int(Status.STALLED), reason)
        out_of_steps = (reason == RUNNING) & move.ends & (steps >= options.max_steps)
        reason = jnp.where(out_of_steps, int(Status.STEP_LIMIT), reason)
        due = active & (move.due | move.converged | (reason != RUNNING) | (not screens))
        return _Stepped(iterate, steps, count, move._replace(status=reason, due=due))

    def step_until_due(start: _Stepped, running: Flag) -> _Stepped:
        def goes_on(state: _Stepped) -> Flag:
            return turn.goes_on(running & ~cast(Move, state.move).due, state.factorizations)

        def trip(old: _Stepped) -> _Stepped:
            active = running & ~cast(Move, old.move).due
            return select(active, step(old, active), old)

        blank, no = jnp.zeros_like(x), jnp.zeros_like(running)
        move = Move((blank, blank), zero, blank, no, no, no, zero + RUNNING, None, no)
        return repeat(goes_on, trip, start._replace(move=move), given)

    def checked_steps(state: _State) -> _State:
        stepped, old, history = state
        running = old.status == RUNNING
        stepped = (step_until_due if screens else step)(stepped, running)
        move = cast(Move, stepped.move)
        new = _judge(data, loads, problem.to_user(move.point), old, move, extra.algorithm, *targets)
        if extra.certify is not None:
            latest = select(new.status == RUNNING, move.x * scaling.x, new.best.x)
            certificate = select(*extra.certify(latest), old.certificate)
            ends = (certificate != 0).any(-1) & ~((new.status == RUNNING) & extra.to_the_end)
            status = jnp.where(ends, int(Status.INFEASIBLE), new.status)
            new = new._replace(status=status, certificate=certificate)
        # The history is large, so it is written in place instead of being selected.
        where = jnp.arange(len(running)), jnp.where(running, stepped.steps - 1, options.max_steps)
        history = jax.tree.map(lambda h, e: h.at[where].set(e, mode="drop"), history, move.entry)
        return stepped._replace(move=None), select(cast(Flag, move.due), new, old), history

    def unfinished(state: _State) -> Flag:
        return turn.goes_on(state[1].status == RUNNING, state[0].factorizations)

    state = _Stepped(iterate, zero, zero, None), start, blank_history(x, options.recorded)
    stepped, end, history = repeat(unfinished, checked_steps, state, given)
    best, counts = end.best, (end.status, stepped.steps, stepped.factorizations)
    found = best.residual, end.certificate, history, expand(scaling, len(x)), end.stage
    return Result(best.x, best.s, *counts, *found), best.merit


def _judge(
    data: Data,
    loads: Loads,
    point: Point,
    old: _Progress,
    move: Move,
    algorithm: Algorithm,
    tol: Number | float,
    aim: Number | float,
) -> _Progress:
    """Check the `point` of a move, and decide whether the problem ends."""
    constants = data.constants
    if algorithm.absolute:
        new = check_absolute(data, point)
        better = new.residual < jnp.inf
        best = select(better, new, old.best)
        converged, done = old.converged, move.converged & (new.residual <= tol)
    else:
        new = check(data, loads, point, tol)
        better = new.merit < old.best.merit
        best = select(better, new, old.best)
        converged = old.converged + (move.converged & (best.residual <= tol)).astype(jnp.int32)
        undecided = new.merit == tol
        done = (best.merit <= aim) | undecided
        done |= converged > constants.patience
        if algorithm.screens:
            # A further step would hold up the batch, and would only change the rounding errors.
            done |= move.converged & (best.merit <= constants.converged_factor * aim)
    # `verdict` makes this `SOLVED` within `tol`. An undecided problem gets the second pass.
    reason = jnp.where(done, int(Status.STALLED), move.status)
    status = jnp.where(reason != RUNNING, verdict(best.residual, tol, reason, constants), RUNNING)
    stage = jnp.where(better, move.stage, old.stage)
    return _Progress(best, status, converged, stage, old.certificate)
