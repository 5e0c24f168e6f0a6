"""`solve_qp` and `solve_lp` on problems with known answers."""

import numpy as np
import pytest
from reference import assert_infeasible, assert_unbounded, close, kkt_error, planted_qp

from jaxhlcp import Status, solve_lp, solve_qp

SHAPE = (21,), 6, 9, 2


def test_planted_programs(rng, method):
    given, answer = planted_qp(rng, *SHAPE)
    sol = solve_qp(**given, method=method)
    assert sol.success.all()
    assert kkt_error(sol, **given).max() < 1e-9
    x = answer["x"]
    close(sol.x, x, 1e-7)
    close(sol.objective, (x * (given["q"] + np.matvec(given["P"], x) / 2)).sum(-1), 1e-7)


def _zero_rows(d):
    d["G"][:, 0], d["h"][:, 0], d["G"][:, 1], d["h"][:, 1] = 0, 0, 0, 1
    d["A"][:, 0], d["b"][:, 0] = 0, 0


def _repeated_rows(d):
    d["G"][:, :4], d["h"][:, :4] = d["G"][:, 4:8], d["h"][:, 4:8]
    d["A"][:, 0], d["b"][:, 0] = 3 * d["A"][:, 1], 3 * d["b"][:, 1]


def _absent_rows(d):
    d["h"][:, ::2] = np.inf


def _huge_rows(d):
    d["h"][:, ::2] = 1e20


def _zero_costs(d):
    d["P"][:], d["q"][:] = 0, 0


def _unused_variable(d):
    d["P"][:, 0], d["P"][:, :, 0], d["q"][:, 0], d["lb"][:, 0], d["ub"][:, 0] = 0, 0, 0, -np.inf, 1
    d["G"][:, :, 0], d["A"][:], d["b"][:], d["h"][:] = 0, 0, 0, abs(d["h"]) + 20


@pytest.mark.parametrize(
    "change", [_zero_rows, _repeated_rows, _absent_rows, _huge_rows, _zero_costs, _unused_variable]
)
def test_degenerate_forms(rng, method, change):
    given, _ = planted_qp(rng, *SHAPE)
    change(given)
    sol = solve_qp(**given, method=method)
    assert sol.success.all()
    assert kkt_error(sol, **given).max() < 1e-8


def test_only_the_symmetric_part_of_P_counts(rng, method):
    given, answer = planted_qp(rng, *SHAPE)
    given["P"] = np.triu(given["P"]) + np.triu(given["P"], 1)
    with pytest.warns(UserWarning, match="triangular"):
        close(solve_qp(**given, method=method).x, answer["x"], 1e-7)


def test_each_failure_names_its_cause(rng, method):
    given, answer = planted_qp(rng, *SHAPE)
    P, q, G, h, A, b, lb, ub = given.values()
    P[0], G[1, 0, 0], h[2, 0], b[3, 0] = P[0] - 5 * np.eye(6), np.inf, -np.inf, np.nan
    G[4, 1], h[4, 1] = -G[4, 0], -h[4, 0] - 1e-3
    P[5, 0], P[5, :, 0], G[5, :, 0], A[5], b[5], h[5] = 0, 0, -1, 0, 0, 0
    q[5, 0], lb[5, 0], ub[5, 0] = -1, 0, np.inf
    # With a direction of descent but no feasible point, a problem is infeasible.
    for array in given.values():
        array[6] = array[5]
    b[6, 0] = 1
    sol = solve_qp(**given, method=method)
    expected = ["NOT_CONVEX", *["INVALID_INPUT"] * 3, "INFEASIBLE", "UNBOUNDED", "INFEASIBLE"]
    assert [Status(int(code)).name for code in sol.status] == expected + ["SOLVED"] * 14
    for i, check in (4, assert_infeasible), (5, assert_unbounded), (6, assert_infeasible):
        check(sol.certificate[i], **{name: array[i] for name, array in given.items()})
    close(sol.x[7:], answer["x"][7:], 1e-7)


def test_rounding_in_P_is_not_concavity(rng, method):
    given, _ = planted_qp(rng, *SHAPE, rank=3)
    given["P"] = given["P"].round(6)
    given["lb"], given["ub"] = np.maximum(given["lb"], -9), np.minimum(given["ub"], 9)
    assert np.linalg.eigvalsh(given["P"]).min() < 0
    assert solve_qp(**given, method=method).success.all()


def test_a_warm_start_from_a_solution(rng, method):
    given, _ = planted_qp(rng, (8,), 10, 6, 1, bounds=False)
    first = solve_qp(**given, method=method)
    given["q"] += 1e-3 * rng.standard_normal((8, 10))
    sol = solve_qp(**given, init=first, method=method)
    assert sol.factorizations.mean() <= 2
    assert kkt_error(sol, **given).max() < 1e-10


def test_many_inequalities_in_float32(rng, method):
    given, answer = planted_qp(rng, (8,), 4, 200, 0, bounds=False)
    slack = given["h"] - np.matvec(given["G"], answer["x"]) > 0.1
    given["h"] += ~slack * (np.cumsum(~slack, -1) > 2)
    given["q"] += np.vecmat(answer["z"] * (np.cumsum(~slack, -1) > 2), given["G"])
    sol = solve_qp(**{name: v.astype(np.float32) for name, v in given.items()}, method=method)
    assert sol.success.all()
    assert sol.x.dtype == np.float32
    close(sol.x, answer["x"], 1e-3)


def test_absent_groups_and_single_rows():
    close(solve_qp([[2]], [-3]).x, [1.5])
    sol = solve_qp(np.eye(2), [0, 0], G=np.zeros((0, 2)), h=[], A=[1, 1], b=2)
    close(sol.x, [1, 1])
    close(sol.y, [-1])
    assert sol.z.shape == (0,)
    sol = solve_lp([1, -2], lb=-1, ub=[5, 3])
    close(sol.x, [-1, 3])
    close(sol.z_box, [-1, 2])
    close(sol.objective, -7)


def test_an_lp_without_variables(method):
    assert solve_lp(np.zeros(0), method=method).success
    sol = solve_lp(np.zeros(0), np.zeros((2, 0)), [[1.0, 0], [1, -1]], method=method)
    assert sol.status.tolist() == [Status.SOLVED, Status.INFEASIBLE]
    close(sol.objective, 0)


def test_nearly_parallel_rows(method):
    e = np.geomspace(1e-2, 1e-7, 6)[:, None, None]
    tilted, first, rhs = np.eye(2)[None, :1] + e * np.eye(2)[1:], np.eye(2)[:1] + 0 * e, 1 + e[:, 0]
    A, b = np.concatenate([first, tilted], 1), np.c_[np.ones(6), rhs]
    for rows in {"A": A, "b": b}, {"G": -tilted, "h": -rhs, "A": first, "b": 1.0}:
        sol = solve_qp(np.eye(2), np.zeros(2), **rows, method=method)
        assert sol.success.all()
        close(sol.x, 1, 1e-7)
