// The residual check of a point for an LCP, HLCP or QP, in the user's units.
//
// The point is first moved onto its bounds and onto complementarity, so that all of its error is in
// Qx + Rs − b. This file gathers the sizes that checks/row_residual.h compares each row with. It
// reads the caller's data and the point, and none of a method's state.
#pragma once

#include "checks/accurate_residual.h"
#include "checks/row_residual.h"
#include "problem/data.h"

namespace jaxhlcp {

template <class L, class Structure>
class ResidualCheck {
 public:
  JAXHLCP_USE_LAYOUT(L);

  explicit ResidualCheck(Data<L, Structure>& data)
      : x(data.packs), s(data.packs), residual(data.packs), data_(data), terms_(data.packs) {}

  // Checks the point (x, s) and returns its merit. With `hard_rows_only`, a QP's stationarity rows
  // and its soft rows are ignored.
  Pack Run(T tol, bool hard_rows_only = false) {
    const Structure& matrix = data_.system.matrix;
    const bool horizontal = matrix.horizontal();
    const int packs = data_.packs;
    for (int j = 0; j < packs; ++j) {
      x[j] = Clip(x[j], data_.lb[j], data_.ub[j]);
      residual[j] = -data_.b[j];
      terms_[j] = Pack{};
    }
    matrix.AddQ(false, x.data(), residual.data(), terms_.data());
    for (int j = 0; j < packs; ++j) {
      s[j] = Complementary(j, horizontal ? s[j] : residual[j]);
      if (!horizontal) residual[j] -= s[j];
    }
    if (horizontal) matrix.AddR(false, s.data(), residual.data(), terms_.data());
    measures = Measure(hard_rows_only);
    return Merit(measures, tol, data_.system.settings);
  }

  // The same, and the point becomes the data's best one wherever it is better and `which` is set.
  Pack Propose(Mask which, T tol, Pack stage) {
    const Pack merit = Run(tol);
    data_.best.Improve(which, x, s, merit, measures.relative_residual(), stage);
    return merit;
  }

  // Makes the point the data's best one, whatever its merit.
  void Adopt(Stage stage) {
    Run(T(data_.system.settings.tol));
    data_.best.x = x;
    data_.best.s = s;
    data_.best.relative_residual = measures.relative_residual();
    data_.best.stage = L::All(T(stage));
  }

  // Sets the point that `RunCorrected` starts from, and returns its accurate b − Qx − Rs. This is
  // for one problem in float64.
  const Vector& SetBase(Group group, const Vector& base_x, const Vector& base_s) {
    constexpr Group kOnly{0, 1};
    auto unpadded = [&](const Vector& vector) {
      std::vector<double> entries(data_.matrices.size());
      data_.system.Write(vector, {entries.data()}, kOnly);
      return entries;
    };
    base_x_ = base_x;
    base_s_ = base_s;
    base_residual_.resize(data_.packs);
    const auto r = AccurateResidual(data_.matrices, group.first, data_.vectors.b[group.first],
                                    unpadded(base_x), unpadded(base_s));
    data_.system.Read({r.data()}, kOnly, base_residual_);
    return base_residual_;
  }

  // The relative residual of the base plus a correction. The second formula is applied to the exact
  // sum, and the first to its rounding, which is left in (x, s).
  Pack RunCorrected(Vector dx, Vector ds) {
    const Structure& matrix = data_.system.matrix;
    const Settings& settings = data_.system.settings;
    const bool horizontal = matrix.horizontal();
    Vector change(data_.packs), change_terms(data_.packs), slack(data_.packs);
    for (int j = 0; j < data_.packs; ++j) {
      // What breaks a bound or a sign is taken out of the correction.
      const Pack sum_x = base_x_[j] + dx[j], sum_s = base_s_[j] + ds[j];
      x[j] = Clip(sum_x, data_.lb[j], data_.ub[j]);
      s[j] = Complementary(j, sum_s);
      dx[j] += x[j] - sum_x;
      ds[j] += s[j] - sum_s;
      if (horizontal) continue;
      change[j] = -ds[j];
      change_terms[j] = L::Abs(ds[j]);
      slack[j] = L::Abs(s[j]);
    }
    matrix.AddQ(false, dx.data(), change.data(), change_terms.data());
    matrix.AddR(false, ds.data(), change.data(), change_terms.data());
    Run(T(settings.tol));
    Pack worst{}, not_finite{};
    for (int j = 0; j < data_.packs; ++j) {
      Row<Pack> row{};
      row.residual = L::Abs(base_residual_[j] - change[j]);
      row.rounding = Rounding(j, change_terms[j] + L::kEps * terms_[j]);
      row.slack = slack[j];
      row.load = data_.loads.of_row[j];
      worst = Max(worst, AgainstLoad<T>(row, settings));
      not_finite += row.residual * T(0);
    }
    return Max(measures.against_terms, L::Largest(worst)) + L::Sum(not_finite);
  }

  // |Q||x| of the last point, plus |R||s| for an HLCP.
  const Vector& terms() const { return terms_; }

  // The caller sets the point. `Run` moves it, and sets `residual` to Qx + Rs − b.
  Vector x, s, residual;
  Measures<Pack> measures{};

 private:
  Pack Complementary(int j, Pack value) const {
    return jaxhlcp::Complementary<L>(x[j], value, data_.lb[j], data_.ub[j], data_.smoothing,
                                     bool(data_.vectors.smoothing));
  }

  // The rounding error of a row with these terms. Where x is fixed, s absorbs all of it.
  Pack Rounding(int j, Pack terms) const {
    return data_.lb[j] == data_.ub[j] ? Pack{} : L::kEps * terms;
  }

  Measures<Pack> Measure(bool hard_rows_only) const {
    const Settings& settings = data_.system.settings;
    const Vector& weight = data_.inverse_row_norms;
    const bool horizontal = data_.system.matrix.horizontal();
    const int packs = data_.packs, primal = data_.system.matrix.primal_packs();

    // A QP's stationarity rows and its constraints have different units, and so each block has its
    // own largest terms. Both are raised by √eps times the larger.
    Pack of_stationarity{}, of_others{};
    for (int j = 0; j < primal; ++j) of_stationarity = Max(of_stationarity, terms_[j] * weight[j]);
    for (int j = primal; j < packs; ++j) of_others = Max(of_others, terms_[j] * weight[j]);
    of_stationarity = L::Largest(of_stationarity);
    of_others = L::Largest(of_others);
    const Pack shared =
        Structure::kQp ? std::sqrt(L::kEps) * Max(of_others, of_stationarity) : Pack{};

    // Large data in one component must not loosen the test of another: a component's largest
    // terms count as at most its own load times the largest ratio of terms to load in any row.
    const Vector& inverse_load = data_.loads.inverse_of_component;
    Pack growth{};
    for (int j = 0; j < packs; ++j) growth = Max(growth, terms_[j] * inverse_load[j]);
    growth = L::Largest(growth);

    Measures<Pack> worst{};
    Pack not_finite{};
    for (int j = hard_rows_only ? primal : 0; j < packs; ++j) {
      const Pack of_block = ((j < primal ? of_stationarity : of_others) + shared);
      Row<Pack> row;
      row.residual = L::Abs(residual[j]);
      row.rounding = Rounding(j, terms_[j]);
      if (hard_rows_only) row.residual = data_.ub[j] == L::kInf ? row.residual : Pack{};
      row.slack = horizontal ? Pack{} : L::Abs(s[j]);
      // Most rows of a QP are inequalities with a slack, and add nothing to any measure.
      if (Structure::kQp && !L::Any((row.residual != 0) | (row.rounding > row.slack))) continue;
      row.terms = terms_[j] + L::Abs(data_.b[j]) + row.slack;
      row.largest_terms = Min(of_block * data_.row_norms[j], growth / inverse_load[j]);
      row.load = data_.loads.of_row[j];
      IncludeRow<T>(row, settings, worst);
      not_finite += row.residual * T(0);
    }
    worst.against_terms = L::Largest(worst.against_terms) + L::Sum(not_finite);
    worst.against_load = L::Largest(worst.against_load);
    worst.backward_error = L::Largest(worst.backward_error);
    return worst;
  }

  Data<L, Structure>& data_;
  Vector terms_;
  Vector base_x_, base_s_, base_residual_;
};

}  // namespace jaxhlcp
