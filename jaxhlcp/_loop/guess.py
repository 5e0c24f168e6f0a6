"""A first guess at the active set, from steps that cost far less than the loop's.

Nothing depends on their convergence: a poor guess costs a vertex step or two. The guess is the
vector x − s of vertex.py.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxhlcp._base.types import Flag, Mask, Number, Vector
from jaxhlcp._batch.control import repeat, select, tie
from jaxhlcp._matrices.bands import Bands
from jaxhlcp._matrices.dense import EXACT, Dense, diagonal_matrix
from jaxhlcp._matrices.kkt import KKT, concatenate
from jaxhlcp._problem.problem import Problem
from jaxhlcp._problem.system import Weights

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
# Each step multiplies the stiffness by this. With 3 or more, the edge of a contact zone falls
# behind on obstacle problems, and never catches up.
_STIFFEN = 2.5
# After a step that changed no contact, the factor is this instead.
_STIFFEN_AT_REST = 256.0
# The first stiffness, times 1/n², is a few times the smallest eigenvalue of a second difference.
# At the last one, a spring gives way by less than one entry.
_FIRST_STIFFNESS, _LAST_STIFFNESS = 16.0, 16.0


def first_guess(problem: Problem) -> Vector | None:
    """A guess for the problem, or `None` for an LP or a dense HLCP."""
    Q = problem.system.Q
    if isinstance(Q, Bands):
        return _by_stiffening(problem)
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


def _by_stiffening(problem: Problem) -> Vector:
    """Newton steps on bounds that are springs, and grow stiffer (a Moreau–Yosida path).

    On a difference operator, a vertex step moves the edge of a contact zone by one entry. Springs
    of stiffness k move it by about 1/√k entries, so the steps grow only with log n.
    """

    def pressed(guess: Vector) -> Mask:
        return (guess <= problem.lb) | (guess >= problem.ub)

    def step(state: tuple[Vector, Number, Flag]) -> tuple[Vector, Number, Flag]:
        guess, stiffness, going = state
        soft = jnp.where(problem.fixed, 0.0, 1 / (1 + stiffness[:, None]))
        w = jnp.where(pressed(guess), soft, 1.0)
        base = jnp.clip(guess, problem.lb, problem.ub)
        solve = problem.system.solver(Weights(w, 1 - w), problem.precision.shift)
        new = base + solve(problem.b - problem.system.apply(base, 0 * base), jnp.inf * stiffness)
        moved = (pressed(new) != pressed(guess)).any(-1)
        stiffer = jnp.where(moved, _STIFFEN * stiffness, _STIFFEN_AT_REST * stiffness)
        return select(going, new, guess), stiffer, going & (stiffness < _LAST_STIFFNESS)

    least = max(_FIRST_STIFFNESS / problem.b.shape[1] ** 2, problem.precision.eps)
    softest = jnp.full_like(problem.b[:, 0], least)
    start = problem.origin, softest, softest > 0
    return repeat(lambda state: state[2].any(), step, start, problem)[0]
