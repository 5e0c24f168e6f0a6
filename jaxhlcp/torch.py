"""The solvers on PyTorch's tensors, with autograd, and CVXPY problems as modules.

Each function has the arguments and keywords of the function of the same name in `jaxhlcp`, and
returns the same class with tensors in its fields. Any matrix may also be a sparse tensor with two
axes. The result has the widest float dtype among the arguments, and at least float32.
"""

import dataclasses
import inspect
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jaxhlcp
from jaxhlcp._base.extras import importing
from jaxhlcp._base.warnings import warn
from jaxhlcp._bridges.layer import Layer as _Layer
from jaxhlcp._config.cones import Cones
from jaxhlcp._problem.solution import QPSolution, Solution, differentiable_fields

with importing("torch", "torch", __name__):
    import torch

    from jaxhlcp._bridges.autograd import outside_compiled_graphs as _outside_compiled_graphs
    from jaxhlcp._bridges.tensors import layer_on_tensors as _layer_on_tensors
    from jaxhlcp._bridges.tensors import on_tensors as _on_tensors

__all__ = [
    "CvxpyLayer",
    "solve",
    "solve_conic",
    "solve_contact",
    "solve_lcp",
    "solve_lp",
    "solve_qp",
]


def solve(Q: Any, R: Any, b: Any, **keywords: Any) -> Solution:
    """Solve Qx + Rs = b with x, s ≥ 0 and xᵀs = 0."""
    return _on_tensors(jaxhlcp.solve, {"Q": Q, "R": R, "b": b}, keywords)


def solve_lcp(M: Any, q: Any, lb: Any = 0.0, ub: Any = math.inf, **keywords: Any) -> Solution:
    """Find lb ≤ x ≤ ub that is complementary to s = Mx + q."""
    return _on_tensors(jaxhlcp.solve_lcp, {"M": M, "q": q, "lb": lb, "ub": ub}, keywords)


def solve_qp(
    P: Any,
    q: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    **keywords: Any,
) -> QPSolution:
    """Minimize ½xᵀPx + qᵀx subject to Gx ≤ h, Ax = b and lb ≤ x ≤ ub."""
    data = {"P": P, "q": q, "G": G, "h": h, "A": A, "b": b, "lb": lb, "ub": ub}
    return _on_tensors(jaxhlcp.solve_qp, data, keywords)


def solve_lp(
    c: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    **keywords: Any,
) -> QPSolution:
    """Minimize cᵀx subject to Gx ≤ h, Ax = b and lb ≤ x ≤ ub."""
    data = {"c": c, "G": G, "h": h, "A": A, "b": b, "lb": lb, "ub": ub}
    return _on_tensors(jaxhlcp.solve_lp, data, keywords)


def solve_conic(
    P: Any,
    q: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    *,
    cones: Cones,
    **keywords: Any,
) -> QPSolution:
    """Minimize ½xᵀPx + qᵀx subject to h − Gx in the `cones`, Ax = b and lb ≤ x ≤ ub."""
    data = {"P": P, "q": q, "G": G, "h": h, "A": A, "b": b, "lb": lb, "ub": ub}
    return _on_tensors(jaxhlcp.solve_conic, data, keywords | {"cones": cones})


def solve_contact(W: Any, q: Any, mu: Any, relaxed: bool = False, **keywords: Any) -> Solution:
    """Find impulses r and velocities u = Wr + q that obey Coulomb's law."""
    data = {"W": W, "q": q, "mu": mu}
    return _on_tensors(jaxhlcp.solve_contact, data, keywords | {"relaxed": relaxed})


_KEYWORDS = frozenset(
    name
    for name, each in inspect.signature(jaxhlcp.solve_qp).parameters.items()
    if each.kind is each.KEYWORD_ONLY
)


class CvxpyLayer(torch.nn.Module):
    """A CVXPY problem as a module, with the interface of cvxpylayers. It needs the extra `cvxpy`.

    It takes the problems that `jaxhlcp.cvxpy.layer` takes, if they have parameters, and if those
    and the `variables` are real.

    Args:
        problem: A `cvxpy.Problem`.
        parameters: All its parameters, in the order in which a call takes them.
        variables: The variables that a call returns. They may include dual ones, such as
            `constraint.dual_variables[0]`.
        solver, verbose: Accepted for scripts that pass them, and without effect.
        gp: Whether the problem is a geometric program.
        canon_backend: How CVXPY builds the matrices, as in `cvxpy.Problem.solve`.
        solver_args: Keywords of `jaxhlcp.solve_qp`. Any other option is ignored, with one warning.

    Raises:
        ValueError: If the problem is not DPP, or needs other cones. The message gives the reason.
    """

    def __init__(
        self,
        problem: Any,
        parameters: Sequence[Any],
        variables: Sequence[Any],
        solver: Any = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        with importing("cvxpy", "cvxpy", f"{__name__}.CvxpyLayer"):
            from jaxhlcp._bridges.reduction import reduce
        self._program = reduce(problem, parameters, variables, gp, canon_backend)
        if not parameters:
            raise ValueError("The problem has no parameters, so the layer would have no input.")
        if complex_ones := [each.name() for each in (*parameters, *variables) if each.is_complex()]:
            raise ValueError(
                f"{complex_ones[0]} is complex, and the layer takes and returns real tensors. "
                "Give its real and imaginary parts a parameter or variable each."
            )
        self._layer = _Layer(self._program)
        self._latest: QPSolution | None = None
        self._ignored: set[str] = set()
        self._keywords = self._own(solver_args)

    def forward(
        self, *params: Any, solver_args: Mapping[str, Any] | None = None, warm_start: bool = False
    ) -> tuple[torch.Tensor, ...]:
        """The values of the variables.

        Args:
            *params: A tensor for each parameter. Leading axes are batch axes, and broadcast.
            solver_args: As in the constructor, whose options these override.
            warm_start: Whether to start from the last call's solution, if it had the same batch.

        Raises:
            SolveError: If a problem is not solved, unless `solver_args` has `"throw": False`.
        """
        return self._solve(params, solver_args, warm_start, throw=True)[0]

    def solve(
        self, *params: Any, solver_args: Mapping[str, Any] | None = None, warm_start: bool = False
    ) -> tuple[tuple[torch.Tensor, ...], QPSolution]:
        """What a call returns, and the solution with each problem's `status` instead of an error.

        The solution is that of the reduced problem, with the `objective` of the one as written.
        """
        return self._solve(params, solver_args, warm_start, throw=False)

    @_outside_compiled_graphs
    def _solve(
        self, values: Sequence[Any], solver_args: Any, warm_start: bool, throw: bool
    ) -> tuple[tuple[torch.Tensor, ...], QPSolution]:
        start = {"init": self._start(values)} if warm_start else {}
        keywords = {"throw": throw} | start | self._keywords | self._own(solver_args)
        found, sol = _layer_on_tensors(self._layer, values, keywords)
        fields = {name: getattr(sol, name).detach() for name in differentiable_fields(sol)}
        self._latest = dataclasses.replace(sol, **fields)
        # The graph keeps `found`. Copies can be changed in place, as by `ReLU(inplace=True)`.
        return tuple(each.clone() for each in found), sol

    def _start(self, values: Sequence[Any]) -> QPSolution | None:
        """The last solution, if it fits. A problem that failed, and may hold NaN, starts at 0."""
        latest: Any = self._latest
        if latest is None or latest.status.shape != self._layer.batch_shape(values):
            return None
        solved, names = latest.success[..., None], ("x", "y", "z", "z_box")
        return dataclasses.replace(
            latest, **{k: getattr(latest, k).where(solved, 0) for k in names}
        )

    def _own(self, solver_args: Mapping[str, Any] | None) -> dict[str, Any]:
        """The options that are keywords of this solver. Each of the others is named once."""
        if not isinstance(solver_args, Mapping | None):
            raise TypeError(f"solver_args must be a dict, not {type(solver_args).__name__}.")
        given = solver_args or {}
        if others := given.keys() - _KEYWORDS - self._ignored:
            self._ignored |= others
            warn(
                f"jaxhlcp ignores these entries of solver_args: {', '.join(sorted(others))}. "
                "Its own options are the keywords of solve_qp, such as tol and max_steps."
            )
        return {name: value for name, value in given.items() if name in _KEYWORDS}

    def __getstate__(self) -> dict[str, Any]:
        # Compiled programs cannot be pickled, and the last solution is no part of the model.
        return super().__getstate__() | {"_layer": None, "_latest": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._layer = _Layer(self._program)
