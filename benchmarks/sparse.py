"""A 2D obstacle problem with its unknowns shuffled: time, memory, and the cost of a gradient."""

import argparse
import functools

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array

import jaxhlcp
from benchmarks import measure


def obstacle(side: int) -> tuple[jaxhlcp.Sparse, np.ndarray, np.ndarray]:
    """−Δu ≥ −8 on the unit square, with u = 0 on its edge and above a wavy floor."""
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    M = scipy.sparse.csr_array(scipy.sparse.kronsum(line, line) * (side + 1) ** 2)
    x, y = (1 + np.indices((side, side)).reshape(2, -1)) / (side + 1)
    floor = 0.1 * np.sin(9 * x) * np.sin(7 * y) - 0.2
    order = np.random.default_rng(0).permutation(side**2)
    return jaxhlcp.Sparse.from_matrix(M[order][:, order]), np.full(side**2, 8.0), floor[order]


def _loss(M: jaxhlcp.Sparse, q: Array, floor: Array) -> Array:
    return (jaxhlcp.solve_lcp(M, q, floor).x ** 2).sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", nargs="+", type=int, default=[100, 317])
    jax.config.update("jax_enable_x64", True)
    print(measure.hardware())
    titles = "first call, s", "later calls, s", "with gradient, s", "factorizations", "residual"
    measure.header("unknowns", *titles, "peak MB")
    for side in parser.parse_args().sides:
        given = jax.device_put(obstacle(side))
        value = functools.partial(jax.jit(jaxhlcp.solve_lcp), *given)
        both = functools.partial(jax.jit(jax.value_and_grad(_loss, (0, 1, 2))), *given)
        first: list[float] = []
        peak = measure.peak_megabytes(
            lambda first=first, value=value: first.append(measure.seconds(value))
        )
        sol, _ = jax.block_until_ready((value(), both()))
        later = measure.fastest({0: value, 1: both}, rounds=1).values()
        measure.row((side**2, *first, *later, int(sol.factorizations), float(sol.residual), peak))


if __name__ == "__main__":
    main()
