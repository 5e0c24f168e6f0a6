// The interior-point method for cones: predictor and corrector steps on the homogeneous model.
//
// The iterate is divided by its τ after each step, so it tends to a solution if there is one, and
// otherwise grows without bound along a ray. The Python counterpart,
// _backends/loop/conic/homogeneous.py, derives the step.
#pragma once

#include "problem/conic_system.h"

namespace jaxhlcp {

template <class L>
class Homogeneous {
 public:
  using Entry = typename L::Entry;
  using Flag = typename L::Flag;
  using Column = std::vector<Entry>;

  Homogeneous(const ScaledConic<L>& problem, ConicSystem<L>& system)
      : p_(problem), settings_(problem.data.settings), size_(problem.data.size), system_(system) {
    for (Column* v : {&u, &s, &r_, &du_, &ds_, &of_tau_, &H_of_tau_, &centering_, &rhs_}) {
      v->resize(size_);
    }
  }

  // Begins on the central path at μ = 1.
  void Start() {
    const Entry zero{}, one = 1 - zero;
    pairs_.clear();
    degree_ = zero;
    for (int i = 0; i < size_; ++i) {
      const Entry lb = p_.lb[i], ub = p_.ub[i], room = Min(one, (ub - lb) / 2);
      u[i] = Clip(zero, lb + room, ub - room);
      for (double sign : {1, -1}) {
        const Entry bound = sign > 0 ? lb : ub;
        const Flag used = (L::Abs(bound) < L::kInf) & (lb < ub);
        if (!L::Any(used)) continue;
        const Entry gap = used ? Max(room, sign * (u[i] - bound)) : one;
        pairs_.push_back({i, sign, used, gap, used ? 1 / gap : zero, zero, zero, zero});
        degree_ += used ? one : zero;
      }
    }
    system_.cones.ForEach([&](auto& cone) {
      for (int i = 0; i < cone.size; ++i)
        u[cone.first + i] = s[cone.first + i] = cone.Unit(i) - zero;
      degree_ += cone.kDegree;
    });
    kappa_ = length = one;
    centering = Flag{};
    Evaluate();
    least_ = mu;
    largest_ = norm;
    idle = zero;
  }

  void Step(Flag going) {
    const Entry zero{}, one = 1 - zero, mean = (gap_ + kappa_) / (degree_ + 1);
    const Flag turns =
        going & (!centering) & (mu < p_.target) & (residual <= settings_.settled_residual);
    centering |= turns;
    least_ = turns ? L::kInf - zero : least_;
    Factor();
    const Entry goal = settings_.conic_solve_share * (centering ? residual : Min(residual, mean));

    SolveForTau(goal, going & !centering);
    slope_ = kappa_ + gap_ - Dot(r_, of_tau_);

    // The predictor aims at μ = 0.
    Clear(centering_);
    for (Pair& pair : pairs_) pair.aim = zero;
    Direction(one, zero, goal, going & !centering);
    const Entry reach = Length(zero, zero, going & !centering), rest = 1 - reach;

    // After a short step, the next one has no correction, which may have been to blame.
    const Flag plain = centering | (length < settings_.conic_short_step);
    const Entry sigma = Max(rest * rest * rest, plain ? settings_.conic_plain_sigma - zero : zero);
    const Entry aim = centering ? Min(p_.target, settings_.conic_rise * mu) : sigma * mean;
    const Entry share = plain ? zero : one;
    for (Pair& pair : pairs_) {
      pair.aim = pair.used ? aim - share * pair.d_gap * pair.d_multiplier : zero;
      centering_[pair.index] += pair.sign * pair.aim / pair.gap;
    }
    Entry second_order = d_kappa_ * d_tau_;
    for (const Pair& pair : pairs_) second_order += pair.d_gap * pair.d_multiplier;
    for (int i = system_.cones.first; i < system_.cones.last; ++i) second_order += du_[i] * ds_[i];
    system_.cones.ForEach([&](auto& cone) {
      const int at = cone.first;
      cone.Centering(&u[at], &s[at], &du_[at], &ds_[at], aim, share, &centering_[at]);
    });
    aim_of_kappa_ = aim - share * d_kappa_ * d_tau_;
    Direction(centering ? one : 1 - sigma, -share * second_order, goal, going);

    const Entry start = centering ? mu : mean;
    length = going ? Length(start, aim, going) : length;
    Advance(going & (length > 0));
    Evaluate();
    CountIdle(going);
  }

  // The iterate. Beside a bound that is not zero, the gap has more digits than u.
  void Point(Column& out) const {
    out = u;
    for (const Pair& pair : pairs_) {
      const Entry bound = (pair.sign > 0 ? p_.lb : p_.ub)[pair.index];
      const auto near = pair.used & (pair.gap < L::Abs(bound) / 2);
      out[pair.index] = near ? bound + pair.sign * pair.gap : out[pair.index];
    }
  }

  Column u, s;
  // The mean product, the largest residual, the largest entry of u, and the last step's length.
  Entry mu{}, residual{}, norm{}, length{};
  // How many steps have been taken since one has made progress.
  Entry idle{};
  // Where the steps keep τ as it is, and aim at the path's point for the user's smoothing.
  Flag centering{};

 private:
  // The distance from a bound, and its multiplier. A step aims at the product `aim`.
  struct Pair {
    int index;
    double sign;
    Flag used;
    Entry gap, multiplier, d_gap, d_multiplier, aim;
  };

  void Evaluate() {
    const Cones<L>& cones = system_.cones;
    std::fill(s.begin(), s.begin() + cones.first, Entry{});
    std::fill(s.begin() + cones.last, s.end(), Entry{});
    gap_ = residual = norm = Entry{};
    for (const Pair& pair : pairs_) {
      s[pair.index] += pair.sign * pair.multiplier;
      gap_ += pair.gap * pair.multiplier;
    }
    for (int i = cones.first; i < cones.last; ++i) gap_ += u[i] * s[i];
    for (int i = 0; i < size_; ++i) {
      const Entry value = p_.Value(i, u);
      s[i] = p_.lb[i] == p_.ub[i] ? value : s[i];
      r_[i] = value - s[i];
      residual = Max(residual, L::Abs(r_[i]));
      norm = Max(norm, L::Abs(u[i]));
    }
    mu = gap_ / degree_;
  }

  // A step makes progress if it brings a new least distance from the path's end, or a new largest
  // norm. With smoothing, that end is at the user's μ.
  void CountIdle(Flag going) {
    const Entry left = centering ? L::Abs(p_.target / mu - 1) + residual : mu;
    const double share = settings_.refinement_progress;
    const Flag moved = going & ((left < share * least_) | (share * norm > largest_));
    least_ = moved ? Min(least_, left) : least_;
    largest_ = moved ? Max(largest_, norm) : largest_;
    idle = moved ? Entry{} : going ? idle + 1 : idle;
  }

  void Factor() {
    Column& h = system_.diagonal;
    for (int i = 0; i < size_; ++i) h[i] = p_.lb[i] == p_.ub[i] ? kHeld - Entry{} : Entry{};
    for (const Pair& pair : pairs_) h[pair.index] += pair.multiplier / pair.gap;
    system_.cones.ForEach(
        [&](auto& cone) { cone.SetInterior(&u[cone.first], &s[cone.first], settings_); });
    system_.Factor(Entry{});
    aim_of_kappa_ = Entry{};
  }

  // The Δu that goes with Δτ = 1 solves (Q + H)Δu = b + Σ bound·multiplier/gap. Where a bound
  // holds an unknown, those terms are huge, and so the difference from u is solved for instead.
  void SolveForTau(Entry goal, Flag going) {
    Column& held = du_;
    for (int i = 0; i < size_; ++i) held[i] = system_.diagonal[i] > 1 ? u[i] : Entry{};
    for (int i = 0; i < size_; ++i) rhs_[i] = -p_.Value(i, held);
    for (const Pair& pair : pairs_) {
      const int i = pair.index;
      const Entry bound = (pair.sign > 0 ? p_.lb : p_.ub)[i];
      const Entry way = system_.diagonal[i] > 1 ? -pair.sign * pair.gap : bound;
      rhs_[i] += pair.used ? pair.multiplier / pair.gap * way : Entry{};
    }
    system_.Solve(rhs_, goal, going, of_tau_, H_of_tau_);
    for (int i = 0; i < size_; ++i) of_tau_[i] -= u[i] - held[i];
  }

  // The step that removes this share of the residual. The products' aims add up to `excess` more
  // than 1 − share times their present sum.
  void Direction(Entry share, Entry excess, Entry goal, Flag going) {
    for (int i = 0; i < size_; ++i) rhs_[i] = centering_[i] - s[i] - share * r_[i];
    system_.Solve(rhs_, goal, going, du_, ds_);
    d_tau_ = centering ? Entry{} : (excess + Dot(r_, du_)) / slope_;
    d_kappa_ = centering ? Entry{} : aim_of_kappa_ - kappa_ * (1 + d_tau_);
    for (int i = system_.cones.first; i < system_.cones.last; ++i) {
      ds_[i] = centering_[i] - ds_[i] - s[i] - d_tau_ * H_of_tau_[i];
    }
    for (int i = 0; i < size_; ++i) du_[i] += d_tau_ * of_tau_[i];
    for (Pair& pair : pairs_) {
      pair.d_gap = pair.used ? pair.sign * du_[pair.index] + d_tau_ * pair.gap : Entry{};
      pair.d_multiplier = (pair.aim - pair.multiplier * pair.d_gap) / pair.gap - pair.multiplier;
    }
    for (int i = 0; i < size_; ++i) du_[i] += d_tau_ * u[i];
  }

  // Each cone in turn shortens the step along the grid, until its centrality exceeds a share of μ,
  // which falls from `start` to `aim`. The result is zero if no length serves.
  Entry Length(Entry start, Entry aim, Flag going) {
    Entry alpha = going ? 1 - Entry{} : Entry{}, least;
    auto update = [&] {
      least = settings_.conic_neighbourhood * alpha * (start + alpha * (aim - start));
    };
    auto shorten_until = [&](auto holds) {
      for (Flag bad; L::Any(bad = (alpha > 0) & !holds()); update()) {
        Entry next{};
        for (int k = settings_.conic_lengths.rows - 1; k > 0; --k) {
          const double trial = *settings_.conic_lengths[k];
          next = trial < alpha ? trial - Entry{} : next;
        }
        alpha = bad ? next : alpha;
      }
    };
    auto product_holds = [&](Entry a, Entry b) { return (a > 0) & (a * b > least); };
    update();
    shorten_until(
        [&] { return centering | product_holds(1 + alpha * d_tau_, kappa_ + alpha * d_kappa_); });
    for (const Pair& pair : pairs_) {
      shorten_until([&] {
        return (!pair.used) | product_holds(pair.gap + alpha * pair.d_gap,
                                            pair.multiplier + alpha * pair.d_multiplier);
      });
    }
    system_.cones.ForEach([&](auto& cone) {
      auto z_at = [&](int i) { return u[cone.first + i] + alpha * du_[cone.first + i]; };
      auto s_at = [&](int i) { return s[cone.first + i] + alpha * ds_[cone.first + i]; };
      shorten_until([&] { return cone.Centrality(z_at, s_at) > least; });
    });
    return alpha;
  }

  void Advance(Flag going) {
    const Entry inverse = 1 / (1 + length * d_tau_);
    auto move = [&](Entry& value, Entry change) {
      value = going ? (value + length * change) * inverse : value;
    };
    for (int i = 0; i < size_; ++i) move(u[i], du_[i]);
    for (int i = system_.cones.first; i < system_.cones.last; ++i) move(s[i], ds_[i]);
    for (Pair& pair : pairs_) {
      move(pair.gap, pair.d_gap);
      move(pair.multiplier, pair.d_multiplier);
    }
    move(kappa_, d_kappa_);
  }

  const ScaledConic<L>& p_;
  const Settings& settings_;
  const int size_;
  ConicSystem<L>& system_;
  std::vector<Pair> pairs_;
  // The residual Qu − b − s, and a step.
  Column r_, du_, ds_;
  // The Δu that goes with Δτ = 1 is u plus the first. In the cones, the second is H times that Δu.
  Column of_tau_, H_of_tau_;
  // A step has Δs + HΔu = centering − s.
  Column centering_, rhs_;
  // The sum of the cones' degrees, and of their products.
  Entry degree_{}, gap_{};
  // κ, the step's Δτ and Δκ, the τκ that it aims at, and the divisor in the formula for Δτ.
  Entry kappa_{}, d_tau_{}, d_kappa_{}, aim_of_kappa_{}, slope_{};
  Entry least_{}, largest_{};
};

}  // namespace jaxhlcp
