"""Figure 2 of the paper: a feasibility step, then centering steps, all of them taken in full.

The iterates are stored scaled by powers of two, which is exact. Products and norms are taken in the
user's units, so the steps are those of the paper on the data as given.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from jaxhlcp._backends.loop import newton
from jaxhlcp._backends.loop.algorithm import Algorithm, Move, Request
from jaxhlcp._backends.loop.newton import Infeasibility, Iterate
from jaxhlcp._backends.stage import Stage
from jaxhlcp._base.types import Count, Flag, Number, Point, Sides, Vector
from jaxhlcp._batch.control import select
from jaxhlcp._config.methods import InfeasibleStart
from jaxhlcp._matrices.pencil import Pencil
from jaxhlcp._problem import newton_matrix
from jaxhlcp._problem.scaled import Problem
from jaxhlcp._problem.solution import RUNNING, Status


class Center(NamedTuple):
    """The perturbed problems (12), and where on their central path a run is."""

    nu: Number
    mu0: Number
    r0: Infeasibility

    def mu(self, problem: Problem) -> Number:
        """μ = νμ⁰ or, with smoothing, the same share of the way down to it."""
        return self.nu * self.mu0 + (1 - self.nu) * problem.smoothing

    def lowered(self, theta: Number) -> "Center":
        return self._replace(nu=self.nu - theta * self.nu)

    def delta(self, problem: Problem, point: Iterate) -> Number:
        ratio = newton.user_products(problem, point) / self.mu(problem)[:, None, None]
        return newton.proximity(problem, point, ratio)

    def drift(self, problem: Problem, point: Iterate) -> Infeasibility:
        """r − νr⁰. Taking r from the iterate keeps rounding errors from adding up."""
        r, wanted = newton.infeasibility(problem, point), self.r0.times(self.nu)
        return Infeasibility(r.equations - wanted.equations, r.gaps - wanted.gaps)

    def progress(self, problem: Problem, tol: Number | float) -> tuple[Flag, Flag]:
        """Whether max(nμ, ‖r‖) < ε, and whether going on would be of no use."""
        excess = self.nu * abs(self.mu0 - problem.smoothing)
        left = jnp.maximum(problem.pairs * excess, self.nu * newton.user_norm(problem, self.r0))
        arrived = (problem.smoothing == 0) | (excess < problem.constants.eps * problem.smoothing)
        return left < tol, (left < problem.constants.overrun * tol) & arrived


# Solves (13) for a residual, and for a change of the products in the user's units.
Newton = Callable[[Infeasibility, Sides], Iterate]


def factor_newton(problem: Problem, point: Iterate) -> Newton:
    """Factor the Newton system at `point`."""
    w, scale = newton.weights(problem, point), problem.system.scaling
    pencil = Pencil(problem.system, w)
    inverse = newton_matrix.factor(pencil, problem.constants.regularization)

    def direction(r: Infeasibility, user_change: Sides) -> Iterate:
        change = user_change / scale.x[:, None] / scale.s[:, None]
        known = newton.known_part(problem, point, r.gaps, change)
        u = newton_matrix.refined(pencil, inverse, r.equations - problem.system.of_s(known))
        return newton.direction(problem, point, r.gaps, change, w.x * u)

    return direction


def end_status(broken: Flag, exhausted: Flag) -> Count:
    """`RUNNING`, or why the run ends."""
    status = jnp.where(exhausted, jnp.int32(Status.STALLED), RUNNING)
    return jnp.where(broken, int(Status.ASSUMPTION_FAILED), status)


class _State(NamedTuple):
    point: Iterate
    start: Iterate
    center: Center
    centering: Flag
    centering_steps: Count
    theta: Number
    delta_feasibility: Number


@dataclasses.dataclass(frozen=True)
class FullNewton(Algorithm):
    """The algorithm of `ShortStep`. That of `Adaptive` extends it."""

    method: InfeasibleStart

    absolute: ClassVar[bool] = True

    def _lengthen(
        self, problem: Problem, center: Center, point: Iterate, theta: Number, solve: Newton
    ) -> tuple[Iterate, Number]:
        """Given the result of the paper's feasibility step from `center`, the one to take."""
        return point, theta

    def start(
        self, problem: Problem, init: Point | None, record: bool
    ) -> tuple[_State, Vector, Count]:
        scale = problem.system.scaling
        rho_p, rho_d = (
            problem.constants.rho_margin * unit.max(-1)
            if rho is None
            else jnp.full_like(unit[:, 0], rho)
            for rho, unit in ((self.method.rho_p, scale.x), (self.method.rho_d, scale.s))
        )
        mu0 = rho_p * rho_d
        point = newton.centered(problem, rho_p[:, None] / scale.x, mu0[:, None] / scale.x / scale.s)
        center = Center(jnp.ones_like(mu0), mu0, newton.infeasibility(problem, point))
        count, zero = jnp.zeros(mu0.shape, jnp.int32), jnp.zeros_like(mu0)
        return _State(point, point, center, count > 0, count, zero, zero), point.x, count + RUNNING

    def step(self, problem: Problem, state: _State, request: Request) -> tuple[_State, Move]:
        old, centering = state.center, state.centering
        solve = factor_newton(problem, state.point)
        # A centering step (7) is a feasibility step (13) with θ = 0. Both aim at the old μ.
        theta = jnp.where(centering, jnp.zeros_like(old.nu), self.method._theta(problem.pairs))
        change = old.mu(problem)[:, None, None] - newton.user_products(problem, state.point)
        point = state.point.moved(solve(old.lowered(theta).drift(problem, state.point), change))
        longer = self._lengthen(problem, old, point, theta, solve)
        point, theta = select(centering, (point, theta), longer)
        center = old.lowered(theta)
        delta = center.delta(problem, point)

        tau = 1 / (8 * (1 + 4 * self.method.kappa))  # (32)
        count = jnp.where(centering, state.centering_steps + 1, 0)
        ends = delta < tau
        broken = (
            ~(delta <= math.sqrt(self.method._quadratic_region))  # (15)
            | (~ends & (count > math.ceil(math.log2(math.log2(1 / tau)))))  # (16)
            | self._outgrown(problem, state.start, point, center, delta)
        )
        theta, delta_f = select(centering, (state.theta, state.delta_feasibility), (theta, delta))
        reached, exhausted = center.progress(problem, request.tol)
        entry = None
        if request.record:
            entry = newton.history_entry(
                problem,
                point,
                mu=center.mu(problem),
                nu=center.nu,
                theta=theta,
                delta=delta,
                delta_feasibility=delta_f,
                centering_steps=count.astype(delta.dtype),
            )
        return _State(point, state.start, center, ~ends, count, theta, delta_f), Move(
            point=newton.as_point(problem, point),
            stage=jnp.full_like(count, Stage.FULL_NEWTON),
            x=point.x,
            begins=~centering,
            ends=ends,
            converged=ends & reached,
            status=end_status(broken, ends & exhausted),
            entry=entry,
        )

    def _outgrown(
        self, problem: Problem, start: Iterate, point: Iterate, center: Center, delta: Number
    ) -> Flag:
        """Whether ‖x‖₁ or ‖s‖₁ breaks its bound in Lemma 4.9, which knows no smoothing."""
        q = delta / math.sqrt(2) + jnp.sqrt(delta**2 / 2 + 1)
        bound = (1 + 4 * self.method.kappa) * (q**2 + 2) * problem.pairs * center.mu0
        of_x = newton.user_products(problem, point._replace(z=start.z)).sum((1, 2))
        of_s = newton.user_products(problem, point._replace(gap=start.gap)).sum((1, 2))
        return (jnp.maximum(of_x, of_s) > bound) & (problem.smoothing == 0)
