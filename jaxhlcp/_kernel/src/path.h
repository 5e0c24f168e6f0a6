// High-order steps along the central path, as in _methods/arc.py and _methods/newton.py.
#pragma once

#include <vector>

#include "problem.h"

namespace jaxhlcp {

template <class L, class Structure>
class Path {
 public:
  JAXHLCP_USE_LAYOUT(L);

  Path(Problem<L, Structure>& problem, bool two_sided)
      : p_(problem), pairs_((two_sided ? 2 : 1) * p_.packs) {
    for (Vector* v : {&x_, &s_, &wx_, &ws_, &u_, &dx_[0], &dx_[1], &dx_[2], &dx_[3]}) {
      v->resize(p_.packs);
    }
  }

  // The centered point with gaps of at least ρ.
  void Start(Pack rho) {
    for (int j = 0; j < p_.packs; ++j) x_[j] = p_.Origin(j);
    Pack count{};
    ForEachPair([&](Pair& pair, int j, T sign) {
      const Pack bound = sign > 0 ? p_.lb[j] : p_.ub[j];
      pair.bounded = (L::Abs(bound) < L::kInf) & (p_.lb[j] != p_.ub[j]);
      pair.bound = pair.bounded ? bound : Pack{};
      const Pack product = rho * rho + p_.target[j], distance = sign * (p_.Origin(j) - pair.bound);
      const Pack least = p_.system.horizontal() ? rho : Min(rho, product / L::Abs(p_.b[j]));
      pair.gap = pair.bounded ? Max(distance, least) : L::All(1);
      pair.z = pair.bounded ? product / pair.gap : Pack{};
      x_[j] += pair.bounded ? sign * (pair.gap - distance) : Pack{};
      count += L::Count(pair.bounded);
    });
    count_ = Max(L::Sum(count), L::All(1));
    Measure();
  }

  // Takes one step, and returns its θ.
  Pack Step(Mask on) {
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
    p_.system.Factor(wx_, ws_, p_.settings);
    p_.Residual(x_, s_, u_);
    for (int order = 0; order < kOrder; ++order) Expand(order);

    Pack powers[kOrder] = {};
    ChooseStep(on, powers);
    const Mask moves = powers[0] > 0;
    for (int j = 0; j < p_.packs; ++j) {
      const Pack terms[] = {dx_[0][j], dx_[1][j], dx_[2][j], dx_[3][j]};
      x_[j] = moves ? Along(x_[j], terms, powers) : x_[j];
    }
    ForEachPair([&](Pair& pair, int, T) {
      const Pack gap = moves ? Along(pair.gap, pair.dgap, powers) : pair.gap;
      const Pack z = moves ? Along(pair.z, pair.dz, powers) : pair.z;
      pair.gap_shrank_faster = gap * pair.z < z * pair.gap;
      pair.gap = gap;
      pair.z = z;
    });
    Measure();
    return powers[0];
  }

  // Calls a bound active if its gap is below its z or, `late` in a run, if it shrank faster.
  void Guess(Mask late, Vector& guess) {
    for (int j = 0; j < p_.packs; ++j) {
      const Pack lb = p_.lb[j], ub = p_.ub[j], gap = pairs_[j].gap, other = pairs_[Other(j)].gap;
      const Pack inside = ub == L::kInf ? lb + gap : lb == -L::kInf ? ub - other : (lb + ub) / 2;
      guess[j] = ((x_[j] > lb) & (x_[j] < ub)) ? x_[j] : inside;
    }
    ForEachPair([&](Pair& pair, int j, T sign) {
      const Mask active = late ? pair.gap_shrank_faster : pair.gap < pair.z;
      guess[j] = (active & Nearer(pair, j)) ? pair.bound - sign * pair.z : guess[j];
    });
  }

  // With smoothing, the iterate itself is the answer once its products are on target.
  void AcceptIfOnTarget(Mask which) {
    const T aim = T(p_.settings.aim * p_.settings.tol);
    Pack misses{};
    Clear(s_);
    u_ = x_;
    ForEachPair([&](Pair& pair, int j, T sign) {
      misses += L::Count(~(L::Abs(pair.excess) <= aim * p_.target[j]));
      s_[j] += sign * pair.z;
      u_[j] = (Nearer(pair, j) & (pair.gap < pair.z)) ? pair.bound + sign * pair.gap : u_[j];
    });
    p_.Accept(which & (L::Sum(misses) == 0), u_, s_);
  }

  // The mean excess of the products over their target.
  Pack mu{};

 private:
  static constexpr int kOrder = 4;

  // A bound's gap and multiplier. Without the bound, gap = 1 and z = 0.
  struct Pair {
    Pack gap, z, dgap[kOrder], dz[kOrder], bound, reciprocal, excess, change;
    Mask bounded, gap_shrank_faster;
  };

  template <class Visit>
  void ForEachPair(Visit visit) {
    for (int j = 0; j < p_.packs; ++j) visit(pairs_[j], j, T(1));
    for (int j = p_.packs; j < int(pairs_.size()); ++j) visit(pairs_[j], j - p_.packs, T(-1));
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

  // Finds the terms of θ^(order + 1). For the first, `u_` holds the residual.
  void Expand(int order) {
    if (order > 0) Clear(u_);
    Clear(s_);
    ForEachPair([&](Pair& pair, int j, T sign) {
      Pack change = order == 0 ? mu - 2 * pair.excess : order == 1 ? pair.excess - mu : Pack{};
      for (int k = 0; k < order; ++k) change -= pair.dgap[k] * pair.dz[order - 1 - k];
      pair.change = change;
      pair.dgap[order] = order == 0 ? sign * (x_[j] - pair.bound) - pair.gap : Pack{};
      s_[j] += sign * (change - pair.z * pair.dgap[order]) * pair.reciprocal;
    });
    p_.system.SubtractR(s_, u_);
    p_.system.Solve(u_);
    for (int j = 0; j < p_.packs; ++j) dx_[order][j] = wx_[j] * u_[j];
    ForEachPair([&](Pair& pair, int j, T sign) {
      pair.dgap[order] = pair.bounded ? pair.dgap[order] + sign * dx_[order][j] : Pack{};
      pair.dz[order] = (pair.change - pair.z * pair.dgap[order]) * pair.reciprocal;
    });
  }

  // Sets `chosen` to the powers of the largest θ that is allowed, if there is one.
  void ChooseStep(Mask wanting, Pack* chosen) {
    const bool any_smoothed = L::Any(p_.smoothed);
    for (int trial = p_.settings.trial_count - 1; trial >= 0 && L::Any(wanting); --trial) {
      const T theta = T(p_.settings.trials[2 * trial]);
      const int order = int(p_.settings.trials[2 * trial + 1]);
      Pack powers[kOrder] = {L::All(theta)};
      for (int k = 1; k < order; ++k) powers[k] = theta * powers[k - 1];
      Pack least = L::All(L::kInf), total{};
      ForEachPair([&](Pair& pair, int j, T) {
        const Pack gap = Along(pair.gap, pair.dgap, powers);
        Pack ratio = gap * Along(pair.z, pair.dz, powers);
        if (any_smoothed) ratio = p_.smoothed ? ratio / (p_.target[j] + (1 - theta) * mu) : ratio;
        least = pair.bounded ? Min(least, gap > 0 ? ratio : L::All(-1)) : least;
        total += pair.bounded ? ratio : Pack{};
      });
      least = L::Least(least);
      total = L::Sum(total);
      const Pack ceiling = p_.smoothed ? L::All(std::max(T(2), 1 / (1 - theta))) : mu;
      const Mask allowed = wanting & (least > 0) & (total <= count_ * ceiling) &
                           (least * count_ >= T(p_.settings.neighbourhood) * total);
      for (int k = 0; k < kOrder; ++k) chosen[k] = allowed ? powers[k] : chosen[k];
      wanting &= ~allowed;
    }
  }

  Problem<L, Structure>& p_;
  // The lower bounds, and then the upper ones if there are any.
  std::vector<Pair> pairs_;
  Vector x_, s_, wx_, ws_, u_, dx_[kOrder];
  Pack count_{};
};

}  // namespace jaxhlcp
