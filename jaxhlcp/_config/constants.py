"""The one table of tuned constants. Both back ends read it, and neither has a copy.

Sizes refer to the scaled problem, whose matrix entries and right-hand side are near 1. A constant
whose value depends on the floating-point type is written `_by_type(float64 value, float32 value)`.
Block sizes that only suit a cache or a register file stand beside the code that uses them.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike


def _by_type(float64: Any, float32: Any) -> Any:
    return dataclasses.field(default=float64, metadata={"float32": float32})


class Start(NamedTuple):
    """One attempt to follow the central path, from the point x = s = ρe."""

    rho: float
    # Whether it is given up as soon as the solution seems to lie far beyond ρ.
    eager: bool = False
    # Whether the Newton matrix gets only the minimal regularization.
    minimal: bool = False


@dataclasses.dataclass(frozen=True)
class Constants:
    """The constants for one floating-point type."""

    # The type itself.

    dtype: type = _by_type(np.float64, np.float32)
    eps: float = _by_type(2.0**-52, 2.0**-23)
    tiny: float = _by_type(2.0**-1022, 2.0**-126)
    # A linear system with this relative residual, 16 eps, is solved as well as it can be.
    roundoff: float = _by_type(2.0**-48, 2.0**-19)

    # Tolerances, and when to stop.

    # The default relative residual of `HighOrder`.
    tol: float = _by_type(1e-9, 1e-5)
    # The default ε of the paper's methods, which is absolute.
    epsilon: float = _by_type(1e-8, 1e-4)
    # The default step limit of `HighOrder`: room for every start and the last vertex steps.
    default_max_steps: int = 500
    # The method goes on until the backward error is this share of `tol`. At the default `tol` that
    # is a few roundings, so that an ill-conditioned x is right as well.
    aim_share: float = _by_type(1e-5, 1e-1)
    # The second pass aims lower, since a ray must be exact to a few roundings. For a QP itself, the
    # share goes by the type of the data, whatever the arithmetic: below the data's rounding,
    # redundant constraints contradict each other or cut off the solution.
    second_pass_aim_share: float = _by_type(1e-6, 1e-2)
    # A QP that is within `tol` but misses the aim by more than this factor gets the second pass.
    near_aim_factor: float = 8.0
    # The loop ends a converged problem within this factor of the aim. That must stay below `tie`.
    converged_factor: float = _by_type(8.0, 2.0)
    # Once within `tol`, a method that has converged gets this many more steps to reach the aim.
    patience: int = 3
    # A stalled problem within this factor of `tol` is nearly solved.
    nearly: float = _by_type(1e3, 1e2)

    # The checks of solutions, of rays and of derivatives.

    # A row's residual may always be `tol` times this share of the largest terms of any row. At the
    # default `tol` that is about eight roundings.
    rounding_floor: float = _by_type(2e-6, 1e-1)
    # Data below this share of the other data, about eight roundings, may be rounding errors.
    negligible: float = _by_type(2e-15, 1e-6)
    # A row's residual must also be within this many times `tol` of its load. The factor leaves
    # solutions of up to 800 times the data to float32 arithmetic, and 4e7 times to float64.
    load_factor: float = 10.0
    # Larger ones are decided by refinement, with at most this many factorizations.
    refinement_rounds: int = 3
    # A ray must be exact for matrix entries that differ from the given ones by this share.
    ray_tol: float = _by_type(1e-12, 5e-7)
    # Farkas's inequality must hold by this many times what such differences could explain.
    ray_margin: float = 10.0
    # Entries of a ray that should be zero hold rounding errors. So those below each of these shares
    # of the largest, which are eps to the powers 0.9, 0.65 and 0.4, are set to zero in turn.
    ray_cuts: tuple[float, ...] = _by_type((8e-15, 7e-11, 5e-7), (6e-7, 3e-5, 2e-3))
    # A derivative's linear system with this relative residual counts as singular and consistent.
    consistent: float = _by_type(1e-9, 1e-4)
    # A solution of it does not depend on the regularization δ if δu is below this share of the
    # right-hand side. For an inconsistent singular system, δu is all of it.
    regularization_share: float = 0.03
    # K is clearly singular if it takes a vector to this share of its terms. That leaves room for
    # data that were computed, such as a product FFᵀ, and stays below `derivative_regularization`.
    singular: float = _by_type(1e-13, 4e-6)
    # The power of δ(K + δI)⁻¹ that stands for the projection onto the null space. It leaves a
    # millionth of an eigenvalue at 10δ. A higher one would leave more of the null space's rounding.
    null_space_power: int = 6
    # It is applied at most this often. That removes a null space whose rounding is up to δ/10.
    null_space_sweeps: int = 20
    # A QP's null vector loses its x if that is below this share of its multipliers. It may be their
    # rounding, magnified by the ratio of the two minimal δ. If not, the next sweep finds it.
    null_space_share: float = 0.02
    # A derivative is free of δ and of the null space once a correction is below this share of it.
    # That is about √roundoff, which two passes reach in a well-conditioned system.
    settled_solution: float = _by_type(1e-7, 2e-3)
    # The constraints of a QP's derivative are refined to the rounding of its x, but of no less than
    # this share of the right-hand side. A small P magnifies what they leave in x.
    constraint_share: float = 1e-4
    # The second pass and the derivative scale anew if the scaled x is above this. Rows and columns
    # are shrunk from `far_slack` on, and an index that turns out to be free needs an x of that size
    # to close its slack.
    rescaled_solution: float = 64.0
    # A QP's P is then multiplied by the square of this, with its constraints left as they are.
    # That lifts the eigenvalues θ²/P of nearly parallel rows, which Ruiz's method does not see.
    rescaled_objective: float = 0.25
    # A gap and its s are both zero if they change no equation by more than this share of its terms.
    # That is about twice the backward error at which a solve stops or, in float64, ten times.
    tie: float = _by_type(1e-13, 2e-6)
    # The multiplier of a QP's bound gets this share of it. Where the cost is nearly linear, a false
    # tie would give a large derivative to an x that does not move.
    tie_of_reduced_costs: float = 0.4
    # Neither may exceed this share of the largest unknown. Most batches have no such pair, and skip
    # the test by rows.
    tie_limit: float = _by_type(1e-11, 1e-4)
    # P counts as convex if raising its diagonal by this share makes it definite. Data that was
    # printed to six digits needs about a tenth of it.
    convexity_slack: float = 1e-4

    # The estimate of the error in x.

    # The relative error of a rounded number is at most eps/2, and typically half of that.
    typical_rounding: float = _by_type(2.0**-54, 2.0**-25)
    # A multiplier or a residual up to this many times the rounding of the data may be due to it.
    rounding_margin: float = 8.0
    # A solve with K may leave this share of a right-hand side unexplained through its own error.
    # One null vector leaves about 1/√n of a random one.
    unexplained_share: float = _by_type(1e-6, 1e-3)

    # Scaling.

    # Each pass of Ruiz's method halves the exponents of the imbalance, so ten cover any input.
    scaling_passes: int = 10
    # A pass that changes no factor by more than this is the last.
    balanced: float = 2.0
    # Right-hand sides of rows that x = 0 satisfies count towards the scale only up to this multiple
    # of the largest violation. Otherwise a stand-in for infinity, such as 1e20, would set it.
    slack_limit: float = _by_type(1e3, 1.0)
    # Such a row is scaled down until its right-hand side is at most this multiple of the scale.
    far_slack: float = 100.0
    # Data from this size on are taken to stand for infinity when the unit of a QP's objective is
    # chosen. They still count in the problem.
    huge: float = 1e19
    # A violation at x = 0 below this, about √eps, may be rounding in the data. A larger one tells
    # the size of x or of its multipliers, to within the factor `reach`.
    least_violation: float = _by_type(1e-8, 3e-4)
    reach: float = _by_type(1e4, 1e2)

    # Factoring the Newton matrix K.

    # Added to the diagonal of K, so that a singular vertex can be factored.
    regularization: float = _by_type(1e-11, 1e-6)
    # Float64's `regularization` is below the rounding of float32 data, which makes redundant
    # constraints independent. So the loop's second pass tries this one first on such a QP.
    coarse_regularization: float = 1e-7
    # That for derivatives, where rounding in a null space is magnified by eps over this.
    derivative_regularization: float = _by_type(1e-10, 1e-5)
    # Where those hide a true direction, a few roundings are added instead. Nearly parallel
    # constraints enter with their angle squared, so multipliers get far less, though above eps².
    minimal_regularization: float = _by_type(1e-15, 2e-7)
    minimal_dual_regularization: float = _by_type(1e-21, 1e-10)
    # With the minimal regularization, a QP's stationarity rows are multiplied by this, so that
    # pivoting prefers the constraints. Nearly parallel ones are then subtracted from each other
    # before P can blur their difference.
    stationarity_weight: float = 2.0**-10
    # The least diagonal entry that a QP's normal equations divide by: about √eps, which balances
    # the bias against the digits lost in forming GᵀDG.
    normal_equations_regularization: float = _by_type(1e-8, 3e-4)
    # A well-behaved QP is done after this many factorizations of its normal equations. The rest
    # get the augmented system.
    normal_equations_steps: int = 24
    # The augmented system keeps this many inequalities per variable. At most one per variable is
    # active at a regular vertex, and the second leaves room for degenerate ones.
    kept_per_variable: int = 2
    # Sparse constraints beside a dense P are made dense up to this many rows per variable.
    densified_rows: int = 3
    # Iterative refinement goes on while each pass leaves at most this share of the residual.
    refinement_progress: float = 0.7
    # Enough passes to remove the regularization's bias from singular values down to its own size.
    refinement_passes: int = 10

    # Following the central path.

    # Most solutions are the size of the data, and a start near them is quick.
    first_pass_starts: tuple[Start, ...] = _by_type(
        (Start(0.5, eager=True), Start(3e4), Start(30, minimal=True)),
        (Start(0.5, eager=True), Start(1e3), Start(30, minimal=True)),
    )
    # Hard problems have short steps and large iterates from any start, so none of these is eager.
    second_pass_starts: tuple[Start, ...] = _by_type(
        (Start(30), Start(30, minimal=True), Start(1e6)),
        (Start(30), Start(10, minimal=True), Start(1e3)),
    )
    # The size of a first guess may raise the first ρ as far as this.
    largest_hint: float = 30.0
    # A QP's `init` counts as lying on a constraint within this share of its largest entry. That is
    # far above rounding, so that the x of another solver will do.
    tight_start: float = _by_type(1e-7, 1e-5)
    # The pairs (θ, order of the Taylor arc) that a step tries. Far from the path the series
    # diverges early, and a low order reaches further than a high one.
    trials: tuple[tuple[float, int], ...] = (
        *((0.003, 1), (0.02, 1), (0.05, 2), (0.12, 2), (0.2, 3), (0.35, 3), (0.45, 2)),
        *((theta, 3) for theta in (0.5, 0.62, 0.72, 0.81, 0.88, 0.94, 0.98, 0.997, 0.9999)),
    )
    # Every product x·s stays above θ times this share of their mean: a wide neighbourhood of the
    # path. Short steps get more room, or they would stick to its edge.
    neighbourhood: float = 0.1
    # μ may fall by this factor less than the residual. If it lags further behind, the iterates
    # drift off along any direction in which the solution set is unbounded.
    lag: float = 4.0
    # A start is given up after this many steps in a row with θ below `short_step`.
    stall_steps: int = 4
    short_step: float = 0.01
    # The loop has this in its place for an eager start, since a whole batch may be waiting.
    eager_short_step: float = 0.15
    # An eager one is also given up when θ < slow_step and |x| > outgrown + outgrown_growth·ρ.
    slow_step: float = 0.55
    outgrown: float = 40.0
    outgrown_growth: float = 10.0
    # Sparse problems are large, and their steps are often short from any start. So the kernel has
    # this in the place of `slow_step`.
    sparse_slow_step: float = 0.25
    # The kernel suspects a sparse QP of being infeasible once its multipliers show that any
    # feasible point is this many times as large as the iterate.
    suspicion: float = 10.0
    # The kernel makes no further start for an infeasible QP's point of least violation, once its LP
    # has this relative residual. The status does not depend on that point.
    least_violation_residual: float = 1e-5
    # Below this ν most paths are at their end. That stops a smoothed problem whose aim is out of
    # reach, since it takes no vertex steps.
    path_end: float = _by_type(1e-16, 1e-9)
    # Below this one the path holds no more information, and the start has stalled.
    least_nu: float = _by_type(1e-32, 1e-16)

    # Vertex steps.

    # They are tried once the predicted active set is that of the step before, and the residual has
    # fallen below this.
    settled_residual: float = 3e-3
    # Below this μ the kernel tries them even if the active set still changes.
    small_mu: float = _by_type(1e-8, 1e-4)
    # After they have failed, μ must fall by this factor before they are tried again. In float32 it
    # has fewer decades left to fall.
    retry_fall: float = _by_type(0.02, 0.1)
    # A violation below this many roundings of the largest entry is noise, and is not flipped.
    noise: float = 16.0
    # They go on while each leaves at most this share of the violations or, for `few_tries` steps,
    # at most `few_violations`, so that one more will probably do.
    quick_fall: float = 0.6
    few_violations: int = 2
    few_tries: int = 4
    # The kernel has these instead after the guess for a sparse QP. In control problems, violations
    # move along the horizon for a few steps, and each step costs half as much as one on the path.
    sparse_few_violations: int = 64
    sparse_few_tries: int = 8
    # When every start has stalled, only vertex steps are left. A triangular matrix needs about n.
    last_steps_per_unknown: int = 5
    most_last_steps: int = 150

    # Smoothing without an interior.

    # At a stalled point, a pair counts as forced if one member is below this, and the other is this
    # many times its row's data. Paths without an interior stall about a hundred times further on.
    forced_gap: float = _by_type(1e-6, 1e-3)
    forced_growth: float = 10.0
    # A point that is solved as it stands is taken to its face only from this factor on.
    forced_growth_if_solved: float = 1e4

    # First guesses.

    # On the benchmark's positive definite LCPs, this many projected gradient steps leave nine
    # guesses in ten exact.
    projected_steps: int = 20
    # Small factorizations are so quick that only this many of them, times √n, pay.
    projected_steps_per_root: float = 4.0
    # If the kernel's first vertex has more violations than this count, and than this share of n,
    # principal pivoting is quicker than more vertex steps. For problems that lie side by side it
    # always is, since a vertex step costs them all.
    pivoting_violations: int = 3
    pivoting_share: float = 0.125
    # On the benchmark's QPs, this many steps of ADMM leave nineteen guesses in twenty exact.
    admm_steps: int = 64
    # The penalty on a constraint of unit length, in units of P's mean diagonal. 4 to 8 does well.
    admm_penalty: float = 7.0
    # A variable without bounds gets this share of it, which keeps the matrix regular.
    admm_proximal: float = 1e-3
    # Over-relaxation. It must stay below 2.
    admm_relaxation: float = 1.8
    # With more constraints than this for each variable, ADMM's guess is seldom right.
    admm_most_rows: int = 4
    # Each step of the penalty method for bands multiplies the penalty by this. With 3 or more, the
    # edge of a contact zone falls behind on obstacle problems, and never catches up.
    penalty_growth: float = 2.5
    # After a step that changed no contact, the factor is this instead.
    penalty_growth_at_rest: float = 256.0
    # The first penalty, times 1/n², is a few times the smallest eigenvalue of a second difference.
    # At the last one, a contact zone is off by less than one entry.
    first_penalty: float = 16.0
    last_penalty: float = 16.0

    # The smoothing Newton method for friction and for nonlinear problems.

    # The first ε, as a share of the start's error, and the first σ. A close start gets less of
    # both.
    first_epsilon: float = 0.06
    first_sigma: float = 1e-3
    # How many of the step lengths 1, 1/2, 1/4, … are tried, and Armijo's constant.
    halvings: int = 8
    armijo: float = 0.01
    # A subproblem is solved at this share of its first residual, and fails after this many steps.
    subproblem_share: float = 0.4
    subproblem_steps: int = 8
    # The factors on ε and on σ after a subproblem that took one full step, and after any other.
    quick_epsilon: float = 0.2
    slow_epsilon: float = 0.45
    quick_sigma: float = 0.1
    slow_sigma: float = 0.4
    # Until a subproblem has failed, a quick one also takes ε down to this share of the error.
    error_share: float = 0.1
    # After a failure ε is at least this share of √(residual·x), as on a central path. If that does
    # not double it, σ grows by the factor `sigma_rise`, and at least to `raised_sigma`.
    path_share: float = 0.015
    sigma_rise: float = 10.0
    raised_sigma: float = 1e-2
    # After this many failures the method has stalled.
    most_failures: int = 60
    # The weight of a row of F follows its slopes by at most this factor in a subproblem.
    weight_change: float = 8.0
    # A start that is this many times the data may be the diverged point of an earlier problem
    # without a solution. Friction ignores it, and so does a function if that solve has failed.
    diverged_start: float = 1e4
    # An unknown of F gets a unit of its own if it is smaller than the largest by this factor.
    unit_spread: float = 100.0
    # F may have a pole on a bound, so its first Jacobian is taken this share of a unit inside.
    clearance: float = 0.01

    # Cones.

    # The default `tol`. Where a solution is not strictly complementary, an exactly complementary
    # point may come no closer to it than about √eps.
    conic_tol: float = _by_type(1e-7, 1e-5)
    # So the method ends early only at a residual below the first factor times `tol`. Newton steps
    # aim lower by the second factor, at a few roundings.
    conic_accurate_share: float = _by_type(1e-4, 1e-1)
    conic_aim_share: float = _by_type(1e-3, 1e-1)
    # The check compares each row with at least this share of the largest terms. At the default
    # `tol` in float64 that is about eight roundings.
    conic_rounding_floor: float = 2e-8
    # A cone's s counts as a slack if it stays inside when each entry changes by this share. That is
    # ten times what the check lets a slack take up in float32.
    conic_depth: float = 1e-3
    # For the derivative, the unit of a variable with little curvature grows by at most the first
    # factor. An active row shrinks it by at most the second, since its other entries may be noise.
    conic_widest_unit: float = 16.0
    conic_narrowest_link: float = _by_type(1e6, 1e3)
    # The lengths that a step tries. Each centrality stays above the length times this share of μ.
    conic_lengths: tuple[float, ...] = (
        *(1.0, 0.995, 0.98, 0.94, 0.88, 0.8, 0.7, 0.6),
        *(0.5, 0.4, 0.3, 0.2, 0.12, 0.06, 0.02, 0.005),
    )
    conic_neighbourhood: float = 0.01
    # After a step shorter than the first, the next one aims at no less than the second times μ.
    conic_short_step: float = 0.1
    conic_plain_sigma: float = 0.5
    # On the way to the user's smoothing, a step raises μ by at most this factor. A path also ends
    # if its norm grows by as much after a point has come within `tol`.
    conic_rise: float = 10.0
    # The path has stalled if this many steps neither bring μ down by the factor
    # `refinement_progress`, nor the norm of the iterate up by it.
    conic_stall_steps: int = 8
    # The scaling of an exponential cone is updated if the distance from the path is this many times
    # its rounding error.
    conic_update_margin: float = _by_type(1e3, 1e2)
    # Newton steps on the projection are first tried at this μ, and for a ray at this norm. Before
    # the next try, μ must fall by the third factor, or the norm rise by it.
    conic_first_try: float = _by_type(1e-4, 1e-3)
    conic_diverging: float = 1e4
    conic_retry_fall: float = _by_type(0.02, 0.1)
    # There are at most so many, and each must leave at most this share of the residual. For the
    # first, whose start is off the solution's faces, that is multiplied by the third number.
    conic_newton_steps: int = 8
    conic_newton_progress: float = 0.5
    conic_first_rise: float = 10.0
    # Their proximal term is this share of the residual.
    conic_proximal: float = 0.1
    # The kernel refines a solve to this share of μ and of the residual. The loop, whose factors are
    # pivoted, applies them this many times.
    conic_solve_share: float = 0.01
    conic_solves: int = 2

    # The paper's methods.

    # The default ρ is this many times the size that the data suggest for x and s. Too large a ρ
    # costs only its logarithm in steps, while too small a one voids the theory.
    rho_margin: float = 100.0
    # The default step limit covers a start with max(nμ⁰, ‖r⁰‖) up to this.
    largest_start: float = 1e30
    # A run that is this far past ε and still fails the check is held up by rounding.
    overrun: float = 1e-3
    # These find `Adaptive`'s θ to 2⁻¹², and keep it that far below 1, so that μ⁺ is not lost in
    # rounding.
    bisections: int = 12

    # The kernel alone: its layout.

    # Dense problems lie side by side in the vector registers up to this order, if the batch fills
    # this share of one. Otherwise vectors within one problem are faster.
    largest_across: int = 24
    fewest_groups: float = 0.5
    # Dense QPs do if the batch fills a register, up to this many entries in P, G and A together.
    # Shared matrices take less of the cache, and so may be larger.
    largest_qp_across: int = 600
    largest_shared_qp_across: int = 1000
    # Sparse ones do up to this order, if the batch fills this many. Fewer would leave threads idle.
    largest_sparse_across: int = 4096
    fewest_sparse_groups: int = 4
    # A dense QP with a diagonal P or none is solved in its sparse form if it has this many
    # variables, and this many for each row. Otherwise the dense methods are about as fast.
    least_wide: int = 64
    wide_ratio: float = 1.0

    # The kernel alone: its factorizations.

    # A dense LU swaps rows if the pivot is below this share of its column. That bounds the growth,
    # and spares most problems all swaps, which are costly when they lie side by side.
    pivot_threshold: float = 0.125
    # A dense QP's inequality is eliminated if its diagonal entry is at least this. Dividing by a
    # smaller one would cost the augmented system too many digits.
    least_eliminated: float = _by_type(1e-3, 1e-1)
    # The least diagonal entry of a sparse QP's K, usual and with the minimal regularization. These
    # factors are in float64 for either type. Unlike the loop's they do not pivot, and are stable
    # only if the product of the primal and the dual regularization is not far below eps. So the
    # kernel needs more than `regularization` here, and refinement removes the bias.
    sparse_regularization: float = 1e-9
    sparse_minimal_regularization: float = 1e-11
    # A sparse pivot below the first is rounding. It is replaced by the second, as is a QP's pivot
    # of the wrong sign, which keeps the factors bounded.
    sparse_least_pivot: float = 1e-17
    sparse_replacement_pivot: float = 1e-6
    # If a QP's pivot has the wrong sign by more than this, the factors are useless. They are taken
    # again with the regularization raised by this factor, up to a limit that refinement can undo.
    sparse_breakdown: float = 1e-3
    sparse_regularization_growth: float = 10.0
    sparse_most_regularization: float = 2e-6
    # A sparse LU with pivoting is used only if it is sure to take at most this many
    # multiplications, or about a second. Where the fixed order has broken down, it may also take
    # this many times as many as that order. Along a QP's path, it must meet both limits.
    sparse_lu_most_work: float = 2e9
    sparse_lu_work_ratio: float = 50.0

    # The kernel alone: its guesses.

    # The dual active-set method adds at most this many rows for each variable. Random problems need
    # up to three, and more than this points to cycling.
    active_set_turns_per_unknown: int = 8
    # P is too nearly singular for it if a pivot keeps less than this share of its diagonal entry.
    active_set_least_pivot: float = 1e-11
    # A unit row whose squared distance from the working set is below this depends on it.
    active_set_dependent: float = _by_type(1e-22, 1e-12)
    # A violation below this share of the point's norm is rounding.
    active_set_noise: float = 1e-12
    # From this many entries in the constraints on, their violations are evaluated once for up to
    # this many more turns, in which a row must have kept this share of its violation. That saves a
    # sixth to a third of the time, and would cost a tenth on small LPs.
    active_set_large: int = 3000
    active_set_reuses: int = 3
    active_set_kept_violation: float = 0.7
    # An LP gets P = I, with costs so large that the unconstrained minimum is this many times as far
    # away as a typical constraint. The QP then nearly always has the LP's active set.
    active_set_lp_reach: float = 1e6
    # Its solution is checked this many times, with a refinement between. One or two mostly do.
    active_set_refinements: int = 4
    # A derivative is taken from the active constraints alone if every pivot of P keeps this share
    # of its diagonal entry, and every unit row has this squared distance from the others. That is
    # far above `singular`, so all decisions on rank are left to the general solve.
    clearly_regular: float = _by_type(1e-6, 1e-3)
    # Principal pivoting needs about one flip for each unknown on random problems. The worst case is
    # exponential, so it stops at this many.
    pivoting_flips_per_unknown: int = 4
    # Lemke's method is tried up to this order. Its tableau is dense, and each pivot updates it all.
    lemke_largest: int = 2048
    # It perturbs b by about this, which is above rounding and breaks the ties in the ratio test.
    lemke_perturbation: float = 1e-11
    # A pivot below this share of its column is rounding.
    lemke_least_pivot: float = 1e-11
    # Random problems need a few pivots for each unknown, but the worst case is exponential. So it
    # stops after this many pivots, or this many multiplications.
    lemke_most_pivots: float = 1e6
    lemke_most_work: float = 3e10

    # The kernel alone: friction.

    # The least σ. The kernel works in float64 for either type, so this is that `regularization`.
    least_sigma: float = 1e-11
    # A sparse pivot below this share of σ has been lost to cancellation, and is replaced by σ.
    friction_least_pivot: float = 0.01
    # Dense factors are quicker up to this order, and if more than this share of blocks is filled.
    friction_dense_order: int = 48
    friction_dense_share: float = 0.4

    def is_wide(self, variables: int, inequalities: int, equalities: int) -> bool:
        """Whether a dense QP of these sizes is better solved as a sparse one, if P is diagonal."""
        return variables >= max(self.least_wide, self.wide_ratio * (inequalities + equalities))

    def guess_steps(self, size: int) -> int:
        """How many projected gradient steps make the guess for a problem of this size."""
        return min(self.projected_steps, round(self.projected_steps_per_root * size**0.5))

    def last_steps(self, size: int) -> int:
        """How many vertex steps follow the last start, for a problem with this many unknowns."""
        return min(self.last_steps_per_unknown * size, self.most_last_steps)


@functools.cache
def constants_for(dtype: DTypeLike, data: DTypeLike | None = None) -> Constants:
    """The table for arithmetic in float32 or float64.

    If the `data` are of a narrower type, what says how well they are known comes from that one.
    """
    if data is not None and np.dtype(data) != np.dtype(dtype):
        wide, narrow = constants_for(dtype), constants_for(data)
        return dataclasses.replace(
            wide,
            tol=narrow.tol,
            second_pass_aim_share=narrow.second_pass_aim_share,
            nearly=narrow.nearly,
            conic_accurate_share=wide.conic_accurate_share * wide.conic_tol / narrow.conic_tol,
            negligible=narrow.negligible,
            rounding_floor=narrow.rounding_floor,
            ray_tol=narrow.ray_tol,
            ray_cuts=wide.ray_cuts + narrow.ray_cuts[1:],
        )
    if np.dtype(dtype) == np.float64:
        return Constants()
    fields = dataclasses.fields(Constants)
    return Constants(**{each.name: each.metadata["float32"] for each in fields if each.metadata})
