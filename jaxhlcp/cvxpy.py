"""Problems that are written in CVXPY, as functions for JAX."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxtyping import Array

from jaxhlcp._base.extras import importing
from jaxhlcp._bridges.layer import Layer as _Layer
from jaxhlcp._problem.solution import QPSolution

with importing("cvxpy", "cvxpy", __name__):
    from jaxhlcp._bridges.reduction import reduce as _reduce

__all__ = ["layer"]


def layer(
    problem: Any,
    parameters: Sequence[Any],
    variables: Sequence[Any],
    *,
    gp: bool = False,
    **keywords: Any,
) -> Callable[..., tuple[tuple[Array, ...], QPSolution]]:
    """Turn a DPP problem into a function of its parameters.

    DPP is CVXPY's disciplined parametrized programming: the problem's data must be affine in its
    parameters. CVXPY must be able to reduce it to a QP, which goes to `jaxhlcp.solve_qp`, or to
    second-order and exponential cones, which go to `jaxhlcp.solve_conic`.

    The function works under `jit`, `vmap` and `grad`. It takes a value for each parameter, whose
    leading axes are batch axes and broadcast. It returns the values of the `variables`, and the
    solution of the reduced problem, whose `objective` is that of the problem as it was written.

    Args:
        problem: A `cvxpy.Problem`.
        parameters: All its parameters, in the order in which the function takes them.
        variables: Those of its variables that the function returns. They may include dual ones,
            such as `constraint.dual_variables[0]`.
        gp: Whether the problem is a geometric program.
        **keywords: Keywords of the solver. Each call of the function may override them.

    Raises:
        ValueError: If the problem is not DPP, or needs other cones. The message gives the reason.
    """
    reduced = _Layer(_reduce(problem, parameters, variables, gp))

    def solve(*values: Any, **more: Any) -> tuple[tuple[Array, ...], QPSolution]:
        return reduced(*values, **(keywords | more))

    return solve
