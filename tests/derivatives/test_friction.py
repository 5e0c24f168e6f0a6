"""Derivatives through contact, against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import box_on_corners, close, planted_contact, slope_along

from jaxhlcp import Sparse, solve_contact, solve_lcp


@pytest.mark.parametrize(("dimension", "relaxed"), [(3, False), (2, False), (3, True)])
def test_both_modes_in_sticking_sliding_and_separation(rng, method, dimension, relaxed):
    given = (*planted_contact(rng, (8,), 3, dimension, relaxed)[0], np.r_[[0.0] * 4, [0.05] * 4])
    directions = [rng.standard_normal(each.shape) for each in given]
    directions[3][:4] = 0

    @jax.jit
    def point(W, q, mu, smoothing):
        sol = solve_contact(
            W, q, mu, relaxed, smoothing=smoothing, method=method, autodiff="forward"
        )
        return jnp.stack([sol.x, sol.s])

    expected = slope_along(point, given, directions, 1e-5)
    close(jax.jvp(point, given, tuple(directions))[1], expected, 1e-5)
    weights = rng.standard_normal(expected.shape)
    slopes = jax.vjp(point, *given)[1](weights)
    close(sum(map(np.vdot, slopes, directions)), np.vdot(weights, expected), 1e-5)


def test_a_box_on_four_corners(method):
    """Its impulses are not unique. It slows by mu·g while it slides, and else comes to rest."""
    H, inverse_mass = box_on_corners()

    def velocity(free, mu, mass):
        inverse = inverse_mass / mass
        sol = solve_contact((H * inverse[None]) @ H.T, H @ free, jnp.full(4, mu), method=method)
        return (free + inverse * (H.T @ sol.x))[0]

    free = np.array([[2.0, 0, -1, 0, 0, 0], [0.1, 0, -1, 0, 0, 0], [2.0, 0, 1, 0, 0, 0]])
    both = jax.vmap(jax.value_and_grad(velocity, (0, 1, 2)), (0, None, None))
    value, (by_free, by_mu, by_mass) = jax.jit(both)(free, 0.4, 2.0)
    close(value, [1.6, 0, 2])
    close(by_free[:, :3], [[1, 0, 0.4], [0, 0, 0], [1, 0, 0]], 1e-7)
    close(by_mu, [-1, 0, 0], 1e-7)
    close(by_mass, 0, 1e-7)


def test_smoothing_sees_a_contact_that_is_not_made_yet(method):
    def impulse(gap, smoothing):
        q = jnp.array([gap, 0.0, 0.0])
        return solve_contact(np.eye(3), q, [0.5], smoothing=smoothing, method=method).x[0]

    value, slope = jax.vmap(jax.value_and_grad(impulse), (None, 0))(1.0, np.array([0, 0.75]))
    close(value, [0, 0.5])
    close(slope, [0, -0.25])


def test_a_sparse_matrix_a_failed_scene_and_a_second_derivative(rng, method):
    (W, q, mu), _, _ = planted_contact(rng, (), 3)
    pattern = Sparse.from_matrix(W)

    def loss(data, mu, loads):
        return (solve_contact(pattern.with_data(data), loads, mu, method=method).x[0] ** 2).sum()

    given, loads = (np.asarray(pattern.data), mu), np.array([q, q * np.nan])
    directions = tuple(rng.standard_normal(each.shape) for each in given)

    def slope(*given):
        return sum(map(jnp.vdot, jax.grad(loss, (0, 1))(*given, loads), directions))

    both = jax.jit(jax.value_and_grad(slope, (0, 1)))
    first, second = both(*given)
    close(first, slope_along(lambda *a: loss(*a, loads), given, directions, 1e-5), 1e-5)
    expected = slope_along(lambda *a: both(*a)[0], given, directions, 1e-5)
    close(sum(map(np.vdot, second, directions)), expected, 1e-5)


def test_a_simulated_box_slides_to_a_halt(method):
    """At rest, the terms of the derivative cancel down to rounding, and K is singular."""
    H, inverse_mass = box_on_corners()
    W, way = (H * inverse_mass) @ H.T, np.array([0.8, 0.6])

    def distance(mu, autodiff):
        def step(v, _):
            v -= 0.1 * np.eye(6)[2]
            sol = solve_contact(W, H @ v, jnp.full(4, mu), method=method, autodiff=autodiff)
            v += inverse_mass * (H.T @ sol.x)
            return v, v[:2] @ way

        return jax.lax.scan(step, np.r_[way, np.zeros(4)], length=40)[1].sum()

    # It moves for 27 steps, and has lost 0.1·k·mu of its speed after k of them.
    close(jax.grad(distance)(0.37, "reverse"), -0.1 * 27 * 28 / 2, 1e-6)
    close(jax.jacfwd(distance)(0.37, "forward"), -0.1 * 27 * 28 / 2, 1e-6)


def test_terms_that_cancel_leave_no_nan_with_redundant_contacts(rng, method):
    root = rng.random((6, 2))
    M, x = root @ root.T, 1 + rng.random(6)

    def total(scale):
        return root.T @ solve_lcp(scale * M, -scale * (M @ x), method=method, autodiff="forward").x

    close(jax.jacfwd(total)(1.7), 0, 1e-12)
