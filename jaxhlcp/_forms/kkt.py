"""A QP's optimality conditions as a box LCP in (x, z, y), and its solution as a QP's."""

import math
from typing import cast

import jax.numpy as jnp
from jax import lax

from jaxhlcp._backends.contract import Result
from jaxhlcp._base.numbers import concatenate
from jaxhlcp._base.types import Block, Flag, Mask, Number, Point, Vector
from jaxhlcp._config.cones import Cones
from jaxhlcp._config.constants import Constants
from jaxhlcp._config.options import Options
from jaxhlcp._derivatives.optimal_value import optimal_value
from jaxhlcp._derivatives.rule import differentiable_solve
from jaxhlcp._forms.call import Arrays, Outcome
from jaxhlcp._forms.inputs import Argument
from jaxhlcp._forms.warm_start import warm_start
from jaxhlcp._matrices.dense import Dense
from jaxhlcp._matrices.diagonal import Diagonal
from jaxhlcp._matrices.kkt.matrix import KKT
from jaxhlcp._matrices.matrix import Matrix
from jaxhlcp._matrices.operator import MinusIdentity, Operator
from jaxhlcp._matrices.sparse_kkt import SparseKKT
from jaxhlcp._matrices.sparse_matrix import SparseMatrix
from jaxhlcp._matrices.structured import Structured, triplets_of
from jaxhlcp._problem.data import Data
from jaxhlcp._problem.laws.bounds import Bounds
from jaxhlcp._problem.laws.cones.law import Conic
from jaxhlcp._problem.laws.cones.product import Product
from jaxhlcp._problem.solution import QPSolution, Status


def program(arrays: Arrays, options: Options, cones: Cones | None = None) -> Outcome[QPSolution]:
    """The form of `solve_qp` and `solve_lp` or, with `cones`, of `solve_conic`."""
    q, h, b = arrays["q" if "q" in arrays else "c"], arrays["h"], arrays["b"]
    sizes = q.shape[1], h.shape[1], b.shape[1]
    kkt, P, G = _matrices(arrays, sizes)

    rhs = concatenate([-q, jnp.where(h == jnp.inf, 0.0, -h), -b], axis=1)
    law = _bounds(arrays, q)
    if cones is not None:
        law, rhs = _with_cones(law, rhs, h, Product.of(cones, sizes[0]))
    data = Data(kkt, MinusIdentity(), rhs, law, arrays.get("smoothing"))
    result, error = differentiable_solve(data, _start(arrays, data, G), options)

    x, z, y = lax.split(result.x, sizes, axis=1)
    objective = _objective(P, q, data, result, "soft_G" in arrays or "soft_A" in arrays)
    z_box = 0.0 - result.s[:, : sizes[0]]
    solution = QPSolution(
        x=x, y=y, z=z, z_box=z_box, objective=objective, error=error, **result.diagnostics()
    )
    return solution, result.stage


def _bounds(arrays: Arrays, q: Vector) -> Bounds:
    """The bounds on (x, z, y). Soft rows are bounds on multipliers: z ≤ soft_G and |y| ≤ soft_A."""
    h, b = arrays["h"], arrays["b"]

    def filled(like: Vector, value: Vector | float) -> Vector:
        rows = 1 if isinstance(value, int | float) else len(value)
        return jnp.broadcast_to(jnp.asarray(value, q.dtype), (rows, like.shape[1]))

    of_G, of_A = arrays.get("soft_G", math.inf), arrays.get("soft_A", math.inf)
    # A row with h = +inf has its multiplier held at zero. An invalid price stays, and is refused.
    z_ub = jnp.where((h == jnp.inf) & (of_G >= 0), 0.0, filled(h, of_G))
    lb = [filled(q, arrays.get("lb", -math.inf)), filled(h, 0.0), filled(b, -of_A)]
    ub = [filled(q, arrays.get("ub", math.inf)), z_ub, filled(b, of_A)]
    two_sided = any(name in arrays for name in ("ub", "soft_G", "soft_A"))
    return Bounds(concatenate(lb, axis=1), concatenate(ub, axis=1), two_sided)


def _with_cones(bounds: Bounds, rhs: Vector, h: Vector, cones: Product) -> tuple[Conic, Vector]:
    """The cones take the place of their rows' bounds. An infinite h stays there, and is refused."""
    lb, ub = bounds.limits(rhs)
    inf = jnp.full((1, cones.last - cones.first), jnp.inf, rhs.dtype)
    law = Conic(cones.placed([-inf], lb), cones.placed([inf], ub), bounds.two_sided, cones=cones)
    return law, cones.placed([-h[:, cones.sizes.nonnegative :]], rhs)


def _objective(P: Operator | None, q: Vector, data: Data, result: Result, soft: bool) -> Number:
    """The cost at x, which has a derivative only where the problem is solved."""
    solved, x = result.status == int(Status.SOLVED), result.x[:, : q.shape[1]]
    cost = (x * (q if P is None else q + P.matvec(x) / 2)).sum(-1)
    cost = cost + _penalty(data, result, solved) if soft else cost
    # A smoothed x does not minimize the cost, so there the derivative goes through x.
    smoothed = False if data.smoothing is None else solved & (data.smoothing > 0)
    point = result.x, result.s
    optimal = optimal_value(lax.stop_gradient(cost), data, point, solved)
    return optimal if data.smoothing is None else jnp.where(smoothed, cost, optimal)


def _penalty(data: Data, result: Result, solved: Flag) -> Number:
    """What the violations of the soft rows cost."""
    b, lb, ub = data.box
    # The s of a solution is exactly zero in a row that holds as an equation, so that a high price
    # does not magnify its rounding. The s of any other point says nothing about its rows.
    s = jnp.where(solved[:, None], result.s, lax.stop_gradient(data.Q.matvec(result.x) - b))
    # A violated row has its multiplier on a bound, which is the price up to its sign.
    multiplier = jnp.where(s >= 0, lb, ub)
    soft = ~cast(Mask, data.primal) & jnp.isfinite(multiplier)
    return -(jnp.where(soft, multiplier, 0.0) * jnp.where(soft, s, 0.0)).sum(-1)


def _matrices(
    arrays: Arrays, sizes: tuple[int, int, int]
) -> tuple[Matrix, Operator | None, Operator]:
    """The matrix of the optimality conditions, P and G. They are sparse if any block is.

    But a dense P fills the factors anyway, so beside it a moderate number of rows is made dense.
    """
    (n, m, p), P, G, A = sizes, arrays.get("P"), arrays["G"], arrays["A"]
    if not (P is None or isinstance(P, Structured)) and m + p <= Constants.densified_rows * n:
        G, A = _dense(G), _dense(A)
    if not any(isinstance(block, Structured) for block in (P, G, A)):
        if "diagonal of P" in arrays:
            kkt = KKT(Diagonal(arrays["diagonal of P"]), Dense(G), Dense(A))
        else:
            kkt = KKT(None if P is None else Dense(_dense(P)), Dense(G), Dense(A), symmetric=False)
        return kkt, kkt.P, kkt.G

    G = triplets_of(G)
    P = None if P is None else triplets_of(P)
    kkt = SparseKKT.from_blocks(P, G, triplets_of(A), sizes)
    return kkt, None if P is None else SparseMatrix.of([P], (n, n)), SparseMatrix.of([G], (m, n))


def _start(arrays: Arrays, data: Data, G: Operator) -> Point | None:
    """The point (x, z, y) of `init`, with s = (−z_box, h − Gx, b − Ax). Hard equalities get 0."""
    if "init z" not in arrays:
        return warm_start(arrays, data)
    x, z, y = (arrays[f"init {field}"] for field in "xzy")
    slack = arrays["h"] - G.matvec(x)
    slack = jnp.where(jnp.isfinite(slack), slack, 0.0)
    start, of_A = concatenate([x, z, y], axis=1), jnp.zeros_like(y)
    if "soft_A" in arrays:
        of_A = arrays["b"] + data.Q.matvec(start)[:, x.shape[1] + z.shape[1] :]
        of_A = jnp.where(arrays["soft_A"] < jnp.inf, of_A, 0.0)
    return start, concatenate([-arrays["init z_box"], slack, of_A], axis=1)


def _dense(block: Argument) -> Block:
    if not isinstance(block, Structured):
        return block
    values, rows, cols = block._triplets()
    return jnp.zeros((len(values), *block.shape[-2:]), values.dtype).at[:, rows, cols].add(values)
