"""From a batch of problems to its results: check, scale, and hand over to the loop."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxhlcp._base.types import Flag
from jaxhlcp._batch.axis import batch_size, batched, expand, gather
from jaxhlcp._batch.chunks import Index, by_platform, cpu_chunk, drain
from jaxhlcp._batch.control import after
from jaxhlcp._kernel import calls as native
from jaxhlcp._loop import loop as _loop
from jaxhlcp._loop.loop import Result
from jaxhlcp._loop.options import Options
from jaxhlcp._matrices.kkt import KKT
from jaxhlcp._problem.problem import Data, Point, Problem
from jaxhlcp._problem.scaling import equilibrate, scale
from jaxhlcp._problem.solution import RUNNING, Status
from jaxhlcp._problem.system import Scaling
from jaxhlcp._problem.validity import has_valid_vectors, starting_status
from jaxhlcp._proof.residual import check, verdict

# The kernel leaves few problems, and a larger chunk would be mostly padding.
_LEFTOVER_CHUNK = 16


def solve_batch(data: Data, init: Point | None, options: Options) -> Result:
    """Solve a batch. This knows nothing of derivatives."""
    return batched(lambda data, init: _solve_here(data, init, options))(data, init)


def _solve_here(data: Data, init: Point | None, options: Options) -> Result:
    size, n = batch_size((data, init)), data.b.shape[1]
    if size * n == 0:
        return _loop.blank(data, size, options, int(Status.SOLVED))
    shared = batch_size((data.Q, data.R)) == 1

    def in_chunks(chunk: int, start: Result | None = None) -> Result:
        """Run the loop on all problems, or on those that `start` leaves running."""
        pending = None if start is None else start.status == RUNNING
        scaling = equilibrate(data.Q, data.R, data.b) if shared and start is None else None
        if start is None and chunk >= size:
            return _solve_chunk(data, init, scaling, jnp.ones(size, bool), jnp.int32(0), options)

        def work(index: Index, leave: Int[Array, ""]) -> tuple[Result, Flag]:
            part = gather((data, init), index)
            result = _solve_chunk(*part, scaling, index < size, leave, options)
            return result, result.status == RUNNING

        start = _loop.blank(data, size, options, RUNNING) if start is None else start
        return drain(work, start, pending, chunk, (data, init))

    elsewhere = min(size, options.chunk_size or size)
    on_cpu = min(elsewhere, cpu_chunk(data.Q.entries, data.b.itemsize))
    if native.wanted(data.Q, options):
        return by_platform(
            lambda: in_chunks(min(on_cpu, _LEFTOVER_CHUNK), _try_kernel(data, init, size, options)),
            lambda: in_chunks(elsewhere),
        )
    if on_cpu == elsewhere:
        return in_chunks(on_cpu)
    return by_platform(lambda: in_chunks(on_cpu), lambda: in_chunks(elsewhere))


def _try_kernel(data: Data, init: Point | None, size: int, options: Options) -> Result:
    """What the kernel solves, by the one residual check. The rest is left `RUNNING`."""
    found = native.solve(data, init, size, options)
    problem = Problem.scaled(data, found.scaling)
    checked = check(problem, found.point)
    # An entry of Q or R that is not finite shows in the residual.
    residual = jnp.where(has_valid_vectors(data), checked.residual, jnp.inf)
    x, s = problem.to_user((checked.x, checked.s))
    return _loop.blank(data, size, options, RUNNING)._replace(
        x=x,
        s=s,
        status=verdict(residual, options.tol, RUNNING),
        steps=found.steps,
        factorizations=found.factorizations,
        residual=residual,
        scaling=found.scaling,
    )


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
    if isinstance(data.Q, KKT):
        # The test of convexity and the first guess each factor a matrix.
        problem = problem._replace(b=after(status, problem.b))
    return _loop.run(problem, expand(init, len(wanted)), status, options, leave)
