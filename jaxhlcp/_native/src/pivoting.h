// Finds the active set of a box LCP whose vertex steps do not settle, by flipping one index at a
// time (parametric principal pivoting).
//
// The right-hand side moves in a straight line, from one that the origin solves to the given one.
// Whenever an x meets a bound or an s meets zero, the two change roles, which is a rank-one update.
// The result is only a guess: a vertex step with fresh factors follows.
#pragma once

#include <algorithm>
#include <utility>

#include "matrix.h"
#include "scaling.h"

namespace jaxhlcp {

template <class Real>
class Pivoting {
 public:
  using L = Layout<Real, false>;
  JAXHLCP_USE_LAYOUT(L);

  explicit Pivoting(int n) : n_(n), packs_(L::Packs(n)), effect_(n + 1, n), lb_(n), ub_(n), x_(n) {
    for (Vector* v : {&value_, &low_, &high_, &time_, &column_, &index_}) v->resize(packs_);
    for (int i = 0; i < packs_ * L::kWidth; ++i) At(index_, i) = T(i);
  }

  // Begins a problem. `Set` and `SetUnknown` then fill it in.
  void Reset() {
    std::fill_n(effect_[0], (n_ + 1) * effect_.stride(), Pack{});
    first_ = 0;
  }

  void Set(int row, int column, T entry) { effect_(column, row) = entry; }

  // x starts at `origin`, where the given problem has this s.
  void SetUnknown(int i, T lb, T ub, T origin, T s) {
    lb_[i] = lb;
    ub_[i] = ub;
    Hold(i, origin);
    At(value_, i) = T(origin <= lb) - T(origin >= ub);
    effect_(n_, i) = s - At(value_, i);
  }

  // Returns whether the end of the line was reached. It is, for a P-matrix, but for rounding.
  bool Run(T shift) {
    for (int i = 0; i < n_; ++i) effect_(i, i) += shift;
    // An unknown without bounds is never held again, so leading ones drop out of the tableau.
    for (; first_ < n_ && lb_[first_] == -L::kInf && ub_[first_] == L::kInf; ++first_) {
      if (!Flip(first_)) return false;
    }
    T remaining = 1;
    for (int flips = 0; flips < kFlipsPerUnknown * n_; ++flips) {
      const Pack* speed = effect_[n_];
      Pack soonest = L::All(remaining);
      for (int j = first_ / L::kWidth; j < packs_; ++j) {
        const Pack time = ((speed[j] > 0 ? high_[j] : low_[j]) - value_[j]) / speed[j];
        time_[j] = speed[j] == 0 ? L::All(L::kInf) : time;
        soonest = Min(soonest, time_[j]);
      }
      soonest = L::Least(soonest);
      const T step = std::clamp(T(soonest[0]), T(0), remaining);
      Pack which = L::All(T(n_));
      for (int j = first_ / L::kWidth; j < packs_; ++j) {
        value_[j] += step * speed[j];
        which = time_[j] == soonest ? Min(which, index_[j]) : which;
      }
      const int k = int(L::Least(which)[0]);
      if (k == n_ || step == remaining) return true;
      remaining -= step;
      if (!Flip(k)) return false;
    }
    return false;
  }

  // x − s.
  T Guess(int i) { return i < first_ ? 0 : Held(i) ? x_[i] - At(value_, i) : At(value_, i); }

 private:
  // Random problems need about one. The worst case is exponential.
  static constexpr int kFlipsPerUnknown = 4;

  static T& At(Vector& vector, int i) { return L::Entries(vector.data())[i]; }

  bool Held(int i) const { return x_[i] == x_[i]; }

  void Hold(int i, T x) {
    x_[i] = x;
    At(low_, i) = x >= ub_[i] ? -L::kInf : 0;
    At(high_, i) = x <= lb_[i] ? L::kInf : 0;
  }

  bool Flip(int k) {
    if (!(effect_(k, k) > 0)) return false;
    if (Held(k)) {
      At(value_, k) = std::exchange(x_[k], std::numeric_limits<T>::quiet_NaN());
      At(low_, k) = lb_[k];
      At(high_, k) = ub_[k];
    } else {
      Hold(k, effect_(n_, k) > 0 ? ub_[k] : lb_[k]);
      At(value_, k) = 0;
    }
    const T reciprocal = 1 / effect_(k, k);
    const int begin = first_ / L::kWidth, end = packs_, rows = n_ + 1;
    Pack* column = column_.data();
    // With 1 + 1/pivot in place k, the update below also does that place's own division.
    for (int j = begin; j < end; ++j) {
      column[j] = index_[j] == T(k) ? L::All(1 + reciprocal) : effect_[k][j] * reciprocal;
    }
    const int64_t stride = effect_.stride();
    Pack* row = effect_[first_];
    for (int i = first_; i < rows; ++i, row += stride) {
      const T factor = L::Entries(row)[k];
#pragma GCC unroll 4
      for (int j = begin; j < end; ++j) row[j] -= factor * column[j];
    }
    for (int j = begin; j < end; ++j) {
      effect_[k][j] = index_[j] == T(k) ? L::All(reciprocal) : column[j];
    }
    return true;
  }

  const int n_, packs_;
  int first_ = 0;
  // Of each pair (x, s), one is held and the other moves, with its `value_` in [low_, high_].
  // Row i is what the held one of pair i does to all that move. The last row is their speed.
  Matrix<L> effect_;
  // `x_` is NaN where it is x that moves.
  std::vector<T> lb_, ub_, x_;
  Vector value_, low_, high_, time_, column_, index_;
};

}  // namespace jaxhlcp
