"""Derivatives of cone programs, against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import close, planted_conic

from jaxhlcp import Cones, HighOrder, Sparse, solve_conic

BATCH, N = 16, 30
CONES = Cones(nonnegative=1, second_order=(3, 4), exponential=2)


@pytest.fixture
def method(method):
    return HighOrder(native=method.native, second_pass=False)


def along_a_line(rng, method, dtype, smoothing, sparse=False, **keywords):
    """x, z and the objective of planted problems, as all their data move with t."""
    given, _ = planted_conic(rng, BATCH, N, CONES)
    ways = {name: rng.standard_normal(each.shape) for name, each in given.items()}
    ways |= {"ub": ways["lb"], "smoothing": smoothing}
    given |= {"smoothing": smoothing}

    def solve(t):
        data = {
            name: each.astype(t.dtype)
            + jnp.expand_dims(t, range(1, each.ndim)) * ways[name].astype(t.dtype)
            for name, each in given.items()
        }
        if sparse:
            rows, cols = np.indices((CONES.rows, N)).reshape(2, -1)
            data["G"] = Sparse(data["G"].reshape(BATCH, -1), rows, cols, (CONES.rows, N))
            data["P"] = Sparse(np.ones(N, t.dtype), np.arange(N), np.arange(N), (N, N))
        sol = solve_conic(**data, cones=CONES, method=method, **keywords)
        return jnp.concatenate([sol.x, sol.z, sol.objective[:, None]], 1)

    return solve, np.zeros(BATCH, dtype)


def differences(function, step=1e-6):
    return (function(np.full(BATCH, step)) - function(np.full(BATCH, -step))) / (2 * step)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_reverse_mode(method, dtype):
    """Half of the problems are smoothed. In float32 the reference is in float64."""
    smoothing = np.tile([0, 0.05], BATCH // 2)
    solve, zero = along_a_line(np.random.default_rng(0), method, dtype, smoothing)
    weights = np.random.default_rng(1).standard_normal(N + CONES.rows + 1)
    slope = jax.jit(jax.grad(lambda t: (solve(t) @ weights.astype(dtype)).sum()))(zero)
    exact, _ = along_a_line(np.random.default_rng(0), HighOrder(), np.float64, smoothing)
    close(slope, differences(exact) @ weights, 1e-2 if dtype == np.float32 else 1e-5)


def test_second_derivatives_in_forward_mode_with_a_sparse_matrix(rng, method):
    smoothing = np.tile([0, 0.05], BATCH // 2)
    solve, zero = along_a_line(rng, method, np.float64, smoothing, True, autodiff="forward")

    def slope(t):
        return jax.jvp(solve, (t,), (np.ones(BATCH),))

    both = jax.jit(lambda t: jax.jvp(slope, (t,), (np.ones(BATCH),)))
    (_, first), (_, second) = both(zero)
    close(first, differences(lambda t: both(t)[0][0]), 1e-5)
    close(second, differences(lambda t: both(t)[0][1]), 1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_cones_whose_entries_differ_in_size(kernel, dtype):
    """Two goods with the utility log x, and two with √x, share one budget for each pair."""
    G = np.zeros((14, 8))
    G[0, :2], G[1, 2:4] = 1, 1
    G[[2, 3, 5, 6, 10, 13], [2, 2, 3, 3, 0, 1]] = G[[8, 11], [4, 5]] = -1
    G[[4, 7], [6, 7]] = -2
    h, q = np.r_[0, 0, [1, -1, 0] * 2, [0, 1, 0] * 2].astype(dtype), -np.repeat([0, 1], 4)

    def firsts(budget):
        given = q.astype(dtype), G.astype(dtype), h + budget * (np.arange(14) < 2).astype(dtype)
        return solve_conic(None, *given, cones=Cones(2, (3, 3), 2)).x[:3:2]

    close(jax.vmap(jax.jacrev(firsts))(np.geomspace(1e-3, 1e3, 7, dtype=dtype)), 0.5, 1e-3)


def test_the_jacobian_of_a_projection_under_vmap(kernel):
    """Onto the unit ball, from outside it, from inside, and from its centre."""
    G, h, cones = -np.eye(4, 3, -1), np.eye(4)[0], Cones(second_order=[4])

    def project(v, **keywords):
        return solve_conic(np.eye(3), -v, G, h, cones=cones, **keywords).x

    v = np.array([[0, 3, 4], [0.1, 0.2, 0], [0, 0, 0]])
    outside = (np.eye(3) - np.outer(v[0], v[0]) / 25) / 5
    close(jax.vmap(jax.jacrev(project))(v), [outside, np.eye(3), np.eye(3)])
    # With smoothing, x − v + μx/(1 − |x|²) = 0.
    close(jax.jacrev(lambda v: project(v, gradient_smoothing=0.25))(v[2]), 0.8 * np.eye(3))


def test_the_estimate_of_the_error_is_near_the_error(rng, kernel):
    given, known = planted_conic(rng, BATCH, N, CONES)
    given = {name: each.astype(np.float32) for name, each in given.items()}
    sol = solve_conic(**given, cones=CONES, estimate_error=True)
    error = abs(np.asarray(sol.x) - known["x"]).max(-1) / abs(known["x"]).max(-1)
    ratio = np.asarray(sol.error) / error
    assert ((ratio > 0.1) & (ratio < 100)).all()
