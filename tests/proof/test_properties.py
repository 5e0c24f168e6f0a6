"""Seeded random problems of awkward kinds. Every status is checked by NumPy or by HiGHS."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from reference import (
    assert_farkas,
    assert_infeasible,
    assert_unbounded,
    close,
    complementary,
    kkt_error,
    lcp_error,
    planted_qp,
)
from scipy.optimize import linprog

from jaxhlcp import Status, solve_lcp, solve_lp, solve_qp

N = 8
generators = st.integers(0, 2**32).map(np.random.default_rng)
decades = st.sampled_from([0, 1, 3])


@given(generators, st.integers(0, N), st.booleans(), st.sampled_from([0, 0.3, 1]), decades)
def test_planted_lcps_are_solved(method, rng, rank, skew, degenerate, spread):
    A, B = rng.standard_normal((N, rank)), rng.standard_normal((N, N))
    M = A @ A.T + skew * (B - B.T)
    x, s = np.array(complementary(rng, N)) * (rng.random(N) >= degenerate)
    d, order = 10 ** rng.uniform(-spread, spread, N), rng.permutation(N)
    q = s - M @ x
    sol = solve_lcp((d[:, None] * M * d)[np.ix_(order, order)], (d * q)[order], method=method)
    assert sol.success
    assert lcp_error(M, q, d * np.asarray(sol.x)[np.argsort(order)]) < 1e-7


@given(generators, st.integers(0, N - 1), st.integers(1, N), decades)
def test_planted_infeasibility_is_proven(method, rng, rank, support, spread):
    y = rng.uniform(0.5, 1, N) * (rng.permutation(N) < support)
    project = np.eye(N) - np.outer(y, y) / (y @ y)
    project[abs(project) < 1e-14] = 0
    A, d = project @ rng.standard_normal((N, rank)), 10 ** rng.uniform(-spread, spread, N)
    M, q = d[:, None] * (A @ A.T) * d, d * (project @ rng.standard_normal(N) - y)
    sol = solve_lcp(M, q, method=method)
    assert sol.status == int(Status.INFEASIBLE)
    assert_farkas(sol.certificate, M, -np.eye(N), -q)


@given(generators)
def test_no_status_is_false_on_any_matrix(method, rng):
    M, q = rng.integers(-3, 4, (N, N)).astype(float), rng.integers(-3, 4, N).astype(float)
    sol = solve_lcp(M, q, method=method)
    if sol.success:
        assert lcp_error(M, q, sol.x) < 1e-8
    elif sol.status == int(Status.INFEASIBLE):
        assert_farkas(sol.certificate, M, -np.eye(N), -q)
    else:
        assert Status(int(sol.status)) in (Status.STALLED, Status.STEP_LIMIT)


@given(generators, st.integers(0, 6), decades)
def test_planted_qps_are_solved(method, rng, rank, spread):
    data, answer = planted_qp(rng, (), 6, 9, 2, rank)
    x, z, y = (10 ** rng.uniform(-spread, spread, size) for size in (6, 9, 2))
    cost = 10 ** rng.uniform(-spread, spread)
    P, q, G, h, A, b, lb, ub = data.values()
    scaled = cost * x[:, None] * P * x, cost * x * q, z[:, None] * G * x, z * h, y[:, None] * A * x
    sol = solve_qp(*scaled, y * b, lb / x, ub / x, method=method)
    assert sol.success
    close(sol.objective / cost, answer["x"] @ (q + P @ answer["x"] / 2), 1e-6)
    if spread == 0:
        assert kkt_error(sol, **data) < 1e-8


@given(generators, st.booleans())
def test_lps_agree_with_highs(method, rng, integers):
    def draw(*shape):
        return rng.integers(-2, 3, shape).astype(float) if integers else rng.standard_normal(shape)

    c, G, h, A, b = draw(6), draw(6, 6), draw(6), draw(1, 6), draw(1)
    lb, ub = rng.choice([-np.inf, -1, 0], 6), rng.choice([np.inf, np.inf, 2], 6)
    data = {"P": np.zeros((6, 6)), "q": c, "G": G, "h": h, "A": A, "b": b, "lb": lb, "ub": ub}
    sol = solve_lp(c, G, h, A, b, lb, ub, method=method)
    feasible, best = (linprog(cost, G, h, A, b, np.c_[lb, ub]) for cost in (0 * c, c))
    if not feasible.success:
        assert sol.status == int(Status.INFEASIBLE)
        assert_infeasible(sol.certificate, **data)
    elif best.success:
        assert sol.success
        close(sol.objective, best.fun, 1e-7)
    else:
        assert sol.status == int(Status.UNBOUNDED)
        assert_unbounded(sol.certificate, **data)
