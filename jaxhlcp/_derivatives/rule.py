"""The one derivative rule: implicit differentiation at the solution.

Differentiating the equations and the complementarity conditions gives

    dx = w·u + x_shift,    ds = −(1 − w)·u + s_shift,
    K(w)·u = db − dQ·x − dR·s − Q·x_shift − R·s_shift,

where w and the shifts are the law's `Linearization`. The shifts are the changes of x and s that the
bounds, the friction coefficients and the smoothing cause directly. A nonlinear F puts its Jacobian
in the place of Q. If K is singular, u is the least-squares solution of least norm. The rule is
linear in the tangents and is itself differentiable, so JAX derives reverse mode and the higher
orders from it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import zero_from_primal

from jaxhlcp._backends.batch import solve_batch
from jaxhlcp._backends.contract import Result
from jaxhlcp._base.types import Count, Number, Point, Vector
from jaxhlcp._batch.axis import as_one_batch
from jaxhlcp._config.options import Options
from jaxhlcp._derivatives.error import estimate_error
from jaxhlcp._derivatives.linear import solve_at_solution
from jaxhlcp._derivatives.scaling import for_free_block
from jaxhlcp._matrices.pencil import System
from jaxhlcp._problem.data import Data
from jaxhlcp._problem.laws.bounds import Bounds
from jaxhlcp._problem.laws.law import Linearization, Solved
from jaxhlcp._problem.solution import Solution, Status


class Answer(NamedTuple):
    """A back end's result, and the estimate of its error if that was asked for."""

    result: Result
    error: Number | None

    @property
    def stage(self) -> Count:
        """The `Stage` that found each point or ray."""
        return self.result.stage

    def solution(self) -> Solution:
        """As the user gets it."""
        return dataclasses.replace(self.result.solution(), error=self.error)


def differentiable_solve(data: Data, init: Point | None, options: Options) -> Answer:
    """`solve_batch`, with derivatives of x and s with respect to `data`."""
    rule = _forward_mode if options.autodiff == "forward" else _reverse_mode
    # The estimate reads the result's scaling, as a derivative does.
    options = dataclasses.replace(options, differentiated=options.estimate_error)
    result = cast(Result, rule(options, data, lax.stop_gradient(init)))
    return Answer(
        result,
        estimate_error(_on_face(data, result), result, options) if options.estimate_error else None,
    )


def _on_face(data: Data, result: Result) -> Data:
    """The problem that was solved in the place of one without an interior."""
    if result.face is None:
        return data
    return dataclasses.replace(data, law=cast(Bounds, data.law).on_face(result.face, data.b))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _forward_mode(options: Options, data: Data, init: Point | None) -> Result:
    return solve_batch(data, init, options)


@_forward_mode.defjvp
def _jvp(
    options: Options, primals: tuple[Data, Point | None], tangents: tuple[Data, Any]
) -> tuple[Result, Result]:
    result = _forward_mode(dataclasses.replace(options, differentiated=True), *primals)
    zeros = zero_from_primal(result)
    if result.x.size == 0:
        return result, zeros
    data, change = primals[0], tangents[0]
    if result.face is not None:
        law, of_law = jax.jvp(
            lambda law: law.on_face(result.face, data.b), (data.law,), (change.law,)
        )
        data, change = dataclasses.replace(data, law=law), dataclasses.replace(change, law=of_law)
    dx, ds = _tangent(data, change, result, options)
    return result, zeros._replace(x=dx, s=ds)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _reverse_mode(options: Options, data: Data, init: Point | None) -> Result:
    return _forward_mode(options, data, init)


def _vjp_forward(options: Options, data: Data, init: Point | None) -> tuple[Result, Any]:
    def point(data: Data) -> tuple[Point, Result]:
        result = _forward_mode(options, data, init)
        return (result.x, result.s), result

    (x, s), pullback, result = jax.vjp(point, data, has_aux=True)
    return result._replace(x=x, s=s), pullback


def _vjp_backward(
    options: Options, pullback: Callable[[Point], tuple[Data]], cotangent: Result
) -> tuple[Data, None]:
    return pullback((cotangent.x, cotangent.s))[0], None


_reverse_mode.defvjp(_vjp_forward, _vjp_backward)


_Triple = tuple[Vector, Vector, Vector]


def _tangent(data: Data, change: Data, result: Result, options: Options) -> Point:
    solved = result.status == int(Status.SOLVED)

    def masked(vector: Vector) -> Vector:
        # A failed problem may hold NaN, which a select stops and a product would not. So every
        # use of a matrix has one of these on each side, for forward and for reverse mode.
        return jnp.where(solved[:, None], vector, 0.0)

    law, user_x, user_s = data.law, masked(result.x), masked(result.s)
    at = Solved(solved, (user_x, user_s), data.smoothing, change.smoothing)
    changes = change.Q, change.b, change.law
    Q, scale, own, other = law.differentiated_equations(data.Q, result.scaling, changes, at)
    if not data.R.explicit:
        # This mask gives R a cotangent of its own. If Q shared it, then under `vmap` XLA would
        # store its broadcast: an n × n array for each problem.
        other += masked(change.R.matvec(user_s))

    scale = jax.tree.map(lambda v: jnp.where(solved[:, None], v, 1.0), law.fixed_units(scale))
    if law.linear and data.R.explicit:
        at_vertex = solved if data.smoothing is None else solved & (data.smoothing == 0)
        scale = as_one_batch(for_free_block, Q, scale, at.point, at_vertex)
    system = System(Q, data.R, scale)
    response = law.linearize(system, change.law, at)
    shifts, own, other = response.shifts, scale.row * own, scale.row * other
    if shifts is not None:
        other += system.apply(*map(masked, shifts))
    u, dx = map(masked, _solve_linear(response, masked(own), masked(-other), masked, options))
    ds = response.ds(u)
    if shifts is not None:
        dx, ds = dx + shifts[0], ds + shifts[1]
    return masked(dx) * scale.x, masked(ds) * scale.s


def _solve_linear(
    response: Linearization,
    own: Vector,
    other: Vector,
    masked: Callable[[Vector], Vector],
    options: Options,
) -> Point:
    """u = K⁺(own + other), and w·u. `own` comes from db, and `other` from dQ, dR and the shifts.

    In either mode the right-hand side is a sum that may cancel down to rounding errors, which need
    not lie in the range of a singular K. The check must know the size of the terms, so the sum is
    formed inside the solve, of a block triangular system in (other, u, w·u).
    """

    def equations(other: Vector, u: Vector, dx: Vector) -> _Triple:
        Ku = masked(response.system.apply(*map(masked, response.arguments(u))))
        return other, Ku - other, dx - response.dx(u)

    def inverse(rhs: Vector, size: Vector, transpose: bool) -> Vector:
        solver = functools.partial(solve_at_solution, options=options)
        return masked(response.solve(solver, rhs, size, transpose))

    def forward(other: Vector, own: Vector, dx: Vector) -> _Triple:
        u = inverse(own + other, abs(own) + abs(other), False)
        return other, u, dx + response.dx(u)

    def backward(other: Vector, u: Vector, dx: Vector) -> _Triple:
        of_dx, size = response.transposed_dx(dx)
        y = inverse(u + of_dx, abs(u) + size, True)
        return other + y, y, dx

    # JAX cannot transpose a solve with several arrays, if one of them is zero.
    def joined(function: Callable[..., _Triple]) -> Callable[..., Vector]:
        def on_one(v: Vector) -> Vector:
            return jnp.concatenate(function(*jnp.split(v, 3, axis=1)), axis=1)

        # Under `shard_map` it also fails on constants such as indices, unless a `jit` holds them.
        whole = jax.jit(on_one) if jax.sharding.get_abstract_mesh().manual_axes else on_one
        return lambda *given: whole(given[-1])

    rhs = jnp.concatenate([other, own, jnp.zeros_like(own)], axis=1)
    found = lax.custom_linear_solve(joined(equations), rhs, joined(forward), joined(backward))
    _, u, dx = jnp.split(found, 3, axis=1)
    return u, dx
