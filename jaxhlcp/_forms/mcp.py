"""Nonlinear complementarity within bounds: `solve_mcp`."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jax.core import Tracer
from jaxtyping import Array

from jaxhlcp._base.arguments import is_number, native, real_array
from jaxhlcp._base.types import Flag, Number, Point, Vector
from jaxhlcp._base.warnings import warn
from jaxhlcp._batch.axis import batch_size, expand
from jaxhlcp._batch.control import nan_where, select
from jaxhlcp._config.constants import constants_for
from jaxhlcp._config.methods import HighOrder
from jaxhlcp._config.options import Options
from jaxhlcp._derivatives.rule import differentiable_solve
from jaxhlcp._forms import inputs, slips
from jaxhlcp._forms.call import Arrays, Outcome, call
from jaxhlcp._forms.inputs import Argument, Init, Operand
from jaxhlcp._matrices.operator import MinusIdentity
from jaxhlcp._matrices.pattern import Pattern
from jaxhlcp._matrices.sparse import as_sparse
from jaxhlcp._problem.data import Data
from jaxhlcp._problem.laws.function import Function
from jaxhlcp._problem.solution import Solution, Status
from jaxhlcp._problem.traced_function import Program, TracedFunction


def solve_mcp(
    F: Callable[[Array, Any], Argument],
    x0: Argument,
    args: Any = None,
    lb: Argument = 0.0,
    ub: Argument = math.inf,
    *,
    sparsity: Argument = None,
    method: HighOrder = HighOrder(),
    tol: float | None = None,
    max_steps: int | None = None,
    init: Init = None,
    smoothing: Argument = 0.0,
    gradient_smoothing: Argument = None,
    autodiff: Literal["reverse", "forward"] = "reverse",
    throw: bool = False,
    record: bool = False,
    chunk_size: int | None = None,
    estimate_error: bool = False,
) -> Solution:
    """Find lb ≤ x ≤ ub with s = F(x, args):  s ≥ 0 at lb,  s ≤ 0 at ub,  and s = 0 in between.

    Derivatives reach `args`, the bounds and what F closes over. For a batch of `args`, use `vmap`.

    Examples:
        >>> sol = solve_mcp(lambda x, c: x**2 - c, x0=[1, 1], args=4.0, ub=[5, 1.5])
        >>> print(*(f"{v:.2f}" for v in (*sol.x, *sol.s)))
        2.00 1.50 0.00 -1.75

    Args:
        F: A JAX function from x of shape (n,) and `args` to shape (n,). It is called only within
            the bounds. Where it is not finite, the method backs off.
        x0: Where to start. It is moved into the bounds, and its leading axes are batch axes.
        args: Any pytree. Its floats and JAX arrays are traced, and other leaves are fixed.
        lb, ub: Scalars, or shape (..., n). They may be infinite or equal.
        sparsity: Any sparse matrix (n, n), whose stored entries are where the Jacobian of F may be
            nonzero. The Jacobian and its factors are then sparse. If it has a nonzero entry
            elsewhere at the returned x, the status is `INVALID_INPUT` and derivatives are NaN.
        method: `HighOrder`. F runs in JAX, so `native` only chooses the back end of the derivative
            and of sparse factors.
        init: An x, a pair (x, s) or an earlier solution, whose x replaces `x0`. That of a failed
            solve is ignored if it has diverged.

    The other keywords are those of `solve`.
    """
    if not callable(F):
        raise TypeError(f"F must be a function of x and args, not {type(F).__name__}.")
    start = inputs.vector("x0", x0, None)
    n = start.array.shape[-1]
    operands = inputs.start(init, smoothing, gradient_smoothing, n) | {
        "lb": inputs.bound("lb", lb, n, 0.0),
        "ub": inputs.bound("ub", ub, n, math.inf),
    }
    operands["x0"] = operands.pop("init x", start)
    if isinstance(init, Solution):
        operands["x0"] = Operand(_unless_diverged(init, start.array), 1)
    operands.pop("init s", None)
    warn(slips.column_bounds(operands, n))
    leaves = {f"leaf {i} of args": leaf for i, leaf in enumerate(jax.tree.leaves(args))}
    dtype = inputs.float_type({"x0": x0, "lb": lb, "ub": ub} | leaves)
    operands["F"] = Operand(_traced(F, args, n, dtype, _pattern(sparsity, n)), 0)
    options = Options.checked(
        dtype,
        n,
        inputs.high_order_only(method),
        tol,
        max_steps,
        autodiff,
        throw,
        record,
        chunk_size,
        estimate_error,
    )
    return call(_mcp, operands, dtype, options)


def _unless_diverged(init: Solution, x0: Array) -> Array:
    """The x of an earlier solve, or x0 where that solve has failed and run far away."""
    x, x0 = jnp.asarray(init.x), jnp.asarray(x0, jnp.result_type(init.x))
    size = abs(x0).max(-1, initial=1.0)
    rank = max(x.ndim, x0.ndim)
    x, x0, size, solved = (
        lax.expand_dims(each, range(rank - each.ndim))
        for each in (x, x0, size[..., None], jnp.asarray(init.success)[..., None])
    )
    near = (abs(x) <= constants_for(x.dtype).diverged_start * size).all(-1, keepdims=True)
    return jnp.where(solved | near, x, x0)


def _pattern(sparsity: Argument, n: int) -> Pattern | None:
    if sparsity is None:
        return None
    if isinstance(sparsity, scipy.sparse.dia_array | scipy.sparse.dia_matrix):
        # SciPy drops the zeros that this format stores.
        marks = np.ones(sparsity.data.shape), sparsity.offsets
        sparsity = scipy.sparse.dia_array(marks, shape=sparsity.shape)
    pattern = as_sparse("sparsity", sparsity)._pattern
    if pattern.shape != (n, n):
        raise ValueError(f"sparsity must have the Jacobian's shape {n, n}, not {pattern.shape}.")
    return pattern.merged()[0]


def _for_jax(leaf: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    """An array of `args` in a type that JAX takes, if it holds numbers."""
    numbers = leaf.dtype == object and all(map(is_number, leaf.flat))
    return real_array("args", leaf) if numbers else native(leaf)


def _traced(
    F: Callable[..., Argument], args: Any, n: int, dtype: np.dtype[Any], sparsity: Pattern | None
) -> TracedFunction:
    leaves, structure = jax.tree.flatten(args)
    leaves = [_for_jax(leaf) if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]

    def varies(leaf: object) -> bool:
        of_numpy = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind == "f"
        return of_numpy or isinstance(leaf, jax.Array | float)

    def flat(x: Array, *traced: Array) -> Array:
        rest = iter(traced)
        try:
            value = F(x, structure.unflatten([next(rest) if varies(v) else v for v in leaves]))
        except jax.errors.TracerArrayConversionError as error:
            error.add_note(
                "F must compute with jax.numpy, and not with NumPy or SciPy. To multiply by one of "
                "SciPy's sparse matrices, convert it with jaxhlcp.Sparse.from_matrix."
            )
            raise
        value = inputs.vector("F(x, args)", value, None).array
        if value.shape != x.shape:
            raise ValueError(f"F(x, args) must have the shape {x.shape} of x, not {value.shape}.")
        return jnp.asarray(value, dtype)

    arrays = [leaf for leaf in leaves if varies(leaf)]
    arrays = [real_array("args", v) if isinstance(v, np.ndarray) else v for v in arrays]

    def trace(mesh: jax.sharding.AbstractMesh) -> Any:
        # By default GPUs and TPUs drop bits from a float32 product.
        with jax.default_matmul_precision("highest"), jax.sharding.use_abstract_mesh(mesh):
            return jax.make_jaxpr(flat)(jax.ShapeDtypeStruct((n,), dtype), *arrays)

    # F is traced under the caller's mesh, and under none for the solve on each device.
    mesh = jax.sharding.get_abstract_mesh()
    here = trace(mesh)
    alone = here if mesh.empty or mesh.manual_axes else trace(jax.sharding.AbstractMesh((), ()))
    # With `check_vma`, the type of a device's index says that it varies over the mesh.
    if mesh.manual_axes and jax.typeof(lax.axis_index(mesh.manual_axes)) != jax.typeof(
        jnp.int32(0)
    ):
        raise TypeError("Within jax.shard_map, solve_mcp needs check_vma=False.")
    reads = [*here.consts, *arrays]
    moving = (
        i
        for i, each in enumerate(reads)
        if isinstance(each, Tracer) and jnp.issubdtype(each.dtype, jnp.floating)
    )
    return TracedFunction(Program(here.jaxpr, alone.jaxpr), reads, tuple(moving), sparsity)


def _mcp(arrays: Arrays, options: Options) -> Outcome[Solution]:
    F, n = arrays["F"], arrays["x0"].shape[1]
    lb, ub = (inputs.widened(arrays.get(name), n) for name in ("lb", "ub"))
    fixed, x0, low, high = lax.stop_gradient(
        (F, arrays["x0"], 0.0 if lb is None else lb, math.inf if ub is None else ub)
    )
    x0 = expand(jnp.clip(x0, low, high), batch_size(arrays))
    size = abs(x0).max(-1, initial=0.0)
    unit = jnp.where(size > 0, jnp.minimum(size, 1.0), 1.0)
    typical = jnp.where(x0 != 0, abs(x0), unit[:, None])
    margin = constants_for(x0.dtype).clearance * jnp.minimum(
        unit[:, None], jnp.asarray(high - low, x0.dtype)
    )
    # F may have a pole on a bound. So its tangent is taken a little inside, and the method starts
    # at x0. Where F is not finite at one of the two points, the other serves for both.
    given, inside = ((x, fixed(x)) for x in (x0, jnp.clip(x0, low + margin, high - margin)))
    x, value = select(_is_finite(inside[1]), inside, given)
    x0, s = select(_is_finite(given[1]), given, inside)

    J, law = fixed.jacobian(x), Function(lb, ub, ub is not None, F=F, size=typical, first=abs(s))
    data = Data(J, MinusIdentity(), J.matvec(x) - value, law, arrays.get("smoothing"))
    # The first s keeps only the entries of F that push x against a bound that it lies on.
    s = jnp.where(((x0 <= low) & (s > 0)) | ((x0 >= high) & (s < 0)), s, 0.0)
    result = differentiable_solve(data, (x0, s), options)
    solution = result.solution()
    if F.sparsity is not None and n:
        solution = _unless_pattern_fails(solution, law, data.smoothing, x0)
    return solution, result.stage


def _unless_pattern_fails(
    solution: Solution, law: Function, smoothing: Number | None, x0: Vector
) -> Solution:
    """Refuse the problems whose Jacobian at x is not the one that the check has relied on."""
    invalid = int(Status.INVALID_INPUT)
    # A problem that was refused at once has no x of its own.
    fixed, x = lax.stop_gradient((law, select(solution.status == invalid, x0, solution.x)))
    fails = fixed.exceeds_sparsity(jnp.clip(x, *fixed.limits(x)))
    data = [law.F.reads[i] for i in law.F.moving], law.lb, law.ub, smoothing
    x, s = _without_derivative(fails, (solution.x, solution.s), data)
    error = None if solution.error is None else jnp.where(fails, jnp.inf, solution.error)
    status = jnp.where(fails, invalid, solution.status)
    return dataclasses.replace(solution, x=x, s=s, status=status, error=error)


@jax.custom_jvp
def _without_derivative(which: Flag, point: Point, data: Any) -> Point:
    """The `point`, whose derivative by the `data` is NaN in these problems.

    The zero of other failures would let a wrong pattern go unnoticed where only gradients are read.
    """
    return point


@_without_derivative.defjvp
def _(primals: Any, tangents: Any) -> tuple[Point, Point]:
    (which, point, data), (_, (dx, ds), changes) = primals, tangents
    nan = nan_where(which, changes, dx.dtype)[:, None]
    return _without_derivative(which, point, data), (dx + nan, ds + nan)


def _is_finite(value: Array) -> Array:
    return jnp.isfinite(value).all(-1)
