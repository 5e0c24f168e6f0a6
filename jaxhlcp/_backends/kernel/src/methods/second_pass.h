// What is done, in float64, for one problem that the first pass has not solved well.
//
// Its point is refined. If that does not solve it, an auxiliary LP looks for a Farkas ray. Then an
// LCP gets Lemke's method, and a QP gets other scalings and starts, and the search for a direction
// of unbounded descent. The Python counterparts are second_pass.py and tasks.py in _backends/loop.
#pragma once

#include <vector>

#include "checks/rays.h"
#include "methods/auxiliary_lp.h"
#include "methods/high_order.h"
#include "methods/refinement.h"

namespace jaxhlcp {

template <class L, class Structure>
class SecondPass {
 public:
  JAXHLCP_USE_LAYOUT(L);

  SecondPass(HighOrder<L, Structure>& method, RayCheck<L, Structure>& rays, Group group)
      : method_(method),
        data_(method.p.data),
        settings_(method.p.settings),
        rays_(rays),
        group_(group),
        lp_settings_(settings_) {
    // The auxiliary LPs are exact, however the data were rounded.
    lp_settings_.negligible = settings_.roundoff / 2;
    lp_settings_.second_pass_tol = settings_.lp_tol;
    lp_settings_.second_pass_aim = settings_.lp_aim;
  }

  // Returns `kInfeasible` or `kUnbounded` with a checked ray, and otherwise `kStalled`. The data's
  // best point may then be solved.
  Status Run() {
    if (!Solved() && Refine()) return kStalled;
    const bool was_solved = Solved();
    if (!was_solved && FindRay(RayKind::kFarkas)) {
      if (Structure::kQp) FindLeastViolation(/*wants_ray=*/false);
      return kInfeasible;
    }
    if constexpr (Structure::kQp) {
      const BestPoint<L> first = data_.best;
      const bool feasible = !was_solved && FoundFeasiblePoint();
      if (!SolveRescaled()) SolveAgain();
      // Among hundreds of points of a barely infeasible problem, one may pass the check by chance.
      // So without a feasible point, the second pass counts only if it has reached its aim.
      const bool reached_aim = L::Any(data_.best.merit <= T(settings_.second_pass_aim));
      if (!was_solved && !feasible && !reached_aim) data_.best = first;
      if (feasible && !Solved() && FindRay(RayKind::kDescent)) {
        feasible_.stage = data_.best.stage;
        data_.best = feasible_;
        return kUnbounded;
      }
    } else {
      method_.RunLemke();
      if (!Solved() && L::Any(data_.best.stage == T(kLemke))) Refine();
    }
    return kStalled;
  }

  // Returns whether a QP that looks infeasible has a checked ray. The multipliers of the LP for its
  // point of least violation mostly are one, and then no other LP is needed.
  bool ConfirmSuspicion() {
    const BestPoint<L> first = data_.best;
    const bool confirmed = FindLeastViolation(/*wants_ray=*/true) || FindRay(RayKind::kFarkas);
    if (!confirmed) data_.best = first;
    return confirmed;
  }

 private:
  using LpStructure = typename Structure::AuxiliaryStructure;

  bool Solved() const { return L::Any(data_.best.relative_residual <= T(settings_.tol)); }

  void SolveAgain() {
    method_.Run(group_, ~Mask{}, /*second_pass=*/true);
    if (!Solved()) Refine();
  }

  // If the first pass has ended far from the size that its scaling expected, solves the QP in a
  // scaling that is taken from that point. Returns whether that has solved it well.
  bool SolveRescaled() {
    Vector scaled = data_.best.x;
    for (int j = 0; j < data_.packs; ++j) scaled[j] /= data_.system.scale.x[j];
    if (!L::Any(L::MaxNorm(scaled) > T(settings_.rescaled_solution))) return false;
    method_.p.ScaleTo(data_.best.x);
    SolveAgain();
    if (Solved() && L::Any(data_.best.merit <= T(settings_.near_aim))) return true;
    method_.p.Scale();
    return false;
  }

  // Returns whether that has solved the problem.
  bool Refine() {
    method_.progress.factorizations += T(Refinement<L, Structure>(method_.p).Run(group_));
    // An undecided point that has failed must not keep better ones out.
    if (!Solved()) data_.best.merit = data_.best.relative_residual;
    return Solved();
  }

  // Solves the auxiliary LP for this kind of ray, until an iterate passes the check of rays.
  bool FindRay(RayKind kind) {
    const AuxiliaryLp<L, Structure> lp(method_.p,
                                       kind == RayKind::kFarkas ? Task::kPhaseOne : Task::kDescent);
    Data<L, LpStructure> data(lp.matrices(), lp.vectors(), lp_settings_);
    data.Read(kOnly);
    HighOrder<L, LpStructure> method(data);
    method.p.Scale();

    std::vector<T> unpadded(data.matrices.size());
    auto gives_ray = [&](const Vector& x) {
      data.system.Write(x, {unpadded.data()}, kOnly);
      data_.system.Read({unpadded.data() + lp.ray_offset()}, kOnly, rays_.y);
      for (Pack& pack : rays_.y) pack *= lp.ray_sign();
      if (kind == RayKind::kFarkas) phase_one_point_ = rays_.y;
      return rays_.Certify(kind);
    };
    Vector unscaled(data.packs);
    bool found = false;
    method.progress.gives_ray = [&](const Vector& x) {
      for (int j = 0; j < data.packs; ++j) unscaled[j] = x[j] * data.system.scale.x[j];
      found = found || gives_ray(unscaled);
      return found;
    };
    method.Run(kOnly, data.valid, /*second_pass=*/true);
    found = found || gives_ray(data.best.x);
    if (found) data_.best.stage = L::All(kAuxiliaryLp);
    return found;
  }

  // Gives an infeasible QP the x within its bounds that minimizes the total violation of its hard
  // rows, each divided by its 1-norm.
  // Returns whether a ray is known, which its multipliers give if that is wanted.
  bool FindLeastViolation(bool wants_ray) {
    const AuxiliaryLp<L, Structure> lp(method_.p, Task::kLeastViolation);
    Data<L, LpStructure> data(lp.matrices(), lp.vectors(), lp_settings_);
    data.Read(kOnly);
    HighOrder<L, LpStructure> method(data);
    method.p.Scale();
    auto has_ray = [&] {
      for (int j = 0; wants_ray && j < data_.packs; ++j) {
        rays_.y[j] = data.best.x[j] / data_.system.scale.row[j];
      }
      wants_ray = wants_ray && !rays_.Certify(RayKind::kFarkas);
      return !wants_ray;
    };
    if (wants_ray) {
      method.progress.gives_ray = [&](const Vector&) {
        return L::Any(data.best.relative_residual <= T(settings_.tol)) && has_ray();
      };
    }
    method.progress.enough = T(settings_.least_violation_residual);
    method.Run(kOnly, data.valid, /*second_pass=*/true);
    ResidualCheck<L, Structure> check(data_);
    std::copy_n(data.best.x.begin(), data_.system.matrix.primal_packs(), check.x.begin());
    check.Adopt(kAuxiliaryLp);
    return has_ray();
  }

  // Whether the x of the phase-one LP meets a QP's constraints, without smoothing.
  bool FoundFeasiblePoint() {
    const int primal = data_.system.matrix.primal_packs();
    ResidualCheck<L, Structure> check(data_);
    for (int j = 0; j < primal; ++j) check.x[j] = phase_one_point_[j] * data_.system.scale.x[j];
    const Pack smoothing = data_.smoothing;
    data_.smoothing = Pack{};
    check.Run(T(settings_.tol), /*hard_rows_only=*/true);
    data_.smoothing = smoothing;
    feasible_.x = check.x;
    feasible_.s = check.s;
    feasible_.relative_residual = check.measures.relative_residual();
    return L::Any(feasible_.relative_residual <= T(settings_.tol));
  }

  static constexpr Group kOnly{0, 1};

  HighOrder<L, Structure>& method_;
  Data<L, Structure>& data_;
  const Settings& settings_;
  RayCheck<L, Structure>& rays_;
  const Group group_;
  Settings lp_settings_;
  // The scaled unknowns of the phase-one LP, and its x as a checked point of the QP.
  Vector phase_one_point_;
  BestPoint<L> feasible_{0};
};

}  // namespace jaxhlcp
