"""Coulomb friction, against planted solutions, closed forms and another statement of the law."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from reference import box_on_corners, close, friction_error, planted_contact

from jaxhlcp import Adaptive, Banded, SolveError, Sparse, Status, solve_contact, solve_lcp


@pytest.mark.parametrize("relaxed", [False, True])
@pytest.mark.parametrize("dimension", [2, 3])
def test_planted_scenes(rng, method, dimension, relaxed):
    given, r, u = planted_contact(rng, (200,), 4, dimension, relaxed)
    sol = solve_contact(*given, relaxed, method=method)
    assert sol.success.all()
    close(sol.x, r)
    close(sol.s, u)


@pytest.mark.parametrize("compliance", [0, 1e-6])
def test_boxes_on_four_corners(rng, method, compliance):
    """W has rank 6 of 12, or nearly so, and is a little asymmetric."""
    H, inverse_mass = box_on_corners()
    inverse = np.diag(inverse_mass) + 1e-3 * rng.standard_normal((200, 6, 6))
    W, mu = H @ inverse @ H.T + compliance * np.eye(12), rng.uniform(0, 1.2, (200, 4))
    q = (rng.standard_normal((200, 6)) * 10 ** rng.uniform(-2, 1, (200, 1)) - np.eye(6)[2]) @ H.T
    sol = solve_contact(W, q, mu, method=method)
    assert sol.success.all()
    assert friction_error(W, q, mu, sol.x).max() < 1e-8
    close(sol.s, np.matvec(W, sol.x) + q, 1e-8)


def test_no_friction_is_the_lcp_of_the_normals(rng, method):
    (W, q, mu), _, _ = planted_contact(rng, (200,), 4)
    normals = solve_lcp(W[:, ::3, ::3], q[:, ::3]).x
    for relaxed in False, True:
        r = np.reshape(solve_contact(W, q, 0 * mu, relaxed, method=method).x, (200, 4, 3))
        close(r[..., 0], normals)
        assert not r[..., 1:].any()


def test_units_do_not_matter(rng, method):
    (W, q, mu), r, _ = planted_contact(rng, (200,), 4)
    d = np.repeat(10 ** rng.uniform(-2, 2, (200, 4)), 3, -1) * 10 ** rng.uniform(-20, 20, (200, 1))
    size = 10 ** rng.uniform(-20, 20, (200, 1))
    sol = solve_contact(d[..., None] * W * d[:, None], size * d * q, mu, method=method)
    assert sol.success.all()
    close(sol.x * d / size, r, 1e-7)


def test_bad_values_stay_with_their_problem(rng, method):
    (W, q, mu), r, _ = planted_contact(rng, (200,), 4)
    mu[0, 1], mu[1, 2], mu[2, 0], q[3, 4], W[4, 0, 5] = -0.1, np.nan, np.inf, np.nan, np.inf
    # Two walls close in on one body, and nothing presses on another.
    W[5], q[5], q[6] = np.kron([[1, -1], [-1, 1]], np.eye(6)), -np.tile([1.0, 0, 0], 4), 0
    sol = solve_contact(W, q, mu, method=method)
    assert (sol.status[:5] == Status.INVALID_INPUT).all()
    assert int(sol.status[5]) in (Status.STALLED, Status.STEP_LIMIT)
    assert sol.success[6:].all()
    close(sol.x[6], 0)
    close(sol.x[7:], r[7:])


def test_a_warm_start_saves_steps_and_a_useless_one_does_no_harm(rng, method):
    (W, q, mu), r, u = planted_contact(rng, (200,), 4)
    q += 1e-3 * rng.standard_normal(q.shape)
    cold = solve_contact(W, q, mu, method=method)
    warm = solve_contact(W, q, mu, method=method, init=(r, u))
    close(warm.x, cold.x)
    assert np.mean(warm.steps) < 0.7 * np.mean(cold.steps)
    for junk in np.nan, 1e30, -5.0:
        close(solve_contact(W, q, mu, method=method, init=(r + junk, u)).x, cold.x)


def test_a_large_scene_in_each_structure(rng, method):
    """A chain of 40 contacts. The kernel finds the zeros of a dense W too."""
    (blocks, _, mu), r, u = planted_contact(rng, (10,), 4)
    W = scipy.linalg.block_diag(*blocks) + 0.2 * np.eye(120, k=7) + 0.2 * np.eye(120, k=-7)
    for given in W, scipy.sparse.csr_array(W), Banded.from_matrix(W):
        sol = solve_contact(given, u.ravel() - W @ r.ravel(), mu.ravel(), method=method)
        close(sol.x, r.ravel())


def test_scenes_of_a_dense_batch_may_differ_in_their_zeros(rng, kernel):
    (blocks, _, mu), r, u = planted_contact(rng, (6, 10), 2)
    W = np.array([scipy.linalg.block_diag(*each) for each in blocks])
    W += [0.1 * np.eye(60, k=9 * k + 1) + 0.001 * (k == 2) for k in range(6)]
    r, u = r.reshape(6, 60), u.reshape(6, 60)
    close(solve_contact(W, u - np.matvec(W, r), mu.reshape(6, 20)).x, r)


def test_float32_under_vmap_with_a_shared_sparse_matrix(rng, method):
    (W, q, mu), r, u = planted_contact(rng, (), 4)
    sizes = np.linspace(0.5, 2, 16)[:, None]
    W, mu = Sparse.from_matrix(np.float32(W)), np.float32(mu)
    sol = jax.vmap(lambda q: solve_contact(W, q, mu, method=method))(np.float32(sizes * q))
    assert sol.success.all()
    assert sol.x.dtype == np.float32
    close(sol.x, sizes * r, 1e-4)
    close(sol.s, sizes * u, 1e-4)


def test_the_step_limit_and_the_record(rng, method):
    given, r, _ = planted_contact(rng, (), 4)
    with pytest.raises(SolveError, match="STEP_LIMIT"):
        solve_contact(*given, method=method, max_steps=1, throw=True)
    if not method.native:
        sol = solve_contact(*given, record=True)
        close(sol.x, r)
        residuals = np.asarray(sol.history.residual)
        assert residuals[sol.steps - 1] < 1e-9 < residuals[0]
        assert np.isnan(residuals[sol.steps :]).all()


def test_no_contacts():
    sol = solve_contact(np.zeros((0, 0)), [], [])
    assert sol.success
    assert sol.x.shape == (0,)


@pytest.mark.parametrize("mu", [0.5, [0.5], [0.5] * 6])
def test_mu_must_tell_the_dimension(mu):
    with pytest.raises(ValueError, match="mu must have"):
        solve_contact(np.eye(6), np.ones(6), mu)


def test_the_papers_methods_are_refused():
    with pytest.raises(TypeError, match="linear problems only"):
        solve_contact(np.eye(2), np.ones(2), [0.5], method=Adaptive())
