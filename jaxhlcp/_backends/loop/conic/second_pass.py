"""The second pass for a cone program: the same method again, which now looks for rays.

A direction of descent proves nothing without a feasible point. So the problem is then solved once
more without its linear costs, and only its constraints are checked.
"""

import dataclasses
from typing import cast

import jax
import jax.numpy as jnp

from jaxhlcp._backends.contract import Result
from jaxhlcp._backends.loop import driver
from jaxhlcp._backends.loop.conic.step import PathAndProjections
from jaxhlcp._base.types import Flag, Mask, Vector
from jaxhlcp._batch.chunks import Turn
from jaxhlcp._batch.control import after, select
from jaxhlcp._config.options import Options
from jaxhlcp._problem.scaled import Problem
from jaxhlcp._problem.solution import Status
from jaxhlcp._proof.rays import certify
from jaxhlcp._proof.residual import check


def solve_again(
    options: Options, old: Result, has_descent: Flag, posed: driver.Posed, due: Flag
) -> tuple[Result, Flag]:
    """The new result, and where it holds a direction of descent that awaits a feasible point."""
    data, primal = posed.data, cast(Mask, posed.data.primal)
    # Without `after`, XLA hoists the set-up out of the loop over the tasks.
    b = after(old.status, jnp.where(has_descent[:, None] & primal, 0.0, data.b))
    smoothing = None if data.smoothing is None else jnp.where(has_descent, 0.0, data.smoothing)
    data = dataclasses.replace(data, b=b, smoothing=smoothing)
    problem = Problem.scaled(data, old.scaling)

    def look_for_ray(u: Vector) -> tuple[Flag, Vector]:
        def of_kind(descent: Flag) -> tuple[Flag, Vector]:
            return certify(problem, posed.loads, u / old.scaling.x, descent[None])

        found, rays = jax.vmap(of_kind)(jnp.array([False, True]))
        return found.any(0), select(found[0], rays[0], rays[1])

    this_pass = driver.Pass(PathAndProjections(rays=True), certify=look_for_ray)
    plain = dataclasses.replace(options, record=False)
    new, _ = driver.run(posed._replace(data=data), None, plain, Turn(due), this_pass)
    has_ray = new.status == int(Status.INFEASIBLE)
    descent = has_ray & ~jnp.where(primal, False, new.certificate != 0).any(-1)
    feasible = (
        check(data, posed.loads, (new.x, new.s), options.tol, ~primal).residual <= options.tol
    )

    # With `record`, a new point would not be the one that the recorded path leads to.
    better = ~has_descent & (new.residual < old.residual) & (not options.record)
    result = select(better | (has_descent & feasible), new, old)
    status = jnp.where(has_descent & feasible, int(Status.UNBOUNDED), result.status)
    status = jnp.where(has_ray, new.status, status)
    status = jnp.where(descent | (status == int(Status.STEP_LIMIT)), int(Status.STALLED), status)
    ray = select(has_descent & feasible & ~has_ray, old.certificate, new.certificate)
    residual = jnp.where(has_descent, jnp.inf, result.residual)
    count = old.factorizations + new.factorizations
    result = result._replace(
        status=status, certificate=ray, residual=residual, factorizations=count
    )
    return result._replace(scaling=select(better, new.scaling, old.scaling)), descent
