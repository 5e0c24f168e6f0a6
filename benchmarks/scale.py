"""How time and memory grow: with the batch, with shared matrices, and with the inequalities."""

import functools

import jax
import numpy as np
from jaxtyping import Array

import jaxhlcp
from benchmarks import measure, problems

LOOP = jaxhlcp.HighOrder(native=False)


def _loop(*arrays: Array) -> jaxhlcp.Solution | jaxhlcp.QPSolution:
    return (jaxhlcp.solve_qp if len(arrays) == 4 else jaxhlcp.solve_lcp)(*arrays, method=LOOP)


def _compare(title: str, cases: dict[str, problems.Case]) -> None:
    arrays = {name: jax.device_put(case.arrays) for name, case in cases.items()}
    programs = {name: measure.compiled(_loop, *given)[0] for name, given in arrays.items()}
    jobs = {name: functools.partial(programs[name], *arrays[name]) for name in cases}
    measure.header(title, "µs per problem", "MB", "solved", "most factorizations")
    for name, seconds in measure.fastest(jobs).items():
        sol, batch = jobs[name](), cases[name].batch
        memory = measure.program_megabytes(programs[name])
        solved = f"{sol.success.sum()} of {batch}"
        measure.row((name, 1e6 * seconds / batch, memory, solved, sol.factorizations.max()))


def _with_hard_problems(case: problems.Case) -> problems.Case:
    M, q = case.arrays
    hard = problems.lcp("singular", case.n, case.batch).arrays[0]
    return case._replace(arrays=(np.where(np.arange(len(M))[:, None, None] % 100, M, hard), q))


def _shared_gradient() -> None:
    def loss(Q: Array, R: Array, b: Array, mapped: bool) -> Array:
        solve = functools.partial(jaxhlcp.solve, method=LOOP)
        return ((jax.vmap(solve, (None, None, 0)) if mapped else solve)(Q, R, b).x ** 2).sum()

    shapes = [jax.ShapeDtypeStruct(shape, float) for shape in [(64, 64), (64, 64), (100_000, 64)]]
    measure.header("gradient for shared Q and R, n = 64, 100,000 loads", "temporary MB")
    for name, mapped in ("by broadcasting", False), ("by vmap", True):
        gradient = jax.grad(functools.partial(loss, mapped=mapped), (0, 1, 2))
        analysis = measure.compiled(gradient, *shapes)[0].memory_analysis()
        measure.row((name, analysis.temp_size_in_bytes / 1e6))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(measure.hardware())
    usual = problems.lcp("definite", 16)
    batches = {
        "batch 4,096": usual,
        "batch 40,960": problems.lcp("definite", 16, 40_960),
        "batch 4,096, 1% nearly singular": _with_hard_problems(usual),
    }
    _compare("LCP, n = 16", batches)
    _compare("QP, n = 32", {f"m = {m}": problems.qp(32, m, 64) for m in (64, 256, 1024)})
    _shared_gradient()


if __name__ == "__main__":
    main()
