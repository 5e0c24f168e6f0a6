"""Solving with the Newton matrix K(w): regularized factors, and iterative refinement.

K is singular at a degenerate vertex. So it is factored with its weights moved inside (0, 1) by a
small δ, where it is regular for every P*(κ) pair. For an LCP that adds δ to the diagonal of the
free block. Refinement against the exact K then removes the bias, as in the proximal point method.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxhlcp._base.numbers import max_norm
from jaxhlcp._base.types import Blocks, Count, Flag, Number, Vector
from jaxhlcp._batch.axis import batch_size
from jaxhlcp._batch.control import repeat, tie
from jaxhlcp._config.constants import constants_for
from jaxhlcp._matrices.band_matrix import BandMatrix
from jaxhlcp._matrices.matrix import Inverse, Matrix, primal_rows
from jaxhlcp._matrices.operator import MinusIdentity
from jaxhlcp._matrices.pencil import Pencil, Scaling, System, Weights


def regularization(pencil: Pencil, usual: Number | float, minimal: Flag) -> Vector:
    """δ: the `usual` one or, in the problems marked `minimal`, the least that rounding allows."""
    Q, constants = pencil.system.Q, constants_for(pencil.w.x.dtype)
    usual = jnp.asarray(usual, constants.dtype).reshape(-1, 1)
    if isinstance(Q, BandMatrix):
        # A difference operator has singular values near 1/n², which the usual δ would swamp.
        # A band has few terms in each sum, so a few roundings are enough.
        usual = jnp.minimum(usual, constants.roundoff)
    minimal, primal = minimal[:, None], primal_rows(Q)
    delta = jnp.where(minimal, constants.minimal_regularization, usual)
    if primal is None:
        return delta
    return jnp.where(minimal & ~primal, constants.minimal_dual_regularization, delta)


def factor(pencil: Pencil, usual: Number | float, minimal: Flag | None = None) -> Inverse:
    """Factor K with its `regularization`."""
    (Q, R, _), w = pencil.system, pencil.w
    minimal = jnp.zeros(1, bool) if minimal is None else minimal
    delta, primal, rows = regularization(pencil, usual, minimal), primal_rows(Q), None
    inside = Weights(w.x if R.explicit else w.x + delta * w.s, w.s + delta * w.x)
    if primal is not None:
        weight = constants_for(w.x.dtype).stationarity_weight
        rows = jnp.where(minimal[:, None] & primal, weight, jnp.ones((), w.x.dtype))
    return Q.factor(pencil._replace(w=inside), rows)


class _Refinement(NamedTuple):
    u: Vector
    residual: Vector
    norm: Number
    going: Flag
    passes: Count


def refined(pencil: Pencil, inverse: Inverse, rhs: Vector, counted: int | None = None) -> Vector:
    """Solve Ku = rhs, refining until the residual is rounding or stops falling.

    A `counted` loop runs through just that many passes, and so a GPU need not wait for the host
    after each. That suits an ill-conditioned K, which needs many.
    """
    constants = constants_for(rhs.dtype)
    goal = constants.roundoff * max_norm(rhs)

    def improve(state: _Refinement) -> _Refinement:
        u = jnp.where(state.going[:, None], state.u + inverse(state.residual), state.u)
        residual = rhs - pencil.times(u)
        norm = max_norm(residual)
        going = state.going & (norm > goal) & (norm < constants.refinement_progress * state.norm)
        return _Refinement(u, residual, norm, going, state.passes + 1)

    def unfinished(state: _Refinement) -> Flag:
        return state.going.any() & (state.passes < constants.refinement_passes)

    going = jnp.ones(goal.shape, bool)
    start = _Refinement(jnp.zeros_like(rhs), rhs, jnp.full_like(goal, jnp.inf), going, jnp.int32(0))
    data = pencil.system, pencil.w, rhs
    if counted:
        return lax.fori_loop(0, counted, lambda _, old: tie(improve(old), data), tie(start, data)).u
    return repeat(unfinished, improve, start, data).u


def with_block_weights(Q: Matrix, row: Vector, x: Vector, w: Blocks, sigma: Number) -> Pencil:
    """K = (diag(row)·Q·diag(x) + σI)·w + I − w for a block diagonal w.

    It is assembled, and returned as the pencil of that matrix with weights of 1.
    """
    identity = jnp.eye(w.shape[2], dtype=w.dtype)[None, None]
    added = identity + (sigma[:, None, None, None] - 1) * w
    K = Q.times_blocks(row, x.reshape(len(x), *w.shape[1:3], 1) * w, added)
    ones = tie(jnp.ones((batch_size(K), row.shape[1]), row.dtype), K)
    return Pencil(System(K, MinusIdentity(), Scaling(ones, ones, ones)), Weights(ones, 0 * ones))
