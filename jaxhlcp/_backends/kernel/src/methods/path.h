// Follows the central path of an infeasible interior-point method from one start, x = s = ρe.
//
// A step of length θ multiplies the residual by 1 − θ, and ν is the product of those factors. Once
// the predicted active set has settled, vertex steps try to finish. The start is given up when its
// steps stay short. The Python counterpart is _backends/loop/high_order/path.py.
#pragma once

#include "methods/arc.h"
#include "methods/vertex.h"

namespace jaxhlcp {

// Whether the multipliers y of a QP's iterate are nearly a Farkas ray. Every feasible x has
// yᵀb ≤ (Qᵀy)ᵀx. So if the finite bounds do not let the right side reach the left, the entries of x
// without them must make up the margin. That is suspect if they would have to grow far.
template <class L, class Structure>
typename L::Mask LooksInfeasible(ScaledProblem<L, Structure>& p, const typename L::Vector& point) {
  JAXHLCP_USE_LAYOUT(L);
  const int primal = p.system.matrix.primal_packs();
  Vector y(p.packs), slope(p.packs);
  Pack margin{}, made_up{};
  for (int j = primal; j < p.packs; ++j) {
    y[j] = (point[j] > 0 ? p.ub[j] == L::kInf : p.lb[j] == -L::kInf) ? point[j] : Pack{};
    margin += y[j] * p.b[j];
  }
  // In the block of x, Qᵀy = −Qy.
  p.system.Subtract(&y, nullptr, slope);
  for (int j = 0; j < primal; ++j) {
    const Pack end = slope[j] > 0 ? p.ub[j] : p.lb[j];
    const Pack size = Max(L::Abs(point[j]), L::All(1)) * T(p.settings.suspicion);
    const Mask near = L::Abs(end) < size;
    margin -= near ? slope[j] * end : Pack{};
    made_up += near ? Pack{} : L::Abs(slope[j]) * size;
  }
  return L::Sum(margin) > L::Sum(made_up);
}

// Returns when each problem has ended or stalled. `start` is a row of `Settings::first_pass_starts`
// or of `Settings::second_pass_starts`, and `hint` is an estimate of ‖x‖∞ that may raise its ρ.
template <class L, class Structure>
void Follow(Progress<L, Structure>& progress, Arc<L, Structure>& arc,
            VertexSearch<L, Structure>& search, const double* start, typename L::Pack hint,
            typename L::Mask on) {
  JAXHLCP_USE_LAYOUT(L);
  const ScaledProblem<L, Structure>& p = progress.p;
  const Settings& settings = p.settings;
  const bool eager = start[1] != 0, minimal = start[2] != 0;
  const Pack rho = Max(L::All(T(start[0])), Min(hint, L::All(T(settings.largest_hint))));
  const double slow_step = Structure::kDense ? settings.slow_step : settings.sparse_slow_step;
  Pack nu = L::All(1), tried_mu = L::All(L::kInf), short_steps{};
  arc.Start(rho);
  for (on = progress.Step(on); L::Any(on); on = progress.Step(on)) {
    progress.factorizations += L::Count(on);
    const Pack theta =
        arc.Step(on, minimal, /*refine=*/Structure::kQp || !Structure::kDense || !eager);
    nu *= 1 - theta;
    const Mask too_short = (theta < T(settings.short_step)) | (nu < T(settings.least_nu));
    short_steps = too_short ? short_steps + 1 : Pack{};
    Mask outgrown = eager ? on & (theta < T(slow_step)) : Mask{};
    if (L::Any(outgrown)) {
      outgrown &= arc.Size() > T(settings.outgrown) + T(settings.outgrown_growth) * rho;
    }
    const Mask stalled = outgrown | (short_steps >= T(settings.stall_steps));

    // The iterates are checked once μ or ν is small. Under smoothing no vertex steps follow, so
    // `late` then only decides when the checks begin. A smoothed problem can be done while μ is
    // still large, so there μ is measured against its start, ρ².
    const Mask late = arc.mu < T(settings.small_mu) * (p.smoothed ? rho * rho : L::All(1));
    const Mask ending = stalled | (progress.steps >= T(settings.max_steps));
    if (const Mask checked = on & (late | ending | (nu < T(settings.small_mu))); L::Any(checked)) {
      arc.AsPoint([&](const Vector& x, const Vector& s) { progress.Propose(checked, x, s); });
      progress.CountConverged(checked & (nu < T(settings.path_end)));
    }
    progress.StopOnRay(arc.x());
    if constexpr (Structure::kQp && !Structure::kDense) {
      const Mask slow = on & progress.running & (theta < T(settings.slow_step));
      if (progress.on_suspicion && L::Any(slow)) {
        progress.Suspect(slow & ((stalled & ~outgrown) | LooksInfeasible(progress.p, arc.x())));
      }
    }

    const Mask predictable = late | (arc.settled & (nu * rho < T(settings.settled_residual)));
    const Mask fallen = arc.mu < T(settings.retry_fall) * tried_mu;
    const Mask trying = on & progress.running & predictable & fallen & ~p.smoothed & ~outgrown;
    if (L::Any(trying)) {
      tried_mu = trying ? arc.mu : tried_mu;
      arc.Guess(trying, search.guess);
      const Mask unsolvable = search.Run(trying, From::kPath);
      if (!progress.second_pass) progress.running &= ~unsolvable;
    }
    on &= ~stalled;
  }
}

}  // namespace jaxhlcp
