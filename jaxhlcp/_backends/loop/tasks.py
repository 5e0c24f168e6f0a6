"""One `Task` of the second pass, solved with the same loop and the same checks as the first."""

import dataclasses
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp

from jaxhlcp._backends.contract import Result
from jaxhlcp._backends.loop import driver
from jaxhlcp._backends.loop.certificates.auxiliary_lp import Task, components_of, is_original, pose
from jaxhlcp._backends.loop.driver import Posed
from jaxhlcp._backends.loop.high_order.step import PathAndVertices
from jaxhlcp._backends.stage import Stage
from jaxhlcp._base.numbers import max_norm
from jaxhlcp._base.types import Count, Flag, Mask, Number, Vector
from jaxhlcp._batch.chunks import Turn
from jaxhlcp._batch.control import after, select
from jaxhlcp._config.constants import Constants, constants_for
from jaxhlcp._config.options import Options
from jaxhlcp._matrices.operator import MinusIdentity
from jaxhlcp._problem.data import Data
from jaxhlcp._problem.laws.bounds import Bounds
from jaxhlcp._problem.scaled import Problem
from jaxhlcp._problem.solution import Status
from jaxhlcp._proof.rays import certify
from jaxhlcp._proof.residual import check, verdict

# These stand in the place of a `Task`, before the first and after the last.
RETRY, DONE = -1, len(Task)
_Nearest = tuple[Vector, Vector, Number]


class Leftover(NamedTuple):
    """Where a problem is in the second pass."""

    result: Result
    # Whether the result's point has yet to be refined, and what comes after that.
    unrefined: Flag
    task: Count
    # For a QP, the x and s that violate its constraints least, and their residual. That of a
    # feasible point counts the constraints alone.
    nearest: _Nearest | None


def solve_task(options: Options, old: Leftover, posed: Posed, due: Flag) -> Leftover:
    """Solve each problem's task, and choose its next."""
    result, task = old.result, old.task
    misjudged = max_norm(result.x / result.scaling.x) > posed.data.constants.rescaled_solution
    task = jnp.where((task == int(Task.RESCALED)) & ~misjudged, int(Task.ORIGINAL), task)
    old = old._replace(task=task)
    found, merit = _run(options, old, posed, due)
    proven, status = found.status == int(Status.INFEASIBLE), found.status
    new = Leftover(result, jnp.zeros_like(proven), jnp.full_like(task, DONE), None)
    if old.nearest is not None:
        new = _after_task_of_qp(options, old, posed, found, merit)
        status = jnp.where(_seeks_descent(task), int(Status.UNBOUNDED), status)
    stage = jnp.full_like(task, Stage.AUXILIARY_LP)
    with_ray = new.result._replace(status=status, certificate=found.certificate, stage=stage)
    return new._replace(result=select(proven, with_ray, new.result))


def _seeks_descent(task: Count) -> Flag:
    """Whether the task's x is tested as a direction of descent.

    An unbounded QP's own iterates mostly become one, and that spares the descent LP.
    """
    return is_original(task) | (task == int(Task.DESCENT))


def _run(options: Options, old: Leftover, posed: Posed, due: Flag) -> tuple[Result, Number]:
    """The tasks' results, with the entries of the original problem, and their merits.

    The status is `INFEASIBLE` for a ray of either kind.
    """
    (result, _, task, nearest), data, constants = old, posed.data, posed.data.constants
    itself, least = is_original(task), task == int(Task.LEAST_VIOLATION)
    problem, descent = Problem.scaled(data, result.scaling), _seeks_descent(task)
    M, box, original = pose(problem.system, problem.box, task, _prices(posed))
    smoothing = earlier = None
    if nearest is not None:
        smoothing = None if data.smoothing is None else jnp.where(itself, data.smoothing, 0.0)
        earlier = jnp.where((task == int(Task.RESCALED))[:, None], result.x, 0.0)
        earlier = jnp.pad(earlier, ((0, 0), (0, box.b.shape[1] - earlier.shape[1])))
    # Without `after`, XLA hoists a lone problem's set-up out of the loop, and computes it even if
    # no problem needs the second pass.
    b, law = after(task, box.b), Bounds(box.lb, box.ub, two_sided=True)
    auxiliary = Data(M, MinusIdentity(), b, law, smoothing, data.rounded_to)
    auxiliary = Posed.of(auxiliary, components_of(posed.analysis.components, problem.system))
    # A ray needs an exact solution of its LP, however the data were rounded.
    exact, loads = constants_for(b.dtype), auxiliary.loads
    targets = select(itself, *(_targets(options, each, b) for each in (constants, exact)))
    of_lp = exact.negligible / constants.negligible * loads.negligible
    loads = loads._replace(negligible=select(itself, loads.negligible, of_lp))
    auxiliary = auxiliary._replace(loads=loads)

    def look_for_ray(x: Vector) -> tuple[Flag, Vector]:
        y = select(itself | least, x[:, original] / result.scaling.row, x[:, original])
        is_ray, certificate = certify(problem, posed.loads, y, descent)
        # A direction of descent proves nothing without a feasible point.
        return is_ray & (nearest is None or ~descent | (nearest[2] <= options.tol)), certificate

    plan, coarse = constants.second_pass_starts, None
    if data.rounded_to is not None and nearest is not None:
        plan, coarse = (plan[0], *plan), itself
    algorithm = PathAndVertices(plan, second=True, coarse=coarse)
    # The LP of least violation also gives x, so it goes on after its ray.
    this_pass = driver.Pass(
        algorithm, earlier=earlier, certify=look_for_ray, to_the_end=least, targets=targets
    )
    unrecorded = dataclasses.replace(options, record=False)
    found, merit = driver.run(auxiliary, None, unrecorded, Turn(due), this_pass)
    x, scaling = jax.tree.map(lambda v: v[:, original], (found.x, found.scaling))
    return found._replace(x=x, scaling=scaling), merit


def _targets(options: Options, constants: Constants, like: Vector) -> tuple[Number, Number]:
    """The second pass's `tol` and aim."""
    strict, zero = options.for_second_pass(constants), jnp.zeros_like(like[:, 0])
    return zero + strict.tol, zero + strict.aim(constants)


def _prices(posed: Posed) -> Vector:
    """The reciprocals of the constraints' 1-norms, times the largest violation in their component.

    That factor changes no minimizer of the total violation, and gives x and the multipliers like
    sizes.
    """
    data, (_, components), loads = posed
    violation = data.law.violation(loads.origin_residual) / loads.norms
    violation = violation if data.primal is None else jnp.where(data.primal, 0.0, violation)
    largest = components.spread(violation[:, None])[:, 0]
    return jnp.where(largest > 0, largest, 1.0) / loads.norms


def _after_task_of_qp(
    options: Options, old: Leftover, posed: Posed, found: Result, merit: Number
) -> Leftover:
    """Check the point that was `found`: an LP's for feasibility, and the QP's for optimality."""
    (result, _, task, nearest), data, tol = old, posed.data, options.tol
    primal = cast(Mask, data.primal)
    itself, least = is_original(task), task == int(Task.LEAST_VIOLATION)
    proven = found.status == int(Status.INFEASIBLE)
    x = select(itself | least, found.x, found.x * result.scaling.x)
    x = jnp.where(itself[:, None] | primal, x, 0.0)
    if data.smoothing is not None:
        data = dataclasses.replace(data, smoothing=jnp.where(itself, data.smoothing, 0.0))
    # A soft row has a finite price, and does not have to be met.
    hard = ~primal & (data.box.ub == jnp.inf)
    new = check(data, posed.loads, (x, x), tol)
    violation = check(data, posed.loads, (x, x), tol, hard).residual
    meets = (violation <= tol) & ~proven
    of_lp = new.x, new.s, jnp.where(meets, violation, new.residual)
    replaces = least | ((task == int(Task.PHASE_ONE)) & meets)
    x, s, residual = nearest = select(replaces, of_lp, cast(_Nearest, nearest))
    feasible = residual <= tol

    # Among hundreds of points of a barely infeasible problem, one may pass by chance. So without a
    # feasible point, the new one counts only if it has reached the aim, or is undecided and so has
    # yet to be refined.
    strict = options.for_second_pass(data.constants)
    trusted = feasible | (merit <= strict.aim(data.constants)) | (merit == strict.tol)
    better = itself & ~proven & trusted & (new.merit <= jnp.maximum(result.residual, tol))
    # With `record`, the first pass has used the augmented system already, and its point stays.
    better &= (~result.solved | (new.residual <= tol)) & (not options.record)
    solved_again = found._replace(
        x=new.x,
        s=new.s,
        status=verdict(new.residual, tol, jnp.int32(Status.STALLED), data.constants),
        factorizations=result.factorizations + found.factorizations,
        residual=new.residual,
        certificate=result.certificate,
        stage=jnp.full_like(task, Stage.SECOND_PASS),
    )
    result = select(better, solved_again, result)
    result = select(proven, result._replace(x=x, s=s, residual=residual), result)
    # A ray outranks a point that is feasible only within a looser tolerance than its LP's.
    exact = residual <= options.for_second_pass(constants_for(x.dtype)).tol
    next_task = jnp.where(least & exact, int(Task.RESCALED), task + 1)
    settled, last_try = proven | result.solved, task == int(Task.ORIGINAL)
    next_task = jnp.where(settled | (last_try & ~feasible), DONE, next_task)
    return Leftover(result, (better | last_try) & ~settled, next_task, nearest)
