"""The check of a derivative's linear solve."""

import jax.numpy as jnp

from jaxhlcp._base.numbers import peak
from jaxhlcp._base.precision import precision
from jaxhlcp._base.types import Flag, Number, Vector
from jaxhlcp._matrices.system import Pencil

# A solution owes nothing to the shift if the shift accounts for less than this share of what it
# has to explain. That of a singular system without a solution owes it everything.
SHIFT_SHARE = 0.03


def measure(
    pencil: Pencil, rhs: Vector, u: Vector, room: float = 1.0
) -> tuple[Number, Flag, Number]:
    """The norm of the residual, whether it is all rounding, and what the sharp shift adds to Ku."""
    constants, costs = precision(rhs.dtype), pencil.system.Q.costs
    value, size = pencil.times_with_size(u)
    lack, size = abs(rhs - value), size + abs(rhs)
    top = peak(size)[:, None]
    if costs is not None:
        # The multipliers of nearly parallel rows are huge, and must not excuse an error in x.
        of_constraints = jnp.maximum(peak(jnp.where(costs, 0.0, size)), peak(rhs))[:, None]
        top = jnp.where(costs, top, of_constraints)
    shift = pencil._replace(sharp=jnp.ones(1, bool)).shift(0.0)
    return peak(lack), (lack <= room * constants.roundoff * top).all(-1), peak(shift * u)


def solves(pencil: Pencil, rhs: Vector, u: Vector, size: Number) -> Flag:
    """Whether Ku = rhs, to within a small share of rhs, or to rounding.

    That may be the rounding of a large u, or of the terms of rhs, which have this `size`.
    """
    # The back ends round in other ways when they choose their proposal.
    lack, rounding, shifted = measure(pencil, rhs, u, room=2.0)
    given, constants = peak(rhs), precision(rhs.dtype)
    exact = rounding & (shifted <= SHIFT_SHARE * given)
    # A derivative that dies away over many steps of a simulation ends in underflow.
    noise = constants.roundoff * size + constants.tiny / constants.eps
    return exact | (lack <= constants.consistent * given + noise) | (given == 0)
