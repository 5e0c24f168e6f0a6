"""The kernel solves every strictly copositive LCP, though most are not P*(κ)."""

import numpy as np
import pytest
from reference import lcp_error

from jaxhlcp import Sparse, solve_lcp


@pytest.mark.parametrize(("n", "dtype"), [(24, np.float64), (24, np.float32), (40, np.float64)])
def test_positive_matrices(rng, kernel, n, dtype):
    M, q = rng.uniform(0.05, 1, (500, n, n)).astype(dtype), rng.standard_normal((500, n), dtype)
    sol = solve_lcp(M, q)
    assert sol.success.all()
    assert lcp_error(M, q, sol.x).max() < 1000 * np.finfo(dtype).eps


def test_ties_in_a_sparse_matrix(rng, kernel):
    M, q = rng.integers(1, 4, (500, 24, 24)) * 1.0, rng.integers(-2, 2, (500, 24)) * 1.0
    sol = solve_lcp(Sparse.from_matrix(M), q)
    assert sol.success.all()
    assert lcp_error(M, q, sol.x).max() < 1e-9


def test_any_matrix_within_finite_bounds(rng, kernel):
    """Brouwer's theorem gives a solution."""
    M, q = rng.standard_normal((500, 12, 12)), rng.standard_normal((500, 12))
    lb = -rng.random((500, 12))
    ub = lb + rng.integers(3, size=(500, 12))
    sol = solve_lcp(M, q, lb, ub)
    assert sol.success.all()
    assert lcp_error(M, q, sol.x, lb, ub).max() < 1e-9
