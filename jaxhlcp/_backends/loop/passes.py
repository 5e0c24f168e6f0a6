"""The loop's two passes: the first over all problems, and the second over those it leaves."""

import dataclasses
import functools
from typing import cast

import jax.numpy as jnp

from jaxhlcp._backends.contract import Result
from jaxhlcp._backends.loop.driver import Pass, Posed, run
from jaxhlcp._backends.loop.methods import algorithm_for
from jaxhlcp._backends.loop.second_pass import second_pass
from jaxhlcp._base.types import Flag, Number, Point
from jaxhlcp._batch.axis import batch_size, expand
from jaxhlcp._batch.chunks import Turn, in_chunks
from jaxhlcp._batch.platforms import by_platform
from jaxhlcp._config.methods import HighOrder
from jaxhlcp._config.options import Options
from jaxhlcp._matrices.kkt.matrix import KKT
from jaxhlcp._matrices.kkt.normal_equations import NormalEquations
from jaxhlcp._matrices.pencil import Scaling
from jaxhlcp._matrices.sparse_matrix import SparseMatrix
from jaxhlcp._problem.components import Components
from jaxhlcp._problem.data import Data
from jaxhlcp._problem.loads import Loads
from jaxhlcp._problem.objective import is_convex
from jaxhlcp._problem.scaling import Analysis
from jaxhlcp._problem.solution import RUNNING, Status


def solve(blank: Result, data: Data, init: Point | None, options: Options) -> Result:
    """Solve a batch with the loop."""
    data = dataclasses.replace(data, Q=data.Q.prepared())
    algorithm, constants = algorithm_for(data, options), data.constants
    # A `linear_solver` keeps its own factors, and the loop holds only the matrix.
    held = (
        data.Q.factor_size
        if data.linear_solver is None
        else cast(SparseMatrix, data.Q).data.shape[1]
    )
    # The paper's methods and a recorded path get no second try, and so the augmented system.
    normal = isinstance(data.Q, KKT) and data.Q.sizes[0] > 0 and data.law.linear
    normal &= not (algorithm.absolute or options.record)
    if normal:
        held = cast(KKT, data.Q).sizes[0] * data.b.shape[1]
    each = held * data.b.itemsize
    posed = _posed(data, options.chunk_size, each)

    def first_pass(on_cpu: bool) -> tuple[Result, Number]:
        work, start = functools.partial(_first, options, normal, on_cpu), (blank, blank.residual)
        return in_chunks(work, start, (posed, init), None, options.chunk_size, each)

    result, merit = by_platform(lambda: first_pass(True), lambda: first_pass(False))
    if algorithm.absolute:
        return result
    if isinstance(options.method, HighOrder) and not options.method.second_pass:
        status = jnp.where(result.stalled, int(Status.NEEDS_SECOND_PASS), result.status)
        return result._replace(status=status)
    # The normal equations may have cost a solved QP digits that the augmented system keeps.
    inexact = (merit > options.near_aim(constants)) & result.solved & normal
    second = second_pass(result._replace(history=None), inexact, posed, options, each)
    return second._replace(history=result.history)


def _posed(data: Data, most: int | None, each: int) -> Posed:
    """`Posed.of`, which copies the matrices, and so takes them in chunks."""
    size = batch_size((data.Q, data.R))
    if size == 1:
        return Posed.of(data)

    def work(_: object, data: Data, turn: Turn) -> tuple[tuple[Analysis, Loads], Flag]:
        _, analysis, loads = Posed.of(data)
        return expand((analysis, loads), len(turn.real)), jnp.zeros_like(turn.real)

    zero, no = jnp.zeros((size, data.b.shape[1]), data.b.dtype), jnp.zeros(size, bool)
    labels = zero.astype(jnp.int32)
    analysis = Analysis(Scaling(zero, zero, zero), Components(labels, labels, no))
    blank = analysis, Loads(zero, zero, zero, zero, zero, no)
    return Posed(data, *in_chunks(work, blank, data, None, most, each))


def _first(
    options: Options,
    normal: bool,
    on_cpu: bool,
    _: object,
    given: tuple[Posed, Point | None],
    turn: Turn,
) -> tuple[tuple[Result, Number], Flag]:
    (posed, init), limit = given, None
    data = posed.data
    if normal:
        Q = NormalEquations.of(cast(KKT, data.Q), on_cpu)
        posed = posed._replace(data=dataclasses.replace(data, Q=Q))
        limit = data.constants.normal_equations_steps
    this_pass = Pass(algorithm_for(data, options), limit, is_convex(data.Q))
    result, merit = run(posed, expand(init, len(turn.real)), options, turn, this_pass)
    return (result, merit), result.status == RUNNING
