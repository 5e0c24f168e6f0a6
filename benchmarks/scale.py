"""How time and memory grow: with the batch, with shared matrices, and with the inequalities."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

import jaxhlcp
from benchmarks import measure, problems

LOOP = jaxhlcp.HighOrder(native=False)


def _compare(title: str, cases: dict[str, problems.Case]) -> None:
    arrays = {name: jax.device_put(case.arrays) for name, case in cases.items()}
    solve = functools.partial(next(iter(cases.values())).solve, method=LOOP)
    programs = {k: measure.compiled(lambda d: solve(**d), d)[0] for k, d in arrays.items()}
    jobs = {name: functools.partial(programs[name], arrays[name]) for name in cases}
    measure.header(title, "µs per problem", "MB", "solved", "most factorizations")
    for name, seconds in measure.fastest(jobs).items():
        sol, batch = jobs[name](), cases[name].batch
        memory = measure.program_megabytes(programs[name])
        solved = f"{sol.success.sum()} of {batch}"
        measure.row((name, 1e6 * seconds / batch, memory, solved, sol.factorizations.max()))


def _with_hard_problems(case: problems.Case) -> problems.Case:
    M = case.arrays["M"].copy()
    M[::100] = problems.lcp(M.shape[1], case.batch, singular=True).arrays["M"][::100]
    return case._replace(arrays=case.arrays | {"M": M})


def _shared_gradient(title: str, solve: Callable[..., Any], *shapes: tuple[int, ...]) -> None:
    """`solve` takes two shared matrices and a load."""

    def loss(first: Array, second: Array, load: Array, mapped: bool) -> Array:
        function = functools.partial(solve, method=LOOP)
        function = jax.vmap(function, (None, None, 0)) if mapped else function
        return (function(first, second, load).x ** 2).sum()

    arguments = [jax.ShapeDtypeStruct(shape, float) for shape in shapes]
    gradients = (jax.grad(functools.partial(loss, mapped=m), (0, 1, 2)) for m in (False, True))
    programs = (measure.compiled(gradient, *arguments)[0] for gradient in gradients)
    measure.row((title, *(each.memory_analysis().temp_size_in_bytes / 1e6 for each in programs)))


def _qp(P: Array, G: Array, q: Array, **keywords: Any) -> jaxhlcp.QPSolution:
    return jaxhlcp.solve_qp(P, q, G, np.ones(len(G)), **keywords)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(measure.hardware())
    usual = problems.lcp(16, 4096)
    batches = {
        "batch 4,096": usual,
        "batch 40,960": problems.lcp(16, 40_960),
        "batch 4,096, 1% nearly singular": _with_hard_problems(usual),
    }
    _compare("LCP, n = 16", batches)
    _compare("QP, n = 32", {f"m = {m}": problems.qp(32, m, 64) for m in (64, 256, 1024)})
    measure.header("temporary MB for a gradient, 100,000 loads", "by broadcasting", "by vmap")
    _shared_gradient("shared Q and R, n = 64", jaxhlcp.solve, (64, 64), (64, 64), (100_000, 64))
    _shared_gradient("shared P and G, n = 32, m = 64", _qp, (32, 32), (64, 32), (100_000, 32))


if __name__ == "__main__":
    main()
