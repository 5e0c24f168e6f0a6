"""First derivatives, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import close, definite, planted_box, planted_hlcp, planted_lcp

from jaxhlcp import (
    Adaptive,
    Feasible,
    ShortStep,
    solve,
    solve_lcp,
    solve_lp,
    solve_qp,
    strongly_monotone,
)


def closed_form(Q, R, x, s, of_x, of_s):
    """The gradient of of_x·x + of_s·s, from the basis of a nondegenerate solution."""
    basis = np.where(x[..., None, :] > 0, Q, R)
    y = np.linalg.solve(basis.mT, np.where(x > 0, of_x, of_s)[..., None])
    return -y * x[..., None, :], -y * s[..., None, :], y[..., 0]


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-9), (np.float32, 1e-3)])
def test_the_closed_form_and_failed_problems(rng, method, dtype, tol):
    (Q, R, b), x, s = planted_hlcp(rng, (11,), 7)
    of_x, of_s = rng.standard_normal((2, 11, 7)).astype(dtype)
    expected = closed_form(Q, R, x, s, of_x, of_s)
    Q[3, 0, 0], b[4, 0], Q[5], R[5] = np.nan, np.inf, 0, 0

    def loss(data):
        sol = solve(*data, method=method)
        return (of_x * sol.x + of_s * sol.s).sum(), sol.success

    gradients, success = jax.grad(loss, has_aux=True)([M.astype(dtype) for M in (Q, R, b)])
    assert np.flatnonzero(~success).tolist() == [3, 4, 5]
    for found, wanted in zip(gradients, expected, strict=True):
        wanted[3:6] = 0
        close(found, wanted, tol)


def test_bounds_and_a_shared_matrix(rng, method):
    M, (lb, ub, x, s) = definite(rng, (), 8, skew=1), planted_box(rng, (9, 8))
    q, weights = s - x @ M.T, rng.standard_normal((9, 8))
    q[8, 0] = np.nan

    def loss(*data):
        return (weights * solve_lcp(*data, method=method).x).sum()

    found = jax.grad(loss, (0, 1, 2, 3))(M, q, lb, ub)
    # The rows of a free x say Mx + q = 0, and the others that x is its bound.
    free = s == 0
    y = np.linalg.solve(np.where(free[..., None], M, np.eye(8)).mT, weights[..., None])[..., 0]
    y[8] = 0
    expected = -(y * free).T @ x, -y * free, y * (s > 0), y * (s < 0)
    for pair in zip(found, expected, strict=True):
        close(*pair)


@pytest.mark.parametrize("paper", [Adaptive(), ShortStep(), Feasible()])
def test_the_papers_methods(paper):
    M, start = np.array([[2.0, 1], [-1, 2]]), np.array([2.0, 0.25])
    q = 1 / start - M @ start

    def first(M, q):
        return solve_lcp(M, q, method=paper, init=(start, 1 / start), tol=1e-10).x[0]

    of_M, of_q = jax.grad(first, (0, 1))(M, q)
    close(of_q, [-0.5, 0], 1e-8)
    close(of_M, [[q[0] / 4, 0], [0, 0]], 1e-8)


def test_degenerate_and_redundant_solutions(method):
    legs = np.array([[1.0, a, b] for a in (-1, 1) for b in (-1, 1)])

    @jax.grad
    def total_force(load, M):
        return solve_lcp(M, -load * jnp.ones(4), method=method).x.sum()

    close(total_force(9.81, legs @ legs.T), 1)
    # With no load x = s = 0. The one-sided derivatives are 0 and 4.
    assert 0 < total_force(0.0, np.eye(4)) < 4


def test_a_qp_with_repeated_constraints(method):
    # x is the projection of `target` onto x₀ + x₁ ≤ 1, which is stated twice.
    def x(target):
        G, h = np.array([[1.0, 1], [2, 2], [1, 0]]), np.array([1, 2, np.inf])
        return solve_qp(np.eye(2), -target, G, h, lb=[-np.inf, -9], method=method).x

    close(jax.jacrev(x)(np.array([2.0, 1.5])), [[0.5, -0.5], [-0.5, 0.5]])


def test_an_lp_has_its_multipliers_as_gradient():
    c, G, h = np.array([-1.0, -2, 1]), np.array([[1.0, 1, 0], [0, 1, 0]]), np.array([3.0, 2])
    of_c, of_G, of_h, of_lb = jax.grad(
        lambda c, G, h, lb: solve_lp(c, G, h, lb=lb).objective, (0, 1, 2, 3)
    )(c, G, h, np.array([0, -np.inf, 0]))
    close(of_c, [1, 2, 0])
    close(of_G, [[1, 2, 0], [1, 2, 0]])
    close(of_h, [-1, -1])
    close(of_lb, [0, 0, 1])


def test_a_failed_qp_spares_a_shared_parameter():
    P, q = np.stack([np.eye(2), np.full((2, 2), np.nan), -np.eye(2)]), np.array([1.0, -2])

    def loss(scale, q):
        sol = solve_qp(P + scale * np.eye(2)[None], q, lb=-5.0)
        return sol.objective.sum() + sol.x.sum()

    of_scale, of_q = jax.grad(loss, (0, 1))(0.0, q)
    close(of_q, -q - 1)
    close(of_scale, q @ q / 2 + q.sum())


def test_training_recovers_a_planted_matrix(rng):
    (M, _), _, _ = planted_lcp(rng, (), 3)
    q = rng.standard_normal((64, 3))
    seen = solve_lcp(M, q).x

    def loss(W):
        return ((solve_lcp(strongly_monotone(W), q).x - seen) ** 2).mean()

    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 2000))

    def step(carry, _):
        W, state = carry
        update, state = optimizer.update(jax.grad(loss)(W), state)
        return (W + update, state), None

    with jax.numpy_dtype_promotion("standard"):
        (W, _), _ = jax.lax.scan(step, (jnp.eye(3), optimizer.init(jnp.eye(3))), length=2000)
    close(strongly_monotone(W), M, 1e-3)
