"""What is done for the problems that the first pass has not solved well.

A problem's point is refined first. If that does not solve it, it goes through the `Task`s: an
auxiliary LP looks for a Farkas ray, and a QP is solved again with the augmented system, and then
searched for a direction of unbounded descent. Each new point is refined in its turn. All this work
shares one queue, and the components and loads that the first pass has found.

For float32 data all this is done in float64, if the device has that type. A problem that is not a
QP then repeats the first pass, from its float32 point, before the `Task`s.

A cone program is not refined, and has the tasks of conic/second_pass.py instead.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxhlcp._backends.contract import Result
from jaxhlcp._backends.loop import driver
from jaxhlcp._backends.loop.certificates.auxiliary_lp import Task, components_of, is_original, pose
from jaxhlcp._backends.loop.conic.second_pass import solve_again
from jaxhlcp._backends.loop.driver import Posed
from jaxhlcp._backends.loop.high_order.step import PathAndVertices
from jaxhlcp._backends.loop.methods import algorithm_for
from jaxhlcp._backends.loop.refinement import refine
from jaxhlcp._backends.stage import Stage
from jaxhlcp._base.numbers import max_norm
from jaxhlcp._base.types import Count, Flag, Number, Point, Vector
from jaxhlcp._batch.chunks import Turn, in_chunks
from jaxhlcp._batch.control import after, branch, repeat, select
from jaxhlcp._batch.platforms import in_float64_if_possible
from jaxhlcp._config.options import Options
from jaxhlcp._matrices.operator import MinusIdentity
from jaxhlcp._problem.components import Components
from jaxhlcp._problem.data import Data
from jaxhlcp._problem.laws.bounds import Bounds
from jaxhlcp._problem.laws.cones.law import Conic
from jaxhlcp._problem.loads import Loads
from jaxhlcp._problem.scaled import Problem
from jaxhlcp._problem.solution import Status
from jaxhlcp._proof.rays import certify
from jaxhlcp._proof.residual import check, verdict

# A problem of the second pass takes up to this many times the memory, so chunks shrink by as much.
_LARGER = 16
# These stand in the place of a `Task`, before the first and after the last.
_RETRY, _DONE = -1, len(Task)


class _Leftover(NamedTuple):
    result: Result
    # Whether the result's point has yet to be refined, and what comes after that.
    unrefined: Flag
    task: Count
    # For a QP, the point of the phase-one LP, and its residual in the constraints alone.
    feasible_point: tuple[Point, Number] | None


_Work = Callable[[Options, _Leftover, Posed, Flag], _Leftover]


def second_pass(result: Result, inexact: Flag, posed: Posed, options: Options, each: int) -> Result:
    """Take up the stalled problems, and the solved QPs that are marked `inexact`.

    The factors of one problem in the first pass took `each` bytes.
    """
    stalled, data = result.stalled, posed.data
    task = jnp.where(
        stalled, jnp.int32(_RETRY), jnp.where(inexact, jnp.int32(Task.RESCALED), _DONE)
    )
    point = (result.x, result.s), jnp.full_like(result.residual, jnp.inf)
    start = _Leftover(result, stalled, task, None if data.primal is None else point)
    run = functools.partial(_run, options, _LARGER * each)
    return in_float64_if_possible(data.law.affine, run, start, posed).result


def _run(options: Options, each: int, widen: bool, start: _Leftover, posed: Posed) -> _Leftover:
    size, data = len(start.task), posed.data
    has_rays = data.law.linear or isinstance(data.law, Conic)
    most = -(-min(size, options.chunk_size or size) // _LARGER)
    # A QP needs no retry, since a task solves it again. With `record`, a retry would return a point
    # that the recorded path does not lead to.
    retries = widen and data.primal is None and not options.record
    start = start if retries else start._replace(task=jnp.maximum(start.task, int(Task.PHASE_ONE)))

    def pending(state: _Leftover) -> Flag:
        return state.unrefined | (state.task < (_DONE if has_rays else int(Task.PHASE_ONE)))

    def earliest(options: Options, old: _Leftover, posed: Posed, real: Flag) -> _Leftover:
        """One kind of work, for the problems of the chunk that are due for it."""

        def do(work: _Work, due: Flag, *later: Any) -> _Leftover:
            def done() -> _Leftover:
                return select(due & real, work(options, old, posed, due & real), old)

            return branch((due & real).any(), done, lambda: do(*later), posed) if later else done()

        if isinstance(data.law, Conic):
            return do(_solve_conic, real)
        kinds = [_refine, old.unrefined]
        kinds += [_retry, old.task == _RETRY] if retries else []
        return do(*kinds, *([_solve_task, real] if data.law.linear else []))

    def turn(old: _Leftover, posed: Posed, turn: Turn) -> tuple[_Leftover, Flag]:
        new = (_in_float64(earliest) if widen else earliest)(options, old, posed, turn.real)
        return new, pending(new)

    def drain(state: _Leftover) -> _Leftover:
        return in_chunks(turn, state, posed, pending(state), most, each)

    # This loop runs at most once. Unlike a branch, it costs no copies if it is skipped.
    return repeat(lambda state: pending(state).any(), drain, start, posed)


def _in_float64(work: _Work) -> _Work:
    """Do the `work` on float32 data in float64. Its checks are made before the point is rounded."""

    def cast(tree: Any, dtype: type) -> Any:
        return jax.tree.map(lambda v: v.astype(dtype) if v.dtype.kind == "f" else v, tree)

    def widened(options: Options, old: _Leftover, posed: Posed, real: Flag) -> _Leftover:
        data, wide = posed.data, cast(posed, np.float64)
        wide = wide._replace(data=dataclasses.replace(wide.data, rounded_to=np.float32))
        new = cast(work(options, cast(old, np.float64), wide, real), np.float32)
        # Rounding the point adds up to eps/2 of each row's terms to its residual.
        result, constants = new.result, data.constants
        residual, solved = jnp.maximum(result.residual, constants.eps / 2), _is_solved(result)
        status = verdict(residual, options.tol, jnp.int32(Status.STALLED), constants)
        result = result._replace(
            residual=residual,
            status=jnp.where(solved, status, result.status),
            stage=jnp.where(solved & ~_is_solved(old.result), int(Stage.FLOAT64), result.stage),
        )
        fits = (jnp.isfinite(result.x) & jnp.isfinite(result.s)).all(-1)
        return new._replace(result=select(fits, result, old.result))

    return widened


def _is_solved(result: Result) -> Flag:
    return result.status == int(Status.SOLVED)


def _prices(data: Data, components: Components, loads: Loads) -> Vector:
    """The reciprocals of the constraints' 1-norms, times the largest violation in their component.

    That factor changes no minimizer of the total violation, and gives x and the multipliers like
    sizes.
    """
    violation = data.law.violation(loads.origin_residual) / loads.norms
    violation = violation if data.primal is None else jnp.where(data.primal, 0.0, violation)
    largest = components.spread(violation[:, None])[:, 0]
    return jnp.where(largest > 0, largest, 1.0) / loads.norms


def _refine(options: Options, old: _Leftover, posed: Posed, due: Flag) -> _Leftover:
    result = old.result
    point = result.x, result.s
    checked, count = refine(posed.data, posed.loads, result.scaling, point, due, options.tol)
    solved, status = checked.residual <= options.tol, jnp.full_like(count, Status.SOLVED)
    refined = result._replace(x=checked.x, s=checked.s, residual=checked.residual, status=status)
    result = select(solved, refined, result)._replace(factorizations=result.factorizations + count)
    task = jnp.where(solved, _DONE, old.task)
    return old._replace(result=result, unrefined=jnp.zeros_like(solved), task=task)


def _retry(options: Options, old: _Leftover, posed: Posed, due: Flag) -> _Leftover:
    """The first pass again, from the point that it ended on."""
    first, this_pass = old.result, driver.Pass(algorithm_for(posed.data, options))
    found, _ = driver.run(posed, (first.x, first.s), options, Turn(due), this_pass)
    better = found.residual < first.residual
    count, solved = first.factorizations + found.factorizations, _is_solved(found)
    status = jnp.where(found.status == int(Status.STEP_LIMIT), first.status, found.status)
    result = select(better, found._replace(status=status), first)._replace(factorizations=count)
    task = jnp.where(solved, _DONE, old.task + 1)
    return old._replace(result=result, unrefined=better & ~solved, task=task)


def _solve_conic(options: Options, old: _Leftover, posed: Posed, due: Flag) -> _Leftover:
    result, descent = solve_again(options, old.result, old.task == int(Task.DESCENT), posed, due)
    task = jnp.where(descent, jnp.int32(Task.DESCENT), _DONE)
    return old._replace(result=result, unrefined=jnp.zeros_like(descent), task=task)


def _solve_task(options: Options, old: _Leftover, posed: Posed, due: Flag) -> _Leftover:
    """Solve one `Task` for each problem, with the same loop and the same checks."""
    (result, _, task, feasible_point), (data, (_, components), loads) = old, posed
    primal, constants = data.primal, data.constants
    misjudged = max_norm(result.x / result.scaling.x) > constants.rescaled_solution
    task = jnp.where((task == int(Task.RESCALED)) & ~misjudged, int(Task.ORIGINAL), task)
    again, descent = is_original(task), task == int(Task.DESCENT)
    least, problem = task == int(Task.LEAST_VIOLATION), Problem.scaled(data, result.scaling)
    M, box, original = pose(problem.system, problem.box, task, _prices(data, components, loads))
    smoothing = None
    if data.smoothing is not None and primal is not None:
        smoothing = jnp.where(again, data.smoothing, 0.0)
    # Without `after`, XLA hoists a lone problem's set-up out of the loop, and computes it even if
    # no problem needs the second pass.
    b, law = after(task, box.b), Bounds(box.lb, box.ub, two_sided=True)
    auxiliary = Data(M, MinusIdentity(), b, law, smoothing)
    auxiliary = Posed.of(auxiliary, components_of(components, problem.system))

    def look_for_ray(x: Vector) -> tuple[Flag, Vector]:
        is_ray, certificate = certify(problem, loads, x[:, original], descent)
        return is_ray & ~again & ~least, certificate

    strict = options.for_second_pass(constants)
    earlier = None
    if primal is not None:
        earlier = jnp.where((task == int(Task.RESCALED))[:, None], result.x, 0.0)
        earlier = jnp.pad(earlier, ((0, 0), (0, b.shape[1] - earlier.shape[1])))
    algorithm = PathAndVertices(constants.second_pass_starts, second=True)
    this_pass = driver.Pass(algorithm, earlier=earlier, certify=look_for_ray)
    found, merit = driver.run(auxiliary, None, strict, Turn(due), this_pass)
    y, proven = found.x[:, original], found.status == int(Status.INFEASIBLE)
    status, next_task, unrefined = found.status, jnp.full_like(task, _DONE), jnp.zeros_like(proven)

    if primal is not None and feasible_point is not None:
        x = select(again, y, jnp.where(primal, select(least, y, y * result.scaling.x), 0.0))
        # A soft row has a finite price, and does not have to be met.
        hard = ~primal & (data.box.ub == jnp.inf)
        as_posed = dataclasses.replace(data, smoothing=smoothing)
        new = check(as_posed, loads, (x, x), options.tol, (again | least)[:, None] | hard)
        feasible_point = select(again | descent, feasible_point, ((new.x, new.s), new.residual))
        (x, s), residual = feasible_point
        feasible = residual <= options.tol
        proven &= feasible | ~descent
        solved_again = result._replace(
            x=new.x,
            s=new.s,
            status=verdict(new.residual, options.tol, jnp.int32(Status.STALLED), constants),
            steps=found.steps,
            factorizations=result.factorizations + found.factorizations,
            residual=new.residual,
            stage=jnp.full_like(task, Stage.SECOND_PASS),
            scaling=jax.tree.map(lambda factors: factors[:, original], found.scaling),
        )
        # Among hundreds of points of a barely infeasible problem, one may pass by chance. So
        # without a feasible point, the new one counts only if it has reached the aim, or is
        # undecided and so has yet to be refined.
        trusted = feasible | (merit <= strict.aim(constants)) | (merit == strict.tol)
        # With `record`, the first pass has used the augmented system already, and its point stays.
        better = again & trusted & (new.merit <= jnp.maximum(result.residual, options.tol))
        better &= (~_is_solved(result) | (new.residual <= options.tol)) & (not options.record)
        result = select(better, solved_again, result)
        result = select(proven & descent, result._replace(x=x, s=s, residual=residual), result)
        status = jnp.where(descent, int(Status.UNBOUNDED), status)
        result = select(least, result._replace(x=new.x, s=new.s, residual=new.residual), result)
        next_task = jnp.where(proven, int(Task.LEAST_VIOLATION), task + 1)
        next_task = jnp.where(descent | least | _is_solved(result), _DONE, next_task)
        unrefined = better & ~_is_solved(result)
    stage = jnp.full_like(task, Stage.AUXILIARY_LP)
    with_ray = result._replace(status=status, certificate=found.certificate, stage=stage)
    return _Leftover(select(proven, with_ray, result), unrefined, next_task, feasible_point)
