"""The three methods of Asadi and Mansouri keep the paper's claims. Numbers are its equations."""

import math

import numpy as np
import pytest
from reference import close, complementary, definite, planted_box, planted_hlcp

from jaxhlcp import Adaptive, Feasible, ShortStep, Status, is_monotone, solve, solve_lcp

N, RHO, EPSILON = 4, 2.0, 1e-4
KAPPAS = [0.0, 0.3125]


def pair_with(kappa, rng):
    """Blocks [[1, a], [0, 1]] have κ = (a²/4 − 1)/4. Mixing the rows does not change it."""
    M = np.kron(np.eye(N // 2), [[1, 2 * math.sqrt(1 + 4 * kappa)], [0, 1]])
    T = np.linalg.qr(rng.standard_normal((N, N)))[0]
    assert is_monotone(T @ M, -T) == (kappa == 0)
    return T @ M, -T


@pytest.mark.parametrize("kappa", KAPPAS)
@pytest.mark.parametrize("kind", [ShortStep, Adaptive])
def test_figure_2(rng, kind, kappa):
    (Q, R), (x, s) = pair_with(kappa, rng), complementary(rng, N)
    b = Q @ x + R @ s
    sol = solve(Q, R, b, method=kind(kappa, RHO, RHO), tol=EPSILON, record=True)
    assert sol.success
    close(sol.x, x, 10 * EPSILON)
    steps, factorizations = int(sol.steps), int(sol.factorizations)
    log = {name: np.asarray(entries)[:steps] for name, entries in vars(sol.history).items()}
    assert np.isnan(sol.history.mu[steps:]).all()

    theta = 1 / (25 * N * (1 + 4 * kappa) ** 2 * (1 + math.sqrt(2 + 4 * kappa)))  # (32)
    tau = 1 / (8 * (1 + 4 * kappa))
    r0 = np.linalg.norm(b - RHO * (Q + R).sum(1))
    assert (log["smallest"] > 0).all()
    assert (log["delta"] <= tau).all()
    assert (log["delta_feasibility"] <= (2 * (1 + 2 * math.sqrt(2) * kappa)) ** -0.5).all()  # (15)
    close(log["nu"], np.cumprod(1 - log["theta"]))
    close(log["mu"], log["nu"] * RHO**2)
    close(log["residual"], log["nu"] * r0, 1e-10)
    most_centering = math.ceil(math.log2(math.log2(1 / tau**2)))  # (16)
    assert log["centering_steps"].max() <= most_centering
    assert factorizations == steps + log["centering_steps"].sum()

    reduction = math.log(max(N * RHO**2, r0) / EPSILON)
    assert factorizations <= (1 + most_centering) * reduction / theta  # Theorem 5.1
    if kind is ShortStep:
        close(log["theta"], theta)
        assert abs(steps - reduction / -math.log1p(-theta)) <= 2
    else:
        assert (log["theta"] >= theta).all()
        assert steps < 40


@pytest.mark.parametrize("kappa", KAPPAS)
def test_figure_1(rng, kappa):
    (Q, R), x = pair_with(kappa, rng), rng.uniform(0.5, 2, N)
    b, method = Q @ x + R @ (1 / x), Feasible(kappa)
    sol = solve(Q, R, b, method=method, init=(x, 1 / x), tol=1e-8, record=True)
    assert sol.success
    close(Q @ sol.x + R @ sol.s, b)
    assert sol.x @ sol.s <= 1e-8 * (1 + 1 / N)  # Lemma 2.1
    steps, factor = int(sol.steps), 1 + 2 * math.sqrt(2) * kappa
    theta = 1 / (factor * math.sqrt(8 * N))
    assert abs(steps - math.log(N / 1e-8) / -math.log1p(-theta)) <= 2
    assert steps <= math.log(N / 1e-8) / theta  # Theorem 2.4
    assert (sol.history.smallest[:steps] > 0).all()
    assert (sol.history.delta[:steps] <= 1 / (2 * factor)).all()
    for start in (x, 2 / x), (x, -1 / x), (x * np.nan, 1 / x):
        sol = solve(Q, R, b, method=method, init=start, tol=1e-8, record=True)
        assert sol.status == int(Status.INVALID_START)


def test_adaptive_needs_at_most_60_steps(rng):
    data, x, _ = planted_hlcp(rng, (4,), 64)
    sol = solve(*data, method=Adaptive(), tol=1e-9)
    assert sol.success.all()
    assert sol.steps.max() <= 60
    close(sol.x, x, 1e-7)


def test_adaptive_with_bounds_in_float32(rng):
    M, (lb, ub, x, s) = definite(rng, (8,), 6), planted_box(rng, (8, 6))
    data = [array.astype(np.float32) for array in (M, s - np.matvec(M, x), lb, ub)]
    sol = solve_lcp(*data, method=Adaptive())
    assert sol.success.all()
    close(sol.x, x, 1e-3)


@pytest.mark.parametrize("kind", [ShortStep, Adaptive])
def test_a_rho_that_is_too_small_is_reported(rng, kind):
    (Q, R), (x, s) = pair_with(0.0, rng), complementary(rng, N)
    b = 1e4 * (Q @ x + R @ s)
    sol = solve(Q, R, b, method=kind(0.0, RHO, RHO), tol=EPSILON, record=True)
    assert sol.status == int(Status.ASSUMPTION_FAILED)
