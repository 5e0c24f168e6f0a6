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


def by_clarabel(problem, values, variables):
    for parameter, value in values.items():
        parameter.value = value
    best = problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    found = [each.value for each in variables]
    return [each.toarray() if hasattr(each, "toarray") else each for each in found], best


@pytest.mark.filterwarnings("ignore:(Reading from a sparse|You are solving a param)")
@pytest.mark.parametrize("model", [lasso, transport, portfolio, with_attributes, denoising])
def test_values_and_derivatives(rng, model):
    problem, values, variables = model(rng)
    function, given = layer(problem, list(values), variables), tuple(values.values())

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
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.shape == np.shape(theirs)
        close(ours, theirs, 1e-6)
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
    function = layer(cp.Problem(cp.Minimize(cost), [cp.imag(z) >= 0]), [target], [z])
    close(function(np.array([1 + 2j, 3 - 4j]))[0][0], [1 + 2j, 3])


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
    for reason, cost, parameters, variables in [
        ("second-order.*Pnorm", cp.norm2(x - p), [p], [x]),
        ("exponential.*exp", cp.sum(cp.exp(x - p)), [p], [x]),
        ("not DCP", -cp.sum_squares(x), [], [x]),
        ("not DPP", p * p * cp.sum(x), [p], [x]),
        ("integer", whole, [], [whole]),
        ("lacks p", cp.sum_squares(x - p), [], [x]),
        ("twice", cp.sum_squares(x - p), [p, p], [x]),
        ("not one of the problem's variables", cp.sum_squares(x), [], [whole]),
    ]:
        with pytest.raises(ValueError, match=reason):
            layer(cp.Problem(cp.Minimize(cost)), parameters, variables)


def test_wrong_values_are_refused():
    x, p = cp.Variable(2), cp.Parameter(2, name="p")
    function = layer(cp.Problem(cp.Minimize(cp.sum_squares(x - p))), [p], [x])
    with pytest.raises(ValueError, match=r"p must have shape \(\.\.\., 2\)"):
        function(np.ones(3))
    with pytest.raises(TypeError, match=r"a value for each of \(p\)"):
        function()
