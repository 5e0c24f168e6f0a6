// Newton steps on the projection, which do for cones what vertex steps do for bounds.
//
// With u = Π(v) and s = u − v, the law holds exactly, and Qu − b − s = 0 is an equation in v. Near
// a regular solution its Newton steps converge quadratically. The Python counterpart is
// _backends/loop/conic/step.py.
#pragma once

#include "problem/conic_system.h"

namespace jaxhlcp {

template <class L>
class ProjectionSteps {
 public:
  using Entry = typename L::Entry;
  using Flag = typename L::Flag;
  using Column = std::vector<Entry>;

  ProjectionSteps(const ScaledConic<L>& problem, ConicSystem<L>& system)
      : p_(problem), size_(problem.data.size), system_(system) {
    for (Column* v : {&u, &s, &v_, &r_, &du_, &H_du_}) v->resize(size_);
  }

  // Begins at the projection of the pair that the caller has put into (u, s).
  void Start() {
    for (int i = 0; i < size_; ++i) v_[i] = u[i] - s[i];
    Project();
  }

  void Step(Flag going) {
    for (int i = 0; i < size_; ++i) {
      const auto free = (v_[i] >= p_.lb[i]) & (v_[i] <= p_.ub[i]) & (p_.lb[i] < p_.ub[i]);
      system_.diagonal[i] = free ? Entry{} : kHeld - Entry{};
    }
    system_.cones.ForEach(
        [&](auto& cone) { cone.SetComplementary(&u[cone.first], &s[cone.first]); });
    // The proximal term bounds the step where the solution is not unique.
    system_.Factor(p_.data.settings.conic_proximal * residual);
    // The step itself leaves about the square of the residual.
    const Entry share = Min(residual, p_.data.settings.conic_solve_share - Entry{});
    system_.Solve(r_, Max(share * residual, L::kEps * norm), going, du_, H_du_);
    for (int i = 0; i < size_; ++i) v_[i] = going ? v_[i] - du_[i] - H_du_[i] : v_[i];
    Project();
  }

  Column u, s;
  // The largest entries of Qu − b − s and of u.
  Entry residual{}, norm{};

 private:
  void Project() {
    system_.cones.ForEach(
        [&](auto& cone) { cone.Project(&v_[cone.first], &u[cone.first], &s[cone.first]); });
    for (int i = 0; i < size_; ++i) {
      if (system_.cones.Has(i)) continue;
      u[i] = Clip(v_[i], p_.lb[i], p_.ub[i]);
      s[i] = u[i] - v_[i];
    }
    residual = norm = Entry{};
    Entry not_finite{};
    for (int i = 0; i < size_; ++i) {
      r_[i] = p_.Value(i, u) - s[i];
      residual = Max(residual, L::Abs(r_[i]));
      norm = Max(norm, L::Abs(u[i]));
      not_finite += 0 * r_[i];
    }
    residual += not_finite;
  }

  const ScaledConic<L>& p_;
  const int size_;
  ConicSystem<L>& system_;
  Column v_, r_, du_, H_du_;
};

}  // namespace jaxhlcp
