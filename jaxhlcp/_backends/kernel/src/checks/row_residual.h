// The formulas of the residual check for one row. Every check in the kernel uses them.
//
// A point is solved if each row's residual r meets both
//
//     |r| ≤ tol·max(terms, κ·largest terms)     and     |r| + e ≤ load_factor·tol·(load + |s|),
//
// where e bounds the rounding error in r. docs/statuses.md explains them, and the Python
// counterpart is _proof/residual.py. `Number` is a pack or a double.
#pragma once

#include "outcome.h"
#include "settings.h"
#include "simd/layout.h"

namespace jaxhlcp {

// The s nearest to `value` that is complementary to x. With smoothing, each finite bound
// contributes smoothing/gap to s, where the gap is known only to within the bound's rounding.
template <class L, class Number>
JAXHLCP_INLINE Number Complementary(Number x, Number value, Number lb, Number ub, Number smoothing,
                                    bool any_smoothing) {
  const Number zero{}, inf = L::kInf - zero;
  const Number unsmoothed = Clip(value, x >= ub ? -inf : zero, x <= lb ? inf : zero);
  if (!any_smoothing) return unsmoothed;
  Number least[2], most[2];
  for (int upper : {0, 1}) {
    const Number gap = upper ? ub - x : x - lb;
    const Number rounding = gap < inf ? L::kEps * L::Abs(upper ? ub : lb) : zero;
    least[upper] = lb != ub ? smoothing / (gap + rounding) : zero;
    most[upper] = gap > rounding ? smoothing / (gap - rounding) : inf;
  }
  return smoothing > 0 ? Clip(value, least[0] - most[1], most[0] - least[1]) : unsmoothed;
}

template <class Number>
struct Row {
  // |Qx + Rs − b|, and a bound on its rounding error.
  Number residual, rounding;
  // |Q||x| + |R||s| + |b|.
  Number terms;
  // |s| where R = −I, and otherwise zero.
  Number slack;
  // The largest |Q||x| of any comparable row, in this row's units.
  Number largest_terms;
  Number load;
};

// The maxima over the rows.
template <class Number>
struct Measures {
  // The least `tol` for which the first formula holds, and the same for the second.
  Number against_terms, against_load;
  // |r| over the largest terms. The methods aim to bring it to rounding level.
  Number backward_error;

  Number relative_residual() const { return Max(against_terms, against_load); }
};

// The second formula. A slack that is larger than the rounding error takes it up.
template <class T, class Number>
Number AgainstLoad(const Row<Number>& row, const Settings& settings) {
  const Number bound = row.residual + Max(Number{}, row.rounding - row.slack);
  return bound / (T(settings.load_factor) * (row.load + row.slack));
}

// Raises `worst` to the measures of this row. T is the scalar type of `Number`.
template <class T, class Number>
void IncludeRow(const Row<Number>& row, const Settings& settings, Measures<Number>& worst) {
  const Number floor = T(settings.rounding_floor) * row.largest_terms;
  worst.against_terms = Max(worst.against_terms, row.residual / Max(row.terms, floor));
  worst.against_load = Max(worst.against_load, AgainstLoad<T>(row, settings));
  worst.backward_error =
      Max(worst.backward_error, row.residual / Max(row.terms, row.largest_terms));
}

// Whether a point fails only the second formula, though its residual is as small as this precision
// can make it. Only a more accurate residual can then tell a large solution from a diverged point.
template <class T, class Number>
auto IsUndecided(const Measures<Number>& measures, T tol, const Settings& settings) {
  return (measures.against_terms <= tol) & (measures.against_load > tol) &
         (measures.backward_error <= T(settings.roundoff));
}

// The number by which points are ranked: the backward error for a solved point, `tol` for an
// undecided one, and the relative residual for any other.
template <class T, class Number>
Number Merit(const Measures<Number>& measures, T tol, const Settings& settings) {
  const Number residual = measures.relative_residual();
  const Number unsolved = IsUndecided(measures, tol, settings) ? tol - Number{} : residual;
  return residual <= tol ? measures.backward_error : unsolved;
}

// The status of a point with this relative residual, if the method has ended for this `reason`.
inline Status Verdict(double residual, Status reason, const Settings& settings) {
  if (reason != kStalled && reason != kStepLimit) return reason;
  if (residual <= settings.tol) return kSolved;
  return reason == kStalled && residual <= settings.nearly * settings.tol ? kNearlySolved : reason;
}

}  // namespace jaxhlcp
