// The linear solve of the derivative rule, as in _sensitivity.py: K(w)u = rhs, or its transpose.
#pragma once

#include "dense.h"

namespace jaxhlcp {

template <class T>
struct SensitivityJob {
  Settings settings;
  Matrices<T> matrices;
  Scales<const T> scales;
  Array<const T> wx, ws, rhs;
  int64_t columns;
  bool transposed;
  Array<T> u;
};

template <class L>
class Sensitivity {
 public:
  JAXHLCP_USE_LAYOUT(L);

  explicit Sensitivity(const SensitivityJob<T>& job)
      : job_(job), n_(job.matrices.size()), system_(n_, bool(job.matrices.R), job.transposed) {
    for (Vector* v : {&wx_, &ws_, &rhs_, &u_, &r_, &work_}) v->resize(system_.packs());
  }

  void Run(Group group) {
    Read(group);
    system_.Factor(wx_, ws_, job_.settings);
    for (int64_t column = 0; column < job_.columns; ++column) {
      Load<L>(job_.rhs, group, column * n_, n_, rhs_.data());
      Refine();
      Store<L>(u_.data(), n_, job_.u, group, column * n_);
    }
  }

 private:
  void Read(Group group) {
    auto read = [&](Array<const T> array, Vector& v) { Load<L>(array, group, 0, n_, v.data()); };
    auto scale = [&](Matrix<L>& M, Array<const T> columns) {
      read(columns, system_.x_scale);
      const Pack *rows = system_.row.data(), *other = system_.x_scale.data();
      job_.transposed ? M.Scale(other, rows) : M.Scale(rows, other);
    };
    read(job_.wx, wx_);
    read(job_.ws, ws_);
    read(job_.scales.row, system_.row);
    if (job_.matrices.program) {
      AssembleKkt(group);
    } else {
      system_.Q.Read(job_.matrices.Q, group, job_.transposed);
    }
    scale(system_.Q, job_.scales.x);
    if (system_.horizontal()) {
      system_.R.Read(job_.matrices.R, group, job_.transposed);
      scale(system_.R, job_.scales.s);
    }
  }

  // No check follows this solve, so a QP gets its full matrix, which is stable.
  void AssembleKkt(Group group) {
    const Matrices<T>& given = job_.matrices;
    Matrix<L>& M = system_.Q;
    const int n = given.n;
    const T upper = job_.transposed ? -1 : 1;
    for (int i = 0; i < n_; ++i) {
      std::fill_n(M[i], M.packs(), Pack{});
      const int k = i - n;
      if (k >= given.m) {
        Load<L>(given.A, group, int64_t{k - given.m} * n, n, M[i]);
      } else if (k >= 0) {
        Load<L>(given.G, group, int64_t{k} * n, n, M[i]);
      } else if (given.Q) {
        Load<L>(given.Q, group, int64_t{i} * n, n, M[i]);
      }
    }
    for (int i = n; i < n_; ++i) {
      for (int j = 0; j < n; ++j) M(j, i) = upper * M(i, j);
      for (int j = 0; j < L::Packs(n); ++j) M[i][j] *= -upper;
    }
  }

  // Iterative refinement against the exact K, which removes the bias of the shift.
  void Refine() {
    const Pack goal = T(job_.settings.roundoff) * L::Peak(rhs_);
    Pack last = L::All(L::kInf);
    Mask going = ~Mask{};
    Clear(u_);
    r_ = rhs_;
    for (int pass = 0; pass < job_.settings.refinement_passes && L::Any(going); ++pass) {
      system_.Solve(r_);
      for (size_t j = 0; j < u_.size(); ++j) u_[j] = going ? u_[j] + r_[j] : u_[j];
      r_ = rhs_;
      SubtractTerm(wx_, 1, [&](const Vector& in, Vector& out) { system_.SubtractQ(in, out); });
      SubtractTerm(ws_, -1, [&](const Vector& in, Vector& out) { system_.SubtractR(in, out); });
      const Pack norm = L::Peak(r_);
      going &= (norm > goal) & (norm < T(job_.settings.progress) * last);
      last = norm;
    }
  }

  // r −= sign·M·diag(w)·u, or sign·diag(w)·M·u where M is stored transposed.
  template <class Subtract>
  void SubtractTerm(const Vector& w, T sign, Subtract subtract) {
    if (job_.transposed) {
      Clear(work_);
      subtract(u_, work_);
      for (size_t j = 0; j < u_.size(); ++j) r_[j] += sign * w[j] * work_[j];
    } else {
      for (size_t j = 0; j < u_.size(); ++j) work_[j] = sign * w[j] * u_[j];
      subtract(work_, r_);
    }
  }

  const SensitivityJob<T>& job_;
  const int n_;
  Dense<L> system_;
  Vector wx_, ws_, rhs_, u_, r_, work_;
};

}  // namespace jaxhlcp
