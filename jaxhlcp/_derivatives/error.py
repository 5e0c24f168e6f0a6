"""An estimate of the error in x, from the linear system of the derivative.

To first order, an error e in the equations moves x by w·K⁻¹e. One part of e is the residual. The
other is the rounding of the data and of the residual itself, which in each row is about eps/4
times |Q||x| + |R||s| + |b|. Its signs are unknown, so a few patterns are tried, as in the
statistical condition estimates of Kenney and Laub. All of them share one factorization of K.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxhlcp._backends.contract import Result
from jaxhlcp._base.numbers import max_norm
from jaxhlcp._base.types import Mask, Number, Point, Vector
from jaxhlcp._config.constants import constants_for
from jaxhlcp._config.options import Options
from jaxhlcp._derivatives.linear import solve_at_solution
from jaxhlcp._matrices.pencil import Scaling, System, Term, Weights
from jaxhlcp._problem.data import Data
from jaxhlcp._problem.laws.bounds import Bounds
from jaxhlcp._problem.laws.cones.law import Conic
from jaxhlcp._problem.laws.law import Linearization, Solved
from jaxhlcp._problem.loads import find_loads
from jaxhlcp._problem.scaling import analyse, scale
from jaxhlcp._problem.solution import Status


def estimate_error(data: Data, result: Result, options: Options) -> Number:
    """The largest error in x over the largest |x|, or infinity for a problem that is not solved.

    Only the x of a QP counts, and not its multipliers. `result` must include its scaling.
    """
    data, result = lax.stop_gradient((data, result))
    if result.x.size == 0:
        return jnp.zeros_like(result.residual)
    solved, constants = result.status == int(Status.SOLVED), constants_for(result.x.dtype)
    counted = jnp.ones((1, 1), bool) if data.primal is None else data.primal

    system, response = _linearized(data, result)
    x, s = result.x / system.scaling.x, result.s / system.scaling.s
    residual, rounding = _residual(data, system, result)
    # The paper's methods stop short of complementarity, so the step starts from the nearest pair
    # that obeys the law.
    shifts = _onto_law(data, system.scaling, (x, s))
    residual -= system.apply(*shifts)
    if isinstance(data.law, Bounds) and not isinstance(data.law, Conic) and data.R.explicit:
        response = _without_weak_constraints(data, response, (x, s), rounding)

    # A constant coefficient is rounded alike in every row, which gives errors with the sign of x.
    # Other data give independent errors. The last column only probes whether K is singular.
    *random, probe = np.random.default_rng(0).standard_normal((3, 1, x.shape[1])).astype(x.dtype)
    patterns = jnp.where(x < 0, -rounding, rounding), *(each * rounding for each in random)
    columns = jnp.stack(jnp.broadcast_arrays(residual, *patterns, probe))
    columns = jnp.where(solved[None, :, None], columns, 0.0)

    dx, unexplained, sizes = jax.vmap(lambda rhs: _step(response, rhs, options))(columns)
    unexplained -= constants.unexplained_share * abs(columns).max(-1, keepdims=True)
    # Redundant constraints of a QP leave a part unexplained in their own rows, which is harmless.
    moves_x = counted if data.primal is None else counted & (response.w.x > 0)
    # The solve leaves out the directions in which K is singular to working precision, and there x
    # is least certain. Their singular values are taken to be eps.
    dx = abs(dx.at[0].add(shifts[0]))
    dx += jnp.where(moves_x[None], jnp.maximum(unexplained, 0.0), 0.0) / constants.eps
    error = dx[0] + dx[1:-1].max(0) + constants.typical_rounding * abs(x)
    error, size = (
        jnp.where(counted, each, 0.0).max(-1, initial=0.0)
        for each in (error * system.scaling.x, abs(result.x))
    )
    error = jnp.where(error == 0, 0.0, error / size)

    # No digit of x is certain if the probe finds a null vector that moves x. The same holds if K
    # leaves more of the residual unexplained than rounding accounts for: constraints that count as
    # redundant then are not.
    unexplained -= constants.roundoff * sizes[..., None]
    dependent = unexplained[-1] > 0
    left, noise = (jnp.where(dependent, each, 0.0).max(-1) for each in (unexplained[0], rounding))
    singular = (moves_x & dependent).any(-1) | (left > constants.rounding_margin * noise)
    error = jnp.where(singular, jnp.maximum(error, 1.0), error)
    return jnp.where(solved & ~jnp.isnan(dx).any((0, 2)) & ~jnp.isnan(error), error, jnp.inf)


def _step(response: Linearization, rhs: Vector, options: Options) -> tuple[Vector, Vector, Number]:
    """For Ku = rhs: the change w·u of x, the unexplained |rhs − Ku|, and the largest |u|."""
    # The caller judges the unexplained part. With terms of this size, the solve's own check accepts
    # any u whose residual is at most twice that of u = 0.
    terms = 2 * abs(rhs) / constants_for(rhs.dtype).roundoff
    lenient = dataclasses.replace(options, throw=False, throw_later=False)
    solver = functools.partial(solve_at_solution, options=lenient)
    u = response.solve(solver, rhs, terms, False)
    return response.dx(u), abs(rhs - response.system.apply(*response.arguments(u))), max_norm(u)


def _linearized(data: Data, result: Result) -> tuple[System, Linearization]:
    """The scaled equations and the law to first order, as the derivative rule has them."""
    law, still = data.law, jax.tree.map(jnp.zeros_like, data)
    solved = result.status == int(Status.SOLVED)
    x, s = (jnp.where(solved[:, None], each, 0.0) for each in (result.x, result.s))
    at = Solved(solved, (x, s), data.smoothing, still.smoothing)
    changes = still.Q, still.b, still.law
    units = result.scaling
    if data.primal is not None:
        # The active-set method for a QP does not equilibrate, so its scaling will not do.
        own, analysis = data.with_own_b(len(x)), analyse(data)
        loads = find_loads(own, analysis.components, analysis.scaling.row)
        units = scale(own, analysis, loads).system.scaling
    Q, units, *_ = law.differentiated_equations(data.Q, units, changes, at)
    units = jax.tree.map(lambda v: jnp.where(solved[:, None], v, 1.0), law.fixed_units(units))
    system = System(Q, data.R, units)
    return system, law.linearize(system, still.law, at)


def _residual(data: Data, system: System, result: Result) -> tuple[Vector, Vector]:
    """b − Qx − Rs and the size of its rounding, scaled. A function's Q and b are its tangent's."""
    ones = jnp.ones_like(result.x[:1])
    unscaled = system._replace(scaling=Scaling(ones, ones, ones))
    value = data.law.value(unscaled, data.b, result.x)
    Qx, of_x = system.Q.matvec_with_size(result.x)
    Rs, of_s = system.R.matvec_with_size(result.s)
    terms = of_x + of_s + abs(data.b if data.law.affine else Qx - value)
    row = system.scaling.row
    return -row * (value + Rs), constants_for(row.dtype).typical_rounding * row * terms


def _onto_law(data: Data, units: Scaling, point: Point) -> Point:
    """The changes of the scaled x and s that make them obey the law."""
    x, s = point
    # Cones have no smoothed projection, and the check has put their point onto the law already.
    if isinstance(data.law, Conic):
        return jnp.zeros_like(x), jnp.zeros_like(s)
    tau = None if data.smoothing is None else data.smoothing[:, None] / units.x / units.s
    nearest = data.law.project(data.law.intervals(units.x), x - s, tau)
    return nearest[0] - x, nearest[1] - s


def _without_weak_constraints(
    data: Data, response: Linearization, point: Point, rounding: Vector
) -> Linearization:
    """Release each bound, and each inequality of a QP, whose multiplier may be all rounding.

    For the unrounded data such a constraint may be inactive, and then it does not hold x in place.
    """
    (x, s), (Q, _, units), primal = point, response.system, data.primal
    intervals = data.law.intervals(units.x)
    noise = constants_for(x.dtype).rounding_margin * rounding
    free = (abs(s) <= noise) & ~intervals.fixed
    held = jnp.zeros_like(free)
    if primal is not None:
        # An error e in the stationarity rows moves the multiplier of the row c by cᵀe/cᵀc. The
        # square of the 1-norm of c stands for cᵀc.
        C = Term(units.row, Q, jnp.where(primal, units.x, 0.0))
        moved, norm = (C.matvec_with_size(each)[1] for each in (noise, jnp.ones_like(noise)))
        gap = jnp.minimum(x - intervals.lb, intervals.ub - x)
        free, held = free & primal, ~primal & (gap * norm * norm <= moved)
    w = _set(response.w, free, held)
    return dataclasses.replace(response, w=w, of_x=w.x[..., None, None], of_s=w.s[..., None, None])


def _set(w: Weights, free: Mask, held: Mask) -> Weights:
    """The weights, with these unknowns `free` of their bounds and those `held` at them."""
    changed = free | held
    return Weights(
        jnp.where(changed, free.astype(w.x.dtype), w.x),
        jnp.where(changed, held.astype(w.x.dtype), w.s),
    )
