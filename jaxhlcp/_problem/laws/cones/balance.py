"""The units in which the derivative of a cone program is solved for.

The solve chose its units from the data, and those need not suit the solution: log x at x = 0.001
has a curvature of a million. The constraints of such cones then look nearly parallel, and K looks
singular. So each variable that a cone or P curves gets the unit in which that curvature is 1. A
variable that outweighs all the others in an active row can move only as far as they allow, and its
unit shrinks to that. Then each row gets the unit in which its largest entry is 1.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp

from jaxhlcp._base.numbers import power_of_two
from jaxhlcp._base.types import Vector
from jaxhlcp._config.constants import constants_for
from jaxhlcp._matrices.matrix import SaddlePoint
from jaxhlcp._matrices.pencil import Scaling, System, Weights


class Balanced(NamedTuple):
    """A QP whose K' has K⁻¹ = diag(`after`)·K'⁻¹·diag(`before`)."""

    system: System
    w: Weights
    before: Vector
    after: Vector


def steepest(system: System, roots: Vector) -> Vector:
    """The largest entry in each row of the scaled |Q|·diag(roots)."""
    return system.scaling.row * system.Q.row_max(system.scaling.x * roots)


def balanced(system: System, w: Weights, known: Vector) -> Balanced:
    """`known` holds the square roots of curvatures that the weights do not show."""
    Q, constants = cast(SaddlePoint, system.Q), constants_for(w.x.dtype)
    row, x, s = system.scaling
    # A row or a bound with the weights w is a spring of this stiffness, or of its reciprocal.
    springy = (w.x > 0) & (w.s > 0)
    root = jnp.where(springy, jnp.sqrt(w.s / w.x), 0.0)
    curved = steepest(system, jnp.where(springy & ~Q.primal, 1 / root, 0.0))
    curved = jnp.maximum(jnp.maximum(curved, known), root)
    if Q.hessian_order:
        diagonal = jnp.pad(Q.hessian_diagonal(), ((0, 0), (0, x.shape[1] - Q.hessian_order)))
        curved = jnp.maximum(curved, jnp.sqrt(row * x * abs(diagonal)))
    least = constants.tiny**0.25
    of_x = jnp.where(curved > 0, jnp.clip(1 / curved, least, constants.conic_widest_unit), 1.0)
    of_x = jnp.where(Q.primal & (w.x > 0), power_of_two(of_x), 0.0)
    largest = steepest(system, of_x)
    others = row * Q.matvec_with_size(x * of_x)[1] - largest
    active = ~Q.primal & (w.s == 0) & (others > constants.roundoff * largest)
    room = jnp.clip(others, largest / constants.conic_narrowest_link, largest)
    most = 1 / steepest(system, jnp.where(active, 1 / room, 0.0))
    of_x = jnp.where(of_x > 0, power_of_two(jnp.minimum(of_x, most)), 0.0)
    of_rows = 1 / power_of_two(jnp.maximum(steepest(system, of_x), root))
    d = jnp.where(Q.primal, jnp.where(w.x > 0, of_x, 1.0), jnp.clip(of_rows, least, 1 / least))
    total = w.x + w.s * d * d
    new = System(Q, system.R, Scaling(row * d, x * d, s / d))
    return Balanced(new, Weights(w.x / total, w.s * d * d / total), d, d / total)
