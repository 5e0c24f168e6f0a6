// The options of a call and the tuned constants, as the kernel receives them.
//
// The kernel has no values of its own. To use another constant of _config/constants.py, add its
// name to this list. The names in the first two rows are computed for each call in attributes.py.
#pragma once

// clang-format off
#define JAXHLCP_SETTINGS(X) \
  X(tol) X(aim) X(near_aim) X(second_pass_tol) X(second_pass_aim) X(lp_tol) X(lp_aim) \
  X(max_steps) X(last_steps) X(guess_steps) X(most_violations) \
  /* Stopping, and the checks. */ \
  X(patience) X(roundoff) X(nearly) X(rounding_floor) X(negligible) X(load_factor) \
  X(refinement_rounds) X(ray_tol) X(ray_margin) X(convexity_slack) \
  /* The derivative's solve. */ \
  X(singular) X(null_space_power) X(null_space_sweeps) X(null_space_share) X(settled_solution) \
  X(constraint_share) \
  /* Scaling. */ \
  X(scaling_passes) X(balanced) X(far_slack) X(slack_limit) X(huge) X(least_violation) X(reach) \
  X(rescaled_solution) \
  /* Factoring K. */ \
  X(regularization) X(derivative_regularization) X(minimal_regularization) \
  X(minimal_dual_regularization) X(refinement_progress) X(refinement_passes) \
  X(kept_per_variable) X(stationarity_weight) X(pivot_threshold) X(least_eliminated) \
  X(sparse_regularization) X(sparse_minimal_regularization) X(sparse_least_pivot) \
  X(sparse_replacement_pivot) X(sparse_breakdown) X(sparse_regularization_growth) \
  X(sparse_most_regularization) X(sparse_lu_most_work) X(sparse_lu_work_ratio) \
  /* The central path. */ \
  X(neighbourhood) X(lag) X(path_end) X(least_nu) X(largest_hint) \
  X(stall_steps) X(short_step) X(slow_step) X(outgrown) X(outgrown_growth) \
  X(sparse_slow_step) X(suspicion) X(least_violation_residual) \
  /* Vertex steps. */ \
  X(settled_residual) X(small_mu) X(retry_fall) X(noise) X(quick_fall) X(few_violations) \
  X(few_tries) X(sparse_few_tries) X(sparse_few_violations) \
  /* Guesses. */ \
  X(active_set_turns_per_unknown) X(active_set_least_pivot) X(active_set_dependent) \
  X(active_set_noise) X(clearly_regular) X(regularization_share) \
  X(active_set_large) X(active_set_reuses) X(active_set_kept_violation) \
  X(active_set_lp_reach) X(active_set_refinements) X(pivoting_flips_per_unknown) X(lemke_largest) \
  X(lemke_perturbation) X(lemke_least_pivot) X(lemke_most_pivots) X(lemke_most_work) \
  X(first_penalty) X(last_penalty) X(penalty_growth) X(penalty_growth_at_rest) \
  /* The smoothing Newton method. */ \
  X(first_epsilon) X(first_sigma) X(halvings) X(armijo) X(subproblem_share) X(subproblem_steps) \
  X(quick_epsilon) X(slow_epsilon) X(quick_sigma) X(slow_sigma) X(error_share) X(path_share) \
  X(sigma_rise) X(raised_sigma) X(most_failures) X(least_sigma) X(friction_least_pivot) \
  X(diverged_start) X(friction_dense_order) X(friction_dense_share) \
  /* Cones. */ \
  X(conic_accurate_share) X(conic_neighbourhood) X(conic_short_step) X(conic_plain_sigma) \
  X(conic_rise) X(conic_stall_steps) X(conic_rounding_floor) \
  X(conic_aim_share) X(conic_depth) X(conic_update_margin) \
  X(conic_first_try) X(conic_diverging) X(conic_retry_fall) X(conic_newton_steps) \
  X(conic_newton_progress) X(conic_first_rise) X(conic_proximal) X(conic_solve_share)
// clang-format on

namespace jaxhlcp {

// Rows of numbers.
struct Table {
  const double* data;
  int rows, columns;

  const double* operator[](int row) const { return data + row * columns; }
};

struct Settings {
#define JAXHLCP_FIELD(name) double name;
  JAXHLCP_SETTINGS(JAXHLCP_FIELD)
#undef JAXHLCP_FIELD
  // Each row is (θ, order), by rising θ.
  Table trials;
  // Each row is (ρ, eager, minimal).
  Table first_pass_starts, second_pass_starts;
  // Each row is the share of a ray's largest entry below which its entries are set to zero.
  Table ray_cuts;
  // Each row is a length that a step for cones tries, from the longest on.
  Table conic_lengths;
};

}  // namespace jaxhlcp
