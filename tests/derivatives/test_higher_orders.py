"""Both modes and second derivatives, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from reference import close, definite, planted_box, planted_hlcp, planted_lcp, planted_qp

from jaxhlcp import HighOrder, solve, solve_lcp, solve_qp


def check(function, arguments, modes):
    with jax.numpy_dtype_promotion("standard"):
        check_grads(function, arguments, 2, modes, atol=1e-4, rtol=1e-4, eps=1e-5)


def test_an_hlcp_in_both_modes(rng):
    data, _, _ = planted_hlcp(rng, (2,), 3)

    def point(*data):
        sol = solve(*data, autodiff="forward")
        return sol.x, sol.s

    check(point, data, ["fwd", "rev"])


@pytest.mark.parametrize(("smoothing", "native"), [(0.0, False), (0.1, None)])
def test_all_results_of_a_qp_by_all_its_data(rng, smoothing, native):
    given, _ = planted_qp(rng, (), 5, 2, 1, bounds=False)
    x = -np.linalg.solve(given["P"], given["q"])
    given |= {"lb": x - np.array([-0.3, 3, 3, 3, 3]), "ub": x + np.array([3, -0.3, 3, 3, 3])}

    def results(*data):
        sol = solve_qp(*data, smoothing=smoothing, method=HighOrder(native=native))
        return sol.x, sol.y, sol.z, sol.z_box, sol.objective

    check(results, tuple(given.values()), ["rev"])
    of_P = jax.vjp(results, *given.values())[1](
        jax.tree.map(jnp.ones_like, results(*given.values()))
    )
    close(of_P[0], of_P[0].T)


def test_a_smoothed_box_by_its_bounds_and_by_mu(rng):
    M, (lb, ub, _, _) = definite(rng, (), 9, skew=1), planted_box(rng, 9)

    def point(q, shift, mu):
        sol = solve_lcp(M, q, lb + shift, ub + shift, smoothing=mu, autodiff="forward")
        return sol.x, sol.s

    check(point, (rng.standard_normal(9), np.zeros(9), np.float64(0.2)), ["fwd"])


def test_the_hessian_and_both_jacobians(rng):
    (M, q), x, _ = planted_lcp(rng, (), 5)
    jacobian = np.zeros((5, 5))
    jacobian[np.ix_(x > 0, x > 0)] = -np.linalg.inv(M[np.ix_(x > 0, x > 0)])
    hessian = jax.jit(jax.hessian(lambda q: (solve_lcp(M, q).x ** 2).sum() / 2))
    close(hessian(q), jacobian.T @ jacobian)
    close(jax.jacfwd(lambda q: solve_lcp(M, q, autodiff="forward").x)(q), jacobian)


def test_a_jacobian_factors_one_matrix(rng):
    (M, q), _, _ = planted_lcp(rng, (), 7)
    jacobian = jax.jacrev(lambda q: solve_lcp(M, q, method=HighOrder(native=False)).x)
    calls = [line for line in jax.jit(jacobian).lower(q).as_text().split("\n") if "getrf" in line]
    assert calls
    assert all("(tensor<1x" in line for line in calls)


def test_vmap_scan_and_checkpoint_in_either_order():
    # x₀ = start, and each step is x ← max(x − 1, 0)/2.
    def rollout(start):
        @jax.checkpoint
        def step(x, _):
            return solve_lcp(2 * np.eye(1), 1 - x).x, None

        return jax.lax.scan(step, start[None], length=2)[0][0]

    starts = np.array([0.5, 2.0, 7.0])
    close(jax.vmap(jax.grad(rollout))(starts), [0, 0, 0.25])
    close(jax.grad(lambda v: jax.vmap(rollout)(v).sum())(starts), [0, 0, 0.25])
