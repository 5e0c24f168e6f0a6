"""Which first guess suits which matrix structure."""

from jaxhlcp._backends.loop.guesses import admm, penalty, projected_gradient
from jaxhlcp._base.types import Vector
from jaxhlcp._matrices.band_matrix import BandMatrix
from jaxhlcp._matrices.dense import Dense
from jaxhlcp._matrices.kkt.normal_equations import NormalEquations
from jaxhlcp._problem.scaled import Problem


def first_guess(problem: Problem) -> Vector | None:
    """A guess at x − s, which tells the active bounds. It may be wrong, or NaN."""
    system, box = problem.system, problem.box
    match system.Q:
        case Dense() if system.R.explicit:
            return projected_gradient.guess(system, box)
        case NormalEquations(on_cpu=True):
            # A GPU waits for its slowest problem, and in a large batch some guess is always wrong.
            return admm.guess(system.Q, system.scaling, box)
        case BandMatrix():
            return penalty.guess(system, box)
        case _:
            return None
