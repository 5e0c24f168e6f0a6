"""A batched, differentiable solver for linear complementarity problems, QPs and LPs in JAX."""

from jaxhlcp._banded import Banded
from jaxhlcp._handicap import Handicap, handicap
from jaxhlcp._methods.adaptive import Adaptive
from jaxhlcp._methods.feasible import Feasible
from jaxhlcp._methods.high_order import HighOrder
from jaxhlcp._methods.short_step import ShortStep
from jaxhlcp._monotone import is_monotone, strongly_monotone
from jaxhlcp._programs import solve_lp, solve_qp
from jaxhlcp._solution import History, QPSolution, Solution, SolveError, Status
from jaxhlcp._solve import solve, solve_lcp

__version__ = "0.1.0"

__all__ = [
    "Adaptive",
    "Banded",
    "Feasible",
    "Handicap",
    "HighOrder",
    "History",
    "QPSolution",
    "ShortStep",
    "Solution",
    "SolveError",
    "Status",
    "handicap",
    "is_monotone",
    "solve",
    "solve_lcp",
    "solve_lp",
    "solve_qp",
    "strongly_monotone",
]
