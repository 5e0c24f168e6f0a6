// A dense matrix whose rows are padded with zeros to whole packs, and its products.
#pragma once

#include <algorithm>

#include "batch.h"
#include "simd.h"

namespace jaxhlcp {

template <class L>
class Matrix {
 public:
  JAXHLCP_USE_LAYOUT(L);

  Matrix(int rows, int columns)
      : rows_(rows),
        columns_(columns),
        packs_(L::Packs(columns)),
        // With an odd stride, the entries of a column do not compete for one cache set.
        stride_(packs_ | 1),
        data_(size_t(rows) * stride_) {}

  int rows() const { return rows_; }
  int packs() const { return packs_; }
  int64_t stride() const { return stride_; }
  Pack* operator[](int row) { return data_.data() + row * stride_; }
  const Pack* operator[](int row) const { return data_.data() + row * stride_; }
  Entry& operator()(int row, int column) { return L::Entries((*this)[row])[column]; }
  const Entry& operator()(int row, int column) const { return L::Entries((*this)[row])[column]; }

  void Read(Array<const T> array, Group group, bool transposed = false) {
    for (int i = 0; i < rows_; ++i) {
      // An earlier problem may have left NaN in the padding.
      if (packs_ > 0) (*this)[i][packs_ - 1] = Pack{};
      if (transposed) {
        Load<L>(array, group, i, columns_, (*this)[i], rows_);
      } else {
        Load<L>(array, group, int64_t{i} * columns_, columns_, (*this)[i]);
      }
    }
  }

  // M ← diag(left)·M·diag(right).
  void Scale(const Pack* left, const Pack* right) {
    for (int i = 0; i < rows_; ++i) {
      Entry factor = L::Entries(left)[i];
      Pack* row = (*this)[i];
      for (int j = 0; j < packs_; ++j) row[j] *= factor * right[j];
    }
  }

  // Raises `of_rows` and `of_columns` to the largest entries of |diag(left)·M·diag(right)|.
  void Maxima(const Pack* left, const Pack* right, Pack* of_rows, Pack* of_columns) const {
    for (int i = 0; i < rows_; ++i) {
      Entry factor = L::Entries(left)[i];
      const Pack* row = (*this)[i];
      Pack largest{};
      for (int j = 0; j < packs_; ++j) {
        Pack size = L::Abs(row[j]) * (factor * right[j]);
        largest = Max(largest, size);
        of_columns[j] = Max(of_columns[j], size);
      }
      L::Entries(of_rows)[i] = Max(L::Entries(of_rows)[i], L::EntryMax(largest));
    }
  }

  // y += sign·Mx.
  void AddProduct(T sign, const Pack* x, Pack* y) const {
    AddProduct(sign, x, y, 0, rows_, 0, packs_);
  }

  // The same for the rows in [top, bottom) and the packs in [left, right).
  void AddProduct(T sign, const Pack* x, Pack* y, int top, int bottom, int left, int right) const {
    int i = top;
    for (; i + 4 <= bottom; i += 4) AddRows<4>(sign, x, L::Entries(y), i, left, right);
    for (; i < bottom; ++i) AddRows<1>(sign, x, L::Entries(y), i, left, right);
  }

  // y += sign·Mᵀx.
  void AddTransposedProduct(T sign, const Pack* x, Pack* y) const {
    int j = 0;
    for (; j + 4 <= packs_; j += 4) AddColumns<4>(sign, L::Entries(x), y, j);
    for (; j < packs_; ++j) AddColumns<1>(sign, L::Entries(x), y, j);
  }

 private:
  template <int kRows>
  void AddRows(T sign, const Pack* x, Entry* y, int i, int left, int right) const {
    Pack sums[kRows] = {};
    for (int j = left; j < right; ++j) {
      for (int r = 0; r < kRows; ++r) sums[r] += (*this)[i + r][j] * x[j];
    }
    for (int r = 0; r < kRows; ++r) y[i + r] += sign * L::EntrySum(sums[r]);
  }

  template <int kPacks>
  void AddColumns(T sign, const Entry* x, Pack* y, int j) const {
    Pack sums[kPacks] = {};
    for (int i = 0; i < rows_; ++i) {
      for (int c = 0; c < kPacks; ++c) sums[c] += x[i] * (*this)[i][j + c];
    }
    for (int c = 0; c < kPacks; ++c) y[j + c] += sign * sums[c];
  }

  int rows_, columns_, packs_;
  int64_t stride_;
  Vector data_;
};

// C −= A·B, a tile of registers at a time. Entry (i, k) of A is a[i·a_row + k·a_column].
template <class L>
struct Update {
  JAXHLCP_USE_LAYOUT(L);

  const Entry* a;
  int64_t a_row, a_column;
  const Pack* b;
  int64_t b_stride;
  Pack* c;
  int64_t c_stride;
  int depth;

  void Run(int rows, int packs) const {
    int i = 0;
    for (; i + 4 <= rows; i += 4) Strip<4>(i, packs);
    for (; i < rows; ++i) Strip<1>(i, packs);
  }

 private:
  // AVX-512 has 32 registers, and AVX2 has 16.
  static constexpr int kTilePacks = kPackBytes == 64 ? 4 : 2;

  template <int kRows>
  void Strip(int i, int packs) const {
    int j = 0;
    for (; j + kTilePacks <= packs; j += kTilePacks) Tile<kRows, kTilePacks>(i, j);
    for (; j + 2 <= packs; j += 2) Tile<kRows, 2>(i, j);
    if (j < packs) Tile<kRows, 1>(i, j);
  }

  template <int kRows, int kPacks>
  void Tile(int i, int j) const {
    const Update u = *this;
    Pack sums[kRows][kPacks];
    for (int r = 0; r < kRows; ++r) {
      for (int s = 0; s < kPacks; ++s) sums[r][s] = u.c[(i + r) * u.c_stride + j + s];
    }
    for (int k = 0; k < u.depth; ++k) {
      for (int r = 0; r < kRows; ++r) {
        Entry factor = u.a[(i + r) * u.a_row + k * u.a_column];
        for (int s = 0; s < kPacks; ++s) sums[r][s] -= factor * u.b[k * u.b_stride + j + s];
      }
    }
    for (int r = 0; r < kRows; ++r) {
      for (int s = 0; s < kPacks; ++s) u.c[(i + r) * u.c_stride + j + s] = sums[r][s];
    }
  }
};

}  // namespace jaxhlcp
