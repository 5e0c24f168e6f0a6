// Blocked LU factorization with threshold pivoting.
#pragma once

#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

#include "matrix.h"

namespace jaxhlcp {

template <class L>
class Lu {
 public:
  JAXHLCP_USE_LAYOUT(L);

  explicit Lu(int capacity) : a_(capacity, capacity), reciprocals_(L::Packs(capacity)) {}

  // Fill the leading block of this, with finite padding, and call `Factor`.
  Matrix<L>& matrix() { return a_; }

  void Factor(int n, bool pivoting = true) {
    n_ = n;
    swaps_.clear();
    const int packs = L::Packs(n);
    const int64_t stride = a_.stride(), row = stride * L::kEntries;
    for (int top = 0; top < n; top += kBlock) {
      const int bottom = std::min(top + kBlock, n), right = L::Packs(bottom);
      for (int k = top; k < bottom; ++k) {
        if (pivoting) Pivot(k);
        Eliminate(k, right);
      }
      if (bottom == n) break;
      for (int i = top + 1; i < bottom; ++i) {
        Update<L>{&a_(i, top), row, 1, a_[top] + right, stride, a_[i] + right, stride, i - top}.Run(
            1, packs - right);
      }
      Update<L>{&a_(bottom, top),   row,    1,     a_[top] + right, stride,
                a_[bottom] + right, stride, kBlock}
          .Run(n - bottom, packs - right);
    }
  }

  // Whether all pivots are positive. Without pivoting, that is Sylvester's test.
  Mask Positive() const {
    Mask positive = ~Mask{};
    for (int k = 0; k < n_; ++k) positive &= (a_(k, k) - Pack{}) > 0;
    return positive;
  }

  // Overwrites a vector, whose padding is zero, with the solution.
  void Solve(Pack* vector) const {
    Entry* u = L::Entries(vector);
    for (const Swap& swap : swaps_) {
      if constexpr (L::kAcross) {
        Exchange(swap.where, u[swap.first], u[swap.second]);
      } else {
        std::swap(u[swap.first], u[swap.second]);
      }
    }
    for (int top = 0; top < n_; top += kBlock) {
      const int bottom = std::min(top + kBlock, n_);
      if (top > 0) a_.AddProduct(-1, vector, vector, top, bottom, 0, L::Packs(top));
      for (int i = top + 1; i < bottom; ++i) {
        Entry sum = u[i];
        for (int j = top; j < i; ++j) sum -= a_(i, j) * u[j];
        u[i] = sum;
      }
    }
    for (int top = (n_ - 1) / kBlock * kBlock; top >= 0; top -= kBlock) {
      const int bottom = std::min(top + kBlock, n_);
      if (bottom < n_) {
        a_.AddProduct(-1, vector, vector, top, bottom, L::Packs(bottom), L::Packs(n_));
      }
      for (int i = bottom - 1; i >= top; --i) {
        Entry sum = u[i];
        for (int j = bottom - 1; j > i; --j) sum -= a_(i, j) * u[j];
        u[i] = sum * L::Entries(reciprocals_.data())[i];
      }
    }
  }

 private:
  // Columns in a panel: whole packs, and enough to pay for loading a tile.
  static constexpr int kBlock = L::kAcross ? 4 : std::max(8, L::kWidth);
  // Rows are swapped only if the pivot is below this share of its column. That bounds the growth,
  // and spares most problems all swaps, which are costly across problems.
  static constexpr T kThreshold = 0.125;

  struct Swap {
    Mask where;
    int first, second;
  };

  static void Exchange(Mask where, Pack& a, Pack& b) {
    Pack old = a;
    a = where ? b : a;
    b = where ? old : b;
  }

  Pack Size(int i, int k) const { return L::Abs(a_(i, k) - Pack{}); }

  void Pivot(int k) {
    Pack even{}, odd{};
    for (int i = k + 1; i < n_; ++i) {
      even = Max(even, Size(i, k));
      std::swap(even, odd);
    }
    const Pack largest = Max(even, odd);
    Mask wanting = Size(k, k) < kThreshold * largest;
    for (int i = k + 1; i < n_ && L::Any(wanting); ++i) {
      const Mask where = wanting & (Size(i, k) == largest);
      if (!L::Any(where)) continue;
      for (int j = 0; j < L::Packs(n_); ++j) Exchange(where, a_[k][j], a_[i][j]);
      swaps_.push_back({where, k, i});
      wanting &= ~where;
    }
  }

  // Eliminates column k from the rows below, in the packs before `right`.
  void Eliminate(int k, int right) {
    const Entry reciprocal = T(1) / a_(k, k);
    L::Entries(reciprocals_.data())[k] = reciprocal;
    const int own = k / L::kEntries, n = n_;
    const int64_t stride = a_.stride();
    // The pack that holds column k keeps what lies before it, and takes the multiplier.
    Pack place{};
    if constexpr (!L::kAcross) {
      for (int j = 0; j < L::kWidth; ++j) place[j] = T(j);
    }
    const T column = T(k % L::kEntries);
    const Pack* pivot_row = a_[k];
    const Pack beyond = place > column ? pivot_row[own] : Pack{};
    Pack* row = a_[k];
    for (int i = k + 1; i < n; ++i) {
      row += stride;
      const Pack multiplier = (L::Entries(row)[k] - Pack{}) * reciprocal;
      row[own] = place == column ? multiplier : row[own] - multiplier * beyond;
      for (int j = own + 1; j < right; ++j) row[j] -= multiplier * pivot_row[j];
    }
  }

  Matrix<L> a_;
  Vector reciprocals_;
  std::vector<Swap> swaps_;
  int n_ = 0;
};

}  // namespace jaxhlcp
