"""What SOLVED guarantees, recomputed in NumPy from the formulas of docs/statuses.md.

With JAXHLCP_TEST_PROBLEMS set to a folder of .npz files, those are checked too.
"""

import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import planted_box, planted_hlcp, planted_qp

from jaxhlcp import solve, solve_lcp, solve_qp

# tol, κ and the limit on the rounding that is excused, relative to the data.
CONSTANTS = {np.float64: (1e-9, 2e-6, 1e-3), np.float32: (1e-5, 1e-1, 1e-3)}
FOLDER = os.environ.get("JAXHLCP_TEST_PROBLEMS")
generators = st.integers(0, 2**32).map(np.random.default_rng)


def assert_rows(Q, R, b, x, s, lb, ub, dtype, costs=None):
    """R is `None` for an LCP."""
    (tol, kappa, limit), eps = CONSTANTS[dtype], np.finfo(dtype).eps
    Q, b, x, s, lb, ub = (np.asarray(each, np.longdouble) for each in (Q, b, x, s, lb, ub))
    assert ((lb <= x) & (x <= ub) & ((s <= 0) | (x == lb)) & ((s >= 0) | (x == ub))).all()
    given, point = (Q, x) if R is None else (np.c_[Q, R], np.r_[x, s])
    slack = s if R is None else 0 * s
    a = abs(given).sum(1)
    a[a == 0] = 1
    r, u = abs(given @ point - slack - b) / a, abs(given) @ abs(point) / a
    t, top = u + (abs(b) + abs(slack)) / a, u.max()
    if costs is not None:
        top = np.where(costs, u[costs].max(), u[~costs].max(initial=0)) + eps**0.5 * top
    data = np.r_[abs(b) / a, abs(lb + 0 * x), abs(ub + 0 * x)]
    load = data[data <= 2 * abs(point).max()].max(initial=0)
    allowed = np.maximum(
        tol * np.minimum(t, load + abs(slack) / a), np.minimum(tol * kappa * top, limit * load)
    )
    # The solver evaluates r in its own precision.
    assert (r <= allowed + 4 * eps * t).all()
    return r * a


def assert_lcp(sol, M, q, lb=0.0, ub=np.inf):
    assert_rows(M, None, -q, sol.x, sol.s, lb, ub, M.dtype.type)


def assert_qp(sol, P, q, G, h, A, b, lb, ub):
    dtype, n, m, C = P.dtype.type, len(q), len(h), np.r_[G, A]
    x, duals = np.asarray(sol.x, float), np.r_[sol.z, sol.y].astype(float)
    P, kept = P / 2 + P.T / 2, np.r_[h < np.inf, b == b]
    Q = np.block([[P, C.T], [-C, np.zeros((len(C), len(C)))]])
    rhs = -np.r_[q, np.where(kept, np.r_[h, b], 0)]
    slack = np.where(kept, (-rhs[n:] - C @ x).clip(0) * (duals == 0), -C @ x) * (
        np.arange(len(C)) < m
    )
    low, high = np.r_[lb, 0 * sol.z, b - np.inf], np.r_[ub, np.where(kept, np.inf, 0)]
    costs = np.arange(len(Q)) < n
    r = assert_rows(
        Q, None, rhs, np.r_[x, duals], np.r_[-sol.z_box, slack], low, high, dtype, costs
    )
    if q.any():
        size = abs(q) @ abs(x) + abs(x @ P @ x) + abs(q[q != 0]).min() * abs(x).max()
        assert abs(duals) @ r[n:] <= {np.float64: 2e-6, np.float32: 2e-3}[dtype] * size


@pytest.mark.parametrize("dtype", CONSTANTS)
@given(rng=generators, spread=st.sampled_from([0, 1, 2]))
def test_scaled_problems_of_each_form(method, dtype, rng, spread):
    def factors(size):
        return 10 ** rng.uniform(-spread, spread, size)

    (Q, R, b), _, _ = planted_hlcp(rng, (), 8)
    row = factors((8, 1))
    Q, R, b = (v.astype(dtype) for v in (row * Q * factors(8), row * R * factors(8), row[:, 0] * b))
    sol = solve(Q, R, b, method=method)
    assert sol.success
    assert_rows(Q, R, b, sol.x, sol.s, 0, np.inf, dtype)

    (lb, ub, x, s), root, d = planted_box(rng, 8), rng.standard_normal((8, 6)), factors(8)
    M = root @ root.T
    lcp = [v.astype(dtype) for v in (d[:, None] * M * d, d * (s - M @ x), lb / d, ub / d)]
    if (sol := solve_lcp(*lcp, method=method)).success:
        assert_lcp(sol, *lcp)

    qp, cost = planted_qp(rng, (), 6, 9, 2, rng.integers(7))[0], factors(1)
    qp = {k: (v * cost if k in "Pq" else v).astype(dtype) for k, v in qp.items()}
    if (sol := solve_qp(**qp, method=method)).success:
        assert_qp(sol, **qp)
    assert sol.success or dtype is np.float32


@pytest.mark.skipif(FOLDER is None, reason="JAXHLCP_TEST_PROBLEMS is not set")
@pytest.mark.parametrize("dtype", CONSTANTS)
def test_problems_from_files(dtype):
    solved = 0
    for path in sorted(Path(FOLDER).rglob("*.npz")):
        with np.load(path) as file:
            arrays = {k: file[k].astype(dtype) for k in [*"MPqGhAb", "lb", "ub"] if k in file}
        function, check = (solve_qp, assert_qp) if "P" in arrays else (solve_lcp, assert_lcp)
        if (sol := function(**arrays)).success:
            check(sol, **arrays)
            solved += 1
    assert solved
