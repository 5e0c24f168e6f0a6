"""The linear solve of the derivative rule, over a batch and over many right-hand sides."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from jaxhlcp._base.precision import precision
from jaxhlcp._base.types import Flag, Vector
from jaxhlcp._batch.axis import batch_size, expand, fold, gather, on_each_device
from jaxhlcp._batch.chunks import Index, by_platform, cpu_chunk, drain
from jaxhlcp._batch.control import tie
from jaxhlcp._kernel import calls as native
from jaxhlcp._loop.options import Options
from jaxhlcp._problem.system import System, Weights, peak

Columns = Float[Array, "#batch columns n"]


def solve_at_solution(
    system: System, w: Weights, rhs: Vector, transpose: bool, options: Options
) -> Vector:
    """Solve with K(w) or its transpose. A `vmap` over `rhs` alone reuses one factorization."""

    def here(system: System, w: Weights, columns: Columns) -> Columns:
        return _solve_here(system, w, columns, transpose, options)

    @custom_vmap
    def call(system: System, w: Weights, columns: Columns) -> Columns:
        return on_each_device(here, system, w, columns)

    @call.def_vmap
    def _(
        size: int, mapped: Any, system: System, w: Weights, columns: Columns
    ) -> tuple[Columns, Any]:
        if any(jax.tree.leaves(mapped[:2])):
            return fold(call, size, mapped, (system, w, columns))
        _, batch, count, n = columns.shape
        solved = call(system, w, columns.swapaxes(0, 1).reshape(batch, size * count, n))
        return solved.reshape(batch, size, count, n).swapaxes(0, 1), True

    return call(system, w, rhs[:, None])[:, 0]


def _solve_here(
    system: System, w: Weights, columns: Columns, transpose: bool, options: Options
) -> Columns:
    size = batch_size((system, w, columns))
    w, columns = expand((w, columns), size)
    if columns.size == 0:
        return columns

    def in_chunks(chunk: int) -> Columns:
        if chunk >= size:
            return _solve_chunk(system, w, columns, transpose)

        def work(index: Index, _: Array) -> tuple[Columns, Flag]:
            return _solve_chunk(*gather((system, w, columns), index), transpose), index < 0

        start = jnp.zeros_like(columns)
        return drain(work, start, None, chunk, (system, w, columns))

    elsewhere = min(size, options.chunk_size or size)
    on_cpu = min(elsewhere, cpu_chunk(system.Q.entries, columns.itemsize))
    if native.wanted_for_derivative(system.Q, options):
        return by_platform(
            lambda: tie(native.solve_linear(system, w, columns, transpose, options), columns),
            lambda: in_chunks(elsewhere),
        )
    if on_cpu == elsewhere:
        return in_chunks(on_cpu)
    return by_platform(lambda: in_chunks(on_cpu), lambda: in_chunks(elsewhere))


def _solve_chunk(system: System, w: Weights, columns: Columns, transpose: bool) -> Columns:
    constants = precision(columns.dtype)
    solve = system.solver(w, constants.derivative_shift, transpose=transpose)

    def column(rhs: Vector) -> Vector:
        return solve(rhs, constants.roundoff * peak(rhs))

    if columns.shape[1] == 1:
        return column(columns[:, 0])[:, None]
    return jax.vmap(column, 1, 1)(columns)
