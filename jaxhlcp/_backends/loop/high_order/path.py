"""Following the central path: where it starts, when to try a vertex, and when to start again.

A start is the paper's point (24), x = s = ρe. It converges if ρ bounds a solution, which is not
known beforehand. So there is a plan of starts, and one that stalls gives way to the next.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxhlcp._backends.loop import newton
from jaxhlcp._backends.loop.high_order import arc, vertex
from jaxhlcp._backends.loop.newton import Iterate
from jaxhlcp._base.numbers import row_totals
from jaxhlcp._base.types import Count, Flag, Number, SideMask
from jaxhlcp._batch.control import decided, select
from jaxhlcp._config.constants import Start
from jaxhlcp._problem.intervals import side_sum
from jaxhlcp._problem.scaled import Problem
from jaxhlcp._problem.solution import History

Starts = tuple[Start, ...]


class Path(NamedTuple):
    """Where a problem is on its path."""

    point: Iterate
    # The bounds that the last step predicts to be active.
    active: SideMask
    rho: Number
    # The mean excess of the products over their targets.
    mu: Number
    # The length of the last step, and the share of the first residual that is left.
    theta: Number
    nu: Number
    # μ when vertex steps were last tried.
    tried_mu: Number
    # How many steps in a row have been short.
    short_steps: Count
    # How many starts have been given up.
    starts: Count


def start(problem: Problem, plan: Starts, starts: Count, hint: Number | float = 0.0) -> Path:
    """The centered point of this start. `hint` is the size that a guess gives x."""
    rho = _pick([problem.b.dtype.type(each.rho) for each in plan], starts)
    rho = jnp.maximum(rho, jnp.minimum(hint, problem.constants.largest_hint))
    product = rho[:, None] ** 2 + (0.0 if problem.target is None else problem.target)
    gap = jnp.broadcast_to(rho[:, None], problem.b.shape)
    if problem.system.R.explicit:
        # A row whose slack is far above ρ starts with that slack, and with a gap to match.
        gap = jnp.minimum(gap, product / abs(problem.b))
    point, zero = newton.centered(problem, gap, product), jnp.zeros_like(rho)
    mu, steps = rho**2, jnp.zeros_like(starts)
    return Path(point, point.z < 0, rho, mu, zero, zero + 1, zero + jnp.inf, steps, starts)


def advance(
    problem: Problem, plan: Starts, path: Path, terms: list[Iterate], tol: Number | float
) -> tuple[Path, Flag, Flag]:
    """Step along the arc. Decide whether to try vertex steps from there, and whether to check."""
    constants, rho = problem.constants, path.rho
    point, theta = arc.longest_step(problem, path.point, terms, path.mu)
    active = vertex.active_sides(problem, path.point, point)
    x = point.x if problem.system.R.explicit else point.x + point.z[:, 0]
    flips = side_sum((active != path.active).astype(jnp.int32))
    size, natural, total, changed = row_totals(
        largest=[abs(x), abs(side_sum(jnp.minimum(point.gap, point.z)))],
        summed=[side_sum(arc.excess(problem, point)), flips],
    )
    mu, nu = jnp.maximum(total / problem.pairs, 0.0), path.nu * (1 - theta)
    eager = _pick([each.eager for each in plan], path.starts)
    short = (theta < constants.short_step) | (eager & (theta < constants.eager_short_step))
    short |= nu < constants.least_nu
    outgrown = eager & (theta < constants.slow_step)
    outgrown &= size > constants.outgrown + constants.outgrown_growth * rho
    short_steps = jnp.where(
        outgrown, constants.stall_steps, jnp.where(short, path.short_steps + 1, 0)
    )
    settled = (changed == 0) & (nu * rho < constants.settled_residual)
    trying = settled & (mu < constants.retry_fall * path.tried_mu) & ~problem.smoothed & ~outgrown
    tried_mu = jnp.where(trying, mu, path.tried_mu)
    error = jnp.maximum(nu * rho, jnp.where(problem.smoothed, 0.0, natural))
    due = constants.near_aim_factor * error <= constants.aim_share * tol * (1 + size)
    return Path(point, active, rho, mu, theta, nu, tried_mu, short_steps, path.starts), trying, due


def restarted(problem: Problem, plan: Starts, path: Path, allowed: Flag) -> Path:
    """Go to the next start wherever this one has stalled. On a GPU, a branch would cost more."""
    stalled = allowed & (path.short_steps >= problem.constants.stall_steps)
    stalled, starts = decided((stalled, path.starts + 1))
    return select(stalled, start(problem, plan, starts), path)


def history_entry(problem: Problem, path: Path) -> History:
    """What a record keeps of a step."""
    products = path.point.gap * path.point.z
    mean = products.sum((1, 2)) / problem.pairs
    delta = newton.proximity(problem, path.point, products / mean[:, None, None])
    return newton.history_entry(
        problem,
        path.point,
        mu=newton.user_products(problem, path.point).sum((1, 2)) / problem.pairs,
        nu=path.nu,
        theta=path.theta,
        delta=delta,
        delta_feasibility=delta,
        centering_steps=jnp.zeros_like(delta),
    )


def is_minimal(plan: Starts, path: Path) -> Flag:
    """Whether the path is factored with the minimal regularization."""
    return _pick([each.minimal for each in plan], path.starts)


def _pick(values: Sequence[ArrayLike], starts: Count) -> Array:
    *earlier, picked = values
    for index, value in enumerate(earlier):
        picked = jnp.where(starts == index, value, picked)
    return jnp.asarray(picked)
