// Solves with a sparse matrix: in a fixed order where that is safe, and with pivoting where not.
#pragma once

#include <Eigen/SparseLU>
#include <optional>
#include <utility>

#include "supernodal.h"

namespace jaxhlcp {

class SparseFactors {
 public:
  // The first `variables` unknowns are a QP's x, and the others its multipliers.
  SparseFactors(const Analysis& analysis, int variables)
      : entries(analysis.columns.size()),
        diagonal(analysis.n),
        a_(analysis),
        fixed_(a_),
        variables_(variables) {
    // Pivoting may fill in all of AᵀA, which one dense row would make dense.
    double product = 0;
    for (int i = 0; i < a_.n; ++i) product += std::pow(a_.starts[i + 1] - a_.starts[i], 2);
    affordable_ = a_.work < kMostWork && product < kMostProduct;
  }

  // Factors `entries` plus `diagonal`. A QP's matrix is made symmetric by turning its constraints.
  void Factor(bool symmetric, bool sharp) {
    if ((pivoted_ = sharp && affordable_ && Pivot())) return;
    bool broken = false;
    if (variables_ < 0) {
      Assemble(symmetric, 0);
      fixed_.Factor([&](int, double pivot) {
        broken |= !(std::abs(pivot) > kLeastPivot);
        return std::abs(pivot) > kLeastPivot ? pivot : kStandIn;
      });
      pivoted_ = broken && !symmetric && Pivot();
      return;
    }
    for (double least = sharp ? kLeastSharpShift : kLeastShift;; least *= kRaise) {
      Assemble(true, least);
      fixed_.Factor([&](int i, double pivot) {
        broken |= !(Sign(i) * pivot > -kBroken);
        return Sign(i) * pivot > least / 2 ? pivot : Sign(i) * kStandIn;
      });
      if (!std::exchange(broken, false) || least * kRaise > kMostShift) return;
    }
  }

  // Whether the block of a QP's x is positive definite.
  bool Definite() {
    bool definite = true;
    Assemble(true, 0);
    fixed_.Factor([&](int i, double pivot) {
      definite &= Sign(i) * pivot > 0;
      return pivot;
    });
    return definite;
  }

  void Solve(bool transposed, std::vector<double>& u) {
    if (pivoted_) {
      Eigen::Map<Eigen::VectorXd> vector(u.data(), a_.n);
      const Eigen::VectorXd rhs = vector;
      if (transposed) {
        vector = lu_->transpose().solve(rhs);
      } else {
        vector = lu_->solve(rhs);
      }
      return;
    }
    for (int i = variables_; i >= 0 && i < a_.n && !transposed; ++i) u[i] = -u[i];
    fixed_.Solve(transposed, u.data());
    for (int i = variables_; i >= 0 && i < a_.n && transposed; ++i) u[i] = -u[i];
  }

  std::vector<double> entries, diagonal;

 private:
  // Without pivoting, a QP's two shifts must have a product near the rounding unit.
  static constexpr double kLeastShift = 1e-9, kLeastSharpShift = 1e-11;
  // A pivot that rounding has turned, or that is below the first, is replaced by the second.
  static constexpr double kLeastPivot = 1e-17, kStandIn = 1e-6;
  // If a pivot has turned by more than this, the shift is raised by this factor, up to a limit.
  static constexpr double kBroken = 1e-3, kRaise = 10, kMostShift = 2e-6;
  // Beyond these, a factorization with pivoting could take minutes.
  static constexpr double kMostWork = 3e8, kMostProduct = 2e7;

  double Sign(int i) const { return variables_ < 0 || i < variables_ ? 1 : -1; }

  void Assemble(bool symmetric, double least) {
    fixed_.Reset(symmetric);
    a_.ForEachEntry([&](int e, int i, int) { fixed_.Set(e, Sign(i) * entries[e]); });
    for (int i = 0; i < a_.n; ++i) fixed_.Diagonal(i) += Sign(i) * std::max(diagonal[i], least);
  }

  bool Pivot() {
    std::vector<Eigen::Triplet<double>> kept;
    a_.ForEachEntry([&](int e, int i, int j) { kept.emplace_back(i, j, entries[e]); });
    for (int i = 0; i < a_.n; ++i) kept.emplace_back(i, i, diagonal[i]);
    Eigen::SparseMatrix<double> matrix(a_.n, a_.n);
    matrix.setFromTriplets(kept.begin(), kept.end());
    if (!lu_) lu_.emplace().analyzePattern(matrix);
    lu_->factorize(matrix);
    return lu_->info() == Eigen::Success;
  }

  const Analysis& a_;
  Supernodal fixed_;
  std::optional<Eigen::SparseLU<Eigen::SparseMatrix<double>>> lu_;
  // −1 if this is no QP.
  const int variables_;
  bool affordable_ = false, pivoted_ = false;
};

}  // namespace jaxhlcp
