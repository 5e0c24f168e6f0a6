"""Cone programs, against planted solutions, closed forms and the conditions that define them."""

import numpy as np
import pytest
from reference import by_cone, close, in_cones, planted_cones, planted_conic, planted_qp

from jaxhlcp import Adaptive, Cones, HighOrder, Sparse, Status, solve_conic, solve_qp

BATCH, N = 40, 7
CONES = Cones(nonnegative=2, second_order=(1, 2, 5), exponential=2)
# A point inside the cones, and inside their duals.
INSIDE = np.r_[1, 1, 1, 1, 0, 1, [0] * 4, [-1, 1, 1] * 2]
both_types = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def cast(given, dtype):
    return {name: each.astype(dtype) for name, each in given.items()}


def one_pass(method):
    """It compiles in half the time."""
    return HighOrder(native=method.native, second_pass=False)


@both_types
def test_planted_solutions_are_found_to_rounding(rng, method, dtype):
    given, known = planted_conic(rng, BATCH, N, CONES)
    sol = solve_conic(**cast(given, dtype), cones=CONES, method=method)
    tol = 3e-3 if dtype == np.float32 else 1e-10
    assert sol.success.all()
    assert sol.x.dtype == dtype
    close(sol.x, known["x"], tol)
    P, q, G, h, A = (given[name] for name in "PqGhA")
    x, z, y, z_box = (np.asarray(each, float) for each in (sol.x, sol.z, sol.y, sol.z_box))
    close(np.matvec(P, x) + q + np.vecmat(z, G) + np.vecmat(y, A) + z_box, 0, tol)
    close(np.vecdot(z, h - np.matvec(G, x)) / (1 + abs(z).max(-1)), 0, tol)
    assert in_cones(z, CONES, tol / 100, dual=True).all()
    close(sol.objective, np.vecdot(x, q + np.matvec(P, x) / 2), tol)


@both_types
def test_units_do_not_matter(rng, method, dtype):
    given, known = planted_conic(rng, BATCH, N, CONES)
    of_x, of_cost = 10 ** rng.uniform(-2, 2, (BATCH, N)), 10 ** rng.uniform(-4, 4, (BATCH, 1))
    rows = np.repeat(10 ** rng.uniform(-3, 3, (BATCH, 7)), [1, 1, 1, 2, 5, 3, 3], 1)
    given["P"] *= (of_cost * of_x)[..., None] * of_x[:, None]
    given["G"] *= rows[..., None] * of_x[:, None]
    given["A"] *= of_x[:, None]
    for name, factor in {"q": of_cost * of_x, "h": rows, "lb": 1 / of_x, "ub": 1 / of_x}.items():
        given[name] *= factor
    sol = solve_conic(**cast(given, dtype), cones=CONES, method=method)
    assert sol.success.all()
    close(np.asarray(sol.x) * of_x, known["x"], 2e-2 if dtype == np.float32 else 1e-8)


@both_types
def test_each_bad_problem_gets_its_own_status_and_certificate(rng, method, dtype):
    given, known = planted_conic(rng, BATCH, N, CONES)
    P, q, G, h, A, b, lb, ub = (given[name] for name in (*"PqGhAb", "lb", "ub"))
    z, s = planted_cones(rng, BATCH, CONES)
    lb[:20], ub[:20] = -np.inf, np.inf
    # With rays inside the cones, rounding the data changes no status.
    z, s = z + INSIDE, s + INSIDE
    for i in range(10):
        # The rows add up to 0 ≥ 1 with the weights z.
        G[i] -= np.outer(z[i], z[i] @ G[i]) / (z[i] @ z[i])
        h[i] -= z[i] * (z[i] @ h[i] + 1) / (z[i] @ z[i])
    for i in range(10, 20):
        # The cost falls without end along the first variable.
        P[i, 0], P[i, :, 0], A[i, :, 0], G[i, :, 0], q[i, 0] = 0, 0, 0, -s[i], -1
    q[20, 0], h[21, -1], G[22, 3, 0], P[23] = np.nan, np.inf, np.inf, -P[23]
    sol = solve_conic(**cast(given, dtype), cones=CONES, method=method)
    expected = [Status.INFEASIBLE] * 10 + [Status.UNBOUNDED] * 10 + [Status.INVALID_INPUT] * 3
    assert sol.status.tolist() == [*expected, Status.NOT_CONVEX, *[Status.SOLVED] * 16]
    tol = 1e-4 if dtype == np.float32 else 1e-10
    close(sol.x[24:], known["x"][24:], 30 * tol)

    d, z, y = np.split(np.asarray(sol.certificate, float), [N, N + CONES.rows], 1)
    assert in_cones(z[:10], CONES, tol, dual=True).all()
    assert not sol.certificate[20:].any()
    close(np.vecmat(z[:10], G[:10]) + np.vecmat(y[:10], A[:10]), 0, tol)
    assert ((np.vecdot(z[:10], h[:10]) + np.vecdot(y, b)[:10]) < 0).all()
    far = slice(10, 20)
    assert in_cones(-np.matvec(G[far], d[far]), CONES, tol).all()
    close(np.c_[np.matvec(P, d), np.matvec(A, d)][far], 0, tol)
    assert (np.vecdot(q, d)[far] < 0).all()
    assert in_cones(h[far] - np.matvec(G[far], np.asarray(sol.x)[far]), CONES, 1e3 * tol).all()


@both_types
def test_smoothing_gives_the_central_path(rng, method, dtype):
    given, _ = planted_conic(rng, BATCH, N, CONES)
    given["h"] += INSIDE
    del given["lb"], given["ub"]
    method = method if dtype == np.float32 else one_pass(method)
    mu = np.geomspace(1e-2 if dtype == np.float32 else 1e-6, 10, BATCH)[:, None]
    sol = solve_conic(**cast(given, dtype), cones=CONES, smoothing=mu[:, 0], method=method)
    assert sol.success.all()
    s = given["h"] - np.matvec(given["G"], np.asarray(sol.x, float))
    plain, second, (x, y, w) = by_cone(s, CONES)
    slopes = [1 / plain]
    for each in second:
        mirrored = np.c_[each[:, :1], -each[:, 1:]]
        slopes.append(mirrored / np.vecdot(each, mirrored)[:, None])
    rho = np.log(w / y)
    psi = y * rho - x
    slopes.append(
        np.stack([-1 / psi, (rho - 1) / psi + 1 / y, (y / psi + 1) / w], -1).reshape(BATCH, -1)
    )
    close(sol.z, mu * np.concatenate(slopes, 1), 3e-2 if dtype == np.float32 else 1e-5)


def test_a_nearby_start_saves_most_steps_and_a_useless_one_does_no_harm(rng, method):
    given, known = planted_conic(rng, BATCH, 20, CONES)
    options = {"cones": CONES, "method": one_pass(method)}
    x, slack = known["x"], given["h"] - np.matvec(given["G"], known["x"])
    z_box = -np.matvec(given["P"], x) - given["q"] - np.vecmat(known["z"], given["G"])
    z_box -= np.vecmat(known["y"], given["A"])
    u, s = np.c_[x, known["z"], known["y"]], np.c_[-z_box, slack, np.zeros(BATCH)]
    u += 1e-4 * rng.standard_normal(u.shape)
    u[0], u[1] = np.nan, 1e12
    sol = solve_conic(**given, **options, init=(u, s))
    close(sol.x, x, 1e-10)
    assert np.median(sol.factorizations) <= 3


@both_types
def test_a_large_cone_stays_sparse(rng, method, dtype):
    """The point of the unit ball with the least cost, and the softmax."""
    n = 20_000 if method.native else 30
    c, each = rng.standard_normal(n).astype(dtype), np.arange(n)
    # The variables are the point, the weights p, and t ≤ −p·log p.
    rows, cols = (
        np.r_[1 + each, n + 1 + 3 * each, n + 2 + 3 * each],
        np.r_[each, each + 2 * n, each + n],
    )
    G = Sparse(-np.ones(3 * n, dtype), rows, cols, (4 * n + 1, 3 * n))
    h = np.r_[1, np.zeros(n), np.tile([0, 0, 1], n)].astype(dtype)
    A = Sparse(np.ones(n, dtype), 0 * each, n + each, (1, 3 * n))
    q, cones = np.r_[c, c, -np.ones_like(c)], Cones(second_order=[n + 1], exponential=n)
    sol = solve_conic(None, q, G, h, A, np.ones(1, dtype), cones=cones, method=one_pass(method))
    assert sol.success
    tol = 1e-4 if dtype == np.float32 else 1e-9
    close(sol.x[:n], -c / np.linalg.norm(c), tol)
    close(sol.x[n : 2 * n], np.exp(-c) / np.exp(-c).sum(), tol)


@both_types
def test_one_huge_cost_hides_no_error_in_the_others(method, dtype):
    """A softmax with a masked entry is solved or says that it is not."""
    each, masks = np.arange(4), -np.geomspace(1e3, 1e12, 10)
    G, h, A = np.zeros((12, 8)), np.tile([0, 0, 1], 4), np.repeat([1, 0], 4)
    G[3 * each, 4 + each] = G[3 * each + 1, each] = -1
    q = -np.c_[np.tile([1, 0, 2], (10, 1)), masks, np.ones((10, 4))]
    given = cast({"q": q, "G": G, "h": h, "A": A, "b": np.ones(1)}, dtype)
    # In float32 even the least of these masks is at the limit of the first pass.
    method = method if dtype == np.float32 else one_pass(method)
    sol = solve_conic(None, **given, cones=Cones(exponential=4), method=method)
    weights = np.r_[np.exp([1, 0, 2]), 0]
    assert sol.success[:2].all()
    close(sol.x[sol.success, :4], weights / weights.sum(), 1e-4)


def test_a_huge_point_on_a_cone_does_not_excuse_its_violation(method):
    """No x has |x| ≤ x − 1, though a large one nearly does in relative terms."""
    x, cones = np.geomspace(1e3, 1e18, 16)[:, None], Cones(second_order=[2])
    given = {"q": np.zeros(1), "G": -np.ones((2, 1)), "h": np.array([-1.0, 0])}
    sol = solve_conic(None, **given, cones=cones, init=x, method=one_pass(method))
    assert not sol.success.any()


def test_nonnegative_rows_alone_are_a_qp(rng, kernel):
    given, _ = planted_qp(rng, (BATCH,), N, 9, 1)
    sol, of_qp = solve_conic(**given, cones=Cones(nonnegative=9)), solve_qp(**given)
    assert (sol.x == of_qp.x).all()
    assert (sol.factorizations == of_qp.factorizations).all()


def test_bad_arguments_are_named():
    given = {"P": None, "q": np.ones(2), "G": np.eye(3, 2), "h": np.ones(3)}
    with pytest.raises(ValueError, match="cones has 4 rows, but G has 3"):
        solve_conic(**given, cones=Cones(nonnegative=1, exponential=1))
    with pytest.raises(TypeError, match="cones must be"):
        solve_conic(**given, cones={"q": [3]})
    with pytest.raises(TypeError, match="HighOrder"):
        solve_conic(**given, cones=Cones(exponential=1), method=Adaptive())
    for name, value in ("second_order", 3), ("second_order", [0]), ("exponential", -1):
        with pytest.raises((TypeError, ValueError), match=name):
            Cones(**{name: value})
