"""Rounding to float32 makes redundant equalities independent. That must not move the solution."""

import numpy as np
import pytest
from reference import close

from jaxhlcp import solve_qp

BATCH, BUSES = 32, 12


def planted_dispatch(rng):
    """Generation, load shed at a high price, and angles on a ring. It needs float64 arithmetic."""
    ring = np.eye(BUSES) - np.roll(np.eye(BUSES), 1, 1)
    laplacian = ring.T @ (10 ** rng.uniform(0.3, 2.5, (BUSES, 1)) * ring)
    A = np.c_[np.eye(BUSES)[:, ::4], np.eye(BUSES), -laplacian[:, 1:]]
    P = np.diag(np.repeat([400.0, 0], [3 + BUSES, BUSES - 1]))
    # The plants are at their limit, so every bus sheds load and has the same price.
    x = np.c_[np.ones((BATCH, 3)), rng.uniform(0.1, 0.4, (BATCH, BUSES))]
    x = np.c_[x, rng.uniform(-0.01, 0.01, (BATCH, BUSES - 1))]
    price = 1e6
    q = price * A.sum(0) - x @ P
    q[:, :3] = rng.uniform(1000, 4000, (BATCH, 3))
    lb, ub = (
        np.repeat([end, sign * np.inf], [3 + BUSES, BUSES - 1]) for end, sign in ((0, -1), (1, 1))
    )
    return {"P": P, "q": q, "A": A, "b": x @ A.T, "lb": lb, "ub": ub}, x, price


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_mixtures_of_rows_change_neither_the_solution_nor_the_prices(rng, method, dtype):
    given, x, price = planted_dispatch(rng)
    mix = np.r_[np.eye(BUSES), rng.uniform(-1, 1, (2, 3)) @ np.eye(3, BUSES)]
    given["A"], given["b"] = mix @ given["A"], given["b"] @ mix.T
    sol = solve_qp(**{name: each.astype(dtype) for name, each in given.items()}, method=method)
    assert sol.success.all()
    close(sol.x, x, 1e-2 if dtype == np.float32 else 1e-8)
    close(np.asarray(sol.y, float) @ mix / price, -1, 1e-3 if dtype == np.float32 else 1e-8)
