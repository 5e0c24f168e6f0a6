"""From a batch of problems to its results: check, scale, and hand over to the loop."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxhlcp import _loop
from jaxhlcp._batching import batch_size, batched, expand, gather
from jaxhlcp._chunks import Index, by_platform, cpu_chunk, drain
from jaxhlcp._linalg.system import Scaling
from jaxhlcp._loop import Result
from jaxhlcp._options import Options
from jaxhlcp._problem import Data, Point
from jaxhlcp._scaling import equilibrate, scale
from jaxhlcp._solution import RUNNING, Status
from jaxhlcp._types import Flag
from jaxhlcp._validity import starting_status


def solve_batch(data: Data, init: Point | None, options: Options) -> Result:
    """Solve a batch. This knows nothing of derivatives."""
    return batched(lambda data, init: _solve_here(data, init, options))(data, init)


def _solve_here(data: Data, init: Point | None, options: Options) -> Result:
    size, n = batch_size((data, init)), data.b.shape[1]
    if size * n == 0:
        return _loop.blank(data, size, options, int(Status.SOLVED))
    shared = equilibrate(data.Q, data.R, data.b) if batch_size((data.Q, data.R)) == 1 else None

    def in_chunks(chunk: int) -> Result:
        if chunk >= size:
            return _solve_chunk(data, init, shared, jnp.ones(size, bool), jnp.int32(0), options)

        def work(index: Index, leave: Int[Array, ""]) -> tuple[Result, Flag]:
            part = gather((data, init), index)
            result = _solve_chunk(*part, shared, index < size, leave, options)
            return result, result.status == RUNNING

        start = _loop.blank(data, size, options, RUNNING)
        return drain(work, start, None, chunk, (data, init))

    elsewhere = min(size, options.chunk_size or size)
    on_cpu = min(elsewhere, cpu_chunk(data.Q))
    if on_cpu == elsewhere:
        return in_chunks(on_cpu)
    return by_platform(lambda: in_chunks(on_cpu), lambda: in_chunks(elsewhere))


def _solve_chunk(
    data: Data,
    init: Point | None,
    shared: Scaling | None,
    wanted: Flag,
    leave: Int[Array, ""],
    options: Options,
) -> Result:
    data = data.with_own_b(len(wanted))
    status = jnp.where(wanted, starting_status(data), int(Status.INVALID_INPUT))
    problem = scale(data, equilibrate(data.Q, data.R, data.b) if shared is None else shared)
    return _loop.run(problem, expand(init, len(wanted)), status, options, leave)
