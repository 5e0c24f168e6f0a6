"""Programs over second-order and exponential cones: `solve_conic`."""

import functools
from collections.abc import Callable
from typing import Literal

from jaxhlcp._config.cones import Cones
from jaxhlcp._config.constants import constants_for
from jaxhlcp._config.methods import HighOrder, Method
from jaxhlcp._config.options import Options
from jaxhlcp._forms import inputs, kkt
from jaxhlcp._forms.call import KEPT_PROGRAMS, Arrays, Outcome, call
from jaxhlcp._forms.inputs import Argument
from jaxhlcp._forms.qp import Init, program_operands
from jaxhlcp._problem.solution import QPSolution


def solve_conic(
    P: Argument,
    q: Argument,
    G: Argument = None,
    h: Argument = None,
    A: Argument = None,
    b: Argument = None,
    lb: Argument = None,
    ub: Argument = None,
    *,
    cones: Cones,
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
    """Minimize ½xᵀPx + qᵀx  subject to  h − Gx ∈ K,  Ax = b,  lb ≤ x ≤ ub.

    The multipliers `z` lie in the dual cone of K.

    Examples:
        >>> G, h = [[0, 0], [-1, 0], [0, -1]], [1, 0, 0]  # ‖x‖₂ ≤ 1
        >>> sol = solve_conic(None, [-3, -4], G, h, cones=Cones(second_order=[3]))
        >>> print(*(f"{v:.1f}" for v in (*sol.x, *sol.z)))
        0.6 0.8 5.0 -3.0 -4.0

    Args:
        P: Shape (..., n, n), or `None` for a linear cost.
        G, h: Shapes (..., m, n) and (..., m). h may hold +inf only in the nonnegative rows.
        cones: The product K, whose rows must add up to m.
        method: `HighOrder`, unless all rows are nonnegative.
        smoothing: μ > 0 gives the point of the central path, where z = −μ∇F(h − Gx) for the
            barrier F of K.

    The other arguments are those of `solve_qp`.
    """
    if not isinstance(cones, Cones):
        raise TypeError(f"cones must be a jaxhlcp.Cones, not {cones!r}.")
    given = {"P": P, "q": q, "G": G, "h": h, "A": A, "b": b, "lb": lb, "ub": ub}
    given = {name: each for name, each in given.items() if name != "P" or each is not None}
    operands, pairs = program_operands(given, init, smoothing, gradient_smoothing)
    if (rows := operands["h"].array.shape[-1]) != cones.rows:
        raise ValueError(
            f"cones has {cones.rows} rows, but G has {rows}. They are {cones.nonnegative} "
            f"nonnegative ones, {sum(cones.second_order)} in second-order cones, and 3 for each of "
            f"the {cones.exponential} exponential cones."
        )
    plain, dtype = cones.nonnegative == rows, inputs.float_type(given)
    if not plain:
        method = inputs.high_order_only(method)
        tol = constants_for(dtype).conic_tol if tol is None else tol
    options = Options.checked(
        dtype, pairs, method, tol, max_steps, autodiff, throw, record, chunk_size, estimate_error
    )
    return call(kkt.program if plain else _form(cones), operands, dtype, options)


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def _form(cones: Cones) -> Callable[[Arrays, Options], Outcome[QPSolution]]:
    """Equal cones share one function, and so one compiled program."""
    return functools.partial(kkt.program, cones=cones)
