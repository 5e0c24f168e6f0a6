"""The kernel as a `Backend`. It checks its own results, with the code in src/checks/."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxhlcp._backends.contract import Proposal, Result
from jaxhlcp._backends.kernel import loader
from jaxhlcp._backends.kernel.attributes import attributes
from jaxhlcp._backends.kernel.operands import operands
from jaxhlcp._base.types import Columns, Point
from jaxhlcp._batch.control import tie
from jaxhlcp._config.options import Options
from jaxhlcp._matrices.kkt.matrix import KKT
from jaxhlcp._matrices.matrix import Matrix
from jaxhlcp._matrices.operator import Operator
from jaxhlcp._matrices.pencil import Scaling, System, Weights
from jaxhlcp._problem.data import Data
from jaxhlcp._problem.laws.bounds import Bounds
from jaxhlcp._problem.laws.cones.law import Conic
from jaxhlcp._problem.laws.friction import Friction
from jaxhlcp._problem.solution import Status


def solve(blank: Result, data: Data, init: Point | None, options: Options) -> Result:
    """Solve a batch."""
    handler = _of_friction if isinstance(data.law, Friction) else _of_bounds
    return handler(blank, data, init or (None, None), options)


def _of_bounds(blank: Result, data: Data, init: tuple[Any, Any], options: Options) -> Result:
    """The operands and results are those of `SolveHandler` in src/ffi/handlers.cc."""
    vector, law = blank.x, cast(Bounds, data.law)
    # The kernel writes no result that has no elements.
    scale = vector if options.differentiated else vector[:0]
    scales = scale, scale, scale[:0] if data.R.explicit else scale
    results = vector, vector, vector, *scales, blank.residual, *[blank.steps] * 4
    given = data.b, law.lb, law.ub, data.smoothing, *init
    Q, more = data.Q, {"two_sided": law.two_sided}
    if isinstance(law, Conic):
        first, sizes = law.cones.first, law.cones.sizes
        Q = Q.as_sparse() if isinstance(Q, KKT) else Q
        more |= {"cones": np.array([first, sizes.exponential, *sizes.second_order], np.int64)}
    x, s, certificate, row, x_scale, s_scale, residual, steps, factorizations, status, stage = (
        _call(loader.SOLVE, results, Q, data.R, given, options, **more)
    )
    # The kernel writes only the certificates that there are. XLA adds the zeros if they are read.
    has_ray = (status == int(Status.INFEASIBLE)) | (status == int(Status.UNBOUNDED))
    certificate, scaling = jnp.where(has_ray[:, None], certificate, 0.0), blank.scaling
    if options.differentiated:
        scaling = Scaling(row, x_scale, 1 / row if data.R.explicit else s_scale)
    return Result(x, s, status, steps, factorizations, residual, certificate, None, scaling, stage)


def _of_friction(blank: Result, data: Data, init: tuple[Any, Any], options: Options) -> Result:
    """The operands and results are those of `ContactHandler`."""
    law = cast(Friction, data.law)
    results = blank.x, blank.s, blank.residual, *[blank.steps] * 3
    given = data.b, law.friction, law.mobility, data.smoothing, *init
    x, s, residual, steps, status, stage = _call(
        loader.CONTACT, results, data.Q, data.R, given, options, relaxed=law.relaxed
    )
    return blank._replace(
        x=x, s=s, status=status, steps=steps, factorizations=steps, residual=residual, stage=stage
    )


def solve_linear(
    columns: Columns, system: System, w: Weights, transpose: bool, options: Options
) -> Proposal:
    """Propose solutions with K(w) or its transpose, by `LinearSolveHandler`."""
    row, x, s = system.scaling
    given = row, x, None if system.R.explicit else s, *w, columns
    matrices = system.Q, system.R
    like = columns, columns, jnp.zeros_like(columns[..., 0], jnp.int32)
    u, z, verified = _call(
        loader.SENSITIVITY, like, *matrices, given, options, transposed=transpose
    )
    return Proposal(u, z, verified != 0)


def _call(
    target: str,
    like: tuple[Array, ...],
    Q: Matrix,
    R: Operator,
    given: tuple[Array | None, ...],
    options: Options,
    **more: Any,
) -> Any:
    """Call a handler, for results shaped `like` these. An absent operand has no elements."""
    matrices, dtype = operands(Q, R), like[0].dtype
    arrays = (jnp.zeros(0, dtype) if a is None else a for a in (*matrices.arrays, *given))
    kernel = cast(loader.Kernel, loader.load())
    common = attributes(kernel, matrices, len(like[0]), dtype, options, target == loader.CONTACT)
    call = jax.ffi.ffi_call(target, [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in like])
    return tie(call(*arrays, **common, **more), like)
