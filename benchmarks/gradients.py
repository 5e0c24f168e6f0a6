"""The error of gradients beside qpax's, against the closed form, in both precisions."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import qpax
from jaxtyping import Array

import jaxhlcp
from benchmarks import measure, problems

_N, _BATCH = 16, 256


def _ours(M: Array, q: Array) -> Array:
    return jaxhlcp.solve_lcp(M, q).x


def _qpax(M: Array, q: Array, **settings: float) -> Array:
    zeros = functools.partial(jnp.zeros, dtype=q.dtype)
    G = -jnp.eye(_N, dtype=q.dtype)
    return qpax.solve_qp_primal(M, q, zeros((0, _N)), zeros(0), G, zeros(_N), **settings)


def _gradient(solver: Callable[[Array, Array], Array], *arrays: np.ndarray) -> np.ndarray:
    def loss(M: Array, q: Array, weights: Array) -> Array:
        return weights @ solver(M, q)

    return np.asarray(jax.jit(jax.vmap(jax.grad(loss, 1)))(*arrays))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    M = problems.lcp(_N, _BATCH).arrays["M"]
    planted, weights = np.random.default_rng(1).standard_normal((2, _BATCH, _N))
    q = np.maximum(-planted, 0) - np.matvec(M, np.maximum(planted, 0))
    free = planted > 0
    block = np.where(free[:, None] & free[..., None], M, np.eye(_N))
    exact = -np.linalg.solve(block, (free * weights)[..., None])[..., 0]

    solvers = {
        "jaxhlcp": _ours,
        "qpax, defaults": _qpax,
        "qpax, target_kappa = 1e-6": functools.partial(_qpax, solver_tol=1e-7, target_kappa=1e-6),
    }
    print(measure.hardware())
    measure.header("dtype", "solver", "median relative error", "worst", "not finite")
    for dtype in np.float64, np.float32:
        for name, solver in solvers.items():
            found = _gradient(solver, *(array.astype(dtype) for array in (M, q, weights)))
            error = np.linalg.norm(found - exact, axis=1) / np.linalg.norm(exact, axis=1)
            finite = error[np.isfinite(error)]
            summary = (
                (float(np.median(finite)), float(finite.max())) if finite.size else (None,) * 2
            )
            measure.row((dtype.__name__, name, *summary, _BATCH - len(finite)))


if __name__ == "__main__":
    main()
