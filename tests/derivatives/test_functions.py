"""Derivatives of nonlinear problems, against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
from reference import close, definite, planted_box, slope_along

from jaxhlcp import solve_lcp, solve_mcp


def test_args_bounds_closures_and_smoothing_in_both_modes(rng, method):
    M, (lb, ub, x, s) = definite(rng, (6,), 5, 1.0), planted_box(rng, (6, 5))
    ub = np.where(lb == ub, ub + 1, ub)
    given = M, s - np.matvec(M, x) - x**3, lb, ub, np.array([0, 0, 0, 0.1, 0.1, 0.1])
    directions = tuple(rng.standard_normal(each.shape) * (each != 0) for each in given)
    keywords = {"method": method, "autodiff": "forward"}

    @jax.jit
    @jax.vmap
    def point(M, q, lb, ub, smoothing):
        def F(x, args):
            return M @ x + x**3 + args["q"][args["order"]]

        args = {"q": q, "order": jnp.arange(5)}
        sol = solve_mcp(F, np.zeros(5), args, lb, ub, smoothing=smoothing, **keywords)
        return jnp.stack([sol.x, sol.s])

    expected = slope_along(point, given, directions, 1e-5)
    close(jax.jvp(point, given, directions)[1], expected, 1e-5)
    weights = rng.standard_normal(expected.shape)
    slopes = jax.vjp(point, *given)[1](weights)
    close(sum(map(np.vdot, slopes, directions)), np.vdot(weights, expected), 1e-5)


def test_the_second_derivative(method):
    def root(a):
        return solve_mcp(lambda x, a: x**3 - a, [1.0], a, method=method).x[0]

    close(jax.jit(jax.hessian(root))(8.0), -2 / 9 * 8 ** (-5 / 3))


def test_an_endless_slope_on_a_bound_and_a_failed_problem_leave_no_nan(method):
    def total(price, costs):
        def F(x, cost):
            return jnp.sqrt(price * x) + cost - price

        return jax.vmap(lambda cost: solve_mcp(F, np.ones(2), cost, method=method).x)(costs).sum()

    # x = (price − cost)²/price where that pays.
    slope = jax.jit(jax.grad(total))(2.0, np.array([[1.0, 5.0], [np.nan, 1.0]]))
    close(slope, 0.75)


def test_a_function_that_holds_a_reverse_mode_rule():
    def root(a):
        def F(x, a):
            return solve_lcp(2 * np.eye(1), -x).x + x - a

        return solve_mcp(F, [1.0], a).x[0]

    close(jax.jit(jax.vmap(jax.value_and_grad(root)))(np.array([3.0, 6])), [[2, 4], [2 / 3] * 2])


def test_a_slope_that_autodiff_cannot_give_is_not_taken_for_zero(method):
    def s(a):
        def F(x, a):
            return jnp.stack([x[0] - a, 1 + x[0] + jnp.sqrt(x[0] - x[0])])

        return solve_mcp(F, np.ones(2), a, method=method).s[1]

    value, slope = jax.value_and_grad(s)(2.0)
    close(value, 3)
    assert np.isnan(slope)
