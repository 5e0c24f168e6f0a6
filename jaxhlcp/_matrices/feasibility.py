"""Whether Qx + Rs = b can be met within the bounds, posed as a monotone box LCP.

The LP that minimizes the 1-norm of b − Qx − Rs always has a solution. If the minimum is not zero,
its multipliers y are a Farkas ray. Its optimality conditions are that

    ⎡  0   Q  R ⎤ ⎡y⎤   ⎡b⎤
    ⎢ −Qᵀ  0  0 ⎥ ⎢x⎥ − ⎢0⎥   is complementary to |y| ≤ 1 and to the bounds of x and s.
    ⎣ −Rᵀ  0  0 ⎦ ⎣s⎦   ⎣0⎦

For R = −I, the last row and column become signs for y. The unknowns are interleaved, which keeps a
band narrow.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp

from jaxhlcp._base.types import Vector
from jaxhlcp._matrices.matrix import Box, Matrix, Recast
from jaxhlcp._matrices.system import Pencil, System, Term, Weights


class Placed(NamedTuple):
    """A block of the matrix above, and where it stands."""

    term: Term
    row: int
    column: int


# Builds the matrix from its blocks, given their number in a row.
Interleave = Callable[[Sequence[Placed], int], Matrix]


def feasibility(system: System, box: Box, interleave: Interleave) -> Recast:
    """The problem above, in the structure that `interleave` builds."""
    zero = jnp.zeros_like(box.b)
    terms, _ = Pencil(system, Weights(zero + 1, zero - 1)).terms()
    blocks = []
    for place, (left, M, right) in enumerate(terms, 1):
        blocks.append(Placed(Term(left, M, right), 0, place))
        blocks.append(Placed(Term(-right, M.transpose(), left), place, 0))
    if system.R.explicit:
        parts = [Box(box.b, *directions(box)), Box(zero, box.lb, box.ub)]
    else:
        parts = [Box(box.b, zero - 1, zero + 1), *[Box(zero, zero, zero + jnp.inf)] * 2]
    vectors = (
        jnp.stack([zero + each for each in group], axis=2).reshape(len(zero), -1)
        for group in zip(*parts, strict=True)
    )
    return Recast(interleave(blocks, len(parts)), Box(*vectors), slice(0, None, len(parts)))


def directions(box: Box) -> tuple[Vector, Vector]:
    """The bounds on a direction of size 1 in which x can go without end."""
    zero = jnp.zeros_like(box.lb)
    return jnp.where(box.lb > -jnp.inf, zero, -1.0), jnp.where(box.ub < jnp.inf, zero, 1.0)
