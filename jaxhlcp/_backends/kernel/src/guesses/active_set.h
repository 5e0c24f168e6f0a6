// The first guess for a dense QP: the dual active-set method of Goldfarb and Idnani (1983).
//
// With P = UᵀU and w = Ux, the QP asks for the point of a polyhedron that is nearest to −U⁻ᵀq. The
// most violated constraint enters the working set, and others leave it when their multipliers reach
// zero. A soft row also leaves when its multiplier reaches its price, and then pushes with that
// force for as long as it is violated. An LP is given P = I and large costs. The work is in float64
// for either type. A problem that is too ill-conditioned for this method is left to the
// interior-point method.
//
// Problems that lie side by side iterate together, each with a constraint of its own. A "column" is
// a constraint, as problem/whitened_rows.h stores it. A "member" is one in the working set. Any
// other "rests", with its multiplier at an end of its range. `Given` is the layout of the data.
#pragma once

#include <cmath>
#include <vector>

#include "checks/rays.h"
#include "checks/residual.h"
#include "interrupt.h"
#include "linalg/working_set.h"
#include "problem/whitened_rows.h"

namespace jaxhlcp {

template <class Given>
class ActiveSet {
 public:
  using Rows = WhitenedRows<Given>;
  using L = typename Rows::L;
  JAXHLCP_USE_LAYOUT(L);
  using Flag = typename L::Flag;
  using GivenT = typename Given::T;
  using GivenMask = typename Given::Mask;

  explicit ActiveSet(Data<Given, DenseKkt<Given>>& data)
      : data_(data),
        settings_(data.system.settings),
        kkt_(data.system.matrix),
        check_(data),
        n_(data.matrices.n),
        rows_(kkt_, n_, HasBounds()),
        set_(n_),
        members_(size_t(n_) * L::kProblems, Member{kFree, 0}) {
    for (Vector* v : {&lb_, &ub_, &low_, &high_, &value_, &outside_, &resting_}) {
      v->resize(rows_.end);
    }
    for (Vector* v : {&w_, &row_, &multipliers_, &least_, &most_, &residuals_}) {
      v->resize(L::Packs(n_));
    }
  }

  // Returns which of the `wanted` problems it has solved. Their solutions are the data's best
  // points. `fresh` says that the matrices are new.
  GivenMask Solve(GivenMask wanted, bool fresh) {
    if (fresh) definite_ = rows_.Compute(settings_.active_set_least_pivot, data_.matrices.shared());
    alive_ = definite_ & Rows::AsFlag(wanted);
    blocked_ = Flag{};
    if (!L::Any(alive_)) return GivenMask{};
    if (!bounds_read_ || data_.vectors.lb.stride != 0 || data_.vectors.ub.stride != 0) ReadBounds();
    Start(/*with_costs=*/true);
    Iterate();
    return L::Any(alive_) ? Polish() : GivenMask{};
  }

  // For one problem that `Solve` has failed on. Returns whether it is infeasible, and then leaves a
  // ray in `rays`, and the point of least violation as the data's best one.
  bool ProveInfeasible(RayCheck<Given, DenseKkt<Given>>& rays) {
    return blocked_ && Certify(rays) && FindLeastViolation();
  }

  // The derivative and the check of rays need a scaling. The factors give one for free.
  void Scale() {
    Scaling<Given>& scale = data_.system.scale;
    typename Given::Vector& d = scale.row;
    const Entry inverse_root = 1 / L::Sqrt(weight_);
    for (int j = 0; j < rows_.end; ++j) {
      const Pack of_x = L::All(1) / inverse_root, of_row = rows_.inverse_norms[j] * inverse_root;
      Rows::SetNarrowed(d.data(), j, j < rows_.primal_packs ? of_x : of_row);
    }
    for (int i = 0; i < kkt_.P.rows(); ++i)
      Given::Entries(d.data())[i] = 1 / Given::Sqrt(kkt_.P(i, i));
    typename Given::Pack size{};
    for (int j = 0; j < data_.packs; ++j) {
      d[j] = Given::PowerOfTwo(d[j]);
      const auto b = data_.b[j] * d[j];
      size = Max(size, (b > 0 ? data_.ub[j] > 0 : data_.lb[j] < 0) ? Given::Abs(b) : 0 * b);
    }
    const auto unit = Given::PowerOfTwo(Given::Largest(size)), inverse = 1 / unit;
    for (int j = 0; j < data_.packs; ++j) {
      scale.x[j] = d[j] * unit;
      d[j] *= inverse;
    }
  }

 private:
  // The constraint in a slot of the working set, and the limit that it holds.
  struct Member {
    int column;
    double limit;
  };
  static constexpr int kFree = -1;
  static constexpr double kInf = L::kInf;

  static double& At(Vector& v, int i, int problem) { return L::At(v.data(), i, problem); }
  static Entry Every(double value) { return value - Entry{}; }

  bool HasBounds() const {
    const Vectors<GivenT>& given = data_.vectors;
    if (given.lb.stride != 0 || given.ub.stride != 0) return true;
    for (int i = 0; i < n_; ++i) {
      if (given.lb[0][i] != -Given::kInf || (given.ub && given.ub[0][i] != Given::kInf))
        return true;
    }
    return false;
  }

  double InverseNorm(int column, int problem) const {
    return L::At(rows_.inverse_norms.data(), column, problem);
  }

  // Calls visit(problem, slot, member) for the working sets of `which` of the problems.
  template <class Visit>
  void ForEachMember(Flag which, Visit visit) {
    L::ForEach(which, [&](int problem) {
      for (int slot = 0; slot < set_.slots(); ++slot) {
        const Member& member = members_[problem * n_ + slot];
        if (member.column != kFree) visit(problem, slot, member);
      }
    });
  }

  void ReadBounds() {
    for (int j = 0; j < rows_.end; ++j) {
      lb_[j] = Rows::Widened(data_.lb.data(), j);
      ub_[j] = Rows::Widened(data_.ub.data(), j);
    }
    bounds_read_ = true;
  }

  // For the rows of G and A this is their right-hand side, and in the block of x it is q.
  Pack Limit(int j) const { return -Rows::Widened(data_.b.data(), j); }

  // Starts at the unconstrained minimum, with an empty working set.
  void Start(bool with_costs) {
    const Pack inf = L::All(kInf);
    for (int j = rows_.begin; j < rows_.end; ++j) {
      const bool bound = j < rows_.primal_packs;
      low_[j] = bound ? lb_[j] : lb_[j] < 0 ? Limit(j) : -inf;
      high_[j] = bound ? ub_[j] : ub_[j] > 0 ? Limit(j) : inf;
      outside_[j] = rows_.inverse_norms[j];
      resting_[j] = Pack{};
    }
    for (size_t j = 0; j < w_.size(); ++j) w_[j] = with_costs ? -Limit(j) : Pack{};
    weight_ = Every(1);
    if (with_costs && kkt_.P.rows() == 0) {
      weight_ = LinearWeight();
      for (Pack& pack : w_) pack *= weight_;
    }
    rows_.SolveLower(w_);
    ForEachMember(Entry{} == 0, [&](int problem, int slot, const Member&) {
      members_[problem * n_ + slot].column = kFree;
    });
    set_.Reset();
  }

  // The factor on an LP's costs, beside P = I.
  Entry LinearWeight() const {
    Pack sum{}, count{}, largest_cost{};
    for (int j = rows_.begin; j < rows_.end; ++j) {
      for (Pack limit : {L::Abs(low_[j]), L::Abs(high_[j])}) {
        const Mask used = (limit > 0) & (limit < settings_.huge);
        sum += used ? limit * rows_.inverse_norms[j] : Pack{};
        count += L::Count(used);
      }
    }
    for (Pack cost : w_) largest_cost = Max(largest_cost, L::Abs(cost));
    const Entry distance = L::EntrySum(sum) / L::EntrySum(count);
    const Entry weight = settings_.active_set_lp_reach * distance / L::EntryMax(largest_cost);
    return weight < kInf ? weight : Every(1);
  }

  // Adds the equalities, and then violated constraints until there is none. The problems for which
  // that fails are no longer `alive_`.
  void Iterate() {
    for (int k = 0; k < data_.matrices.p; ++k) {
      const int column = kkt_.Place(data_.matrices.m + k);
      const Flag equal = L::Entries(low_.data())[column] == L::Entries(high_.data())[column];
      if (L::Any(alive_ & equal)) Enter(alive_ & equal, Every(column));
    }
    Flag going = alive_;
    const int most_turns = int(settings_.active_set_turns_per_unknown) * (n_ + 2);
    // Where the columns overflow the first cache, one evaluation serves several turns.
    const int64_t entries = int64_t{n_} * (rows_.end - rows_.begin) * L::kEntries;
    const bool large = !L::kAcross && entries >= settings_.active_set_large;
    const int reuses = large ? int(settings_.active_set_reuses) : 0;
    for (int turn = 0; turn < most_turns; ++turn) {
      StopIfInterrupted();
      Evaluate();
      Entry column = MostViolated();
      going = going & alive_ & (column >= 0);
      if (!L::Any(going)) return;
      Enter(going, column);
      for (int k = 0; k < reuses && L::Any(alive_); ++k) {
        column = MostViolated();
        if (!L::Any(column >= 0) || !IsStillViolated(column)) break;
        Enter(going, column);
      }
    }
    alive_ = alive_ & !going;
  }

  // Sets `value_` to the product of w with every column.
  void Evaluate() {
    rows_.columns.SetTransposedPart(nullptr, 1, w_.data(), value_.data(), 0, n_, rows_.begin,
                                    rows_.end);
  }

  // The column outside the working set that w is farthest from, or −1.
  Entry MostViolated() {
    Pack worst{}, where{};
    for (int j = rows_.begin; j < rows_.end; ++j) {
      const Pack excess = Max(value_[j] - high_[j], low_[j] - value_[j]) * outside_[j];
      where = excess > worst ? L::Indices(j) : where;
      worst = Max(worst, excess);
    }
    const Entry largest = L::EntryMax(worst);
    const double noise = settings_.active_set_noise;
    const Flag violated = largest * largest > noise * noise * set_.Dot(w_, w_);
    return violated ? L::EntryMax(worst == largest ? where : Pack{}) : Every(-1);
  }

  // Whether a column has kept most of the violation that it had at the last evaluation.
  bool IsStillViolated(Entry column) const {
    const auto places = L::PlacesOf(column);
    const Entry low = L::Gather(low_.data(), places), high = L::Gather(high_.data(), places);
    const Entry then = L::Gather(value_.data(), places);
    Entry now{};
    for (int i = 0; i < n_; ++i)
      now += L::Gather(rows_.columns[i], places) * L::Entries(w_.data())[i];
    return L::Any(Max(now - high, low - now) >
                  settings_.active_set_kept_violation * Max(then - high, low - then));
  }

  // For the problems that are `on`, moves w until this column's limit holds, and adds it.
  void Enter(Flag on, Entry column) {
    const auto places = L::PlacesOf(on ? column : Every(rows_.end * L::kEntries - 1));
    auto of_column = [&](const Vector& vector) { return L::Gather(vector.data(), places); };
    const Entry inverse_norm = of_column(rows_.inverse_norms);
    rows_.UnitColumn(places, row_);
    const Entry low = of_column(low_), high = of_column(high_), value = set_.Dot(row_, w_);
    const Flag above = value >= inverse_norm * high;
    const Entry sign = above ? Every(1) : Every(-1), limit = above ? high : low;
    Entry excess = sign * (value - inverse_norm * limit);

    // The multiplier of the row of length 1, and its range.
    Entry multiplier = of_column(resting_);
    const Flag bound = column < rows_.primal_packs * L::kEntries, fixed = low == high;
    const Entry unit = weight_ / inverse_norm;
    const Entry least = bound ? (above & !fixed) ? Entry{} : Every(-kInf) : of_column(lb_) * unit;
    const Entry most = bound ? (above | fixed) ? Every(kInf) : Entry{} : of_column(ub_) * unit;

    for (bool first = true; L::Any(on); first = false) {
      data_.next_group.Advance();
      const Entry square = set_.Split(row_);
      const Flag dependent = set_.full() | (square < settings_.active_set_dependent);
      if (first && L::Any(on & dependent & fixed)) {
        // An equality that the working set implies needs no place in it.
        on = on & !(dependent & fixed & (excess <= settings_.active_set_noise * MaxNorm(w_)));
      }
      // The step ends early if a multiplier reaches an end of its range.
      const Entry to_limit = dependent ? Every(kInf) : excess / square;
      const Entry to_price = above ? most - multiplier : multiplier - least;
      Pack where;
      const Pack to_ends = StepsToEnds(sign, where);
      const Entry to_end = -L::EntryMax(-to_ends), own = Min(to_limit, to_price);
      const Flag possible = Min(own, to_end) < kInf;
      blocked_ = blocked_ | (on & dependent & !possible);
      alive_ = alive_ & !(on & !possible);
      on = on & possible;
      if (!L::Any(on)) {
        entering_ = {int(L::Of(column, 0)), L::Of(sign, 0)};
        return;
      }

      const Entry step = on ? sign * Min(own, to_end) : Entry{}, move = dependent ? Entry{} : step;
      for (int j = 0; j < L::Packs(set_.slots()); ++j) multipliers_[j] -= step * set_.within[j];
      for (size_t j = 0; j < w_.size(); ++j) w_[j] -= move * set_.beyond[j];
      excess -= sign * move * square;
      multiplier += step;

      const Flag other_leaves = on & (to_end < own), ends = on & !other_leaves;
      const Flag rests = ends & (to_price < to_limit), joins = ends & !rests;
      L::ForEach(rests, [&](int problem) {
        const bool upper = L::Of(sign, problem) > 0;
        Rest(problem, int(L::Of(column, problem)), upper, L::Of(upper ? most : least, problem));
      });
      Entry leaving{};
      if (L::Any(other_leaves)) {
        leaving = L::EntryMax(to_ends == to_end ? where : Pack{});
        Release(other_leaves, leaving, sign);
      }
      if (L::Any(joins)) {
        set_.Add(joins, row_, square, [&](int problem, int slot) {
          const int own_column = int(L::Of(column, problem));
          members_[problem * n_ + slot] = {own_column, L::Of(limit, problem)};
          At(multipliers_, slot, problem) = L::Of(multiplier, problem);
          At(least_, slot, problem) = L::Of(least, problem);
          At(most_, slot, problem) = L::Of(most, problem);
          At(outside_, own_column, problem) = 0;
          At(resting_, own_column, problem) = 0;
        });
      }
      if (L::Any(other_leaves)) set_.Remove(other_leaves, leaving);
      on = other_leaves;
    }
  }

  static Entry MaxNorm(const Vector& vector) {
    Pack norm{};
    for (Pack pack : vector) norm = Max(norm, L::Abs(pack));
    return L::EntryMax(norm);
  }

  // The ratio test. Each lane gets the shortest step that takes one of its members' multipliers to
  // an end of its range, and that member's slot in `where`.
  Pack StepsToEnds(Entry sign, Pack& where) const {
    Pack shortest = L::All(kInf);
    where = Pack{};
    for (int j = 0; j < L::Packs(set_.slots()); ++j) {
      const Pack rate = sign * set_.within[j];
      const Pack step = (multipliers_[j] - (rate > 0 ? least_[j] : most_[j])) / rate;
      const Mask shorter = (L::Abs(rate) > settings_.active_set_noise) & (step < shortest);
      where = shorter ? L::Indices(j) : where;
      shortest = shorter ? step : shortest;
    }
    return shortest;
  }

  // Lets the members in these slots rest at the ends that their multipliers have reached.
  void Release(Flag which, Entry slots, Entry sign) {
    L::ForEach(which, [&](int problem) {
      const int slot = int(L::Of(slots, problem));
      const bool upper = L::Of(sign, problem) * At(set_.within, slot, problem) < 0;
      int& column = members_[problem * n_ + slot].column;
      Rest(problem, column, upper, At(upper ? most_ : least_, slot, problem));
      column = kFree;
    });
  }

  // Leaves a column outside the working set, with its multiplier at one end of its range. At the
  // upper end a row must stay violated, and at the lower end satisfied.
  void Rest(int problem, int column, bool upper, double multiplier) {
    At(outside_, column, problem) = InverseNorm(column, problem);
    if (rows_.IsBound(column)) return;
    const double limit = -Given::At(data_.b.data(), column, problem);
    At(resting_, column, problem) = multiplier;
    At(low_, column, problem) = upper ? limit : -kInf;
    At(high_, column, problem) = upper ? kInf : limit;
  }

  // Refines the working sets' solutions against the data as given. Returns where they have passed.
  GivenMask Polish() {
    typename Given::Pack* x = check_.x.data();
    for (int j = 0; j < rows_.end; ++j) {
      const Pack resting = j < rows_.primal_packs ? Pack{} : resting_[j];
      Rows::SetNarrowed(x, j, resting > 0 ? ub_[j] : resting < 0 ? lb_[j] : Pack{});
    }
    const Entry inverse_weight = 1 / weight_;
    const Entry quadratic_term = kkt_.P.rows() > 0 ? set_.Dot(w_, w_) : Entry{};
    Flag going = alive_, solved{};
    for (int pass = 0; pass < settings_.active_set_refinements && L::Any(going); ++pass) {
      if (pass > 0) Correct(going);
      rows_.SolveUpper(w_);
      for (int j = 0; j < L::Packs(n_); ++j) Rows::SetNarrowed(x, j, Rows::Widened(x, j) + w_[j]);
      ForEachMember(going, [&](int problem, int slot, const Member& member) {
        GivenT& entry = Given::At(x, member.column, problem);
        const double unit = InverseNorm(member.column, problem) * L::Of(inverse_weight, problem);
        entry =
            GivenT(rows_.IsBound(member.column) ? member.limit
                                                : entry + unit * At(multipliers_, slot, problem));
      });
      const auto merit = check_.Run(GivenT(settings_.tol));
      const Flag exact = going & Rows::AsFlag(merit <= GivenT(settings_.aim));
      const Flag passed = exact & ObjectiveIsAccurate(quadratic_term);
      data_.best.Improve(Rows::AsMask(passed), check_.x, check_.s, merit,
                         check_.measures.relative_residual(), Given::All(kActiveSet));
      solved = solved | passed;
      going = going & !exact;
    }
    return Rows::AsMask(solved);
  }

  // At a degenerate vertex this method may choose multipliers so large that the rounding of their
  // rows shows in the objective, as beside a cost of 1e13. The central path finds smaller ones.
  Flag ObjectiveIsAccurate(Entry quadratic_term) const {
    typename Given::Pack objective{}, of_rows{};
    for (int j = 0; j < kkt_.primal_packs(); ++j) objective += Given::Abs(data_.b[j] * check_.x[j]);
    for (int j = kkt_.primal_packs(); j < data_.packs; ++j)
      of_rows += Given::Abs(check_.x[j]) * check_.terms()[j];
    auto total = [](typename Given::Pack pack) {
      pack = Given::Sum(pack);
      return L::EntryMax(Rows::Widened(&pack, 0));
    };
    const Entry allowed = settings_.nearly * settings_.tol * (total(objective) + quadratic_term);
    return double(Given::kEps) * total(of_rows) <= allowed;
  }

  // Sets w and the multipliers to the Newton step that removes the residual of the last check.
  void Correct(Flag which) {
    const typename Given::Pack* residual = check_.residual.data();
    Clear(residuals_);
    ForEachMember(which, [&](int problem, int slot, const Member& member) {
      if (rows_.IsBound(member.column)) return;
      At(residuals_, slot, problem) =
          InverseNorm(member.column, problem) * Given::At(residual, member.column, problem);
    });
    for (size_t j = 0; j < row_.size(); ++j) row_[j] = -weight_ * Rows::Widened(residual, j);
    rows_.SolveLower(row_);
    set_.SolveNearest(row_, residuals_, w_);
    multipliers_ = set_.within;
  }

  // Builds and checks a Farkas ray. The constraint that could not enter is a combination of the
  // members with no positive factor, so no point meets them all.
  bool Certify(RayCheck<Given, DenseKkt<Given>>& rays) {
    auto add = [&](int column, double factor) {
      if (rows_.IsBound(column)) return;
      Given::At(rays.y.data(), column, 0) +=
          GivenT(entering_.sign * factor * InverseNorm(column, 0));
    };
    Clear(rays.y);
    add(entering_.column, 1);
    for (int pass = 0; pass < 2; ++pass) {
      ForEachMember(true, [&](int, int slot, const Member& member) {
        add(member.column, -At(set_.within, slot, 0));
      });
      row_ = set_.beyond;
      set_.Split(row_);
    }
    Scale();
    for (int j = 0; j < data_.packs; ++j) rays.y[j] /= data_.system.scale.row[j];
    return rays.Certify(RayKind::kFarkas);
  }

  // Minimizes the total violation of the hard rows, each divided by its 1-norm. They are all made
  // soft, at a price so high that P only chooses among the minimizers.
  bool FindLeastViolation() {
    // One price cannot suit components whose data differ in size.
    if (!data_.components.connected()) return false;
    bounds_read_ = false;
    Pack distance{}, dearest{}, cheapest = L::All(kInf);
    for (int j = rows_.begin; j < rows_.primal_packs; ++j) {
      distance = Max(distance, Max(lb_[j], -ub_[j]) * rows_.inverse_norms[j]);
    }
    for (int j = rows_.primal_packs; j < rows_.end; ++j) {
      const Mask hard = ub_[j] == kInf;
      ub_[j] = hard ? Rows::Widened(data_.inverse_row_norms.data(), j) : Pack{};
      lb_[j] = lb_[j] < 0 ? -ub_[j] : Pack{};
      const Pack violation = lb_[j] < 0 ? L::Abs(Limit(j)) : -Limit(j);
      distance = Max(distance, hard ? violation * rows_.inverse_norms[j] : Pack{});
      dearest = Max(dearest, ub_[j] / rows_.inverse_norms[j]);
      cheapest = Min(cheapest, hard ? ub_[j] / rows_.inverse_norms[j] : cheapest);
    }
    const Pack price = settings_.active_set_lp_reach * L::Largest(distance) / L::Least(cheapest);
    if (!(price[0] > 0 && price[0] < kInf)) return false;
    for (int j = rows_.primal_packs; j < rows_.end; ++j) {
      lb_[j] *= price;
      ub_[j] *= price;
    }
    Start(/*with_costs=*/false);
    alive_ = true;
    Iterate();
    if (!alive_ || !IsOptimalWithoutP(L::EntryMax(price) * L::EntryMax(dearest))) return false;
    // The large forces have left their rounding errors in w, so it returns to the members' limits.
    Clear(residuals_);
    ForEachMember(true, [&](int, int slot, const Member& member) {
      At(residuals_, slot, 0) =
          InverseNorm(member.column, 0) * (member.limit - At(value_, member.column, 0));
    });
    set_.AddPreimage(residuals_, w_);
    rows_.SolveUpper(w_);
    Clear(check_.x);
    for (int j = 0; j < L::Packs(n_); ++j) Rows::SetNarrowed(check_.x.data(), j, w_[j]);
    check_.Adopt(kActiveSet);
    return true;
  }

  // Whether the members could also balance the forces if the pull of P, which is w, were gone. If
  // not, the price was too low for the units of x. `force` is the largest of any row.
  bool IsOptimalWithoutP(double force) {
    const double noise = settings_.active_set_noise * force;
    bool optimal = set_.Split(w_) <= noise * noise;
    ForEachMember(true, [&](int, int slot, const Member&) {
      const double multiplier = At(multipliers_, slot, 0) + At(set_.within, slot, 0);
      optimal &=
          multiplier >= At(least_, slot, 0) - noise && multiplier <= At(most_, slot, 0) + noise;
    });
    return optimal;
  }

  Data<Given, DenseKkt<Given>>& data_;
  const Settings& settings_;
  const DenseKkt<Given>& kkt_;
  ResidualCheck<Given, DenseKkt<Given>> check_;
  const int n_;
  Rows rows_;
  WorkingSet<L> set_;
  // For each problem, n slots.
  std::vector<Member> members_;
  // For each column: the bounds on its entry of (x, z, y), the range that its value must now keep,
  // and that value. `outside_` is its inverse norm, but zero for a member.
  Vector lb_, ub_, low_, high_, value_, outside_;
  bool bounds_read_ = false;
  // The multiplier of a column that is outside the working set.
  Vector resting_;
  Vector w_, row_;
  // For each slot: the multiplier, its range, and the residual of the constraint.
  Vector multipliers_, least_, most_, residuals_;
  // The factor on the costs.
  Entry weight_{};
  // Where P can be factored, where the method has not failed, and where no step could be taken.
  Flag definite_{}, alive_{}, blocked_{};
  // For one problem that is blocked, the column that was to enter, and the side of its limit.
  struct {
    int column;
    double sign;
  } entering_{};
};

}  // namespace jaxhlcp
