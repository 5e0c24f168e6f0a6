// The scaled pair (Q, R) of an HLCP, or an LCP's M with R = −I.
#pragma once

#include <vector>

#include "lu.h"
#include "scaling.h"

namespace jaxhlcp {

template <class L>
class Dense {
 public:
  JAXHLCP_USE_LAYOUT(L);

  // With `transposed`, Q and R hold their transposes, and `Factor` and `Solve` work with Kᵀ.
  Dense(int n, bool horizontal, bool transposed = false)
      : Q(n, n),
        R(horizontal ? n : 0, n),
        row(L::Packs(n)),
        x_scale(row),
        s_scale(row),
        n_(n),
        transposed_(transposed),
        lu_(n),
        weights_(row),
        first_(row),
        second_(row),
        unused_(row),
        free_(n) {}

  explicit Dense(const Matrices<T>& matrices) : Dense(matrices.n, bool(matrices.R)) {}

  int packs() const { return Q.packs(); }
  bool horizontal() const { return R.rows() > 0; }
  bool guessable() const { return !horizontal(); }
  bool pivotable() const { return !horizontal(); }

  // Calls visit(first entry in the user's vector, count, first pack in ours).
  template <class Visit>
  void ForEachPart(Visit visit) const {
    visit(0, n_, 0);
  }

  // Reads and equilibrates the matrices. Returns which problems the kernel may solve.
  Mask Read(const Matrices<T>& matrices, Group group, const Settings& settings) {
    Q.Read(matrices.Q, group);
    if (horizontal()) {
      R.Read(matrices.R, group);
      EquilibratePair(settings.scaling_passes);
      return ~Mask{};
    }
    auto measure = [&] {
      Clear(first_);
      Q.Maxima(row.data(), row.data(), first_.data(), first_.data());
    };
    auto excess = [&](int j) { return Exponent<L>(first_[j]) * T(0.5); };
    if (Balance<L>(row, settings.scaling_passes, measure, excess)) Q.Scale(row.data(), row.data());
    x_scale = row;
    for (int j = 0; j < packs(); ++j) s_scale[j] = 1 / row[j];
    return ~Mask{};
  }

  // Calls visit(row, column, entry) for an LCP's M.
  template <class Visit>
  void ForEachEntry(Visit visit) const {
    for (int j = 0, n = n_; j < n; ++j) {
      for (int i = 0; i < n; ++i) visit(i, j, Q(i, j));
    }
  }

  // A QP chooses the unit of its objective here.
  void Adapt(const Vector&, const Vector&, const Vector&, const Settings&) {}

  // r −= Qx.
  void SubtractQ(const Vector& x, Vector& r) const { Q.AddProduct(-1, x.data(), r.data()); }

  // r −= Rs.
  void SubtractR(const Vector& s, Vector& r) const {
    if (horizontal()) return R.AddProduct(-1, s.data(), r.data());
    for (int j = 0; j < packs(); ++j) r[j] += s[j];
  }

  // Factors K = Q·diag(wx) − R·diag(ws), with the weights moved inside by the shift.
  void Factor(const Vector& wx, const Vector& ws, const Settings& settings) {
    const T shift = T(settings.shift);
    for (int j = 0; j < packs(); ++j) {
      weights_[j] = horizontal() ? wx[j] + shift * ws[j] : wx[j];
      second_[j] = ws[j] + shift * wx[j];
    }
    count_ = n_;
    if constexpr (!L::kAcross) {
      // Where an LCP has w = 0, K has a unit column. Only the block of the others is factored.
      if (!horizontal()) {
        count_ = 0;
        for (int i = 0; i < n_; ++i) {
          free_[count_] = i;
          count_ += L::Entries(wx.data())[i] != 0;
        }
      }
    }
    count_ < n_ ? AssembleBlock() : Assemble();
    lu_.Factor(count_);
  }

  void Solve(Vector& u) {
    if (count_ == n_) return lu_.Solve(u.data());
    Entry *all = L::Entries(u.data()), *block = L::Entries(first_.data());
    const Entry* w = L::Entries(weights_.data());
    if (transposed_) {
      for (int j = 0; j < packs(); ++j) first_[j] = weights_[j] == 0 ? u[j] : Pack{};
      Clear(second_);
      SubtractQ(first_, second_);
      for (int j = 0; j < packs(); ++j) u[j] += weights_[j] * second_[j];
    }
    Clear(first_);
    for (int k = 0; k < count_; ++k) block[k] = all[free_[k]];
    lu_.Solve(first_.data());
    if (!transposed_) {
      Clear(second_);
      for (int k = 0; k < count_; ++k)
        L::Entries(second_.data())[free_[k]] = w[free_[k]] * block[k];
      SubtractQ(second_, u);
    }
    for (int k = 0; k < count_; ++k) all[free_[k]] = block[k];
  }

  Matrix<L> Q, R;
  Vector row, x_scale, s_scale;

 private:
  void Assemble() {
    Matrix<L>& K = lu_.matrix();
    const Pack *wx = weights_.data(), *ws = second_.data();
    const int count = packs();
    for (int i = 0; i < n_; ++i) {
      const Pack own_wx = L::Entries(wx)[i] - Pack{}, own_ws = L::Entries(ws)[i] - Pack{};
      Pack* out = K[i];
      const Pack* in = Q[i];
      for (int j = 0; j < count; ++j) out[j] = in[j] * (transposed_ ? own_wx : wx[j]);
      if (horizontal()) {
        for (int j = 0; j < count; ++j) out[j] -= R[i][j] * (transposed_ ? own_ws : ws[j]);
      } else {
        K(i, i) += L::Entries(ws)[i];
      }
    }
  }

  void AssembleBlock() {
    Matrix<L>& K = lu_.matrix();
    const int count = count_, packs = L::Packs(count);
    const int* free = free_.data();
    Clear(first_);
    Entry* w = L::Entries(first_.data());
    for (int k = 0; k < count; ++k) w[k] = L::Entries(weights_.data())[free[k]];
    for (int i = 0; i < count; ++i) {
      K[i][packs - 1] = Pack{};
      const Entry* in = &Q(free[i], 0);
      Entry* out = &K(i, 0);
      for (int k = 0; k < count; ++k) out[k] = in[free[k]];
    }
    for (int i = 0; i < count; ++i) {
      for (int j = 0; j < packs; ++j) K[i][j] *= transposed_ ? w[i] - Pack{} : first_[j];
      K(i, i) += L::Entries(second_.data())[free[i]];
    }
  }

  void EquilibratePair(int passes) {
    auto columns = [&](const Matrix<L>& M, Vector& scale, Vector& of_rows) {
      std::fill(scale.begin(), scale.end(), L::All(1));
      Clear(weights_);
      M.Maxima(row.data(), scale.data(), unused_.data(), weights_.data());
      for (int j = 0; j < packs(); ++j) scale[j] = L::Exp2(-Exponent<L>(weights_[j]));
      Clear(of_rows);
      M.Maxima(row.data(), scale.data(), of_rows.data(), unused_.data());
    };
    auto measure = [&] {
      columns(Q, x_scale, first_);
      columns(R, s_scale, second_);
    };
    auto excess = [&](int j) {
      const Pack sum = Exponent<L>(first_[j]) + Exponent<L>(second_[j]);
      return ((first_[j] > 0) & (second_[j] > 0)) ? sum * T(0.5) : sum;
    };
    Balance<L>(row, passes, measure, excess);
    measure();
    for (int j = 0; j < packs(); ++j) row[j] *= L::Exp2(-Exponent<L>(Max(first_[j], second_[j])));
    Q.Scale(row.data(), x_scale.data());
    R.Scale(row.data(), s_scale.data());
  }

  int n_, count_ = 0;
  bool transposed_;
  Lu<L> lu_;
  Vector weights_, first_, second_, unused_;
  std::vector<int> free_;
};

}  // namespace jaxhlcp
