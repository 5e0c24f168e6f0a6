"""Iterative refinement with residuals in twice the precision (Wilkinson, 1963; Moler, 1967).

A point may be so large that its own rounding hides the data. At a true solution, a Newton step then
removes the accurately computed residual. At a point that has diverged on a problem without a
solution, no step can. So the check is given the point and its correction as two vectors, whose sum
is not rounded. Each round is a vertex step, and also corrects an active set that is slightly off.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import zero_from_primal

from jaxhlcp._backends.loop.driver import Posed
from jaxhlcp._base.numbers import block_product
from jaxhlcp._base.types import Count, Flag, Point
from jaxhlcp._batch.control import repeat, select
from jaxhlcp._matrices.pencil import Pencil, Scaling, System
from jaxhlcp._problem import newton_matrix
from jaxhlcp._problem.laws.law import Solved
from jaxhlcp._proof.residual import Checked, base_residual, check_corrected


class _Round(NamedTuple):
    point: Point
    checked: Checked
    going: Flag
    factorizations: Count


def refine(
    posed: Posed, scaling: Scaling, point: Point, which: Flag, allow_minimal: Flag, tol: float
) -> tuple[Checked, Count]:
    """Refine `which` of the points until they are solved, and count the factorizations.

    With `allow_minimal`, the rounds after the first have the minimal regularization.
    """
    data, _, loads = posed
    law, constants, smoothing = data.law, data.constants, data.smoothing
    no_change = zero_from_primal((data.Q, data.b, law))

    def one_round(old: _Round) -> _Round:
        at = Solved(which, old.point, smoothing, zero_from_primal(smoothing))
        Q, scale, *_ = law.differentiated_equations(data.Q, scaling, no_change, at)
        scale = law.fixed_units(scale)
        linear = law.linearize(System(Q, data.R, scale), no_change[2], at)
        pencil, base = Pencil(linear.system, linear.w), base_residual(data, old.point)
        if data.linear_solver is None:
            minimal = allow_minimal & (old.factorizations > 0)
            inverse = newton_matrix.factor(pencil, constants.regularization, minimal)
            # Widened data have no singular value near δ, unless it is rounding.
            passes = 2 if data.rounded_to else constants.refinement_passes
            u = newton_matrix.refined(pencil, inverse, scale.row * base[1], counted=passes)
        else:
            u = data.linear_solver(pencil, (scale.row * base[1])[:, None])[:, 0]
        dx, ds = block_product(linear.of_x, u), -block_product(linear.of_s, u)
        checked = check_corrected(data, loads, old.point, base, (dx * scale.x, ds * scale.s))

        # An index whose x or s now has the wrong sign changes sides.
        z = (old.point[0] / scale.x + dx) - (old.point[1] / scale.s + ds)
        tau = None if smoothing is None else smoothing[:, None] / scale.x / scale.s
        x, s = law.project(law.intervals(scale.x), z, tau)
        count = old.factorizations + 1
        going = (checked.residual > tol) & (count < constants.refinement_rounds)
        return select(old.going, _Round((x * scale.x, s * scale.s), checked, going, count), old)

    unknown = jnp.full_like(point[0][:, 0], jnp.inf)
    start = _Round(
        point, Checked(*point, unknown, unknown), which, jnp.zeros(len(which), jnp.int32)
    )
    end = repeat(lambda state: state.going.any(), one_round, start, jax.tree.leaves(data))
    return end.checked, end.factorizations
