"""Broadcasting, `vmap`, `scan`, chunks and compilation."""

import jax
import jax.numpy as jnp
import numpy as np
from reference import close, complementary, definite, lcp_error, planted_hlcp, planted_lcp

from jaxhlcp import HighOrder, solve, solve_lcp, solve_lp, solve_qp


def test_broadcasting_and_nested_vmap_agree(rng, method):
    M, q = definite(rng, (3,), 5), rng.standard_normal((5, 4))

    def one(M, q):
        return solve_lcp(M, q, method=method)

    mapped = jax.jit(jax.vmap(jax.vmap(one, (None, 1)), (2, None)))(M.transpose(1, 2, 0), q)
    assert mapped.x.shape == (3, 4, 5)
    assert mapped.success.all()
    assert lcp_error(M[:, None], q.T, mapped.x).max() < 1e-12
    close(one(M[:, None], q.T).x, mapped.x)


def test_vmap_keeps_branches_and_one_loop(rng):
    (M, q), _, _ = planted_lcp(rng, (6,), 3)

    def counts(function):
        text = jax.jit(function).lower(M, q).as_text()
        return [text.count(f"stablehlo.{name}") for name in ("while", "case", "custom_call")]

    assert counts(jax.vmap(solve_lcp)) == counts(solve_lcp)


def test_a_sweep_as_a_scan_that_warm_starts(rng, method):
    M, q = definite(rng, (), 10), rng.standard_normal(10) + np.linspace(0, 0.1, 50)[:, None]

    def step(start, q):
        sol = solve_lcp(M, q, init=start, method=method)
        return (sol.x, sol.s), sol

    _, sol = jax.lax.scan(step, (jnp.zeros(10), jnp.zeros(10)), q)
    assert lcp_error(M, q, sol.x).max() < 1e-12
    assert sol.factorizations[1:].mean() < 1.5


def test_chunks_with_a_few_hard_problems(rng):
    (Q, R, b), x, _ = planted_hlcp(rng, (101,), 6)
    # These need many more steps than the rest, and go round the queue.
    hard = np.arange(101) % 17 == 0
    Q[hard], R[hard], b[hard] = np.diag([1.0, 1, 1, 1, 1, -1]), -np.eye(6), 1
    Q[hard, 0, 5], b[hard, 5] = 1, 1

    def total(b):
        sol = solve(Q, R, b, method=HighOrder(native=False), chunk_size=16)
        return sol.x.sum(), sol

    gradient, sol = jax.grad(total, has_aux=True)(b)
    np.testing.assert_array_equal(sol.success, ~hard)
    close(sol.x[~hard], x[~hard])
    K = np.where(x[:, None] > 0, Q, R)[~hard]
    close(gradient[~hard], np.linalg.solve(K.mT, (x[~hard] > 0)[..., None] * 1.0)[..., 0])


def test_more_hard_programs_than_one_chunk_holds(method):
    """Each is asked up to three questions, and so goes round the second pass's queue."""
    kind = np.arange(35) % 3
    c, h = (
        np.where(kind == 2, 1.0, -1.0)[:, None],
        np.c_[kind * 0 + 1.0, np.where(kind == 1, -2, np.inf)],
    )
    sol = solve_lp(c, [[1.0], [-1.0]], h, method=method)
    np.testing.assert_array_equal(sol.status, kind)


def test_empty_batches_and_empty_problems():
    assert solve_lcp(np.eye(3), np.zeros((0, 3))).x.shape == (0, 3)
    assert jax.vmap(solve)(*np.zeros((2, 0, 3, 3)), np.zeros((0, 3))).status.shape == (0,)
    assert solve_qp(np.zeros((2, 0, 3, 3)), np.ones(3), lb=0).objective.shape == (2, 0)
    close(jax.grad(lambda M: solve_lcp(M, np.zeros((0, 3))).x.sum())(np.eye(3)), 0)
    assert solve_lcp(np.zeros((0, 0)), np.zeros(0)).success


def test_a_second_call_compiles_nothing(rng, caplog):
    x, s = complementary(rng, 3)
    solve_lcp(np.eye(3), s - x, lb=-1.0, smoothing=0.1, method=HighOrder())
    with jax.log_compiles():
        sol = solve_lcp(2 * np.eye(3), x - s, lb=-2.0, smoothing=0.01, method=HighOrder())
    assert not caplog.records
    close((sol.x + 2) * sol.s, 0.01)


def test_without_x64_everything_is_float32():
    with jax.enable_x64(False):
        sol = jax.vmap(lambda q: solve_lcp([[2, 1], [1, 2]], q))(jnp.array([[-1, 1], [-3, -3]]))
    assert sol.x.dtype == np.float32
    close(sol.x, [[0.5, 0], [1, 1]], 1e-6)
