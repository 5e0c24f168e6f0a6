// The scaled optimality conditions of a QP, as in _linalg/kkt.py, in their condensed form.
//
// The parts x, z and y of a vector each begin on a pack of their own.
#pragma once

#include <limits>

#include "lu.h"
#include "scaling.h"

namespace jaxhlcp {

template <class L>
class Kkt {
 public:
  JAXHLCP_USE_LAYOUT(L);

  explicit Kkt(const Matrices<T>& matrices)
      : n_(matrices.n),
        m_(matrices.m),
        p_(matrices.p),
        z_(L::Packs(n_)),
        y_(z_ + L::Packs(m_)),
        P_(matrices.Q ? n_ : 0, n_),
        G_(m_, n_),
        A_(p_, n_),
        weighted_(m_, n_),
        lu_(z_ * L::kEntries + p_) {
    for (Vector* v : {&row, &x_scale, &s_scale, &balanced_, &weights_, &diagonal_, &work_}) {
      v->resize(packs());
    }
    reduced_.resize(z_ + L::Packs(p_));
  }

  int packs() const { return y_ + L::Packs(p_); }
  bool horizontal() const { return false; }
  bool guessable() const { return false; }
  // Pivoting works on the full matrix, and needs P's diagonal.
  bool pivotable() const { return P_.rows() > 0 && m_ + p_ <= kMostRowsToPivot * n_; }

  template <class Visit>
  void ForEachPart(Visit visit) const {
    visit(0, n_, 0);
    visit(n_, m_, z_);
    visit(n_ + m_, p_, y_);
  }

  template <class Visit>
  void ForEachEntry(Visit visit) const {
    auto constraints = [&](const Matrix<L>& C, int first) {
      for (int k = 0; k < C.rows(); ++k) {
        for (int j = 0; j < n_; ++j) {
          visit(j, first + k, C(k, j));
          visit(first + k, j, -C(k, j));
        }
      }
    };
    for (int j = 0; j < n_; ++j) {
      for (int i = 0; i < n_; ++i) visit(i, j, *L::Entries(&P_factor_) * P_(j, i));
    }
    constraints(G_, z_ * L::kEntries);
    constraints(A_, y_ * L::kEntries);
  }

  // Reads and equilibrates the matrices. Returns where P is convex.
  Mask Read(const Matrices<T>& matrices, Group group, const Settings& settings) {
    P_.Read(matrices.Q, group);
    G_.Read(matrices.G, group);
    A_.Read(matrices.A, group);
    const Mask convex = Convex(T(settings.convexity_slack));
    Pack *d = balanced_.data(), *largest = work_.data();
    auto measure = [&] {
      Clear(work_);
      P_.Maxima(d, d, largest, largest);
      G_.Maxima(d + z_, d, largest + z_, largest);
      A_.Maxima(d + y_, d, largest + y_, largest);
    };
    auto excess = [&](int j) { return Exponent<L>(largest[j]) * T(0.5); };
    Balance<L>(balanced_, settings.scaling_passes, measure, excess);
    Clear(work_);
    P_.Maxima(d, d, largest, largest);
    curvature_ = L::Peak(work_);
    P_.Scale(d, d);
    G_.Scale(d + z_, d);
    A_.Scale(d + y_, d);
    return convex;
  }

  // Chooses the unit of the objective, as `_balance_costs` does in _scaling.py, in exponents.
  void Adapt(const Vector& b, const Vector& lb, const Vector& ub, const Settings& settings) {
    // Index 0 is for the size of x, and 1 for that of the multipliers.
    Pack sums[2] = {}, counts[2] = {}, lack[2] = {};
    auto add = [&](int which, Pack given, Pack scaled) {
      const Mask used = (scaled != 0) & (L::Abs(given) < T(settings.huge));
      sums[which] += used ? Exponent<L>(L::Abs(scaled)) : Pack{};
      counts[which] += L::Count(used);
    };
    for (int j = 0; j < packs(); ++j) {
      const Pack scaled = b[j] * balanced_[j];
      const Mask pushes = scaled > 0 ? ub[j] > 0 : lb[j] < 0;
      add(j < z_, b[j], scaled);
      lack[j < z_] = Max(lack[j < z_], pushes ? L::Abs(scaled) : Pack{});
    }
    for (int j = 0; j < z_; ++j) {
      add(0, lb[j], lb[j] / balanced_[j]);
      add(0, ub[j], ub[j] / balanced_[j]);
    }
    Pack size[2];
    for (int which : {0, 1}) {
      const Pack mean = L::Sum(sums[which]) / L::Sum(counts[which]);
      lack[which] = L::Largest(lack[which]);
      size[which] = lack[which] > 0 ? Max(mean, Exponent<L>(lack[which])) : mean;
    }
    const Pack most = Exponent<L>(T(settings.reach) * lack[0]);
    Pack ratio = (lack[0] > T(settings.least_lack) ? Min(size[0], most) : size[0]) - size[1];
    ratio = ratio == ratio ? ratio : L::All(L::kInf);
    const Pack curvature = curvature_ > 0 ? L::Log2(curvature_) : L::All(-L::kInf);
    const Pack alpha = L::Exp2(Min(Max(ratio, curvature), -curvature) * T(0.5));
    P_factor_ = alpha * alpha;
    for (int j = 0; j < packs(); ++j) {
      row[j] = x_scale[j] = j < z_ ? balanced_[j] * alpha : balanced_[j] / alpha;
      s_scale[j] = 1 / row[j];
    }
  }

  void SubtractQ(const Vector& x, Vector& r) {
    for (int j = 0; j < z_; ++j) work_[j] = P_factor_ * x[j];
    P_.AddTransposedProduct(-1, work_.data(), r.data());
    G_.AddTransposedProduct(-1, x.data() + z_, r.data());
    A_.AddTransposedProduct(-1, x.data() + y_, r.data());
    G_.AddProduct(1, x.data(), r.data() + z_);
    A_.AddProduct(1, x.data(), r.data() + y_);
  }

  void SubtractR(const Vector& s, Vector& r) const {
    for (int j = 0; j < packs(); ++j) r[j] += s[j];
  }

  // Eliminates the inequalities, and factors what is left for x and y.
  void Factor(const Vector& wx, const Vector& ws, const Settings& settings) {
    weights_ = wx;
    for (int j = 0; j < packs(); ++j) diagonal_[j] = ws[j] + T(settings.shift) * wx[j];
    for (int j = z_; j < y_; ++j) {
      diagonal_[j] = 1 / Max(diagonal_[j], L::All(T(settings.condensed_shift)));
      work_[j] = -wx[j] * diagonal_[j];
    }
    for (int k = 0; k < m_; ++k) {
      const Entry weight = L::Entries(work_.data() + z_)[k];
      for (int j = 0; j < z_; ++j) weighted_[k][j] = weight * wx[j] * G_[k][j];
    }
    Matrix<L>& K = lu_.matrix();
    const int padded = z_ * L::kEntries;
    for (int i = 0; i < K.rows(); ++i) {
      Pack* out = K[i];
      if (i < P_.rows()) {
        for (int j = 0; j < z_; ++j) out[j] = P_factor_ * wx[j] * P_[i][j];
      } else {
        for (int j = 0; j < z_; ++j) out[j] = i < padded ? Pack{} : -wx[j] * A_[i - padded][j];
      }
      for (int j = z_; j < K.packs(); ++j) out[j] = Pack{};
    }
    if (m_ > 0) {
      const int64_t stride = G_.stride();
      Update<L>{&G_(0, 0), 1, stride * L::kEntries, weighted_[0], stride, K[0], K.stride(), m_}.Run(
          n_, z_);
    }
    for (int i = 0; i < padded; ++i) K(i, i) += L::Entries(diagonal_.data())[i];
    for (int k = 0; k < p_; ++k) {
      const Entry weight = L::Entries(wx.data() + y_)[k];
      for (int i = 0; i < n_; ++i) K(i, padded + k) = weight * A_(k, i);
      K(padded + k, padded + k) = L::Entries(diagonal_.data() + y_)[k];
    }
    lu_.Factor(K.rows());
  }

  void Solve(Vector& u) {
    for (int j = z_; j < y_; ++j) work_[j] = weights_[j] * diagonal_[j] * u[j];
    G_.AddTransposedProduct(-1, work_.data() + z_, u.data());
    std::copy(u.begin(), u.begin() + z_, reduced_.begin());
    std::copy(u.begin() + y_, u.end(), reduced_.begin() + z_);
    lu_.Solve(reduced_.data());
    std::copy(reduced_.begin(), reduced_.begin() + z_, u.begin());
    std::copy(reduced_.begin() + z_, reduced_.end(), u.begin() + y_);
    for (int j = 0; j < z_; ++j) work_[j] = weights_[j] * u[j];
    G_.AddProduct(1, work_.data(), u.data() + z_);
    for (int j = z_; j < y_; ++j) u[j] *= diagonal_[j];
  }

  Vector row, x_scale, s_scale;

 private:
  // With more constraints for each variable, the condensed steps along the path cost less.
  static constexpr int kMostRowsToPivot = 4;

  // The test of _validity.py with half its slack, so that the loop decides the doubtful cases.
  Mask Convex(T slack) {
    Matrix<L>& K = lu_.matrix();
    for (int i = 0; i < P_.rows(); ++i) {
      std::copy(P_[i], P_[i] + z_, K[i]);
      K(i, i) += slack / 2 * K(i, i) + std::numeric_limits<T>::min();
    }
    lu_.Factor(P_.rows(), /*pivoting=*/false);
    return lu_.Positive();
  }

  int n_, m_, p_;
  // The packs at which z and y begin.
  int z_, y_;
  Matrix<L> P_, G_, A_, weighted_;
  Lu<L> lu_;
  Pack curvature_{}, P_factor_{};
  // For the inequalities, `diagonal_` holds reciprocals.
  Vector balanced_, weights_, diagonal_, work_, reduced_;
};

}  // namespace jaxhlcp
