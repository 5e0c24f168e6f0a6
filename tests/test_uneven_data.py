"""LPs in which most of the data say nothing of the solution's size: rounding, or stand-ins for
infinity. Each is planted, so its optimal value is known."""

import numpy as np
import pytest
from reference import complementary

from jaxhlcp import solve_lp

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


def solved_and_right(given, x, dtype, method):
    sol = solve_lp(**{name: array.astype(dtype) for name, array in given.items()}, method=method)
    c, G, h, A, b = (given[name] for name in ("c", "G", "h", "A", "b"))
    found = np.asarray(sol.x, float)
    errors = [
        abs((c * (found - x)).sum(-1)) / abs(c * x).sum(-1),
        (np.matvec(G, found) - h).max(-1),
        abs(np.matvec(A, found) - b).max(-1),
    ]
    return np.asarray(sol.success), np.max(errors, axis=0) < TOLERANCE[dtype]


@each_dtype
def test_rounding_in_the_right_hand_side(rng, method, dtype):
    planted = planted_lp(rng, slack=8 * float(np.finfo(dtype).eps), balanced=True)
    assert np.all(solved_and_right(*planted, dtype, method))


@each_dtype
@pytest.mark.parametrize("huge", [1e20, 1e30])
@pytest.mark.parametrize("where", ["slack", "ub"])
def test_stand_ins_for_infinity(rng, method, dtype, where, huge):
    assert np.all(solved_and_right(*planted_lp(rng, **{where: huge}), dtype, method))


@each_dtype
@pytest.mark.parametrize("where", ["slack", "ub"])
@pytest.mark.parametrize("decades", range(4, 19, 2))
def test_limits_far_out_of_reach(rng, method, dtype, where, decades):
    solved, right = solved_and_right(*planted_lp(rng, **{where: 10.0**decades}), dtype, method)
    assert right[solved].all()
    assert solved.mean() > 0.9
