"""The CPU kernel's share of the machine's floating-point rate, and the latency of one problem."""

import functools

import jax
import numpy as np

import jaxhlcp
from benchmarks import measure, problems
from jaxhlcp._kernel.calls import guess_steps

# Scaling, the vertex step's residuals and the final check pass over the matrix this many times.
_OTHER_PASSES = 7


def _operations(sol: jaxhlcp.Solution) -> float:
    """A count for the batch: products with M, and the LU and two solves of each active block."""
    n, free = sol.x.shape[-1], np.asarray(sol.x > 0).sum(-1)
    vertex = np.asarray(sol.factorizations) * (2 / 3 * free**3 + 4 * free**2)
    return float(((guess_steps(n) + _OTHER_PASSES) * 2 * n**2 + vertex).sum())


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    solve = functools.partial(jaxhlcp.solve_lcp, method=jaxhlcp.HighOrder(native=True))
    square = np.ones((2048, 2048))
    # This is timed apart, since the threads of BLAS go on spinning after a call.
    peak = 2 * len(square) ** 3 / measure.fastest({0: lambda: square @ square})[0] / 1e9
    print(measure.hardware())
    measure.header("n", "GFLOP/s", "of a large matrix product", "share, %", "µs for one problem")
    for n in 8, 32, 256:
        arrays = problems.lcp("definite", n).arrays
        jobs = {}
        for name, given in ("batch", arrays), ("one", [array[0] for array in arrays]):
            given = jax.device_put(given)
            jobs[name] = functools.partial(measure.compiled(solve, *given)[0], *given)
        seconds = measure.fastest(jobs)
        rate = _operations(jobs["batch"]()) / seconds["batch"] / 1e9
        measure.row((n, rate, peak, 100 * rate / peak, 1e6 * seconds["one"]))


if __name__ == "__main__":
    main()
