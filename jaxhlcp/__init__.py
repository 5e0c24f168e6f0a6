"""A batched, differentiable solver in JAX for complementarity problems, friction, QPs and cones."""

import importlib as _importlib
import sys as _sys
from types import ModuleType as _ModuleType

from jaxhlcp import _pickles
from jaxhlcp._analysis.handicap import Handicap, handicap
from jaxhlcp._analysis.monotone import is_monotone, strongly_monotone
from jaxhlcp._config.cones import Cones
from jaxhlcp._config.methods import Adaptive, Feasible, HighOrder, ShortStep
from jaxhlcp._forms.conic import solve_conic
from jaxhlcp._forms.contact import solve_contact
from jaxhlcp._forms.lcp import solve, solve_lcp
from jaxhlcp._forms.mcp import solve_mcp
from jaxhlcp._forms.qp import solve_lp, solve_qp
from jaxhlcp._matrices.banded import Banded
from jaxhlcp._matrices.sparse import Sparse
from jaxhlcp._problem.solution import History, QPSolution, Solution, SolveError, Status

__version__ = "0.1.0"

__all__ = [
    "Adaptive",
    "Banded",
    "Cones",
    "Feasible",
    "Handicap",
    "HighOrder",
    "History",
    "QPSolution",
    "ShortStep",
    "Solution",
    "SolveError",
    "Sparse",
    "Status",
    "handicap",
    "is_monotone",
    "solve",
    "solve_conic",
    "solve_contact",
    "solve_lcp",
    "solve_lp",
    "solve_mcp",
    "solve_qp",
    "strongly_monotone",
]

_pickles.claim_names(_sys.modules[__name__])


def __getattr__(name: str) -> _ModuleType:
    """`jaxhlcp.torch` and `jaxhlcp.cvxpy` load on first use."""
    if name in ("torch", "cvxpy"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
