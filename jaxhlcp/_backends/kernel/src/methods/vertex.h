// Vertex steps: Newton's method on the piecewise linear equations of the problem.
//
// A guess is one vector v = x − s. It fixes which bounds are active, and one solve gives the point
// that meets the equations with that active set. Every index whose x or s then has the wrong sign
// changes sides. This is block principal pivoting (Júdice and Pires, 1994). The
// Python counterpart is _backends/loop/high_order/vertex.py.
#pragma once

#include <utility>

#include "methods/progress.h"

namespace jaxhlcp {

// Where a search's first guess comes from.
enum class From { kGuess, kPath, kLastResort };

template <class L, class Structure>
class VertexSearch {
 public:
  JAXHLCP_USE_LAYOUT(L);

  explicit VertexSearch(Progress<L, Structure>& progress) : progress_(progress), p_(progress.p) {
    for (Vector* v : {&guess, &x_, &s_, &wx_, &ws_, &r_}) v->resize(p_.packs);
  }

  // Takes vertex steps from `guess`, and stops at a vertex with more than `most` violations.
  // Returns where a vertex has no violation and fails the check even with the minimal
  // regularization.
  Mask Run(Mask on, From from, T most = L::kInf) {
    const Settings& settings = p_.settings;
    const bool last = from == From::kLastResort;
    const bool patient = kSparseQp && from == From::kGuess;
    const double few = patient ? settings.sparse_few_violations : settings.few_violations;
    Mask minimal{}, unsolvable{};
    Pack fewest = L::All(from == From::kPath ? 0 : T(p_.data.matrices.size()));
    for (int tries = 1;; ++tries) {
      on &= progress_.running;
      if (!L::Any(on)) break;
      if (last) on = progress_.Step(on);
      progress_.factorizations += L::Count(on);
      const Pack count = Solve(on, minimal);
      on &= progress_.running;
      if (!L::Any(on)) break;
      const Mask no_violation = count == 0;
      progress_.CountConverged(on & no_violation);
      Flip(on);
      Mask promising = count < T(settings.quick_fall) * fewest;
      if (tries < (patient ? settings.sparse_few_tries : settings.few_tries)) {
        promising |= (count <= T(few)) & (count <= (tries == 1 ? count : fewest));
      }
      // The first vertex of a QP ignores all bounds, so its violations say little.
      if (patient && tries == 1) promising = ~Mask{};
      if (last) {
        // Far from a solution, these steps wander on a QP, and a sparse one may be large.
        promising |= kSparseQp ? count <= T(settings.sparse_few_violations) : ~Mask{};
        if (tries >= settings.last_steps) promising = Mask{};
      }
      unsolvable |= on & no_violation & minimal;
      on &= no_violation ? ~minimal : promising & (count <= most);
      minimal |= no_violation;
      fewest = Min(fewest, count);
    }
    return unsolvable;
  }

  // v = x − s, which stands for the point x = clip(v, lb, ub), s = x − v.
  Vector guess;

 private:
  static constexpr bool kSparseQp = Structure::kQp && !Structure::kDense;

  // Finds the vertex of `guess`, and counts its violations. It is refined and checked only if those
  // are small enough to be errors of the solve.
  Pack Solve(Mask on, Mask minimal) {
    for (int j = 0; j < p_.packs; ++j) {
      x_[j] = Clip(guess[j], p_.lb[j], p_.ub[j]);
      s_[j] = x_[j] - guess[j];
      wx_[j] = L::Count((guess[j] > p_.lb[j]) & (guess[j] < p_.ub[j]));
      ws_[j] = 1 - wx_[j];
    }
    p_.system.Factor(wx_, ws_, p_.settings.regularization, minimal);
    Pack count{}, last = L::All(L::kInf);
    for (int pass = 0; pass < p_.settings.refinement_passes && L::Any(on); ++pass) {
      p_.data.next_group.Advance();
      p_.Residual(x_, s_, r_);
      p_.system.matrix.Solve(false, r_);
      for (int j = 0; j < p_.packs; ++j) {
        x_[j] += on ? wx_[j] * r_[j] : Pack{};
        s_[j] -= on ? ws_[j] * r_[j] : Pack{};
      }
      const Pack size = L::MaxNorm(x_);
      Pack worst{};
      noise_ = T(p_.settings.noise) * L::kEps * size;
      count = Pack{};
      for (int j = 0; j < p_.packs; ++j) {
        const Pack excess = Excess(j);
        worst = Max(worst, excess);
        count += L::Count(~(excess <= noise_));
      }
      on &= L::Largest(worst) <= T(std::sqrt(p_.settings.regularization)) * size;
      // After one pass the point still has the bias of the regularization.
      if (pass == 0 || !L::Any(on)) continue;
      const Pack merit = progress_.Propose(on, x_, s_);
      on &= progress_.running & (merit < T(p_.settings.refinement_progress) * last);
      last = merit;
    }
    progress_.StopOnRay(x_);
    return L::Sum(count);
  }

  // By how much x breaks a bound, or s has the wrong sign.
  Pack Excess(int j) const {
    const Pack lb = p_.lb[j], ub = p_.ub[j];
    const Pack wrong_sign = lb == ub ? Pack{} : guess[j] <= lb ? -s_[j] : s_[j];
    return Max(Max(lb - x_[j], x_[j] - ub), wrong_sign);
  }

  // Makes the vertex the next guess. Only violated indices change sides.
  void Flip(Mask on) {
    for (int j = 0; j < p_.packs; ++j) {
      const Mask flip = Excess(j) > noise_;
      const Pack lb = p_.lb[j], ub = p_.ub[j], next = x_[j] - s_[j];
      const Mask same = ((next <= lb) == (guess[j] <= lb)) & ((next >= ub) == (guess[j] >= ub));
      guess[j] = (on & (L::Abs(next) < L::kInf) & (flip | same)) ? next : guess[j];
    }
  }

  Progress<L, Structure>& progress_;
  ScaledProblem<L, Structure>& p_;
  Vector x_, s_, wx_, ws_, r_;
  Pack noise_{};
};

}  // namespace jaxhlcp
