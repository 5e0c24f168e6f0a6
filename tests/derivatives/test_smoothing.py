"""`smoothing=μ` gives the point of the central path, in the user's units."""

import jax
import numpy as np
from reference import close, planted_hlcp

from jaxhlcp import Adaptive, Status, solve, solve_lcp


def test_the_products_are_mu_whatever_the_scaling(rng, method):
    (Q, R, b), x, _ = planted_hlcp(rng, (9,), 6)
    of_x, of_s = 10 ** rng.uniform(-2, 2, (2, 6))
    Q, R, mu = Q * of_x, R * of_s, np.array([1e-12, 1e-8, 1e-4, 1e-2, 1, 1e2, 1e6, 0, -1])
    sol = solve(Q, R, b, smoothing=mu, method=method)
    assert sol.success[:8].all()
    assert sol.status[8] == int(Status.INVALID_INPUT)
    close((sol.x * sol.s)[:7] / mu[:7, None], 1, 1e-6)
    close((np.matvec(Q, sol.x) + np.matvec(R, sol.s))[:8], b[:8], 1e-7)
    close(sol.x[7] * of_x, x[7])


def test_the_closed_form_of_one_unknown(method):
    q, mu = np.linspace(-3, 3, 7)[:, None], 0.25
    root = np.sqrt(q**2 + 4 * mu)

    def total(q, mu):
        x = solve_lcp(np.eye(1), q, smoothing=mu, method=method).x
        return x.sum(), x

    (of_q, of_mu), x = jax.grad(total, (0, 1), has_aux=True)(q, mu)
    close(x, (root - q) / 2)
    close(of_q, (q / root - 1) / 2)
    close(of_mu, (1 / root).sum())


def test_a_method_of_the_paper_stops_at_mu(rng):
    data, _, _ = planted_hlcp(rng, (3,), 4)
    sol = solve(*data, smoothing=0.01, method=Adaptive())
    assert sol.success.all()
    close(sol.x * sol.s / 0.01, 1, 1e-6)


def test_float32(rng, method):
    data, _, _ = planted_hlcp(rng, (9,), 6)
    mu = np.geomspace(1e-6, 10, 9, dtype=np.float32)
    sol = solve(*(array.astype(np.float32) for array in data), smoothing=mu, method=method)
    assert sol.success.all()
    close(sol.x * sol.s / mu[:, None], 1, 1e-4)
