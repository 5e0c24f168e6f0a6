"""`solve_mcp` with `sparsity`, against planted solutions and the closed form of the derivative."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from reference import close, planted_box

from jaxhlcp import HighOrder, Sparse, Status, solve_mcp
from jaxhlcp._forms.mcp import _pattern, _traced

N = 40
# Symmetric, with rows of very different sizes.
UNITS = 4.0 ** (np.arange(N) % 4)
CHAIN = scipy.sparse.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(N, N))
M = scipy.sparse.coo_array(CHAIN * np.outer(UNITS, UNITS))


def F(x, args):
    """`link` ties the first row to the last unknown, which the pattern of M does not."""
    q, link = args
    return (Sparse.from_matrix(M.astype(x.dtype)) @ x + x**3 + q).at[0].add(link * x[-1])


@functools.partial(jax.jit, static_argnums=0)
def with_gradient(method, q, link, lb, ub):
    def total(q, link, lb, ub):
        # Entries that are repeated, or stored as zeros, count like any other.
        pattern = Sparse(np.zeros(2 * M.nnz), np.tile(M.row, 2), np.tile(M.col, 2), M.shape)
        sol = solve_mcp(F, jnp.ones_like(q), (q, link), lb, ub, sparsity=pattern, method=method)
        return sol.x.sum(), sol

    return jax.vmap(jax.grad(total, has_aux=True))(q, link, lb, ub)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_values_gradients_and_patterns_that_miss_an_entry(method, dtype, rng):
    lb, ub, x, s = planted_box(rng, (8, N))
    q, link = s * UNITS**2 - x @ M - x**3, np.r_[1.0, 1e-20, np.zeros(6)]
    q[2, 0] = np.nan
    slopes, sol = with_gradient(method, *(each.astype(dtype) for each in (q, link, lb, ub)))
    assert sol.status.tolist() == 3 * [Status.INVALID_INPUT] + 5 * [Status.SOLVED]
    assert np.isnan(slopes[:2]).all()
    close(slopes[2], 0)
    tol = 1e-8 if dtype is np.float64 else 1e-3
    close(sol.x[3:], x[3:], tol)
    for k in range(3, 8):
        free, expected = (lb[k] < x[k]) & (x[k] < ub[k]), np.zeros(N)
        J = (M.toarray() + np.diag(3 * x[k] ** 2))[free][:, free]
        expected[free] = -np.linalg.solve(J.T, np.ones(free.sum()))
        close(slopes[k], expected, tol)


def test_a_second_derivative_needs_the_entries_that_are_zero_only_at_the_solution(kernel):
    def curvature(bend):
        def first(t):
            def F(x, t):
                return jnp.stack([x[0] + x[0] ** 2 - t - bend * x[1] ** 2, x[1] - t])

            return solve_mcp(F, np.zeros(2), t, -np.inf, sparsity=np.eye(2), autodiff="forward").x[
                0
            ]

        return jax.jvp(jax.grad(first), (0.0,), (1.0,))

    slopes, curvatures = jax.jit(jax.vmap(curvature))(np.array([0.0, 1.0]))
    close(slopes, 1)
    close(curvatures[0], -2)
    assert np.isnan(curvatures[1])


def test_the_kernel_has_no_limit_on_the_band(kernel):
    n = 10_000
    index = np.arange(n)
    pattern = Sparse(
        np.ones(3 * n), np.r_[0 * index, index, index], np.r_[index, 0 * index, index], (n, n)
    )

    def shares(x, wishes):
        """The projection onto the simplex, whose multiplier is x[0]."""
        return (x + x[0] - wishes).at[0].set(1 - x[1:].sum())

    given = shares, np.zeros(n), np.where(index % 2, 1.0, -1.0), np.where(index, 0, -np.inf)
    close(solve_mcp(*given, sparsity=pattern).x[1:], (index % 2 * 2 / n)[1:])
    with pytest.raises(ValueError, match="too large without the CPU kernel"):
        solve_mcp(*given, sparsity=pattern, method=HighOrder(native=False))


def test_a_free_boundary_on_a_fine_grid(kernel):
    """−u″ ≥ −1 and u ≥ −1/32, with u = 0 at both ends."""
    n = 9_999
    second = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    K, t = Sparse.from_matrix(second * (n + 1) ** 2), np.arange(1, n + 1) / (n + 1)
    sol = solve_mcp(lambda u, _: K @ u + 1, np.zeros(n), lb=-1 / 32, sparsity=K, max_steps=150)
    close(sol.x, np.maximum(0.25 - np.minimum(t, 1 - t), 0) ** 2 / 2 - 1 / 32, 1e-7)


def test_a_pattern_of_the_wrong_shape():
    with pytest.raises(ValueError, match=r"sparsity must have the Jacobian's shape \(2, 2\)"):
        solve_mcp(lambda x, _: x, np.ones(2), sparsity=M)


def test_zeros_stored_by_diagonals_count():
    zeros = scipy.sparse.diags_array([0.0, 0, 0], offsets=[-1, 0, 1], shape=(N, N))
    assert _pattern(zeros, N) == _pattern(M, N)


def test_args_of_other_types():
    def traced(F, args):
        return _traced(F, args, 2, np.dtype(float), None)

    args = np.array([1, 0], ">i4"), np.array([0.5, 2], object), np.array(["text"], object)
    swapped = traced(lambda x, args: x[args[0]] * args[1], args)
    close(swapped.program(jnp.array([3.0, 4.0]), swapped.reads), [2, 6])
    with pytest.raises(TypeError, match=r"Sparse\.from_matrix"):
        traced(lambda x, K: K @ x, scipy.sparse.csr_array(np.eye(2)))
