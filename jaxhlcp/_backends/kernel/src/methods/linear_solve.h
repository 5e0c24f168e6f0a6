// The derivative's linear solve: u = K⁺·rhs, or the same with Kᵀ, where K may be singular.
//
// K + δE is factored, and iterative refinement against K removes the bias. If K is singular, the
// powers of N = (K + δE)⁻¹δE tend to a projection onto its null space. That part is taken out of
// rhs and of u, which gives Ku + Ez = rhs with Kz = 0. The Python counterpart is
// _backends/loop/linear_solve.py, and _proof/linear.py checks every result that is not
// plainly the solution of a regular system.
#pragma once

#include <algorithm>
#include <memory>
#include <optional>
#include <vector>

#include "problem/system.h"
#include "problem/vertex_factors.h"

namespace jaxhlcp {

template <class T>
struct LinearSolveJob {
  Settings settings;
  Matrices<T> matrices;
  Array<const T> row_scale, x_scale, s_scale, wx, ws, rhs;
  int64_t columns;
  bool transposed;
  // z may be left unwritten for a column that is `verified`.
  Array<T> u, z;
  Array<int32_t> verified;

  void Skip(int64_t count) {
    SkipProblems(count, matrices.Q, matrices.R, matrices.G, matrices.A, row_scale, x_scale, s_scale,
                 wx, ws, rhs, u, z, verified);
  }
};

template <class L, template <class> class Kind>
class LinearSolve {
 public:
  JAXHLCP_USE_LAYOUT(L);

  explicit LinearSolve(const LinearSolveJob<T>& job)
      : job_(job),
        settings_(job.settings),
        system_(job.matrices, job.settings),
        packs_(system_.packs),
        primal_(system_.matrix.primal_packs()),
        unsolved_(job.columns) {
    for (Vector* v : {&wx_, &ws_, &delta_, &real_, &rhs_, &rest_, &u_, &z_, &r_, &part_, &part_z_,
                      &product_, &sizes_, &in_, &value_, &size_}) {
      v->resize(packs_);
    }
    system_.Fill(real_, 1);
  }

  void Run(Group group) {
    const bool fresh = Read(group);
    if constexpr (kDenseQp) {
      // For one problem with matrices of its own, the augmented system is as quick.
      const Mask left =
          L::kAcross || job_.matrices.shared() ? ~SolveAtVertex(group, fresh) : ~Mask{};
      if (!L::Any(left)) return;
      if constexpr (L::kAcross) {
        if (!alone_) alone_ = std::make_unique<LinearSolve<Within<T>, Kind>>(job_);
        for (int slot = 0; slot < group.count; ++slot) {
          if (left[slot]) alone_->Run({group[slot], 1});
        }
      }
    }
    if constexpr (!(kDenseQp && L::kAcross)) SolveWithRegularization(group);
  }

 private:
  static constexpr bool kDenseQp = Kind<L>::kQp && Kind<L>::kDense;
  enum Factors { kUsual, kPivoted, kMinimal };

  // The usual regularization suits a regular K and a clearly singular one. The columns that it
  // leaves get the minimal one.
  void SolveWithRegularization(Group group) {
    std::fill(unsolved_.begin(), unsolved_.end(), ~Mask{});
    if (Attempt(group, kUsual)) return;
    // Sparse factors in a fixed order may have had pivots replaced, and then they do not give N.
    if (!Kind<L>::kDense && Attempt(group, kPivoted)) return;
    Attempt(group, kMinimal);
  }

  // Solves with the active constraints alone. Returns where that has verified every column.
  Mask SolveAtVertex(Group group, bool fresh) {
    if (!vertex_) vertex_.emplace(system_, job_.matrices.n);
    const Mask regular = vertex_->Factor(wx_, fresh, job_.matrices.shared());
    Mask all = ~Mask{};
    for (int64_t column = 0; column < job_.columns && L::Any(all); ++column) {
      const int64_t offset = column * job_.matrices.size();
      system_.Read(job_.rhs, group, rhs_, offset);
      Mask verified = L::MaxNorm(rhs_) == 0;
      Clear(u_);
      r_ = rhs_;
      for (int pass = 0; pass < settings_.active_set_refinements; ++pass) {
        const Mask going = regular & ~verified;
        if (!L::Any(going)) break;
        vertex_->Solve(job_.transposed, r_);
        for (int j = 0; j < packs_; ++j) u_[j] += going ? r_[j] : Pack{};
        Residual(rhs_);
        verified |= going & IsRegularSolution();
      }
      system_.Write(u_, job_.u, group, offset);
      WriteVerified(group, column, verified);
      all &= verified;
    }
    return all;
  }

  // Whether the last `Residual` is at rounding level, and u is so small that a matrix within
  // the regularization of K would have much the same solution.
  Mask IsRegularSolution() const {
    const T most = T(settings_.regularization_share / settings_.derivative_regularization);
    return IsRounding(rhs_) & (L::MaxNorm(u_) <= most * L::MaxNorm(rhs_));
  }

  void WriteVerified(Group group, int64_t column, Mask verified) {
    for (int slot = 0; slot < group.count; ++slot)
      job_.verified[group[slot]][column] = verified[slot] != 0;
  }

  // Returns whether the matrices are new.
  bool Read(Group group) {
    const bool fresh = !loaded_;
    if (fresh) system_.matrix.Read(job_.matrices, group);
    loaded_ = job_.matrices.shared();
    system_.Read(job_.row_scale, group, system_.scale.row);
    system_.Read(job_.x_scale, group, system_.scale.x);
    if (job_.s_scale) system_.Read(job_.s_scale, group, system_.scale.s);
    system_.Read(job_.wx, group, wx_);
    system_.Read(job_.ws, group, ws_);
    // The padding gets ws = 1, which gives K a unit diagonal there, and scales to divide by.
    for (Vector* v : {&ws_, &system_.scale.row, &system_.scale.x}) {
      for (int j = 0; j < packs_; ++j) (*v)[j] += 1 - real_[j];
    }
    return fresh;
  }

  // Factors K, and solves the columns that are unsolved. Returns whether none is left.
  bool Attempt(Group group, Factors factors) {
    Factor(factors);
    Mask left{};
    for (int64_t column = 0; column < job_.columns; ++column) {
      const Mask wanted = unsolved_[column];
      if (!L::Any(wanted)) continue;
      const int64_t offset = column * job_.matrices.size();
      system_.Read(job_.rhs, group, rhs_, offset);
      Mask verified{};
      const Mask good = LeastSquares(wanted, verified);
      if (factors == kUsual) WriteVerified(group, column, verified);
      if (factors != kUsual) {
        system_.Read({job_.u.data, job_.u.stride}, group, r_, offset);
        Mask taken = wanted;
        if (factors == kMinimal) {
          // A change along a null vector is the rounding of the data, divided by the minimal δ.
          for (int j = 0; j < packs_; ++j) part_z_[j] = u_[j] - r_[j];
          taken &= good & ~IsNull(part_z_);
        }
        for (int j = 0; j < packs_; ++j) u_[j] = taken ? u_[j] : r_[j];
        system_.Read({job_.z.data, job_.z.stride}, group, r_, offset);
        for (int j = 0; j < packs_; ++j) z_[j] = taken ? z_[j] : r_[j];
      }
      system_.Write(u_, job_.u, group, offset);
      system_.Write(z_, job_.z, group, offset);
      unsolved_[column] = wanted & ~good;
      left |= unsolved_[column];
    }
    return !L::Any(left);
  }

  // Factors K + δE, which is K with the weights ws + δ·wx and, for an HLCP, wx + δ·ws.
  void Factor(Factors factors) {
    double usual = settings_.derivative_regularization;
    if (Kind<L>::kQp && !Kind<L>::kDense && factors == kUsual) {
      usual = std::max(usual, settings_.sparse_regularization);
    }
    for (int j = 0; j < packs_; ++j) {
      delta_[j] = L::All(factors == kMinimal ? system_.MinimalRegularization(j) : T(usual));
      in_[j] = system_.matrix.horizontal() ? wx_[j] + delta_[j] * ws_[j] : wx_[j];
      value_[j] = ws_[j] + delta_[j] * wx_[j];
    }
    const Mask pivoting = factors == kUsual ? Mask{} : ~Mask{};
    system_.matrix.Factor(system_.scale, in_, value_, pivoting, settings_);
  }

  // Sets u and z. Returns where Ku + Ez = rhs and Kz = 0 to rounding, with a u that does not depend
  // on δ. Null parts are taken out only where K does not behave like a regular matrix.
  Mask LeastSquares(Mask wanted, Mask& verified) {
    const Pack given = L::MaxNorm(rhs_);
    const T settled = T(settings_.settled_solution);
    // A column of zeros needs no work, and one that is not finite cannot be helped.
    wanted &= given > 0;
    verified = given == 0;
    Clear(u_);
    Clear(z_);
    if (!L::Any(wanted)) return ~Mask{};
    const Pack correction = Refine(rhs_, wanted);
    const Mask singular = wanted & ~(IsRounding(rhs_) & (correction <= settled * L::MaxNorm(u_)));
    verified |= wanted & ~singular & IsRegularSolution();
    if (!L::Any(singular)) return ~Mask{};

    rest_ = rhs_;
    RemoveNullPart(rest_, singular, /*is_rhs=*/true);
    for (Pack& entry : u_) entry = singular ? Pack{} : entry;
    Refine(rest_, singular);
    const Pack removed = RemoveNullPart(u_, singular, /*is_rhs=*/false);
    Residual(rest_);
    // If nearly all of rhs was taken out, the rest and u are only its rounding.
    Mask good = IsRounding(rest_) | (L::MaxNorm(r_) <= T(settings_.roundoff) * given);
    good &= removed <= settled * Max(L::MaxNorm(u_), given);
    good &= (L::MaxNorm(z_) <= T(settings_.roundoff) * given) | IsNull(z_);
    return ~singular | good;
  }

  // Solves Ku = rhs by iterative refinement from u = 0. Returns the size of the last correction.
  Pack Refine(const Vector& rhs, Mask going) {
    const T roundoff = T(settings_.roundoff), progress = T(settings_.refinement_progress);
    const Pack given = L::MaxNorm(rhs);
    // The norms of the residual in a QP's stationarity rows, and in all others.
    Pack last[2] = {L::All(L::kInf), L::All(L::kInf)}, correction{};
    r_ = rhs;
    for (int pass = 0; pass < settings_.refinement_passes && L::Any(going); ++pass) {
      system_.matrix.Solve(job_.transposed, r_);
      Pack step{}, of_x{}, norms[2] = {};
      for (int j = 0; j < packs_; ++j) {
        u_[j] += going ? r_[j] : Pack{};
        step = Max(step, Regularized(j) * L::Abs(r_[j]));
      }
      correction = going ? L::Largest(step) : correction;
      Residual(rhs);
      for (int j = 0; j < primal_; ++j) {
        norms[0] = Max(norms[0], L::Abs(r_[j]));
        of_x = Max(of_x, wx_[j] * L::Abs(u_[j]));
      }
      for (int j = primal_; j < packs_; ++j) norms[1] = Max(norms[1], L::Abs(r_[j]));
      // At a vertex x does not move with the costs, and only the constraints' rows say so.
      const Pack least = T(settings_.constraint_share) * given;
      const Pack sizes[2] = {given, Kind<L>::kQp ? Clip(L::Largest(of_x), least, given) : given};
      // Only a second correction can tell whether the first depended on δ.
      Mask more = pass == 0 ? correction > 0 : Mask{};
      for (int block = Kind<L>::kQp ? 0 : 1; block < 2; ++block) {
        const Pack norm = L::Largest(norms[block]);
        more |= (norm > roundoff * sizes[block]) & (norm < progress * last[block]);
        last[block] = norm;
      }
      going &= more;
    }
    return correction;
  }

  // Subtracts Nᵏv from v, and repeats until the part removed is negligible or stops shrinking. A
  // right-hand side has δE(K + δE)⁻¹ in the place of N, and what it loses is added to Ez. Returns
  // the norm of the last part that was taken out.
  Pack RemoveNullPart(Vector& v, Mask going, bool is_rhs) {
    const Pack given = L::MaxNorm(v);
    Pack removed = L::All(L::kInf);
    for (int sweep = 0; sweep < settings_.null_space_sweeps && L::Any(going); ++sweep) {
      part_ = v;
      for (int power = 0; power < settings_.null_space_power; ++power) {
        if (is_rhs) system_.matrix.Solve(job_.transposed, part_);
        for (int j = 0; j < packs_; ++j) part_z_[j] = delta_[j] * part_[j];
        if (Kind<L>::kQp && is_rhs) DropNoiseInX(part_z_);
        TimesRegularizer(part_z_, part_);
        if (!is_rhs) system_.matrix.Solve(job_.transposed, part_);
      }
      for (int j = 0; j < packs_; ++j) {
        v[j] -= going ? part_[j] : Pack{};
        if (is_rhs) z_[j] += going ? part_z_[j] : Pack{};
      }
      const Pack norm = L::MaxNorm(part_), size = is_rhs ? given : L::MaxNorm(v);
      const Mask more = (norm > T(settings_.roundoff) * size) &
                        (norm < T(settings_.refinement_progress) * removed);
      removed = going ? norm : removed;
      going &= more;
    }
    return removed;
  }

  // Sets the x of a QP's null vector to zero if it is small beside the multipliers.
  void DropNoiseInX(Vector& z) const {
    Pack sizes[2] = {};
    for (int j = 0; j < packs_; ++j) {
      sizes[j < primal_] = Max(sizes[j < primal_], wx_[j] * L::Abs(z[j]));
    }
    const Mask noise = L::Largest(sizes[1]) <= T(settings_.null_space_share) * L::Largest(sizes[0]);
    for (int j = 0; j < primal_; ++j) z[j] = noise ? Pack{} : z[j];
  }

  // Whether the last `Residual` is all rounding. A QP's constraints have their own largest terms.
  Mask IsRounding(const Vector& rhs) const {
    Pack top[2] = {L::MaxNorm(rhs), L::MaxNorm(sizes_)};
    for (int j = primal_; j < packs_; ++j) top[0] = Max(top[0], sizes_[j]);
    top[0] = L::Largest(top[0]);
    Mask off{};
    for (int j = 0; j < packs_; ++j) {
      off |= ~(L::Abs(r_[j]) <= T(settings_.roundoff) * top[j < primal_]);
    }
    return ~L::Somewhere(off);
  }

  // Whether Kz = 0, to within the rounding of the data. A QP's x and multipliers are tested apart.
  Mask IsNull(const Vector& z) {
    Pack error{}, size{};
    for (int block = Kind<L>::kQp ? 0 : 1; block < 2; ++block) {
      for (int j = 0; j < packs_; ++j) part_[j] = (j >= primal_) == block ? z[j] : Pack{};
      Multiply(wx_, ws_, part_, product_);
      for (int j = 0; j < packs_; ++j) {
        error = Max(error, Regularized(j) * L::Abs(product_[j]));
        size = Max(size, Regularized(j) * Max(sizes_[j], L::Abs(z[j])));
      }
    }
    const Mask finite = L::MaxNorm(z) < L::kInf;
    return finite & (L::Largest(error) <= T(settings_.singular) * L::Largest(size));
  }

  // How much of δ an unknown gets. Those of an LCP with w = 0 get none.
  Pack Regularized(int pack) const { return system_.matrix.horizontal() ? L::All(1) : wx_[pack]; }

  // out = Ez.
  void TimesRegularizer(const Vector& z, Vector& out) {
    if (system_.matrix.horizontal()) return Multiply(ws_, wx_, z, out);
    for (int j = 0; j < packs_; ++j) out[j] = wx_[j] * z[j];
  }

  // r = rhs − Ku, and the sizes of its terms.
  void Residual(const Vector& rhs) {
    Multiply(wx_, ws_, u_, r_);
    for (int j = 0; j < packs_; ++j) {
      r_[j] = rhs[j] - r_[j];
      sizes_[j] += L::Abs(rhs[j]);
    }
  }

  // out = Kv for these weights, and the sizes of its terms.
  void Multiply(const Vector& wx, const Vector& ws, const Vector& v, Vector& out) {
    for (bool of_Q : {true, false}) {
      const Vector& w = of_Q ? wx : ws;
      for (int j = 0; j < packs_; ++j) in_[j] = job_.transposed ? v[j] : w[j] * v[j];
      system_.Terms(of_Q, job_.transposed, in_, value_, size_);
      for (int j = 0; j < packs_; ++j) {
        const Pack factor = job_.transposed ? w[j] : L::All(1);
        out[j] = of_Q ? factor * value_[j] : out[j] - factor * value_[j];
        sizes_[j] = factor * size_[j] + (of_Q ? Pack{} : sizes_[j]);
      }
    }
  }

  const LinearSolveJob<T>& job_;
  const Settings& settings_;
  System<L, Kind<L>> system_;
  // The number of packs in a vector, and of those that hold a QP's x.
  const int packs_, primal_;
  // For each column, the problems that no attempt has solved.
  std::vector<Mask> unsolved_;
  // `real_` is 1, and 0 in the padding.
  Vector wx_, ws_, delta_, real_;
  // A column, that without its null part, the results, and the residual.
  Vector rhs_, rest_, u_, z_, r_;
  // Room for the null parts and for the products.
  Vector part_, part_z_, product_, sizes_, in_, value_, size_;
  std::optional<VertexFactors<L>> vertex_;
  std::unique_ptr<LinearSolve<Within<T>, Kind>> alone_;
  bool loaded_ = false;
};

}  // namespace jaxhlcp
