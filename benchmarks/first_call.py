"""Time the first call (trace, compile and run) in a new process, after JAX has initialized."""

import functools
import subprocess
import sys

import jax
import qpax

from benchmarks import measure, problems, solvers

_TASKS = "LCP", "QP", "QP's gradient"
_SOLVERS = "kernel", "loop", "loop, one pass", "qpax"


def _first_call(task: str, solver: str) -> float:
    jax.config.update("jax_enable_x64", True)
    case = problems.lcp(16, 64) if task == "LCP" else problems.qp(16, 32, 64)
    gradient = task == _TASKS[-1]
    keywords = {"second_pass": solver != "loop, one pass"}
    function = functools.partial(solvers.solution, case, solver == "kernel", **keywords)
    if solver == "qpax":
        solve = qpax.solve_qp_primal if gradient else None
        function = functools.partial(solvers.qpax_solution, solve=solve)
    program = jax.jit(jax.grad(lambda arrays: function(arrays).sum()) if gradient else function)
    arrays = jax.device_put(case.arrays)
    jax.block_until_ready(jax.numpy.linalg.cholesky(jax.numpy.eye(2)))
    return measure.seconds(lambda: program(arrays))


def main() -> None:
    if sys.argv[1:]:
        print(_first_call(*sys.argv[1:]))
        return
    print(measure.hardware())
    measure.header("seconds", *_SOLVERS)
    command = [sys.executable, "-m", "benchmarks.first_call"]
    for task in _TASKS:
        measure.row(
            (task, *(float(subprocess.check_output([*command, task, k])) for k in _SOLVERS))
        )


if __name__ == "__main__":
    main()
