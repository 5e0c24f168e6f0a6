"""What a solve returns."""

import dataclasses
import enum

import jax
from jaxtyping import Array, Bool, Float, Int

# The status of a problem that is still being worked on. It never reaches the user.
RUNNING = -1


class Status(enum.IntEnum):
    """How a problem ended. `Status(int(sol.status)).message` says what to try next."""

    SOLVED = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    INVALID_INPUT = 3
    NOT_CONVEX = 4
    STEP_LIMIT = 5
    STALLED = 6
    NEARLY_SOLVED = 7
    ASSUMPTION_FAILED = 8
    INVALID_START = 9
    NEEDS_SECOND_PASS = 10

    @property
    def message(self) -> str:
        """The cause, and what to try next."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SOLVED: "The returned point passed the residual check.",
    Status.INFEASIBLE: (
        "The problem is infeasible: no point meets the constraints. The nonzero entries of "
        "`certificate` mark those in conflict; relax one of them."
    ),
    Status.UNBOUNDED: (
        "The problem is unbounded: the objective falls without end along `certificate`. "
        "Add a bound or a cost in that direction."
    ),
    Status.INVALID_INPUT: (
        "The input is invalid: it holds NaN, an infinite matrix or vector entry, bounds that no "
        "point meets (lb > ub, lb = +inf, ub = -inf, h = -inf), a negative smoothing, "
        "friction or price, an F that is not finite at the start, a `sparsity` that misses an "
        "entry of F's Jacobian, or a value outside the sign or bounds of its CVXPY parameter. "
        "Check this problem's data."
    ),
    Status.NOT_CONVEX: (
        "P is not convex: its symmetric part has a clearly negative eigenvalue. "
        "Check its sign, or add a multiple of the identity."
    ),
    Status.STEP_LIMIT: "The step limit was reached. Raise `max_steps`, or loosen `tol`.",
    Status.STALLED: (
        "The solver stalled, with neither a solution nor a proof that there is none. "
        "See whether the problem is monotone (`is_monotone`), and build its data in float64."
    ),
    Status.NEARLY_SOLVED: (
        "The residual came close to `tol` and then stopped falling. "
        "Loosen `tol` if `residual` is good enough, or build the data in float64."
    ),
    Status.ASSUMPTION_FAILED: (
        "An iterate broke a bound that the theory guarantees: rho_p or rho_d is too small, kappa "
        "is too small, or there is no solution. Raise them, or use `HighOrder`."
    ),
    Status.INVALID_START: (
        "`Feasible` needs an `init` that is strictly positive, meets the equations and lies near "
        "the central path. Pass a solution found with `smoothing`, or use `Adaptive`."
    ),
    Status.NEEDS_SECOND_PASS: (
        "The first pass did not solve the problem, and `HighOrder(second_pass=False)` leaves out "
        "the second. The problem may be infeasible, unbounded or merely hard. Solve it again with "
        "`second_pass=True`."
    ),
}


class SolveError(RuntimeError):
    """Raised by `throw=True`. Under `jit`, JAX wraps it in its own `RuntimeError`."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class History:
    """One entry for each main iteration, as it ended. Entries from `steps` on are NaN.

    Attributes:
        mu: The barrier parameter μ.
        nu: The share ν of the first residual that is meant to remain.
        theta: The share θ by which the iteration lowered μ and ν.
        delta: The distance δ from the central path, as in (9).
        delta_feasibility: δ just after the feasibility step, before any centering.
        centering_steps: How many centering steps followed.
        residual: The Euclidean norm of b − Qx − Rs.
        smallest: The smallest entry of x and s or, with bounds, of the gaps and their multipliers.
    """

    mu: Float[Array, "*batch max_steps"]
    nu: Float[Array, "*batch max_steps"]
    theta: Float[Array, "*batch max_steps"]
    delta: Float[Array, "*batch max_steps"]
    delta_feasibility: Float[Array, "*batch max_steps"]
    centering_steps: Float[Array, "*batch max_steps"]
    residual: Float[Array, "*batch max_steps"]
    smallest: Float[Array, "*batch max_steps"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Diagnostics:
    status: Int[Array, "*batch"]
    steps: Int[Array, "*batch"]
    factorizations: Int[Array, "*batch"]
    residual: Float[Array, "*batch"]
    certificate: Float[Array, "*batch size"]
    history: History | None
    # Results that were pickled without this field find its default on the class.
    error: Float[Array, "*batch"] | None = None

    # A call also sets `_stage`, the `Stage` of each problem. It is no field, so that it is neither
    # a leaf of the pytree, whose structure programs rely on, nor part of a pickle.
    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_stage"}

    @property
    def success(self) -> Bool[Array, "*batch"]:
        """Whether the status is `Status.SOLVED`."""
        return self.status == int(Status.SOLVED)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Solution(_Diagnostics):
    """The result of `solve` and `solve_lcp`: a pytree with one entry for each problem.

    Attributes:
        x, s: The solution or, without success, the best point found.
        status: A `Status`, as an integer array.
        steps: Main iterations.
        factorizations: Matrix factorizations.
        residual: The number that was compared with `tol`.
        certificate: The Farkas ray of an infeasible problem, and zero otherwise.
        history: A `History` with `record=True`, and `None` otherwise.
        error: With `estimate_error=True`, an estimate of the largest error in x over the largest
            |x|, which is infinite without success. Otherwise `None`.
    """

    x: Float[Array, "*batch n"]
    s: Float[Array, "*batch n"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class QPSolution(_Diagnostics):
    """The result of `solve_qp` and `solve_lp`, with the diagnostics of a `Solution`.

    At a solution, Px + q + Gᵀz + Aᵀy + z_box = 0.

    Attributes:
        x: The minimizer. If infeasible, a point within the bounds that violates the rows least.
            After any other failure, the best point found.
        y: The multipliers of Ax = b.
        z: The multipliers of Gx ≤ h, which are not negative.
        z_box: The multipliers of the bounds: negative at lb, positive at ub.
        objective: ½xᵀPx + qᵀx at `x`, plus what its violations of soft rows cost.
        certificate: n + m + p entries. If infeasible, a ray (z_box, z, y) of the multipliers.
            If unbounded, a direction of x followed by zeros.
    """

    x: Float[Array, "*batch n"]
    y: Float[Array, "*batch p"]
    z: Float[Array, "*batch m"]
    z_box: Float[Array, "*batch n"]
    objective: Float[Array, "*batch"]


def differentiable_fields(solution: Solution | QPSolution) -> dict[str, Array]:
    """The fields that have derivatives, by name."""
    names = "x", "s", "y", "z", "z_box", "objective"
    return {name: getattr(solution, name) for name in names if hasattr(solution, name)}
