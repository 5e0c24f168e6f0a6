// One high-order step along the central path.
//
// Each finite bound has a gap and a multiplier z. Let e = gap·z − target, and let μ be the mean of
// e. The arc in θ is defined by
//
//     Qx + Rs − b = (1 − θ)·(its present value),    e(θ) = (1 − θ)·((1 − θ)·e + θ·μ).
//
// Its Taylor terms up to θ³ take one factorization and three solves. The step is the longest of the
// `trials` that stays in a wide neighbourhood of the path. Expansions of this kind go back to
// Monteiro, Adler and Resende (1990). The Python counterpart is _backends/loop/high_order/arc.py.
#pragma once

#include <vector>

#include "problem/scaled_problem.h"

namespace jaxhlcp {

template <class L, class Structure>
class Arc {
 public:
  JAXHLCP_USE_LAYOUT(L);

  explicit Arc(ScaledProblem<L, Structure>& problem)
      : p_(problem), pairs_((p_.data.vectors.two_sided ? 2 : 1) * p_.packs) {
    for (Vector* v : {&x_, &s_, &wx_, &ws_, &u_, &sum_, &known_, &dx_[0], &dx_[1], &dx_[2]}) {
      v->resize(p_.packs);
    }
  }

  // The centered point with gaps of at least ρ.
  void Start(Pack rho) {
    x_ = p_.origin;
    Pack count{};
    auto start = [&](Pair& pair, int j, T sign) {
      const Pack bound = sign > 0 ? p_.lb[j] : p_.ub[j];
      pair.bounded = (L::Abs(bound) < L::kInf) & (p_.lb[j] != p_.ub[j]);
      pair.bound = pair.bounded ? bound : Pack{};
      const Pack product = rho * rho + p_.target[j], distance = sign * (p_.origin[j] - pair.bound);
      const Pack least = p_.system.matrix.horizontal() ? rho : Min(rho, product / L::Abs(p_.b[j]));
      pair.gap = pair.bounded ? Max(distance, least) : L::All(1);
      pair.z = pair.bounded ? product / pair.gap : Pack{};
      x_[j] += pair.bounded ? sign * (pair.gap - distance) : Pack{};
      pair.active = Mask{};
      count += L::Count(pair.bounded);
      if (L::Any(pair.bounded)) used_[sign < 0].push_back(j);
    };
    for (auto& list : used_) list.clear();
    for (int j = 0; j < p_.packs; ++j) start(pairs_[j], j, T(1));
    for (int j = p_.packs; j < int(pairs_.size()); ++j) start(pairs_[j], j - p_.packs, T(-1));
    count_ = Max(L::Sum(count), L::All(1));
    Measure();
  }

  // Takes one step, and returns its θ. With `refine`, each solve starts from the full residual, and
  // so also corrects the error of the solve before.
  Pack Step(Mask on, bool minimal, bool refine) {
    Clear(ws_);
    Clear(s_);
    ForEachPair([&](Pair& pair, int j, T sign) {
      pair.reciprocal = pair.bounded ? 1 / pair.gap : Pack{};
      ws_[j] += pair.z * pair.reciprocal;
      s_[j] += sign * pair.z;
    });
    for (int j = 0; j < p_.packs; ++j) {
      const Mask fixed = p_.lb[j] == p_.ub[j];
      wx_[j] = fixed ? Pack{} : 1 / (1 + ws_[j]);
      ws_[j] = fixed ? L::All(1) : ws_[j] * wx_[j];
    }
    if constexpr (!Structure::kDense) p_.system.matrix.ExpectManySteps();
    p_.system.Factor(wx_, ws_, p_.settings.regularization, minimal ? ~Mask{} : Mask{});
    sum_ = x_;
    Expand<0>(true);
    Expand<1>(refine);
    Expand<2>(refine);

    Pack powers[kOrder] = {};
    ChooseStep(on, powers);
    const Mask moves = powers[0] > 0;
    Mask changed{};
    for (int j = 0; j < p_.packs; ++j) {
      const Pack terms[] = {dx_[0][j], dx_[1][j], dx_[2][j]};
      x_[j] = moves ? Along(x_[j], terms, powers) : x_[j];
    }
    ForEachPair([&](Pair& pair, int, T) {
      const Pack gap = moves ? Along(pair.gap, pair.dgap, powers) : pair.gap;
      const Pack z = moves ? Along(pair.z, pair.dz, powers) : pair.z;
      const Mask active = gap * pair.z < z * pair.gap;
      changed |= active ^ pair.active;
      pair.active = active;
      pair.gap = gap;
      pair.z = z;
    });
    Measure();
    settled = ~L::Somewhere(changed);
    return powers[0];
  }

  // Predicts the vertex, as v = x − s. A bound counts as active if its gap shrank faster than its
  // z, which is Tapia's indicator.
  void Guess(Mask which, Vector& guess) {
    for (int j = 0; j < p_.packs; ++j) {
      const Pack lb = p_.lb[j], ub = p_.ub[j], gap = pairs_[j].gap, other = pairs_[Other(j)].gap;
      const Pack inside = ub == L::kInf ? lb + gap : lb == -L::kInf ? ub - other : (lb + ub) / 2;
      guess[j] = which ? (((x_[j] > lb) & (x_[j] < ub)) ? x_[j] : inside) : guess[j];
    }
    ForEachPair([&](Pair& pair, int j, T sign) {
      guess[j] = (which & pair.active & Nearer(pair, j)) ? pair.bound - sign * pair.z : guess[j];
    });
  }

  // Calls use(x, s) with the iterate. Near a bound, x is placed on it or, with smoothing, at its
  // gap.
  template <class Use>
  void AsPoint(Use use) {
    Clear(s_);
    u_ = x_;
    ForEachPair([&](Pair& pair, int j, T sign) {
      s_[j] += sign * pair.z;
      const Pack placed = pair.bound + (p_.smoothed ? sign * pair.gap : Pack{});
      u_[j] = (Nearer(pair, j) & (pair.gap < pair.z)) ? placed : u_[j];
    });
    use(u_, s_);
  }

  const Vector& x() const { return x_; }

  // The largest entry of x or, in a horizontal problem, of x + s.
  Pack Size() const {
    Pack size{};
    for (int j = 0; j < p_.packs; ++j) {
      size = Max(size, L::Abs(x_[j]) + (p_.system.matrix.horizontal() ? pairs_[j].z : Pack{}));
    }
    return L::Largest(size);
  }

  // The barrier parameter: the mean excess of the products gap·z over their target.
  Pack mu{};
  // Where the last step has not changed the predicted active set.
  Mask settled{};

 private:
  static constexpr int kOrder = 3;

  // A bound's gap and multiplier. Without the bound, gap = 1 and z = 0.
  struct Pair {
    Pack gap, z, dgap[kOrder], dz[kOrder], bound, reciprocal, excess, change;
    Mask bounded, active;
  };

  template <class Visit>
  void ForEachPair(Visit visit) {
    for (int j : used_[0]) visit(pairs_[j], j, T(1));
    for (int j : used_[1]) visit(pairs_[p_.packs + j], j, T(-1));
  }

  // Where the upper bound of pack j is, if there are upper bounds.
  int Other(int j) const { return int(pairs_.size()) - p_.packs + j; }

  Mask Nearer(const Pair& pair, int j) const {
    const Pair &lower = pairs_[j], &upper = pairs_[Other(j)];
    const Mask both = lower.bounded & upper.bounded;
    return pair.bounded & (~both | (pair.gap <= Min(lower.gap, upper.gap)));
  }

  static Pack Along(Pack start, const Pack* terms, const Pack* powers) {
    for (int k = 0; k < kOrder; ++k) start += powers[k] * terms[k];
    return start;
  }

  void Measure() {
    Pack total{};
    ForEachPair([&](Pair& pair, int j, T) {
      pair.excess = pair.bounded ? pair.gap * pair.z - p_.target[j] : Pack{};
      total += pair.excess;
    });
    mu = Max(Pack{}, L::Sum(total) / count_);
  }

  // Finds the terms of θ^(order + 1). `sum_` and `s_` hold the point plus all terms so far.
  template <int order>
  void Expand(bool whole_residual) {
    Clear(known_);
    ForEachPair([&](Pair& pair, int j, T sign) {
      Pack change = order == 0 ? mu - 2 * pair.excess : order == 1 ? pair.excess - mu : Pack{};
      for (int k = 0; k < order; ++k) change -= pair.dgap[k] * pair.dz[order - 1 - k];
      pair.change = change;
      pair.dgap[order] = order == 0 ? sign * (x_[j] - pair.bound) - pair.gap : Pack{};
      known_[j] += sign * (change - pair.z * pair.dgap[order]) * pair.reciprocal;
    });
    for (int j = 0; j < p_.packs; ++j) s_[j] += known_[j];
    if (whole_residual) {
      p_.Residual(sum_, s_, u_);
    } else {
      Clear(u_);
      p_.system.Subtract(nullptr, &known_, u_);
    }
    p_.system.matrix.Solve(false, u_);
    for (int j = 0; j < p_.packs; ++j) {
      dx_[order][j] = wx_[j] * u_[j];
      sum_[j] += dx_[order][j];
      s_[j] -= ws_[j] * u_[j];
    }
    ForEachPair([&](Pair& pair, int j, T sign) {
      pair.dgap[order] = pair.bounded ? pair.dgap[order] + sign * dx_[order][j] : Pack{};
      pair.dz[order] = (pair.change - pair.z * pair.dgap[order]) * pair.reciprocal;
    });
  }

  // Sets `chosen` to the powers of the largest θ that is allowed, if there is one.
  void ChooseStep(Mask wanting, Pack* chosen) {
    const bool any_smoothed = L::Any(p_.smoothed);
    // Most trials leave the orthant somewhere, and often where the trial before has left it.
    const Pair* blocking = nullptr;
    for (int trial = p_.settings.trials.rows - 1; trial >= 0 && L::Any(wanting); --trial) {
      const T theta = T(p_.settings.trials[trial][0]);
      const int order = int(p_.settings.trials[trial][1]);
      Pack powers[kOrder] = {L::All(theta)};
      for (int k = 1; k < order; ++k) powers[k] = theta * powers[k - 1];
      Pack least = L::All(L::kInf), total{};
      // Returns whether the trial is still open after this pair.
      auto include = [&](const Pair& pair, int j) {
        const Pack gap = Along(pair.gap, pair.dgap, powers);
        Pack ratio = gap * Along(pair.z, pair.dz, powers);
        if (any_smoothed) ratio = p_.smoothed ? ratio / (p_.target[j] + (1 - theta) * mu) : ratio;
        least = pair.bounded ? Min(least, gap > 0 ? ratio : L::All(-1)) : least;
        total += pair.bounded ? ratio : Pack{};
        return L::kAcross ? L::Any(wanting & (least > 0)) : !L::Any(least <= 0);
      };
      bool open = !blocking || include(*blocking, int(blocking - pairs_.data()) % p_.packs);
      total = Pack{};
      for (int side : {0, 1}) {
        for (auto j = used_[side].begin(); open && j != used_[side].end(); ++j) {
          const Pair& pair = pairs_[side * p_.packs + *j];
          open = include(pair, *j);
          if (!open) blocking = &pair;
        }
      }
      if (!open) continue;
      least = L::Least(least);
      total = L::Sum(total);
      const T lag = T(p_.settings.lag), share = T(p_.settings.neighbourhood) * theta;
      const Pack ceiling = p_.smoothed ? L::All(lag) : mu * std::min(T(1), lag * (1 - theta));
      const Mask allowed =
          wanting & (least > 0) & (total <= count_ * ceiling) & (least * count_ >= share * total);
      for (int k = 0; k < kOrder; ++k) chosen[k] = allowed ? powers[k] : chosen[k];
      wanting &= ~allowed;
    }
  }

  ScaledProblem<L, Structure>& p_;
  // The lower bounds, and then the upper ones if there are any.
  std::vector<Pair> pairs_;
  // The packs that have any lower bound, and those that have any upper one.
  std::vector<int> used_[2];
  Vector x_, s_, wx_, ws_, u_, sum_, known_, dx_[kOrder];
  Pack count_{};
};

}  // namespace jaxhlcp
