"""jaxhlcp and its peers behind one interface. Each gives its seconds for a batch, and its x."""

import functools
from collections.abc import Callable
from typing import Any

import daqp
import jax
import jax.numpy as jnp
import moreau
import numba
import numpy as np
import qpax
import scipy.sparse
from quantecon.optimize import lcp_lemke

import jaxhlcp
from benchmarks import measure
from benchmarks.problems import Arrays, Case

Runner = Callable[[], tuple[float, Any]]


def _timed(job: Callable[[], Any]) -> Runner:
    x = jax.block_until_ready(job())
    return lambda: (measure.fastest({0: job}, rounds=2)[0], x)


def solution(case: Case, native: bool | None, arrays: Arrays, second_pass: bool = True) -> Any:
    """x, or NaN on failure. Using the status keeps XLA from removing the residual check."""
    found = case.solve(**arrays, method=jaxhlcp.HighOrder(native=native, second_pass=second_pass))
    return jnp.where(found.success[:, None], found.x, jnp.nan)


def ours(case: Case, native: bool) -> Runner | None:
    """`HighOrder` with its default tolerance."""
    if native and jax.default_backend() != "cpu":
        return None
    program = jax.jit(functools.partial(solution, case, native))
    return _timed(functools.partial(program, jax.device_put(case.arrays)))


def as_qp(arrays: Arrays) -> tuple[Any, ...]:
    """P, q, G and h. A symmetric LCP minimizes ½xᵀMx + qᵀx over x ≥ 0."""
    q = arrays.get("q", arrays.get("c"))
    n = q.shape[1]
    P = arrays.get("P", arrays.get("M", np.zeros((n, n))))
    return P, q, arrays.get("G", -np.eye(n)), arrays.get("h", 0 * q)


def qpax_solution(arrays: Arrays, solve: Callable[..., Any] | None = None) -> Any:
    """x at qpax's default tolerance."""
    P, q, G, h = as_qp(arrays)
    A, b = jnp.zeros((0, q.shape[1])), jnp.zeros(0)

    def one(P: Any, q: Any, G: Any, h: Any) -> Any:
        return solve(P, q, A, b, G, h) if solve else qpax.solve_qp(P, q, A, b, G, h)[0]

    return jax.vmap(one, [0 if P.ndim == 3 else None, 0, 0 if G.ndim == 3 else None, 0])(P, q, G, h)


def with_qpax(case: Case) -> Runner | None:
    """qpax, under `jit` and `vmap`."""
    if "Q" in case.arrays:
        return None
    return _timed(functools.partial(jax.jit(qpax_solution), jax.device_put(case.arrays)))


def _for_each_problem(case: Case) -> list[np.ndarray]:
    ranks = zip(as_qp(case.arrays), (2, 1, 2, 1), strict=True)
    return [np.broadcast_to(array, (case.batch, *array.shape[-rank:])) for array, rank in ranks]


def with_daqp(case: Case) -> Runner | None:
    """DAQP, by its own timer, which excludes Python. The set-up of shared matrices counts once."""
    if "Q" in case.arrays:
        return None
    shared = all(array.ndim == 2 for array in case.arrays.values())

    def one(*arrays: np.ndarray) -> tuple[float, float, np.ndarray]:
        P, q, G, h = map(np.array, arrays)
        # If G has no rows, DAQP takes the limits as bounds on x.
        G, high, low = (G[:0], h + 1e30, h) if "M" in case.arrays else (G, h, h - 1e30)
        x, _, flag, info = daqp.solve(P, q, G, high, low, primal_tol=1e-9)
        return info["setup_time"], info["solve_time"], x if flag > 0 else np.nan * q

    def run() -> tuple[float, Any]:
        setup, solve, x = zip(*map(one, *_for_each_problem(case)), strict=True)
        return sum(solve) + (setup[0] if shared else sum(setup)), np.array(x)

    return run


def with_moreau(case: Case) -> Runner | None:
    """Moreau's active-set method, which beats its interior-point method on all these workloads."""
    if "Q" in case.arrays:
        return None
    P, q, G, h = map(np.ascontiguousarray, _for_each_problem(case))
    patterns = [scipy.sparse.csr_array(abs(matrix).max(0)) for matrix in (P, G)]
    values = [M[:, *at.nonzero()].copy() for M, at in zip((P, G), patterns, strict=True)]
    settings = moreau.Settings(solver="active_set", device="cpu", batch_size=case.batch)
    structure = (part for pattern in patterns for part in (pattern.indptr, pattern.indices))
    cones = moreau.Cones(num_nonneg_cones=h.shape[1])
    solver = moreau.CompiledSolver(q.shape[1], h.shape[1], *structure, cones, settings)

    def run() -> Any:
        solver.setup(*values)
        return solver.solve(q, h).x

    return _timed(run)


@numba.njit
def _lemke(Q: np.ndarray, R: np.ndarray, b: np.ndarray) -> np.ndarray:
    x, n = np.empty_like(b), b.shape[1]
    tableau, basis, d = np.empty((n, 2 * n + 2)), np.empty(n, np.int64), np.ones(n)
    for i in range(len(b)):
        M, q = Q[i], -b[i]
        if len(R):
            inverse = np.linalg.inv(R[i])
            M, q = -inverse @ M, inverse @ b[i]
        # It needs about n pivots, and can cycle on a degenerate problem.
        lcp_lemke(M, q, d, 50 * n, tableau=tableau, basis=basis, z=x[i])
    return x


def with_lemke(case: Case) -> Runner | None:
    """QuantEcon's Lemke method, in a Numba loop that reuses its work arrays.

    An HLCP is first converted to the LCP with M = −R⁻¹Q and q = R⁻¹b.
    """
    arrays = case.arrays
    if "M" in arrays:
        return _timed(functools.partial(_lemke, arrays["M"], arrays["M"][:0], -arrays["q"]))
    return _timed(functools.partial(_lemke, *arrays.values())) if "Q" in arrays else None


SOLVERS: dict[str, Callable[[Case], Runner | None]] = {
    "kernel": functools.partial(ours, native=True),
    "loop": functools.partial(ours, native=False),
    "qpax": with_qpax,
    "DAQP": with_daqp,
    "Moreau": with_moreau,
    "Lemke": with_lemke,
}
