"""Layers against CVXPY's own solver, and their derivatives against finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import close, definite, slope_along

import jaxhlcp
from jaxhlcp import Status
from jaxhlcp.cvxpy import layer


def lasso(rng):
    x, A, b, weight = (
        cp.Variable(4),
        cp.Parameter((6, 4)),
        cp.Parameter(6),
        cp.Parameter(nonneg=True),
    )
    cost = cp.sum_squares(A @ x - b) + weight * cp.norm1(x) + 3 * weight + 1
    values = {A: rng.standard_normal((6, 4)), b: rng.standard_normal(6), weight: np.array(1.5)}
    return cp.Problem(cp.Minimize(cost)), values, [x]


def transport(rng):
    """An LP that maximizes, with a matrix for its variable."""
    plan, gain, room = cp.Variable((2, 3), nonneg=True), cp.Parameter((2, 3)), cp.Parameter(3)
    limits = [plan.sum(0) <= room, plan.sum(1) == [1, 1.3]]
    values = {room: 1 + rng.random(3), gain: rng.random((2, 3))}
    return cp.Problem(cp.Maximize(cp.sum(cp.multiply(gain, plan)) - 2), limits), values, [plan]


def portfolio(rng):
    low, risk = cp.Parameter(3), cp.Parameter((3, 3), PSD=True)
    x, worst = cp.Variable(3, bounds=[-1, 0.9]), cp.Variable()
    cost = cp.quad_form(x, risk) + cp.sum(cp.huber(x - 1, 0.7)) + worst / 10
    values = {risk: definite(rng, (), 3), low: np.array([0.5, 0, -1])}
    return (
        cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1, cp.max(x) <= worst, x >= low]),
        values,
        [worst, x],
    )


def with_attributes(rng):
    S, D = cp.Variable((3, 3), symmetric=True), cp.Variable((3, 3), diag=True)
    T, target = cp.Variable((3, 3), sparsity=([0, 2], [1, 0])), cp.Parameter((3, 3))
    scale = cp.Parameter((3, 3), diag=True)
    cost = sum(cp.sum_squares(each - target) for each in (S, scale @ D, T))
    values = {target: rng.standard_normal((3, 3)), scale: np.diag(1 + rng.random(3))}
    return cp.Problem(cp.Minimize(cost), [S[0, 1] >= 2]), values, [S, D, T]


def denoising(rng, n=60):
    x, signal, weight = cp.Variable(n), cp.Parameter(n), cp.Parameter(nonneg=True)
    values = {signal: rng.standard_normal(n), weight: np.array(0.3)}
    return cp.Problem(cp.Minimize(cp.sum_squares(x - signal) + weight * cp.tv(x))), values, [x]


def limited_risk(rng):
    """Second-order cones along both axes, some of them slack, beside bounds and an equation."""
    W, gain = cp.Variable((2, 3), bounds=[0, 0.6]), cp.Parameter((2, 3))
    F, limit = cp.Parameter((2, 2)), cp.Parameter(3, nonneg=True)
    rules = [cp.norm(F @ W, axis=0) <= limit, cp.sum(W) == 2, cp.abs(W[0, 0] - W[1, 1]) <= 0.1]
    rules.append(cp.SOC(np.array([0.7, 2]), W, axis=1))
    worth = cp.sum(cp.multiply(gain, W)) - cp.sum_squares(W) / 4 + 1
    values = {gain: rng.random((2, 3)), F: definite(rng, (), 2), limit: np.array([0.2, 3, 0.4])}
    duals = [*rules[1].dual_variables, *rules[3].dual_variables]
    return cp.Problem(cp.Maximize(worth), rules), values, [W, *duals]


def entropy(rng):
    """Exponential cones, one of them written out, and no P."""
    x, t, v, total = cp.Variable(3), cp.Variable((1, 2)), cp.Parameter(3), cp.Parameter()
    rules = [cp.sum(x) == total, cp.ExpCone(x[None, :2], np.ones((1, 2)), t), x[2] <= 0.1]
    cost = v @ x - cp.sum(cp.entr(x)) + cp.logistic(x[0] - v[1]) + cp.sum(t) / 5
    duals = [dual for each in rules for dual in each.dual_variables]
    values = {v: rng.standard_normal(3), total: np.array(1.5)}
    return cp.Problem(cp.Minimize(cost), rules), values, [x, *duals]


def box(rng):
    """A geometric program. One of its parameters is both a factor and an exponent."""
    sides, area, power = cp.Variable(3, pos=True), cp.Parameter(pos=True), cp.Parameter(pos=True)
    height, width, depth = sides
    rules = [height * width + power * height * depth <= area, width * depth <= 2]
    rules.append(width == depth**power)
    duals = [each.dual_variables[0] for each in rules]
    values = {area: 5 + rng.random(()), power: np.array(1.5)}
    return cp.Problem(cp.Maximize(cp.prod(sides)), rules), values, [sides, *duals]


def prices(rng):
    """The dual variables of a QP that maximizes."""
    X, target, total = cp.Variable((2, 3)), cp.Parameter((2, 3)), cp.Parameter(3)
    rules = [X.sum(0) == total, cp.norm1(X[0]) <= 0.9, X >= -0.1]
    values = {target: rng.standard_normal((2, 3)), total: 1 + rng.random(3)}
    duals = [each.dual_variables[0] for each in rules]
    return cp.Problem(cp.Maximize(-cp.sum_squares(X - target)), rules), values, [*duals, X]


def by_clarabel(problem, values, variables):
    for parameter, value in values.items():
        parameter.value = value
    tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-12)
    best = problem.solve(cp.CLARABEL, gp=not problem.is_dcp(), **tight)
    found = [each.value for each in variables]
    return [each.toarray() if hasattr(each, "toarray") else each for each in found], best


@pytest.mark.filterwarnings(
    "ignore:(Reading from a sparse|You are solving a param|Solution may be)"
)
@pytest.mark.parametrize(
    "model",
    [lasso, transport, portfolio, with_attributes, denoising, prices, limited_risk, entropy, box],
)
def test_values_and_derivatives(rng, model):
    problem, values, variables = model(rng)
    function = layer(problem, list(values), variables, gp=model is box)
    given = tuple(values.values())

    @jax.jit
    def both(*given):
        def total(*given):
            found, sol = function(*given)
            return sol.objective + sum(jnp.sin(each).sum() for each in found), (found, sol)

        return jax.value_and_grad(total, range(len(given)), has_aux=True)(*given)

    (_, (found, sol)), slopes = both(*given)
    expected, best = by_clarabel(problem, values, variables)
    assert sol.success
    close(sol.objective, best, 1e-8)
    for variable, ours, theirs in zip(variables, found, expected, strict=True):
        assert ours.shape == variable.shape
        close(ours, np.reshape(theirs, variable.shape), 1e-6)
    directions = [rng.standard_normal(each.shape) for each in given]
    expected = slope_along(lambda *given: both(*given)[0][0], given, directions)
    close(sum(map(np.vdot, slopes, directions)), expected, 1e-6)


def test_batch_axes_broadcast_and_a_bad_value_stays_with_its_problem(rng, method):
    problem, values, variables = lasso(rng)
    function, (A, b, _) = layer(problem, list(values), variables, method=method), values.values()
    loads, weights = np.array([b, -2 * b]), np.array([[0.5], [2.0], [-1.0]])
    (x,), sol = function(A, loads, weights)
    assert x.shape == (3, 2, 4)
    assert (sol.status[2] == Status.INVALID_INPUT).all()
    one = dict(zip(values, (A, loads[1], 2.0), strict=True))
    close(x[1, 1], by_clarabel(problem, one, variables)[0][0], 1e-6)
    mapped = jax.vmap(lambda weight: function(A, loads, weight)[0][0])(weights[:, 0])
    close(mapped, x)


def test_complex_numbers():
    z, target = cp.Variable(2, complex=True), cp.Parameter(2, complex=True)
    cost = cp.sum_squares(cp.real(z - target)) + cp.sum_squares(cp.imag(z - target))
    rules = [cp.imag(z) >= 0, z[0] == 1j]
    function = layer(cp.Problem(cp.Minimize(cost), rules), [target], [z, *rules[1].dual_variables])
    (found, dual), _ = function(np.array([1 + 2j, 3 - 4j]))
    close(found, [1j, 3])
    close(dual, 2 + 2j)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_batch_of_projections_onto_balls(method, dtype):
    x, v, radius = cp.Variable(2), cp.Parameter(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - v)), [cp.norm(x) <= radius])
    (found,), sol = layer(problem, [v, radius], [x], method=method)(
        dtype([3, 4]), dtype([1, 6, -1])
    )
    assert sol.status.tolist() == [Status.SOLVED, Status.SOLVED, Status.INFEASIBLE]
    assert found.dtype == dtype
    close(found[:2], [[0.6, 0.8], [3, 4]], 1e-8 if dtype is np.float64 else 1e-4)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("each", [False, True])
def test_a_limit_on_squares_may_have_any_size(kernel, each, dtype):
    """Projections onto balls, with a cone for each entry, or with one cone for all."""
    x, v, r = cp.Variable(2), cp.Parameter(2), cp.Parameter()
    inside = (cp.sum(cp.square(x)) if each else cp.sum_squares(x)) <= r
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - v)), [inside])
    function = layer(problem, [v, r], [x, *inside.dual_variables])

    def first(v, r):
        (found, price), sol = function(v, r)
        return found[:, 0].sum(), (found, price, sol.success)

    radius = np.logspace(-4, 4, 5, dtype=dtype)[:, None]
    given = dtype(radius * [3, 4]), dtype(radius[:, 0] ** 2)
    (by_v, by_r), (found, price, success) = jax.grad(first, (0, 1), has_aux=True)(*given)
    assert success.all()
    scaled = np.c_[found / radius, price, by_v, by_r[:, None] * radius]
    expected = np.tile([0.6, 0.8, 4, 0.128, -0.096, 0.3], (5, 1))
    close(scaled, expected, 1e-8 if dtype is np.float64 else 1e-4)
    # A constant limit becomes a bound, which must be scaled with its variable.
    fixed = cp.Problem(problem.objective, [inside.args[0] <= 1e8])
    (found,), _ = layer(fixed, [v], [x])(given[0][-1])
    close(found / 1e4, [0.6, 0.8], 1e-8 if dtype is np.float64 else 1e-4)


def test_the_cone_program_is_compact_and_shares_its_matrices(monkeypatch):
    x, v, calls = cp.Variable(3), cp.Parameter(3), []

    def record(**arguments):
        calls.append(arguments)
        raise InterruptedError

    monkeypatch.setattr("jaxhlcp._bridges.layer.solve_conic", record)
    slack = [cp.norm(x) <= 2, cp.abs(x[:2]) <= 1]
    for rules in slack, [*slack, x[2] >= 1, x[2] <= 0]:
        with pytest.raises(InterruptedError):
            layer(cp.Problem(cp.Minimize(v @ x), rules), [v], [x])(np.ones((5, 3)))
    compact, crossing = calls
    assert compact["cones"] == jaxhlcp.Cones(second_order=(4,))
    assert compact["P"] is None
    assert compact["G"].data.shape == (3,)
    close(compact["h"], [2, 0, 0, 0])
    close(np.array([-compact["lb"], compact["ub"]]), [1, 1, np.inf])
    # As bounds, these two rows would be invalid input and not infeasible.
    assert crossing["cones"].nonnegative == 2


def test_a_value_outside_its_bounds_is_invalid_input():
    x, p = cp.Variable(2), cp.Parameter(2, bounds=[np.array([-np.inf, 0]), 0.1])
    function = layer(cp.Problem(cp.Minimize(cp.sum_squares(x - p))), [p], [x])
    (found,), sol = function(np.float32([[-5, 0.1], [0.2, 0], [0, -1e-9]]))
    assert sol.status.tolist() == [Status.SOLVED, Status.INVALID_INPUT, Status.INVALID_INPUT]
    close(found[0], [-5, 0.1], 1e-6)


def test_a_geometric_program_needs_positive_values():
    x, a, b = cp.Variable(pos=True), cp.Parameter(pos=True), cp.Parameter(pos=True)
    function = layer(cp.Problem(cp.Minimize(x), [x >= a * b]), [a, b], [x], gp=True)

    def total(a, b):
        (found,), sol = function(a, b)
        return (found + sol.objective).sum(), sol.status

    slopes, status = jax.grad(total, (0, 1), has_aux=True)(np.array([2.0, 0, -1]), 3.0)
    assert status.tolist() == [Status.SOLVED, Status.INVALID_INPUT, Status.INVALID_INPUT]
    close(np.append(*slopes), [6, 0, 0, 4])


def test_a_large_problem_stays_sparse(rng, kernel):
    problem, values, variables = denoising(rng, 5000)
    function = jax.jit(layer(problem, list(values), variables))
    compiled = function.lower(*values.values()).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 5000**2
    close(compiled(*values.values())[1].objective, by_clarabel(problem, values, variables)[1], 1e-8)


def test_no_parameters_float32_and_a_problem_without_a_solution():
    x, limit = cp.Variable(), cp.Parameter()
    close(jaxhlcp.cvxpy.layer(cp.Problem(cp.Minimize((x - 2) ** 2)), [], [x])()[0][0], 2)
    function = layer(cp.Problem(cp.Minimize(x), [x >= 1, x <= limit]), [limit], [x])
    (found,), sol = function(np.float32([3, 0, np.inf]))
    assert found.dtype == np.float32
    assert sol.status.tolist() == [Status.SOLVED, Status.INFEASIBLE, Status.SOLVED]


def test_other_problems_are_refused_with_the_reason():
    x, p, whole = cp.Variable(2), cp.Parameter(name="p"), cp.Variable(integer=True)
    S, y = cp.Parameter((2, 2), PSD=True, value=np.eye(2)), cp.Variable(pos=True)
    for reason, cost, parameters, variables in [
        ("semidefinite.*lambda_max", cp.lambda_max(cp.diag(x - p)), [p], [x]),
        ("power cones", cp.sum(cp.power(x - p, 1.5, approx=False)), [p], [x]),
        ("quad_form", cp.maximum(cp.quad_form(x, S), 1), [S], [x]),
        ("gp=True", y**0.5, [], [y]),
        ("not DCP", -cp.sum_squares(x), [], [x]),
        ("not DPP", p * p * cp.sum(x), [p], [x]),
        ("integer", whole, [], [whole]),
        ("lacks p", cp.sum_squares(x - p), [], [x]),
        ("twice", cp.sum_squares(x - p), [p, p], [x]),
        ("not one of the problem's variables", cp.sum_squares(x), [], [whole]),
    ]:
        with pytest.raises(ValueError, match=reason):
            layer(cp.Problem(cp.Minimize(cost)), parameters, variables)
    with pytest.raises(ValueError, match="discrete"):
        layer(cp.Problem(cp.Minimize(y), [cp.FiniteSet(y, [1, 2])]), [], [y])
    with pytest.raises(ValueError, match="not DGP"):
        layer(cp.Problem(cp.Minimize(cp.sum(x))), [], [x], gp=True)


def test_wrong_values_are_refused():
    x, p = cp.Variable(2), cp.Parameter(2, name="p")
    function = layer(cp.Problem(cp.Minimize(cp.sum_squares(x - p))), [p], [x])
    with pytest.raises(ValueError, match=r"p must have shape \(\.\.\., 2\)"):
        function(np.ones(3))
    with pytest.raises(TypeError, match=r"a value for each of \(p\)"):
        function()
