"""`solve` and `solve_lcp` with the default method, against planted solutions."""

import jax
import numpy as np
import pytest
from reference import (
    assert_farkas,
    close,
    complementary,
    csizmadia,
    definite,
    lcp_error,
    planted_box,
    planted_hlcp,
    planted_lcp,
)

from jaxhlcp import HighOrder, SolveError, Status, solve, solve_lcp

# Tests that share these shapes share their compiled programs.
BATCH, N = (37,), 12


@pytest.mark.parametrize(("batch", "n"), [((9,), 1), (BATCH, N), ((3,), 256)])
def test_dense_pairs_take_few_steps(rng, method, batch, n):
    data, x, s = planted_hlcp(rng, batch, n)
    sol = solve(*data, method=method)
    assert sol.success.all()
    assert np.median(sol.steps) <= 8
    close(sol.x, x, 1e-10)
    close(sol.s, s, 1e-10)


def test_rows_and_columns_may_be_scaled(rng, method):
    for _ in range(10):
        (Q, R, b), x, _ = planted_hlcp(rng, BATCH, N)
        row, of_x, of_s = 10 ** rng.uniform(-4, 4, (3, *BATCH, N))
        Q, R = row[..., None] * Q * of_x[:, None], row[..., None] * R * of_s[:, None]
        sol = solve(Q, R, row * b, method=method)
        assert sol.success.all()
        close(sol.x * of_x, x, 1e-6)


@pytest.mark.parametrize("factor", [1e-9, 1e9, 0.0])
def test_the_right_hand_side_may_be_scaled(rng, method, factor):
    (Q, R, b), x, _ = planted_hlcp(rng, BATCH, N)
    sol = solve(Q, R, factor * b, method=method)
    assert sol.success.all()
    close(sol.x / (factor or 1), x * (factor > 0))


def test_bounds_of_every_kind(rng, method):
    M, (lb, ub, x, s) = definite(rng, BATCH, N, skew=1), planted_box(rng, (*BATCH, N))
    sol = solve_lcp(M, s - np.matvec(M, x), lb, ub, method=method)
    assert sol.success.all()
    close(sol.x, x)
    close(sol.s, s)
    assert ((lb <= sol.x) & (sol.x <= ub)).all()


@pytest.mark.parametrize("smallest", [1e-6, 1e-8])
def test_nearly_singular_matrices_with_huge_solutions(rng, method, smallest):
    for _ in range(5):
        U = np.linalg.qr(rng.standard_normal((*BATCH, N, N)))[0]
        M, q = U * np.geomspace(smallest, 1, N) @ U.mT, rng.standard_normal((*BATCH, N))
        sol = solve_lcp(M, q, method=method)
        assert sol.success.all()
        assert lcp_error(M, q, sol.x).max() < 1e-12


def test_csizmadia_with_any_planted_solution(rng, method):
    M, (x, s) = csizmadia(30), complementary(rng, (64, 30))
    x[0], s[0], x[1], s[1] = 1, 0, 0, 1
    sol = solve_lcp(M, s - x @ M.T, method=method)
    assert sol.success.all()
    close(sol.x, x, 1e-6)


def test_float32_stays_float32(rng, method):
    data, x, _ = planted_hlcp(rng, BATCH, N)
    data = [array.astype(np.float32) for array in data]
    sol = solve(*data, method=method)
    assert sol.success.all()
    assert sol.x.dtype == sol.residual.dtype == np.float32
    close(sol.x, x, 1e-4)


def test_infeasible_pairs_come_with_a_ray(rng, method):
    # y ≥ 0 spans the null space of M, and yᵀq < 0.
    y = rng.uniform(0.5, 1, (*BATCH, N)) * (np.arange(N) < 5)
    project = np.eye(N) - y[:, None] * y[..., None] / (y * y).sum(-1)[:, None, None]
    M = project @ definite(rng, BATCH, N, skew=1) @ project
    q = np.matvec(project, rng.standard_normal((*BATCH, N))) - y
    T = 10 ** rng.uniform(-3, 3, (*BATCH, N, 1)) * np.eye(N)[rng.permutation(N)]
    of_x, of_s = 10 ** rng.uniform(-2, 2, (2, *BATCH, 1, N))
    data = T @ M * of_x, -T * of_s, -np.matvec(T, q)
    sol = solve(*data, method=method)
    assert (sol.status == int(Status.INFEASIBLE)).all()
    for arrays in zip(sol.certificate, *data, strict=True):
        assert_farkas(*arrays)


def test_a_bad_problem_leaves_its_batch_alone(rng, method):
    M, (lb, ub, x, s) = definite(rng, BATCH, N), planted_box(rng, (*BATCH, N))
    q = s - np.matvec(M, x)
    alone = solve_lcp(M, q, lb, ub, method=method)
    M, q, lb, ub = (array.copy() for array in (M, q, lb, ub))
    M[0, 1, 2], M[2, 3, 3], q[5, 0], q[6, 1], lb[9, 0] = np.nan, np.inf, np.nan, -np.inf, np.nan
    lb[10, 4], ub[10, 4], lb[13, 0], ub[13, 0] = 1, 0, np.inf, np.inf
    bad = np.isin(np.arange(*BATCH), [0, 2, 5, 6, 9, 10, 13])
    sol = solve_lcp(M, q, lb, ub, method=method)
    assert (sol.status[bad] == int(Status.INVALID_INPUT)).all()
    assert (sol.steps[bad] == 0).all()
    assert np.isfinite(sol.x).all()
    for field in "x", "s", "status", "steps":
        np.testing.assert_array_equal(getattr(sol, field)[~bad], getattr(alone, field)[~bad])


def test_warm_starts(rng, method):
    (Q, R, b), x, _ = planted_hlcp(rng, BATCH, N)
    moved = b + 1e-3 * rng.standard_normal(b.shape)
    sol = solve(Q, R, moved, init=solve(Q, R, b, method=method), method=method)
    assert sol.factorizations.mean() <= 2
    close(sol.x, solve(Q, R, moved, method=method).x)
    for useless in np.nan, np.inf, -1e30, 0.0:
        start = useless + rng.standard_normal(b.shape), np.zeros_like(b)
        close(solve(Q, R, b, init=start, method=method).x, x)


def test_the_step_limit_is_reported():
    sol = solve_lcp(np.eye(2), [-1, 1], smoothing=1e-6, max_steps=1, record=True)
    assert (sol.status == int(Status.STEP_LIMIT)).all()
    assert (sol.steps == 1).all()
    assert ((sol.history.theta > 0.5) & (sol.history.smallest > 0)).all()


def test_a_tolerance_below_rounding_is_not_called_met(rng):
    data, x, _ = planted_hlcp(rng, (4,), 40)
    sol = solve(*data, tol=1e-18, method=HighOrder(native=False))
    assert (sol.status == int(Status.NEARLY_SOLVED)).all()
    close(sol.x, x)


def test_throw_names_the_problem_and_the_cause(rng, method):
    (M, q), x, _ = planted_lcp(rng, BATCH, N)
    close(solve_lcp(M, q, method=method, throw=True).x, x)
    q[7, 0] = np.nan
    with pytest.raises(SolveError, match="index 7 has status INVALID_INPUT"):
        solve_lcp(M, q, method=method, throw=True)


def test_throw_under_jit_and_grad():
    def total(q):
        return solve_lcp(2 * np.eye(1), q, throw=True).x.sum()

    gradient = jax.jit(jax.grad(total))
    close(gradient(np.array([[-1.0], [1.0]])), [[-0.5], [0]])
    with pytest.raises(Exception, match="index 1 has status INVALID_INPUT"):
        jax.block_until_ready(gradient(np.array([[-1.0], [np.nan]])))
