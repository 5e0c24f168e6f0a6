// A group of cone programs in the scaled units in which the methods work.
//
// The matrix is equilibrated by Ruiz's method, with one factor for all the rows of a cone. Then x
// and the multipliers each get the unit that the data suggest. All factors are powers of two.
#pragma once

#include "problem/conic_data.h"

namespace jaxhlcp {

template <class L>
struct ScaledConic {
  using Entry = typename L::Entry;
  using Column = std::vector<Entry>;

  explicit ScaledConic(ConicData<L>& data) : data(data), Q(data.Q.size()) {
    for (Column* v : {&b, &lb, &ub, &row, &unit, &d_, &work_}) v->resize(data.size);
  }

  void Equilibrate() {
    std::fill(d_.begin(), d_.end(), 1 - Entry{});
    typename L::Flag going = !typename L::Flag{};
    for (int pass = 0; pass < data.settings.scaling_passes && L::Any(going); ++pass) {
      Clear(work_);
      data.pattern.ForEachEntry([&](int e, int i, int j) {
        work_[i] = Max(work_[i], L::Abs(data.Q[e]) * d_[i] * d_[j]);
      });
      data.cones.Share(work_);
      Entry worst{};
      for (int i = 0; i < data.size; ++i) {
        const Entry excess = going ? PowerOfTwo(L::Sqrt(work_[i])) : 1 - Entry{};
        d_[i] /= excess;
        worst = Max(worst, Max(excess, 1 / excess));
      }
      going = worst > data.settings.balanced;
    }
    curvature_ = Entry{};
    for (int i = 0; i < data.n; ++i) {
      for (int e = data.pattern.starts[i]; e < data.pattern.starts[i + 1]; ++e) {
        if (data.pattern.columns[e] == i) curvature_ = Max(curvature_, data.Q[e] * d_[i] * d_[i]);
      }
    }
  }

  void Scale() {
    const Settings& settings = data.settings;
    const int n = data.n, size = data.size;
    Entry of_x = ExpectedSize(n, size), of_multipliers = ExpectedSize(0, n);
    // Without constraints that tell the size of x, its costs do.
    of_x = of_x > 0 ? of_x : of_multipliers / curvature_;
    of_x = PowerOfTwo(of_x);
    of_multipliers = Max(Max(of_multipliers, curvature_ * of_x), data.smoothing / of_x);
    of_multipliers = PowerOfTwo(of_multipliers);
    // The rounding of a huge slack would drown the other rows, so its row and column shrink.
    for (int i = 0; i < size; ++i) {
      const Entry far = d_[i] * L::Abs(data.at_origin[i]) / (settings.far_slack * of_x);
      work_[i] = i < n ? Entry{} : data.violation[i] == 0 ? far : Entry{};
    }
    data.cones.Share(work_);
    for (int i = 0; i < size; ++i) {
      const Entry d = d_[i] / PowerOfTwo(Clip(work_[i], 1 - Entry{}, 1e100 - Entry{}));
      unit[i] = d * (i < n ? of_x : of_multipliers);
      row[i] = d / (i < n ? of_multipliers : of_x);
      b[i] = row[i] * data.b[i];
      lb[i] = data.lb[i] / unit[i];
      ub[i] = data.ub[i] / unit[i];
    }
    data.pattern.ForEachEntry([&](int e, int i, int j) { Q[e] = row[i] * data.Q[e] * unit[j]; });
    target = data.smoothing / (of_x * of_multipliers);
  }

  // Row i of Qu − b.
  Entry Value(int i, const Column& u) const {
    Entry sum = -b[i];
    for (int e = data.pattern.starts[i], end = data.pattern.starts[i + 1]; e < end; ++e) {
      sum += Q[e] * u[data.pattern.columns[e]];
      KeepScalar(e);
    }
    return sum;
  }

  ConicData<L>& data;
  Column Q, b, lb, ub;
  // The factors on the equations, and the user's u over the scaled one. For s that is 1/row.
  Column row, unit;
  // The scaled smoothing.
  Entry target{};

 private:
  static Entry PowerOfTwo(Entry value) {
    const auto power = L::PowerOfTwo(value - typename L::Pack{});
    return *L::Entries(&power);
  }

  // The size of the unknowns that these rows constrain, or zero if they do not tell. It is the
  // geometric mean of their data. If the origin violates them, it is kept between the largest
  // violation and `reach` times that.
  Entry ExpectedSize(int first, int last) const {
    Entry least{}, logs{}, count{};
    auto include = [&](Entry given, Entry factor) {
      const auto used = (given != 0) & (L::Abs(given) < data.settings.huge);
      if (!L::Any(typename L::Flag(used))) return;
      logs += used ? Log(L::Abs(given) * factor) : Entry{};
      count += used ? 1 - Entry{} : Entry{};
    };
    for (int i = first; i < last; ++i) {
      least = Max(least, d_[i] * data.violation[i]);
      include(data.at_origin[i], d_[i]);
    }
    for (int i = 0; i < first; ++i) {
      least = Max(least, L::Abs(data.origin[i]) / d_[i]);
      for (Entry bound : {data.lb[i], data.ub[i]}) include(bound, 1 / d_[i]);
    }
    const Entry exponent = logs / count, small = Exp(-L::Abs(exponent));
    const Entry mean = count > 0 ? (exponent > 0 ? 1 / small : small) : Entry{};
    const auto telling = least > data.settings.least_violation;
    return Max(least, telling ? Min(mean, data.settings.reach * least) : mean);
  }

  Column d_, work_;
  // The largest entry of the equilibrated P.
  Entry curvature_{};
};

}  // namespace jaxhlcp
