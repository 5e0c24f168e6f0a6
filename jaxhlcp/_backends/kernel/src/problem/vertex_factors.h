// The factors of a dense QP's K at a vertex, from its active constraints alone.
//
// This is the range-space method. With P = UᵀU, only the working set of the active constraints is
// built for each problem, so a shared P is factored once for the batch. It has no regularization,
// and is for a P that is clearly definite and constraints that are clearly independent. An LP has
// I in the place of P, which one step of refinement undoes if n constraints are active.
#pragma once

#include "linalg/working_set.h"
#include "problem/system.h"
#include "problem/whitened_rows.h"

namespace jaxhlcp {

template <class Given>
class VertexFactors {
 public:
  using Rows = WhitenedRows<Given>;
  using L = typename Rows::L;
  JAXHLCP_USE_LAYOUT(L);
  using Flag = typename L::Flag;
  using GivenVector = typename Given::Vector;

  VertexFactors(const System<Given, DenseKkt<Given>>& system, int n)
      : system_(system), n_(n), set_(n), columns_(size_t(n) * L::kProblems) {
    for (Vector* v : {&row_, &w_, &limits_}) v->resize(L::Packs(n));
    for (GivenVector* v : {&known_, &product_, &right_side_, &v_}) v->resize(system.packs);
  }

  // `wx` is 1 for a free variable and for the multiplier of an active row. `fresh` says that the
  // matrices are new. Returns where K is of the kind that this class serves.
  typename Given::Mask Factor(const GivenVector& wx, bool fresh, bool shared) {
    const DenseKkt<Given>& kkt = system_.matrix;
    const double least = system_.settings.clearly_regular;
    wx_ = &wx;
    typename Given::Mask fractional{}, held{};
    for (int j = 0; j < system_.packs; ++j) {
      fractional |= (wx[j] != 0) & (wx[j] != 1);
      if (j < kkt.primal_packs())
        held |= (wx[j] == 0) & (Given::Indices(j) < typename Given::T(n_));
    }
    if (!rows_ || (Given::Any(held) && rows_->begin > 0)) {
      rows_.emplace(kkt, n_, Given::Any(held));
      pending_.resize(rows_->end);
      fresh = true;
    }
    if (fresh) definite_ = rows_->Compute(least, shared);
    Flag regular = definite_ & !Rows::AsFlag(fractional);
    for (int j = rows_->begin; j < rows_->end; ++j) {
      const Pack w = Rows::Widened(wx.data(), j), index = L::Indices(j);
      const Mask active = j < rows_->primal_packs ? (w == 0) & (index < n_) : w == 1;
      pending_[j] = active ? index : L::All(-1);
    }
    set_.Reset();
    // The solve for an earlier problem may have left NaN in the padding.
    Clear(row_);
    for (Entry column = NextBelow(L::kInf - Entry{}); L::Any(regular & (column >= 0));
         column = NextBelow(column)) {
      const Flag on = column >= 0;
      rows_->UnitColumn(L::PlacesOf(on ? column : double(rows_->end * L::kEntries - 1) - Entry{}),
                        row_);
      const Entry square = set_.Split(row_);
      regular = regular & !(on & (set_.full() | !(square > least)));
      set_.Add(on & regular, row_, square, [&](int problem, int slot) {
        columns_[problem * n_ + slot] = int(L::Of(column, problem));
      });
    }
    regular_ = kkt.P.rows() > 0 ? regular : regular & set_.full();
    return Rows::AsMask(regular_);
  }

  // Overwrites u with K⁻¹u or K⁻ᵀu. Where w = 0, K has a unit column, and so it is block
  // triangular.
  void Solve(bool transposed, GivenVector& u) {
    const Scaling<Given>& scale = system_.scale;
    const GivenVector &wx = *wx_, &left = transposed ? scale.x : scale.row;
    const GivenVector& right = transposed ? scale.row : scale.x;
    const int packs = system_.packs;
    typename Given::Mask coupled{};
    for (int j = 0; j < packs; ++j) {
      right_side_[j] = wx[j] * u[j] / left[j];
      known_[j] = (wx[j] - 1) * u[j] * right[j];
      coupled |= known_[j] != 0;
    }
    if (transposed && Given::Any(coupled))
      system_.matrix.AddQ(true, known_.data(), right_side_.data());
    SolveActiveBlock(transposed ? -1 : 1);
    Clear(product_);
    for (int j = 0; j < packs; ++j) v_[j] *= wx[j];
    if (!transposed) system_.matrix.AddQ(false, v_.data(), product_.data());
    for (int j = 0; j < packs; ++j)
      u[j] = wx[j] == 0 ? u[j] - left[j] * product_[j] : v_[j] / right[j];
  }

 private:
  // The last active column before this one, or −1.
  Entry NextBelow(Entry column) const {
    Pack next = L::All(-1);
    for (int j = rows_->begin; j < rows_->end; ++j)
      next = pending_[j] < column ? Max(next, pending_[j]) : next;
    return L::EntryMax(next);
  }

  // Calls visit(problem, slot, column, inverse norm) for the active rows of G and A.
  template <class Visit>
  void ForEachActiveRow(Visit visit) {
    L::ForEach(regular_, [&](int problem) {
      for (int slot = 0; slot < set_.count(problem); ++slot) {
        const int column = columns_[problem * n_ + slot];
        if (rows_->IsBound(column)) continue;
        visit(problem, slot, column, L::At(rows_->inverse_norms.data(), column, problem));
      }
    });
  }

  // Solves Px + sign·Cᵀλ = g and −sign·Cx = c for v = (x, λ), where (g, c) is the right side, C
  // holds the active rows, and the variables on their bounds stay zero.
  void SolveActiveBlock(double sign) {
    Clear(limits_);
    ForEachActiveRow([&](int problem, int slot, int column, double inverse_norm) {
      L::At(limits_.data(), slot, problem) =
          -sign * inverse_norm * Given::At(right_side_.data(), column, problem);
    });
    for (size_t j = 0; j < row_.size(); ++j) row_[j] = Rows::Widened(right_side_.data(), j);
    rows_->SolveLower(row_);
    set_.SolveNearest(row_, limits_, w_);
    rows_->SolveUpper(w_);
    Clear(v_);
    for (size_t j = 0; j < w_.size(); ++j) Rows::SetNarrowed(v_.data(), j, w_[j]);
    ForEachActiveRow([&](int problem, int slot, int column, double inverse_norm) {
      Given::At(v_.data(), column, problem) =
          typename Given::T(sign * inverse_norm * L::At(set_.within.data(), slot, problem));
    });
  }

  const System<Given, DenseKkt<Given>>& system_;
  const int n_;
  std::optional<Rows> rows_;
  WorkingSet<L> set_;
  // For each problem, the column in each of its n slots.
  std::vector<int> columns_;
  // The index of each active column, and −1 for the others.
  Vector pending_;
  Vector row_, w_, limits_;
  // In the user's units: the part of the solution that is known at once, a product with Q, and the
  // right side and the solution of the active block.
  GivenVector known_, product_, right_side_, v_;
  const GivenVector* wx_ = nullptr;
  Flag definite_{}, regular_{};
};

}  // namespace jaxhlcp
