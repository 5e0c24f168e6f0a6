"""What is done for the problems that the first pass has not solved well.

A problem's point is refined first. If that does not solve it, it goes through the `Task`s, which
look for a ray and solve a QP again with the augmented system. Each new point is refined in its
turn. All this work shares one queue, and the components and loads that the first pass has found.

For float32 data all this is done in float64, if the device has that type. A problem that is not a
QP then repeats the first pass, from its float32 point, before the `Task`s.

A cone program is not refined, and has the tasks of conic/second_pass.py instead.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhlcp._backends.contract import Result
from jaxhlcp._backends.loop import driver
from jaxhlcp._backends.loop.certificates.auxiliary_lp import Task
from jaxhlcp._backends.loop.conic.second_pass import solve_again
from jaxhlcp._backends.loop.driver import Posed
from jaxhlcp._backends.loop.methods import algorithm_for
from jaxhlcp._backends.loop.refinement import refine
from jaxhlcp._backends.loop.tasks import DONE, RETRY, Leftover, solve_task
from jaxhlcp._backends.stage import Stage
from jaxhlcp._base.types import Flag
from jaxhlcp._batch.chunks import Turn, in_chunks
from jaxhlcp._batch.control import branch, repeat, select
from jaxhlcp._batch.platforms import in_float64_if_possible
from jaxhlcp._config.options import Options
from jaxhlcp._problem.laws.cones.law import Conic
from jaxhlcp._problem.solution import Status
from jaxhlcp._proof.residual import verdict

# A problem of the second pass takes up to this many times the memory, so chunks shrink by as much.
_LARGER = 16
_Work = Callable[[Options, Leftover, Posed, Flag], Leftover]


def second_pass(result: Result, inexact: Flag, posed: Posed, options: Options, each: int) -> Result:
    """Take up the stalled problems, and the solved QPs that are marked `inexact`.

    The factors of one problem in the first pass took `each` bytes.
    """
    stalled, data = result.stalled, posed.data
    task = jnp.where(stalled, jnp.int32(RETRY), jnp.where(inexact, jnp.int32(Task.RESCALED), DONE))
    point = result.x, result.s, jnp.full_like(result.residual, jnp.inf)
    start = Leftover(result, stalled, task, None if data.primal is None else point)
    run = functools.partial(_run, options, _LARGER * each)
    return in_float64_if_possible(data.law.affine, run, start, posed).result


def _run(options: Options, each: int, widen: bool, start: Leftover, posed: Posed) -> Leftover:
    size, data = len(start.task), posed.data
    has_rays = data.law.linear or isinstance(data.law, Conic)
    most = -(-min(size, options.chunk_size or size) // _LARGER)
    # A QP needs no retry, since a task solves it again. With `record`, a retry would return a point
    # that the recorded path does not lead to.
    retries = widen and data.primal is None and not options.record
    first = Task.PHASE_ONE if data.primal is None else Task.LEAST_VIOLATION
    start = start if retries else start._replace(task=jnp.maximum(start.task, int(first)))

    def pending(state: Leftover) -> Flag:
        return state.unrefined | (state.task < (DONE if has_rays else int(first)))

    def earliest(options: Options, old: Leftover, posed: Posed, real: Flag) -> Leftover:
        """One kind of work, for the problems of the chunk that are due for it."""

        def do(work: _Work, due: Flag, *later: Any) -> Leftover:
            def done() -> Leftover:
                return select(due & real, work(options, old, posed, due & real), old)

            return branch((due & real).any(), done, lambda: do(*later), posed) if later else done()

        if isinstance(data.law, Conic):
            return do(_solve_conic, real)
        kinds = [_refine, old.unrefined]
        kinds += [_retry, old.task == RETRY] if retries else []
        return do(*kinds, *([solve_task, real] if data.law.linear else []))

    def turn(old: Leftover, posed: Posed, turn: Turn) -> tuple[Leftover, Flag]:
        new = (_in_float64(earliest) if widen else earliest)(options, old, posed, turn.real)
        return new, pending(new)

    def drain(state: Leftover) -> Leftover:
        return in_chunks(turn, state, posed, pending(state), most, each)

    # This loop runs at most once. Unlike a branch, it costs no copies if it is skipped.
    return repeat(lambda state: pending(state).any(), drain, start, posed)


def _in_float64(work: _Work) -> _Work:
    """Do the `work` on float32 data in float64. Its checks are made before the point is rounded."""

    def cast(tree: Any, dtype: type) -> Any:
        return jax.tree.map(lambda v: v.astype(dtype) if v.dtype.kind == "f" else v, tree)

    def widened(options: Options, old: Leftover, posed: Posed, real: Flag) -> Leftover:
        data, wide = posed.data, cast(posed, np.float64)
        wide = wide._replace(data=dataclasses.replace(wide.data, rounded_to=np.float32))
        new = cast(work(options, cast(old, np.float64), wide, real), np.float32)
        # Rounding the point adds up to eps/2 of each row's terms to its residual.
        result, constants = new.result, data.constants
        residual, solved = jnp.maximum(result.residual, constants.eps / 2), result.solved
        status = verdict(residual, options.tol, jnp.int32(Status.STALLED), constants)
        result = result._replace(
            residual=residual,
            status=jnp.where(solved, status, result.status),
            stage=jnp.where(solved & ~old.result.solved, int(Stage.FLOAT64), result.stage),
        )
        fits = (jnp.isfinite(result.x) & jnp.isfinite(result.s)).all(-1)
        return new._replace(result=select(fits, result, old.result))

    return widened


def _refine(options: Options, old: Leftover, posed: Posed, due: Flag) -> Leftover:
    result = old.result
    # The minimal regularization would treat the rounding of float32 data as real. A QP may have
    # redundant constraints, and so gets it only after it has been solved again without success.
    guarded = posed.data.rounded_to is not None and old.nearest is not None
    point, allow_minimal = (result.x, result.s), (old.task > int(Task.ORIGINAL)) | (not guarded)
    checked, count = refine(posed, result.scaling, point, due, allow_minimal, options.tol)
    solved, status = checked.residual <= options.tol, jnp.full_like(count, Status.SOLVED)
    refined = result._replace(x=checked.x, s=checked.s, residual=checked.residual, status=status)
    result = select(solved, refined, result)._replace(factorizations=result.factorizations + count)
    task = jnp.where(solved, DONE, old.task)
    return old._replace(result=result, unrefined=jnp.zeros_like(solved), task=task)


def _retry(options: Options, old: Leftover, posed: Posed, due: Flag) -> Leftover:
    """The first pass again, from the point that it ended on."""
    first, this_pass = old.result, driver.Pass(algorithm_for(posed.data, options))
    found, _ = driver.run(posed, (first.x, first.s), options, Turn(due), this_pass)
    better = found.residual < first.residual
    count, solved = first.factorizations + found.factorizations, found.solved
    status = jnp.where(found.status == int(Status.STEP_LIMIT), first.status, found.status)
    result = select(better, found._replace(status=status), first)._replace(factorizations=count)
    task = jnp.where(solved, DONE, jnp.int32(Task.PHASE_ONE))
    return old._replace(result=result, unrefined=better & ~solved, task=task)


def _solve_conic(options: Options, old: Leftover, posed: Posed, due: Flag) -> Leftover:
    result, descent = solve_again(options, old.result, old.task == int(Task.DESCENT), posed, due)
    task = jnp.where(descent, jnp.int32(Task.DESCENT), DONE)
    return old._replace(result=result, unrefined=jnp.zeros_like(descent), task=task)
