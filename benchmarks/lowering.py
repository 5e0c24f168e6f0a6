"""Count what one step of the loop holds when it is lowered for CUDA. This needs no GPU."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxhlcp
from benchmarks import measure

_FREE = ("constant", "return", "call", "reshape", "broadcast_in_dim")


def _walk(operation: Any, functions: dict[str, Any]) -> Iterator[Any]:
    """Every operation inside, following calls."""
    for region in operation.regions:
        for inner in (inner for block in region for inner in block):
            yield inner.operation
            callee = inner.operation.name == "func.call" and inner.attributes["callee"].value
            yield from _walk(functions[callee] if callee else inner, functions)


def _step(function: Callable[..., Any], *shapes: tuple[int, ...]) -> Counter[str]:
    """The operations in the largest loop, by name."""
    arguments = (jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes)
    module: Any = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",))
    module = module.compiler_ir()
    functions = {each.attributes["sym_name"].value: each for each in module.body}

    def name(operation: Any) -> str:
        custom = operation.name == "stablehlo.custom_call"
        return operation.attributes["call_target_name"].value if custom else operation.name

    loops = (op for op in _walk(functions["main"], functions) if op.name == "stablehlo.while")
    counts = (Counter(name(op).split(".")[-1] for op in _walk(loop, functions)) for loop in loops)
    return max(counts, key=Counter.total)


def main() -> None:
    names = "cusolver_getrf_ffi", "triangular_solve", "dot_general", "reduce", "while", "case"
    measure.header("problem", "batch", "operations", *names)
    for batch in 16, 65_536:
        matrix, vector = (batch, 32, 32), (batch, 32)
        steps = {
            "LCP": _step(jaxhlcp.solve_lcp, matrix, vector),
            "HLCP": _step(jaxhlcp.solve, matrix, matrix, vector),
            "QP": _step(jaxhlcp.solve_qp, matrix, vector, (batch, 64, 32), (batch, 64)),
        }
        for title, count in steps.items():
            total = count.total() - sum(count[name] for name in _FREE)
            measure.row((title, batch, total, *(count[name] for name in names)))


if __name__ == "__main__":
    main()
