"""Which algorithm carries out which of the public methods."""

from jaxhlcp._backends.loop.algorithm import Algorithm
from jaxhlcp._backends.loop.conic.step import PathAndProjections
from jaxhlcp._backends.loop.high_order.step import PathAndVertices
from jaxhlcp._backends.loop.paper.adaptive import LongestFullNewton
from jaxhlcp._backends.loop.paper.feasible import FeasibleFullNewton
from jaxhlcp._backends.loop.paper.full_newton import FullNewton
from jaxhlcp._backends.loop.smoothing_newton import SmoothingNewton
from jaxhlcp._config.methods import Adaptive, Feasible, ShortStep
from jaxhlcp._config.options import Options
from jaxhlcp._problem.data import Data
from jaxhlcp._problem.laws.cones.law import Conic


def algorithm_for(data: Data, options: Options) -> Algorithm:
    """The one that carries out the user's method."""
    match options.method:
        case ShortStep():
            return FullNewton(options.method)
        case Adaptive():
            return LongestFullNewton(options.method)
        case Feasible():
            return FeasibleFullNewton(options.method)
        case _ if data.law.linear:
            return PathAndVertices(data.constants.first_pass_starts, screens=not options.record)
        case _ if isinstance(data.law, Conic):
            return PathAndProjections(rays=False, screens=not options.record)
        case _:
            return SmoothingNewton(data.linear_solver)
