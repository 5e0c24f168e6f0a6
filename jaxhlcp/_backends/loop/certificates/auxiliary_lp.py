"""The auxiliary LPs whose solutions are rays, posed as monotone box LCPs.

The phase-one LP minimizes the 1-norm of b − Qx − Rs within the bounds, and always has a solution.
If its minimum is not zero, its multipliers y are a Farkas ray. Its optimality conditions are that

    ⎡  0   Q  R ⎤ ⎡y⎤   ⎡b⎤
    ⎢ −Qᵀ  0  0 ⎥ ⎢x⎥ − ⎢0⎥   is complementary to |y| ≤ 1 and to the bounds of x and s.
    ⎣ −Rᵀ  0  0 ⎦ ⎣s⎦   ⎣0⎦

For R = −I, the last row and column become signs for y.

A QP has three such LPs, and each has the QP's own constraint matrix. The LP of least violation
minimizes the sum of the violations of the user's rows, each divided by its 1-norm. It gives an
infeasible QP its x, and mostly its ray too. The phase-one LP is the same for the equilibrated rows,
and is the more reliable. The descent LP minimizes qᵀd over the directions |d| ≤ 1 with Pd = 0 that
the constraints allow.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp

from jaxhlcp._base.numbers import concatenate
from jaxhlcp._base.types import Count, Flag, Vector
from jaxhlcp._batch.control import select
from jaxhlcp._matrices.matrix import Matrix, Placed, SaddlePoint
from jaxhlcp._matrices.pencil import Pencil, Scaling, System, Term, Weights
from jaxhlcp._problem.components import Components
from jaxhlcp._problem.intervals import Box


class Task(enum.IntEnum):
    """What the second pass solves, in this order. All but `PHASE_ONE` are for QPs alone."""

    LEAST_VIOLATION = 0
    # A QP skips this if the LP before has given it an exactly feasible point.
    PHASE_ONE = 1
    # The QP itself again, with the augmented system. It shares the LPs' program. If the first pass
    # has ended far from the size that its scaling expected, its point first gives a new scaling.
    RESCALED = 2
    ORIGINAL = 3
    DESCENT = 4


def is_original(task: Count) -> Flag:
    """Whether the task is the QP itself."""
    return (task == int(Task.RESCALED)) | (task == int(Task.ORIGINAL))


class Auxiliary(NamedTuple):
    """A box LCP with the matrix M."""

    M: Matrix
    box: Box
    # The entries of its vectors that correspond to those of the original problem.
    original: slice


def pose(system: System, box: Box, task: Count, prices: Vector) -> Auxiliary:
    """Each problem's `task`. `box` is scaled, and so are the LPs for rays, but not the others.

    `LEAST_VIOLATION` multiplies each row's violation by its entry of `prices`.
    """
    if isinstance(system.Q, SaddlePoint):
        return _for_program(system.Q, system.scaling, box, task, prices)
    zero = jnp.zeros_like(box.b)
    # With these weights, the terms are the scaled Q and R.
    terms, _ = Pencil(system, Weights(zero + 1, zero - 1)).terms()
    blocks = []
    for place, (left, M, right) in enumerate(terms, 1):
        blocks.append(Placed(Term(left, M, right), 0, place))
        blocks.append(Placed(Term(-right, M.transpose(), left), place, 0))
    if system.R.explicit:
        parts = [Box(box.b, *box.recession()), Box(zero, box.lb, box.ub)]
    else:
        parts = [Box(box.b, zero - 1, zero + 1), *[Box(zero, zero, zero + jnp.inf)] * 2]
    vectors = (
        jnp.stack([zero + each for each in group], axis=2).reshape(len(zero), -1)
        for group in zip(*parts, strict=True)
    )
    M = system.Q.interleaved(blocks, len(parts))
    return Auxiliary(M, Box(*vectors), slice(0, None, len(parts)))


def components_of(original: Components, system: System) -> Components:
    """Each unknown of an auxiliary problem lies in the component that it comes from."""
    rows, columns, connected = original
    if isinstance(system.Q, SaddlePoint):
        labels = concatenate([rows, rows[:, : system.Q.hessian_order]])
    else:
        labels = jnp.stack([rows, columns, columns][: 2 if system.R.explicit else 3], axis=2)
    labels = labels.reshape(len(labels), -1)
    return Components(labels, labels, connected)


def _for_program(
    Q: SaddlePoint, scaling: Scaling, box: Box, task: Count, prices: Vector
) -> Auxiliary:
    """So that all tasks have one shape, each has room for Pd = 0 as further equalities."""
    original, descent = is_original(task), task == int(Task.DESCENT)
    # The block that is to hold the ray keeps its b, and is bounded by 1.
    ray, (low, high) = Q.primal == descent[:, None], box.recession()
    of_lp = Box(
        jnp.where(ray, box.b, 0.0), jnp.where(ray, low, box.lb), jnp.where(ray, high, box.ub)
    )
    given = Box(box.b / scaling.row, box.lb * scaling.x, box.ub * scaling.x)
    least = task == int(Task.LEAST_VIOLATION)
    bounds = (jnp.where(ray, end * prices, own) for end, own in ((low, given.lb), (high, given.ub)))
    of_lp = select(least, Box(jnp.where(ray, given.b, 0.0), *bounds), of_lp)
    zero = jnp.zeros_like(of_lp.b[:, : Q.hessian_order])
    free = jnp.where(descent[:, None], jnp.inf, zero)
    vectors = zip(select(original, given, of_lp), (zero, -free, free), strict=True)
    left, right = (jnp.where((original | least)[:, None], 1.0, side) for side in scaling[:2])
    M = Q.rearranged(left, right, keep=original, append=descent)
    return Auxiliary(M, Box(*map(concatenate, vectors)), slice(0, box.b.shape[1]))
