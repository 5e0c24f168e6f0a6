// The order of the methods for a group of cone programs.
//
// Newton steps on the projection are tried from the user's `init`, and then whenever the
// interior-point method has come much closer. If its iterate diverges, that is tested as a ray. The
// Python counterpart is _backends/loop/conic/step.py.
#pragma once

#include "checks/conic.h"
#include "methods/homogeneous.h"
#include "methods/projection_steps.h"

namespace jaxhlcp {

template <class L>
class Conic {
 public:
  using Entry = typename L::Entry;
  using Flag = typename L::Flag;
  using Column = std::vector<Entry>;

  template <class T>
  Conic(const Matrices<T>& matrices, const ConeSizes& sizes, const Settings& settings)
      : data(matrices, sizes, settings),
        problem(data),
        check(data),
        settings_(settings),
        system_(problem, sizes),
        path_(problem, system_),
        newton_(problem, system_) {
    for (Column* v : {&u, &s, &start_u, &start_s, &point_}) v->resize(data.size);
  }

  // Solves what has been read into `data` and, if `warm`, into the start.
  void Run(bool fresh, bool warm) {
    if (fresh) {
      convex_ = system_.Convex();
      problem.Equilibrate();
    }
    problem.Scale();
    system_.Load();
    steps = factorizations = stage = Entry{};
    residual = merit_ = L::kInf - Entry{};
    for (int i = 0; i < data.size; ++i) u[i] = data.valid ? data.origin[i] : Entry{};
    Clear(s);
    first_row_ = 0;
    smoothing_ = data.smoothing;
    reason = data.valid ? (convex_ ? Code(kStalled) : Code(kNotConvex)) : Code(kInvalidInput);
    Flag going = data.valid & convex_;
    if (const Flag tried = going & (smoothing_ == 0); warm && L::Any(tried)) {
      for (int i = 0; i < data.size; ++i) {
        newton_.u[i] = start_u[i] / problem.unit[i];
        newton_.s[i] = start_s[i] * problem.row[i];
      }
      TakeNewtonSteps(tried, kWarmStart, false);
    }
    FollowPath(going & !Accurate());
    if constexpr (!L::kAcross) {
      if (reason == kUnbounded) FindFeasiblePoint();
    }
  }

  // Where nothing is gained by solving the problem again, alone.
  Flag Finished() const {
    return Accurate() | (Solved() & (smoothing_ > 0)) | !(data.valid & convex_);
  }

  ConicData<L> data;
  ScaledConic<L> problem;
  ConicCheck<L> check;
  Column start_u, start_s;
  // The best point, and what is reported with it.
  Column u, s;
  Entry residual{}, steps{}, factorizations{}, stage{}, reason{};

 private:
  static Entry Code(int code) { return double(code) - Entry{}; }
  static Entry Count(Flag flag) { return flag ? 1 - Entry{} : Entry{}; }
  Flag Solved() const { return residual <= settings_.tol; }
  // A solution that is not strictly complementary may stay above this, and is then as good as the
  // whole path can make it.
  Flag Accurate() const { return residual <= settings_.conic_accurate_share * settings_.tol; }
  Flag AtAim() const {
    return merit_ <= settings_.conic_aim_share * settings_.conic_accurate_share * settings_.tol;
  }

  void FollowPath(Flag going) {
    if (!L::Any(going)) return;
    const Flag begun = going;
    path_.Start();
    Entry next_try = settings_.conic_first_try - Entry{}, last = L::kInf - Entry{};
    Entry most = 1 / settings_.least_nu - Entry{};
    [[maybe_unused]] double next_ray = settings_.conic_diverging;
    while (L::Any(going)) {
      const Flag waiting = going & (smoothing_ == 0) & (path_.mu <= next_try);
      // Problems that lie side by side wait for each other, and take their Newton steps together.
      if (!L::Any(Flag(going & !waiting))) {
        FromPath(going, false);
        going &= !Accurate();
        next_try = settings_.conic_retry_fall * path_.mu;
        // Once a point is within `tol`, a path that grows is chasing the rounding of the data.
        most = Solved() ? Min(most, settings_.conic_rise * path_.norm) : most;
        continue;
      }
      const Flag stepping = going & !waiting;
      path_.Step(stepping);
      steps += Count(stepping);
      factorizations += Count(stepping);
      if (const Flag centred = stepping & path_.centering; L::Any(centred)) {
        path_.Point(point_);
        const Entry now = Propose(point_, path_.s, centred, kFirstStart);
        going &= !(centred & Solved() & (AtAim() | !(now < last / 2)));
        last = centred ? now : last;
      }
      const Flag diverges = (path_.norm > next_ray) & !path_.centering;
      if constexpr (L::kAcross) {
        going &= !diverges;
      } else if (diverges) {
        if (FindRay()) return;
        next_ray = path_.norm / settings_.conic_retry_fall;
      }
      const Flag spent = going & (steps >= settings_.max_steps);
      reason = spent ? Code(kStepLimit) : reason;
      going &= (!spent) & (path_.idle < settings_.conic_stall_steps);
      going &= (path_.norm < most) & (path_.mu > settings_.least_nu);
    }
    // Problems that lie side by side get these last tries when they are taken up alone.
    if constexpr (!L::kAcross) {
      const bool outgrown = Solved() && !(path_.norm < most);
      if (begun && !Accurate() && !outgrown && smoothing_ == 0) FromPath(true, true);
      if (begun && !(residual < L::kInf)) Propose(path_.u, path_.s, true, kFirstStart);
    }
  }

  void FromPath(Flag going, bool last) {
    path_.Point(newton_.u);
    newton_.s = path_.s;
    TakeNewtonSteps(going, kFirstStart, last);
  }

  // They go on while each halves the residual. The first may raise it fivefold.
  void TakeNewtonSteps(Flag going, Stage from, bool last_chance) {
    newton_.Start();
    Entry last = L::kInf - Entry{};
    for (int step = 0;; ++step) {
      const Entry now = newton_.residual;
      const Flag near = going & (now <= settings_.nearly * settings_.tol * (1 + newton_.norm));
      if (L::Any(near) || last_chance)
        Propose(newton_.u, newton_.s, last_chance ? going : near, from);
      going &= (!AtAim()) & (now < settings_.conic_newton_progress * last);
      if (!L::Any(going) || step >= settings_.conic_newton_steps) return;
      last = step == 0 ? settings_.conic_first_rise * now : now;
      newton_.Step(going);
      factorizations += Count(going);
    }
  }

  // Checks a scaled point, and keeps it where it is the best. Returns its merit.
  Entry Propose(const Column& new_u, const Column& new_s, Flag which, Stage from) {
    for (int i = 0; i < data.size; ++i) {
      check.u[i] = new_u[i] * problem.unit[i];
      check.s[i] = new_s[i] / problem.row[i];
    }
    const Measures<Entry> measures = check.Run(smoothing_, first_row_);
    const Entry merit = Merit(measures, settings_.tol, settings_);
    const Flag better = which & (merit < merit_);
    for (int i = 0; i < data.size && L::Any(better); ++i) {
      u[i] = better ? check.u[i] : u[i];
      s[i] = better ? check.s[i] : s[i];
    }
    merit_ = better ? merit : merit_;
    residual = better ? measures.relative_residual() : residual;
    stage = better ? Code(from) : stage;
    return merit;
  }

  // A ray solves the problem with b = 0 and with its finite bounds at zero. Newton steps on that
  // problem make the iterate an exact one.
  bool FindRay() {
    Column b(data.size), lb = problem.lb, ub = problem.ub;
    for (int i = 0; i < data.size; ++i) {
      lb[i] = lb[i] > -L::kInf ? 0 : lb[i];
      ub[i] = ub[i] < L::kInf ? 0 : ub[i];
      newton_.u[i] = path_.u[i] / path_.norm;
      newton_.s[i] = path_.s[i] / path_.norm;
    }
    auto exchange = [&] {
      problem.b.swap(b);
      problem.lb.swap(lb);
      problem.ub.swap(ub);
    };
    exchange();
    newton_.Start();
    bool found = IsRay(newton_.u);
    double last = L::kInf;
    for (int step = 0; !found && step < settings_.conic_newton_steps; ++step) {
      if (!(newton_.residual < settings_.conic_newton_progress * last)) break;
      last = step == 0 ? settings_.conic_first_rise * newton_.residual : newton_.residual;
      newton_.Step(true);
      ++factorizations;
      found = IsRay(newton_.u);
    }
    exchange();
    return found;
  }

  // Entries that should be zero are only small, so the ray is tried with each cut.
  bool IsRay(const Column& ray) {
    for (RayKind kind : {RayKind::kFarkas, RayKind::kDescent}) {
      const bool descent = kind == RayKind::kDescent;
      if (descent && first_row_ > 0) break;
      double norm = 0;
      for (int i = descent ? 0 : data.n; i < (descent ? data.n : data.size); ++i) {
        norm = std::max(norm, std::abs(ray[i]));
      }
      for (int k = 0; k < settings_.ray_cuts.rows; ++k) {
        for (int i = 0; i < data.size; ++i) {
          const bool kept = std::abs(ray[i]) > settings_.ray_cuts[k][0] * norm;
          check.u[i] = kept ? ray[i] / norm * problem.unit[i] : 0;
        }
        if (!check.IsRay(kind)) continue;
        reason = descent ? kUnbounded : kInfeasible;
        stage = kFirstStart;
        return true;
      }
    }
    return false;
  }

  // A direction of descent proves nothing without a feasible point. So the problem is solved again
  // without its linear costs, and only its constraints are checked.
  void FindFeasiblePoint() {
    std::fill_n(problem.b.begin(), data.n, 0);
    problem.target = smoothing_ = 0;
    first_row_ = data.n;
    residual = merit_ = L::kInf;
    reason = kStalled;
    FollowPath(true);
    if (Solved()) reason = kUnbounded;
    residual = L::kInf;
  }

  const Settings& settings_;
  ConicSystem<L> system_;
  Homogeneous<L> path_;
  ProjectionSteps<L> newton_;
  Column point_;
  Flag convex_{};
  Entry merit_{};
  // The check uses this smoothing, and the rows from this one on.
  Entry smoothing_{};
  int first_row_ = 0;
};

}  // namespace jaxhlcp
