"""jaxhlcp and its peers behind one interface, each at its fastest setting."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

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
from benchmarks.problems import Case, residual

# x, and a QP's multipliers.
Answer = tuple[Any, Any]


class Runner(NamedTuple):
    """A solver that is ready for one case. The gradient is that of Σx², for all the data."""

    value: Callable[[], Answer]
    gradient: Callable[[], object] | None
    # Seconds to compile, without and with the gradient.
    compiling: tuple[float | None, float | None] = (None, None)
    # Megabytes on an accelerator, with the gradient.
    on_device: float | None = None


def _in_jax(value: Callable[..., Answer], point: Callable[..., Any], arrays: Any) -> Runner:
    arrays = jax.device_put(arrays)
    shapes = tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays)
    (forward, first), (both, second) = _programs(value, point, shapes)
    memory = None if jax.default_backend() == "cpu" else measure.program_megabytes(both)
    return Runner(lambda: forward(*arrays), lambda: both(arrays), (first, second), memory)


@functools.cache
def _programs(value: Callable[..., Answer], point: Callable[..., Any], shapes: Any) -> Any:
    def cold(function: Callable[..., Any], *arguments: Any) -> Any:
        jax.clear_caches()
        return measure.compiled(function, *arguments)

    both = jax.value_and_grad(lambda arrays: (point(*arrays) ** 2).sum())
    return cold(value, *shapes), cold(both, shapes)


@functools.cache
def _ours(native: bool) -> tuple[Callable[..., Answer], Callable[..., Any]]:
    def value(*arrays: Any) -> Answer:
        function = jaxhlcp.solve_qp if len(arrays) == 4 else jaxhlcp.solve_lcp
        solution = function(*arrays, method=jaxhlcp.HighOrder(native=native))
        # The status is part of the work, so the compiler must not drop it.
        return jnp.where(solution.success[:, None], solution.x, jnp.nan), getattr(
            solution, "z", None
        )

    return value, lambda *arrays: value(*arrays)[0]


def ours(case: Case, dtype: type, native: bool) -> Runner | None:
    """`HighOrder` with its default tolerance."""
    if native and jax.default_backend() != "cpu":
        return None
    return _in_jax(*_ours(native), tuple(array.astype(dtype) for array in case.arrays))


def _as_qp(case: Case) -> tuple[np.ndarray, ...]:
    """An LCP as min ½xᵀMx + qᵀx over x ≥ 0 or, unsymmetric, as min xᵀs over x, s ≥ 0."""
    if case.is_qp:
        return case.arrays
    M, q = case.arrays
    if case.family != "unsymmetric":
        return M, q, -np.eye(case.n), np.zeros(case.n)
    G = np.concatenate([np.broadcast_to(-np.eye(case.n), M.shape), -M], axis=1)
    return M + M.mT, q, G, np.hstack([np.zeros_like(q), q])


def _qpax(function: Callable[..., Any], P: Any, q: Any, G: Any = None, h: Any = None) -> Any:
    n = q.shape[1]
    if G is None:
        G, h = -jnp.eye(n, dtype=q.dtype), jnp.zeros(n, q.dtype)
    A, b = jnp.zeros((0, n), q.dtype), jnp.zeros(0, q.dtype)
    axes = 0 if P.ndim == 3 else None, 0, None, None, *[0 if G.ndim == 3 else None] * 2
    return jax.vmap(function, axes)(P, q, A, b, G, h)


def _qpax_value(*arrays: Any) -> Answer:
    x, _, z, *_ = _qpax(qpax.solve_qp, *arrays)
    return x, z


def _qpax_point(*arrays: Any) -> Any:
    return _qpax(qpax.solve_qp_primal, *arrays)


def with_qpax(case: Case, dtype: type) -> Runner:
    """qpax with its default tolerance, which is 1e-5."""
    arrays = _as_qp(case)
    arrays = arrays if arrays[2].ndim == 3 else arrays[:2]
    return _in_jax(_qpax_value, _qpax_point, tuple(array.astype(dtype) for array in arrays))


def with_moreau(case: Case, dtype: type) -> Runner | None:
    """The faster of Moreau's two methods on the CPU, unless only the other is accurate."""
    if dtype is not np.float64:
        return None
    P, q, G, h = _as_qp(case)
    h = np.ascontiguousarray(np.broadcast_to(h, (case.batch, h.shape[-1])))
    of_P = scipy.sparse.csr_array(np.ones(P.shape[-2:]))
    of_G = scipy.sparse.csr_array(G if G.ndim == 2 else abs(G).max(0))
    values = [
        np.broadcast_to(M[(..., *of.nonzero())], (case.batch, of.nnz)).copy()
        for M, of in ((P, of_P), (G, of_G))
    ]

    def prepared(method: str, gradient: bool) -> Callable[[], Any]:
        settings = moreau.Settings(
            solver=method, device="cpu", batch_size=case.batch, enable_grad=gradient
        )
        cones = moreau.Cones(num_nonneg_cones=h.shape[1])
        structure = of_P.indptr, of_P.indices, of_G.indptr, of_G.indices
        solver = moreau.CompiledSolver(case.n, h.shape[1], *structure, cones, settings)

        def run() -> Any:
            solver.setup(*values)
            solution = solver.solve(q, h)
            if gradient:
                return solver.backward(2 * solution.x, np.zeros_like(h), np.zeros_like(h))
            return solution.x, solution.z

        return run

    runs = {method: prepared(method, False) for method in ("active_set", "ipm")}
    times = measure.fastest(runs, rounds=1)
    method = min(runs, key=lambda m: (np.median(residual(case, *runs[m]())) > 1e-3, times[m]))
    return Runner(runs[method], prepared(method, True))


@numba.njit(parallel=True)
def _lemke(M: np.ndarray, q: np.ndarray, blocks: int) -> np.ndarray:
    batch, n = q.shape
    x = np.empty_like(q)
    for block in numba.prange(blocks):
        tableau, basis, d = np.empty((n, 2 * n + 2)), np.empty(n, np.int64), np.ones(n)
        for i in range(block * batch // blocks, (block + 1) * batch // blocks):
            # It needs about n pivots, and can cycle on a degenerate problem.
            lcp_lemke(M[i % len(M)], q[i], d, 50 * n, tableau=tableau, basis=basis, z=x[i])
    return x


@functools.cache
def _compile_lemke() -> float:
    start = time.perf_counter()
    _lemke(np.ones((1, 1, 1)), np.ones((1, 1)), 1)
    return time.perf_counter() - start


def with_lemke(case: Case, dtype: type) -> Runner | None:
    """QuantEcon's Lemke on all cores, with its work arrays allocated once for each."""
    if case.is_qp or dtype is not np.float64:
        return None
    M, q = case.arrays
    M, blocks = M.reshape(-1, case.n, case.n), numba.get_num_threads()
    return Runner(lambda: (_lemke(M, q, blocks), None), None, (_compile_lemke(), None))


SOLVERS: dict[str, Callable[[Case, type], Runner | None]] = {
    "kernel": functools.partial(ours, native=True),
    "loop": functools.partial(ours, native=False),
    "qpax": with_qpax,
    "Moreau": with_moreau,
    "Lemke": with_lemke,
}
