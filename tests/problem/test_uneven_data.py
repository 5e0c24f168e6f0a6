"""Programs in which most of the data say nothing of the solution's size: rounding, penalties
or stand-ins for infinity. Each is planted, so its optimal value is known."""

import numpy as np
import pytest
from reference import close, complementary, planted_qp

from jaxhlcp import solve_lp, solve_qp

BATCH, N, M = 64, 12, 10
TOLERANCE = {np.float32: 1e-3, np.float64: 1e-6}
each_dtype = pytest.mark.parametrize("dtype", TOLERANCE)


def planted_lp(rng, slack=1.0, ub=np.inf, balanced=False):
    """The arguments and a solution. If `balanced`, all rows but one nearly vanish there."""
    (x, s), (z, w) = complementary(rng, (BATCH, N)), complementary(rng, (BATCH, M))
    x[:, 0], s[:, 0] = 1, 0
    G, A = rng.standard_normal((BATCH, M, N)), rng.uniform(0.5, 1.5, (BATCH, 1, N))
    if balanced:
        G[:, :, 0] += slack - np.matvec(G, x)
    c = s - np.vecmat(z, G) - A[:, 0]
    h, b = np.matvec(G, x) + slack * w, np.matvec(A, x)
    return {"c": c, "G": G, "h": h, "A": A, "b": b, "lb": 0 * x, "ub": 0 * x + ub}, x


def assert_solved(given, x, dtype, method):
    sol = solve_lp(**{name: array.astype(dtype) for name, array in given.items()}, method=method)
    assert sol.success.all()
    c, G, h, A, b = (given[name] for name in ("c", "G", "h", "A", "b"))
    found, tol = np.asarray(sol.x, float), TOLERANCE[dtype]
    assert (abs((c * (found - x)).sum(-1)) < tol * abs(c * x).sum(-1)).all()
    assert (np.matvec(G, found) - h).max() < tol
    assert abs(np.matvec(A, found) - b).max() < tol


@each_dtype
def test_rounding_in_the_right_hand_side(rng, method, dtype):
    planted = planted_lp(rng, slack=8 * float(np.finfo(dtype).eps), balanced=True)
    assert_solved(*planted, dtype, method)


@each_dtype
@pytest.mark.parametrize("where", ["slack", "ub"])
@pytest.mark.parametrize("huge", [1e4, 1e8, 1e12, 1e18, 1e20, 1e30])
def test_limits_far_out_of_reach(rng, method, dtype, where, huge):
    assert_solved(*planted_lp(rng, **{where: huge}), dtype, method)


def test_costs_that_span_thirteen_decades(rng, method):
    for spread in 1e13, 10 ** rng.uniform(0, 13, (BATCH, N)), 1e13 ** rng.integers(2, size=N):
        for _ in range(5):
            given, x = planted_lp(rng)
            given["c"] += (x == 0) * spread
            assert_solved(given, x, np.float64, method)


@pytest.mark.parametrize("bound", [0.0, 1.0])
def test_an_exact_penalty(rng, method, bound):
    given, answer = planted_qp(rng, (200,), 8, 6, 1, bounds=False)
    # Move the solution so that its first entry is zero, or leave it anywhere.
    x = answer["x"] * np.r_[bound, np.ones(7)]
    for matrix, vector, sign in ("P", "q", -1), ("G", "h", 1), ("A", "b", 1):
        given[vector] += sign * np.matvec(given[matrix], x - answer["x"])
    given["q"][:, 0] += np.geomspace(1e6, 1e12, 200)
    sol = solve_qp(**given, lb=np.where(np.arange(8) == 0, x, -np.inf), method=method)
    assert sol.success.all()
    close(sol.x, x, 1e-7)
