// A group of cone programs in the user's units, in float64 for data of either type, with their
// loads.
//
// The problem is that of a sparse QP, s = Qu − b with u = (x, z, y), except in the rows of the
// cones. The loads are those of checks/loads.h, with all rows in one component.
#pragma once

#include "linalg/sparse_pattern.h"
#include "problem/cones/product.h"
#include "settings.h"
#include "simd/batch.h"

namespace jaxhlcp {

template <class L>
struct ConicData {
  using Entry = typename L::Entry;
  using Flag = typename L::Flag;
  using Column = std::vector<Entry>;

  template <class T>
  ConicData(const Matrices<T>& given, const ConeSizes& sizes, const Settings& settings)
      : settings(settings),
        n(given.n),
        size(given.size()),
        pattern{size, given.starts, given.columns},
        cones(sizes),
        Q(pattern.entries()) {
    for (Column* v : {&b, &lb, &ub, &norms, &origin, &at_origin, &violation, &load}) {
      v->resize(size);
    }
  }

  template <class T>
  static void Read(Array<const T> array, Group group, int count, Entry* out) {
    for (int slot = 0; slot < L::kProblems; ++slot) {
      const T* from = array[group[slot]];
      for (int i = 0; i < count; ++i) reinterpret_cast<double*>(out + i)[slot] = from[i];
    }
  }

  // Returns whether the matrices are new.
  template <class T>
  bool Read(const Matrices<T>& matrices, const Vectors<T>& vectors, Group group) {
    const bool fresh = !loaded_ || !matrices.shared();
    if (fresh) {
      if (matrices.Q) Read(matrices.Q, group, pattern.entries(), Q.data());
      Clear(norms);
      pattern.ForEachEntry([&](int e, int i, int) { norms[i] += L::Abs(Q[e]); });
      of_matrices_ = Entry{};
      for (Entry norm : norms) of_matrices_ += 0 * norm;
      cones.Share(norms);
      for (Entry& norm : norms) norm = norm > 0 ? norm : 1 - Entry{};
    }
    for (auto [array, column] : {std::pair{vectors.b, &b}, {vectors.lb, &lb}, {vectors.ub, &ub}}) {
      if (!loaded_ || array.stride != 0) Read(array, group, size, column->data());
    }
    if (vectors.smoothing) Read(vectors.smoothing, group, 1, &smoothing);
    loaded_ = true;
    valid = (of_matrices_ == 0) & (smoothing >= 0) & (smoothing < L::kInf);
    for (int i = 0; i < size; ++i) {
      valid &= (0 * b[i] == 0) & (lb[i] <= ub[i]) & (lb[i] < L::kInf) & (ub[i] > -L::kInf);
      origin[i] = Clip(Entry{}, lb[i], ub[i]);
    }
    FindLoads();
    return fresh;
  }

  // Row i of Qu, and of |Q||u|.
  std::pair<Entry, Entry> Row(int i, const Column& u) const {
    Entry sum{}, terms{};
    for (int e = pattern.starts[i], end = pattern.starts[i + 1]; e < end; ++e) {
      const Entry term = Q[e] * u[pattern.columns[e]];
      sum += term;
      terms += L::Abs(term);
      KeepScalar(e);
    }
    return {sum, terms};
  }

  const Settings& settings;
  // The number of variables, and of all unknowns.
  const int n, size;
  const SparsePattern pattern;
  Cones<L> cones;
  Column Q, b, lb, ub;
  // The 1-norm of each row, or the largest in its cone. It is 1 in the place of zero.
  Column norms;
  // The point within the bounds that is nearest to zero, Qu − b there, and the magnitude of that in
  // the rows that it violates.
  Column origin, at_origin, violation;
  Column load;
  // The largest bound or right-hand side, counted up to 1.
  Entry limit{}, smoothing{};
  Flag valid{};

 private:
  void FindLoads() {
    const Entry zero{};
    for (int i = 0; i < size; ++i) {
      at_origin[i] = Row(i, origin).first - b[i];
      const auto violated = at_origin[i] < 0 ? origin[i] < ub[i] : origin[i] > lb[i];
      violation[i] = violated ? L::Abs(at_origin[i]) : zero;
    }
    cones.ForEach([&](auto& cone) {
      const Flag inside = cone.Contains(&at_origin[cone.first], 0);
      for (int i = cone.first; i < cone.first + cone.size; ++i) {
        violation[i] = inside ? zero : violation[i];
      }
    });
    Entry violated[2] = {}, slack[2] = {};
    limit = zero;
    for (int i = 0; i < size; ++i) {
      const Entry inverse = 1 / norms[i], relative = L::Abs(at_origin[i]) * inverse;
      violated[i < n] = Max(violated[i < n], violation[i] * inverse);
      slack[i < n] = Max(slack[i < n], relative);
      for (Entry each : {relative, L::Abs(lb[i]), L::Abs(ub[i])}) {
        limit = Max(limit, each < settings.huge ? Min(each, 1 - zero) : zero);
      }
    }
    const Entry least = Max(settings.rounding_floor * limit, L::Sqrt(smoothing));
    for (int i = 0; i < size; ++i) {
      const Entry own = violated[i < n] > 0 ? violated[i < n] : slack[i < n];
      load[i] = (own > 0) | (smoothing > 0) ? Max(own, least) * norms[i] : L::kInf - zero;
    }
  }

  // Zero if the matrices are finite.
  Entry of_matrices_{};
  bool loaded_ = false;
};

}  // namespace jaxhlcp
