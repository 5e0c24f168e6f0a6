"""Problems with a planted Farkas ray get a certificate, whether or not they are monotone."""

import numpy as np
import pytest
from reference import assert_farkas, definite

from jaxhlcp import Banded, Status, solve, solve_lcp

BATCH, N = 1000, 8


def beneath(rng, y, M):
    """Change M so that yᵀM ≤ 0, with equality in some columns."""
    slope = np.vecmat(y, M) + rng.random(y.shape) * (rng.random(y.shape) < 0.7)
    return M - y[..., None] * slope[:, None] / (y * y).sum(-1)[:, None, None]


def above(rng, y):
    """A b with yᵀb > 0."""
    b = rng.standard_normal(y.shape)
    return b + y * ((rng.uniform(0.1, 1, len(y)) - (y * b).sum(-1)) / (y * y).sum(-1))[:, None]


def assert_certified(sol, Q, R, b):
    proven = np.asarray(sol.status) == Status.INFEASIBLE
    assert (~proven).sum() <= len(b) // 1000
    assert not sol.success.any()
    R = np.broadcast_to(R, Q.shape)
    for arrays in zip(
        *(np.asarray(each)[proven] for each in (sol.certificate, Q, R, b)), strict=True
    ):
        assert_farkas(*arrays)


@pytest.mark.parametrize("monotone", [False, True])
def test_lcps(rng, method, monotone):
    y = rng.uniform(0.5, 1, (BATCH, N)) * (np.arange(N) <= rng.integers(N, size=(BATCH, 1)))
    M = beneath(rng, y, rng.standard_normal((BATCH, N, N)))
    if monotone:
        project = np.eye(N) - y[:, None] * y[..., None] / (y * y).sum(-1)[:, None, None]
        project[abs(project) < 1e-14] = 0
        M = project @ definite(rng, (BATCH,), N, skew=1) @ project
    M[abs(M) < 1e-14] = 0
    b = above(rng, y)
    assert_certified(solve_lcp(M, -b, method=method), M, -np.eye(N), b)


def test_pairs(rng, method):
    y = rng.standard_normal((BATCH, N))
    Q, R = (beneath(rng, y, rng.standard_normal((BATCH, N, N))) for _ in range(2))
    b = above(rng, y)
    Q[0], R[0], b[0] = np.eye(N), np.eye(N), -1
    assert_certified(solve(Q, R, b, method=method), Q, R, b)


def test_banded_problems(rng):
    Q = np.triu(np.tril(rng.uniform(0.1, 1, (3, 30, 30)), 2), -1)
    R, b = np.triu(np.tril(Q, 0), -1), rng.uniform(0.5, 1, (3, 30))
    b[:, 17] = -1
    assert_certified(solve(*map(Banded.from_matrix, (Q, R)), b), Q, R, b)
    assert_certified(solve_lcp(Banded.from_matrix(-Q), b), -Q, -np.eye(30), -b)
