"""Quadratic and linear programs: `solve_qp` and `solve_lp`."""

import math
from typing import Any, Literal

import numpy as np

from jaxhlcp._base.arguments import real_array
from jaxhlcp._base.warnings import warn
from jaxhlcp._config.constants import Constants
from jaxhlcp._config.methods import HighOrder, Method
from jaxhlcp._config.options import Options
from jaxhlcp._forms import inputs, kkt, slips
from jaxhlcp._forms.call import call
from jaxhlcp._forms.inputs import Argument, Operand
from jaxhlcp._matrices.diagonal import known_diagonal
from jaxhlcp._matrices.structured import Structured
from jaxhlcp._problem.solution import QPSolution

Init = QPSolution | Argument | tuple[Argument, Argument] | None


def solve_qp(
    P: Argument,
    q: Argument,
    G: Argument = None,
    h: Argument = None,
    A: Argument = None,
    b: Argument = None,
    lb: Argument = None,
    ub: Argument = None,
    *,
    soft_G: Argument = math.inf,
    soft_A: Argument = math.inf,
    method: Method = HighOrder(),
    tol: float | None = None,
    max_steps: int | None = None,
    init: Init = None,
    smoothing: Argument = 0.0,
    gradient_smoothing: Argument = None,
    autodiff: Literal["reverse", "forward"] = "reverse",
    throw: bool = False,
    record: bool = False,
    chunk_size: int | None = None,
    estimate_error: bool = False,
) -> QPSolution:
    """Minimize ½xᵀPx + qᵀx  subject to  Gx ≤ h,  Ax = b,  lb ≤ x ≤ ub.

    Examples:
        >>> sol = solve_qp([[1, 0], [0, 1]], [-1, -1], G=[1, 1], h=1)
        >>> print(sol.x.round(3), sol.z.round(3))
        [0.5 0.5] [0.5]
        >>> sol = solve_qp([[1, 0], [0, 1]], [-1, -1], G=[1, 1], h=1, soft_G=0.25)
        >>> print(*(f"{v:.2f}" for v in (*sol.x, *sol.z)))
        0.75 0.75 0.25

    Args:
        P: Shape (..., n, n). Only its symmetric part counts, which must be positive semidefinite.
        q: Shape (..., n).
        G, h: Shapes (..., m, n) and (..., m), or one row and a scalar. h may hold +inf.
        A, b: Shapes (..., p, n) and (..., p), or one row and a scalar.
        lb, ub: Scalars, or shape (..., n). They may be infinite or equal.
        soft_G, soft_A: The prices at which rows may be violated: scalars, or shapes (..., m) and
            (..., p). The cost gains Σ soft_G·max(Gx − h, 0) + Σ soft_A·|Ax − b|, and `objective`
            includes it. A price of +inf keeps its row hard.
        init: An x, whose tight rows and bounds are taken for the active set, or an earlier
            solution. The pair ([x, z, y], [−z_box, h − Gx, b − Ax]) stands for one.

    Each matrix may be a `Sparse`, a `Banded`, or one of SciPy's or JAX's sparse ones.
    The other keywords are those of `solve`.
    """
    given = {"P": P, "q": q, "G": G, "h": h, "A": A, "b": b, "lb": lb, "ub": ub}
    given |= {"soft_G": soft_G, "soft_A": soft_A}
    operands, pairs = program_operands(given, init, smoothing, gradient_smoothing)
    dtype = inputs.float_type(given)
    options = Options.checked(
        dtype, pairs, method, tol, max_steps, autodiff, throw, record, chunk_size, estimate_error
    )
    return call(kkt.program, operands, dtype, options)


def solve_lp(
    c: Argument,
    G: Argument = None,
    h: Argument = None,
    A: Argument = None,
    b: Argument = None,
    lb: Argument = None,
    ub: Argument = None,
    *,
    soft_G: Argument = math.inf,
    soft_A: Argument = math.inf,
    method: Method = HighOrder(),
    tol: float | None = None,
    max_steps: int | None = None,
    init: Init = None,
    smoothing: Argument = 0.0,
    gradient_smoothing: Argument = None,
    autodiff: Literal["reverse", "forward"] = "reverse",
    throw: bool = False,
    record: bool = False,
    chunk_size: int | None = None,
    estimate_error: bool = False,
) -> QPSolution:
    """Minimize cᵀx  subject to  Gx ≤ h,  Ax = b,  lb ≤ x ≤ ub.

    The arguments are those of `solve_qp`. As there, x is free unless bounds are given.

    Examples:
        >>> print(solve_lp([-1, -2], G=[1, 1], h=1, lb=0).x.round(3))
        [0. 1.]
    """
    given = {"c": c, "G": G, "h": h, "A": A, "b": b, "lb": lb, "ub": ub}
    given |= {"soft_G": soft_G, "soft_A": soft_A}
    operands, pairs = program_operands(given, init, smoothing, gradient_smoothing)
    dtype = inputs.float_type(given)
    options = Options.checked(
        dtype, pairs, method, tol, max_steps, autodiff, throw, record, chunk_size, estimate_error
    )
    return call(kkt.program, operands, dtype, options)


def program_operands(
    given: dict[str, Argument], init: Init, smoothing: Argument, gradient_smoothing: Argument
) -> tuple[dict[str, Any], int]:
    """The checked arguments of a program, and its largest possible number of complementary pairs.

    Those that a form does not have are missing from `given`.
    """
    matrix = inputs.square("P", given["P"]) if "P" in given else None
    name = "c" if "c" in given else "q"
    linear = inputs.vector(name, given[name], None if matrix is None else matrix.array.shape[-1])
    n = linear.array.shape[-1]
    operands, pairs = _constraints(given, init, n)
    cost = {} if matrix is None else _hessian(matrix, operands["G"], operands["A"])
    operands = cost | {name: linear} | operands | inputs.smoothings(smoothing, gradient_smoothing)
    warn(slips.triangular_cost(cost["P"].array) if "P" in cost else None)
    warn(slips.column_bounds(operands, n))
    warn(slips.column_prices(operands))
    return operands, pairs


def _hessian(P: Operand, G: Argument, A: Argument) -> dict[str, Operand]:
    """P, or its diagonal if that is known to be all of it in a wide dense problem."""
    dense = not any(isinstance(each.array, Structured) for each in (P, G, A))
    sizes = (each.array.shape[-2] for each in (P, G, A))
    if dense and Constants().is_wide(*sizes) and (entries := known_diagonal(P.array)) is not None:
        return {"diagonal of P": Operand(entries, 1)}
    return {"P": P}


def _constraints(
    given: dict[str, Argument], init: Init, n: int
) -> tuple[dict[str, Operand | None], int]:
    """The constraints and the start, and the largest possible number of complementary pairs."""
    G, h = _rows("G", given["G"], "h", given["h"], n)
    A, b = _rows("A", given["A"], "b", given["b"], n)
    lb = inputs.bound("lb", given["lb"], n, -math.inf)
    ub = inputs.bound("ub", given["ub"], n, math.inf)
    m, p = h.array.shape[-1], b.array.shape[-1]
    operands = {"G": G, "h": h, "A": A, "b": b, "lb": lb, "ub": ub}
    pairs = m + n * ((lb is not None) + (ub is not None))
    for name, rows, more in ("soft_G", m, m), ("soft_A", p, 2 * p):
        if (prices := inputs.bound(name, given.get(name, math.inf), rows, math.inf)) is not None:
            operands[name], pairs = prices, pairs + more
    if isinstance(init, QPSolution):
        for field, length in ("x", n), ("z", m), ("y", p), ("z_box", n):
            operands[f"init {field}"] = inputs.vector(f"init.{field}", getattr(init, field), length)
    elif init is not None:
        operands |= inputs.point(init, n, n + m + p)
    return operands, pairs


def _rows(
    name: str, matrix: Argument, rhs_name: str, rhs: Argument, n: int
) -> tuple[Operand, Operand]:
    if (matrix is None) != (rhs is None):
        given, missing = (rhs_name, name) if matrix is None else (name, rhs_name)
        raise ValueError(f"{given} is given without {missing}. Pass both, or neither.")
    matrix = inputs.matrix(name, [] if matrix is None else matrix)
    rhs = real_array(rhs_name, [] if rhs is None else rhs)
    if matrix.shape in ((0,), (0, 0)):
        matrix = np.zeros((0, n))
    matrix = matrix[None] if len(matrix.shape) == 1 else matrix
    if len(matrix.shape) < 2 or matrix.shape[-1] != n:
        raise ValueError(f"{name} must have shape (..., rows, {n}), not {matrix.shape}.")
    rhs = rhs[None] if rhs.ndim == 0 and matrix.shape[-2] == 1 else rhs
    return Operand(matrix, 2), inputs.vector(rhs_name, rhs, matrix.shape[-2])
