// The checks of a cone program's point and rays, in the user's units.
//
// They are those of checks/residual.h and checks/rays.h, with the cones' projections in the place
// of the bounds of their rows. They read the caller's data and a point, and no state of a method.
#pragma once

#include <tuple>

#include "checks/row_residual.h"
#include "problem/conic_data.h"

namespace jaxhlcp {

template <class L>
class ConicCheck {
 public:
  using Entry = typename L::Entry;
  using Column = std::vector<Entry>;

  explicit ConicCheck(ConicData<L>& data) : data_(data) {
    for (Column* v : {&u, &s, &certificate, &value_, &terms_, &work_}) v->resize(data.size);
  }

  // Moves (u, s) onto the law, and measures the residual of the rows from `first` on.
  // `Conic.compared_terms` in _problem/laws/cones/law.py says what each row is compared with.
  Measures<Entry> Run(Entry smoothing, int first) {
    const int n = data_.n, size = data_.size;
    data_.cones.ForEach([&](auto& cone) { MoveOntoLaw(cone, smoothing); });
    for (int i = 0; i < size; ++i) u[i] = Clip(u[i], data_.lb[i], data_.ub[i]);
    Entry largest[2] = {}, with_data[2] = {L::kInf - Entry{}, L::kInf - Entry{}}, of_gap{};
    for (int i = 0; i < size; ++i) {
      std::tie(value_[i], terms_[i]) = data_.Row(i, u);
      value_[i] -= data_.b[i];
      const Entry inverse = 1 / data_.norms[i], whole = terms_[i] + L::Abs(data_.b[i]);
      largest[i < n] = Max(largest[i < n], terms_[i] * inverse);
      with_data[i < n] =
          data_.b[i] != 0 ? Min(with_data[i < n], whole * inverse) : with_data[i < n];
      of_gap = Max(of_gap, L::Abs(u[i]) * whole);
    }
    const Entry shared = std::sqrt(L::kEps) * Max(largest[0], largest[1]);
    // A slack takes up an error only if it lies so deep in its cone that the error leaves it there.
    Column& counted = work_;
    std::fill(counted.begin(), counted.end(), 1 - Entry{});
    data_.cones.ForEach([&](auto& cone) {
      const auto deep = cone.Contains(&s[cone.first], data_.settings.conic_depth);
      std::fill_n(&counted[cone.first], cone.size, deep ? 1 - Entry{} : Entry{});
    });
    const bool smoothed = L::Any(smoothing > 0);
    Measures<Entry> worst{};
    Entry not_finite{};
    for (int i = first; i < size; ++i) {
      const Entry lb = data_.lb[i], ub = data_.ub[i];
      if (!data_.cones.Has(i))
        s[i] = Complementary<L>(u[i], value_[i], lb, ub, smoothing, smoothed);
      Row<Entry> row;
      row.residual = L::Abs(value_[i] - s[i]);
      row.rounding = lb == ub ? Entry{} : L::kEps * terms_[i];
      row.slack = counted[i] * L::Abs(s[i]);
      const Entry most = (largest[i < n] + shared) * data_.norms[i];
      const Entry compared = Min(with_data[i < n] * data_.norms[i], of_gap / L::Abs(u[i]));
      row.largest_terms = Clip(compared, data_.settings.conic_rounding_floor * most, most);
      row.terms = Max(row.largest_terms, terms_[i]) + L::Abs(data_.b[i]) + L::Abs(s[i]);
      row.load = data_.load[i];
      IncludeRow<double>(row, data_.settings, worst);
      not_finite += 0 * row.residual + 0 * u[i];
    }
    worst.against_terms += not_finite;
    return worst;
  }

  // Whether u is a ray, once it has the signs that one needs and lies in the dual cones. If so, it
  // is left in `certificate`. This is for one problem.
  bool IsRay(RayKind kind) {
    const Settings& settings = data_.settings;
    const int n = data_.n, size = data_.size;
    const bool descent = kind == RayKind::kDescent;
    for (int i = 0; i < size; ++i) {
      const bool allowed = u[i] > 0 ? data_.ub[i] == L::kInf : data_.lb[i] == -L::kInf;
      if (!allowed || (i < n) != descent) u[i] = 0;
    }
    KeepPartInDualCones(u);
    // The slopes are Qᵀu. Q is symmetric in P, and skew elsewhere.
    for (int i = 0; i < size; ++i) {
      std::tie(value_[i], terms_[i]) = data_.Row(i, u);
      value_[i] = i < n && descent ? value_[i] : -value_[i];
    }
    // The slopes of a cone's multipliers count only as far as they can raise the value.
    KeepPartInDualCones(value_);
    data_.cones.Share(terms_);
    double margin = 0, error_bound = 0, largest = 0;
    for (int i = 0; i < size; ++i) {
      const double term = data_.b[i] * u[i], load = data_.load[i];
      margin += term - std::abs(u[i]) * settings.negligible * data_.limit * data_.norms[i];
      error_bound += std::abs(term) + (load < L::kInf ? std::abs(u[i]) * load : 0);
      // A direction of descent must have Pd = 0, whatever the bounds are.
      const bool free = descent && i < n;
      const bool vanishes = std::abs(value_[i]) <= (settings.ray_tol - 2 * L::kEps) * terms_[i];
      const double far_end = free ? L::kInf : value_[i] > 0 ? data_.ub[i] : data_.lb[i];
      const double end = vanishes ? (free ? 0 : data_.origin[i]) : far_end;
      if (!(std::abs(end) < L::kInf)) return false;
      margin -= value_[i] * end;
      error_bound += terms_[i] * std::abs(end);
      // A Farkas ray gets the multipliers of the bounds in the block of x.
      if (!descent && i < n) u[i] = vanishes ? 0 : value_[i];
      largest = std::max(largest, std::abs(u[i]));
    }
    if (!(margin > settings.ray_margin * settings.ray_tol * error_bound)) return false;
    for (int i = 0; i < size; ++i) certificate[i] = u[i] / largest;
    return true;
  }

  // The caller sets the point, and the checks move it.
  Column u, s, certificate;

 private:
  // A complementary pair stays one if z and s are multiplied by any two numbers. With equal norms,
  // neither is lost in the rounding of z − s.
  template <class Cone>
  void MoveOntoLaw(const Cone& cone, Entry smoothing) {
    Entry *z = &u[cone.first], *slack = &s[cone.first];
    Entry *smooth_z = &value_[cone.first], *smooth_s = &terms_[cone.first];
    Entry* v = &work_[cone.first];
    std::copy_n(z, cone.size, smooth_z);
    std::copy_n(slack, cone.size, smooth_s);
    if (L::Any(smoothing > 0)) cone.MoveOntoPath(smoothing, smooth_z, smooth_s);
    Entry of_z{}, of_s{};
    for (int i = 0; i < cone.size; ++i) {
      of_z = Max(of_z, L::Abs(z[i]));
      of_s = Max(of_s, L::Abs(slack[i]));
    }
    const Entry by_z = of_z > L::kTiny ? 1 / of_z : Entry{};
    const Entry by_s = of_s > L::kTiny ? 1 / of_s : Entry{};
    for (int i = 0; i < cone.size; ++i) {
      z[i] *= by_z;
      slack[i] *= by_s;
      v[i] = z[i] - slack[i];
    }
    cone.Project(v, z, slack);
    for (int i = 0; i < cone.size; ++i) {
      z[i] = smoothing > 0 ? smooth_z[i] : z[i] * of_z;
      slack[i] = smoothing > 0 ? smooth_s[i] : slack[i] * of_s;
    }
  }

  void KeepPartInDualCones(Column& v) {
    // The projection takes these for its guess, which must not come from an earlier problem.
    Clear(work_);
    Clear(s);
    data_.cones.ForEach([&](auto& cone) {
      Entry *own = &v[cone.first], *z = &work_[cone.first];
      cone.Project(own, z, &s[cone.first]);
      std::copy_n(z, cone.size, own);
    });
  }

  ConicData<L>& data_;
  // Qu − b and |Q||u|.
  Column value_, terms_;
  Column work_;
};

}  // namespace jaxhlcp
