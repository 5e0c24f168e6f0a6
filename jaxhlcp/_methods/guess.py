"""A first guess at the active set, from a fixed number of cheap first-order steps.

Nothing depends on their convergence: a poor guess costs a vertex step or two. The guess is the
vector x − s of vertex.py.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxhlcp._control import tie
from jaxhlcp._linalg.dense import EXACT, Dense, diagonal_matrix
from jaxhlcp._linalg.kkt import KKT, concatenate
from jaxhlcp._problem import Problem
from jaxhlcp._types import Number, Vector

# On the benchmark's positive definite LCPs, this many steps leave nine guesses in ten exact.
PROJECTED_STEPS = 20
# On its QPs, this many leave nineteen in twenty exact.
_SPLITTING_STEPS = 64
# The penalty on a constraint of unit length, in units of P's mean diagonal. From 4 to 8 does well.
_PENALTY = 7.0
# A variable without bounds gets this share of it, which keeps the matrix regular.
_PROXIMAL = 1e-3
# Over-relaxation. It must stay below 2.
_RELAXATION = 1.8


def first_guess(problem: Problem) -> Vector | None:
    """A guess for a dense LCP or a QP, and `None` for other problems."""
    Q = problem.system.Q
    if isinstance(Q, KKT) and Q.P is not None:
        return _by_splitting(problem, Q, Q.P)
    return _by_projection(problem) if isinstance(Q, Dense) and problem.system.R is None else None


def _by_projection(problem: Problem) -> Vector:
    """Projected steps of Barzilai and Borwein's length, which need only products with M."""

    def slope(x: Vector) -> Vector:
        return problem.system.apply(x, problem.b)

    def step(_: Array, state: tuple[Vector, Vector, Number]) -> tuple[Vector, Vector, Number]:
        x, s, length = state
        new_x = jnp.clip(x - length[:, None] * s, problem.lb, problem.ub)
        new_s = slope(new_x)
        dx = new_x - x
        ds = jnp.where(dx == 0, 0.0, new_s - s)
        zero = jnp.zeros((), x.dtype)
        along, across = lax.reduce(
            (dx * ds, ds * ds), (zero, zero), lambda a, b: (a[0] + b[0], a[1] + b[1]), (1,)
        )
        return new_x, new_s, jnp.where(along > 0, along / across, length)

    x = problem.origin
    # The first step has length zero in effect: it only evaluates s.
    start = tie((x, jnp.zeros_like(x), jnp.full_like(x[:, 0], 0.5)), problem)
    x, s, _ = lax.fori_loop(0, PROJECTED_STEPS, step, start)
    return x - s


def _by_splitting(problem: Problem, kkt: KKT, P: Dense) -> Vector:
    """Douglas–Rachford splitting (ADMM) between the objective and the limits on (x, Gx, Ax)."""
    n = kkt.sizes[0]
    scale, cost = problem.system.scaling, problem.b[:, :n]
    columns = scale.x[:, None, :n]
    H = scale.row[:, :n, None] * P.data * columns
    C = scale.row[:, n:, None] * concatenate([kkt.G.data, kkt.A.data], axis=1) * columns
    # The bounds of a multiplier tell on which sides its row is limited.
    low = jnp.where(kkt.primal, problem.lb, jnp.where(problem.lb < 0, -problem.b, -jnp.inf))
    high = jnp.where(kkt.primal, problem.ub, jnp.where(problem.ub > 0, -problem.b, jnp.inf))
    squares = (C * C).sum(-1)
    weight = jnp.concatenate([jnp.ones_like(cost), 1 / jnp.where(squares > 0, squares, 1.0)], 1)
    weight *= _PENALTY / n * jnp.trace(H, axis1=1, axis2=2)[:, None]
    weight = jnp.where((low > -jnp.inf) | (high < jnp.inf), weight, _PROXIMAL * weight)
    matrix = H + jnp.matmul(C.mT, weight[:, n:, None] * C, precision=EXACT)
    root = lax.linalg.cholesky((matrix + diagonal_matrix(weight[:, :n])).mT, symmetrize_input=False)
    identity = diagonal_matrix(jnp.ones_like(cost))
    half = lax.linalg.triangular_solve(root, identity, left_side=True, lower=True)
    inverse = Dense(jnp.matmul(half.mT, half, precision=EXACT))

    def step(_: Array, v: Vector) -> Vector:
        inside = jnp.clip(v, low, high)
        pull = weight * (2 * inside - v)
        x = inverse.matvec(cost + pull[:, :n] + Dense(C.mT).matvec(pull[:, n:]))
        return v + _RELAXATION * (jnp.concatenate([x, Dense(C).matvec(x)], axis=1) - inside)

    v = lax.fori_loop(0, _SPLITTING_STEPS, step, tie(jnp.zeros_like(problem.b), problem))
    inside = jnp.clip(v, low, high)
    return weight * (v - inside) + jnp.where(kkt.primal, inside, inside + problem.b)
