// Solves (Q + H)Δu = r for a cone program, with the sparse factors of a QP.
//
// H is diagonal outside the cones. The rows of each cone are turned into its frame, where H is
// diagonal too. A lifted cone gains one variable and one row, so the unknowns are those variables,
// then u, and then those rows. The Python counterpart is _problem/laws/cones/frames.py.
#pragma once

#include <numeric>

#include "linalg/sparse_factors.h"
#include "problem/conic_scaling.h"

namespace jaxhlcp {

template <class Entry>
Entry Dot(const std::vector<Entry>& a, const std::vector<Entry>& b) {
  Entry sum{};
  for (size_t i = 0; i < a.size(); ++i) sum += a[i] * b[i];
  return sum;
}

template <class L>
class ConicSystem {
 public:
  using Entry = typename L::Entry;
  using Flag = typename L::Flag;
  using Column = std::vector<Entry>;

  ConicSystem(const ScaledConic<L>& problem, const ConeSizes& sizes)
      : cones(sizes),
        diagonal(problem.data.size),
        p_(problem),
        given_(problem.data.pattern),
        settings_(problem.data.settings),
        lifted_(int(sizes.second_order.size())),
        variables_(lifted_ + problem.data.n),
        size_(given_.n + 2 * lifted_) {
    BuildPattern();
    factors_.emplace(SparsePattern{size_, starts_.data(), columns_.data()}, variables_, -1, -1);
    for (Column* v : {&rhs_, &u_, &r_}) v->resize(size_);
  }

  // Whether P is definite once its diagonal is raised a little.
  Flag Convex() {
    const ConicData<L>& data = p_.data;
    Column &entries = factors_->entries, &added = factors_->diagonal;
    Clear(entries);
    Clear(added);
    // `odd` stays zero if P is diagonal with no negative entry, and then nothing is factored.
    Entry largest{}, odd{};
    for (auto [from, to] : hessian_) {
      const int i = int(std::upper_bound(starts_.begin(), starts_.end(), to) - starts_.begin()) - 1;
      entries[to] = data.Q[from];
      if (columns_[to] == i) added[i] = L::Abs(data.Q[from]);
      largest = Max(largest, added[i]);
      odd = Max(odd, columns_[to] == i ? -data.Q[from] : L::Abs(data.Q[from]));
    }
    if (!L::Any(odd > 0)) return odd == 0;
    for (Entry& each : added) {
      each = settings_.convexity_slack * each + data.n * L::kEps * largest + L::kTiny;
    }
    return (odd == 0) | (factors_->Definite() > 0);
  }

  // Takes the entries that no frame changes.
  void Load() {
    for (auto [from, to] : hessian_) factors_->entries[to] = p_.Q[from];
    for (auto [from, to] : copied_) Set(to, p_.Q[from]);
  }

  // Factors the matrix of the cones' frames and of `diagonal`, with σ added to H.
  void Factor(Entry sigma) {
    Column &entries = factors_->entries, &h = factors_->diagonal;
    std::copy(diagonal.begin(), diagonal.end(), h.begin() + lifted_);
    ForEachCone([&](auto& cone, int k) {
      for (int r = 0; r < cone.kMixed; ++r) {
        const int row = MixedRow(cone, k, r);
        h[row] = cone.Eigenvalue(r);
        Entry* own = entries.data() + starts_[row];
        std::fill(own, entries.data() + starts_[row + 1], Entry{});
        for (int i = 0; i < cone.size; ++i) {
          const Entry factor = cone.Mix(r, i);
          for (int e = given_.starts[cone.first + i]; e < given_.starts[cone.first + i + 1]; ++e) {
            own[slots_[e]] += factor * p_.Q[e];
            KeepScalar(e);
          }
        }
        for (int e = starts_[row]; e < starts_[row + 1]; ++e) Set(e, entries[e]);
      }
      if constexpr (std::decay_t<decltype(cone)>::kLifted) {
        // With this factor, the added variable has a pivot of 1 once its rows are eliminated.
        const Entry middle = cone.Eigenvalue(cone.kMixed);
        const Entry factor = L::Sqrt(middle + sigma + settings_.sparse_regularization);
        h[k] = Entry{};
        for (int i = 1; i < cone.size; ++i) {
          h[lifted_ + cone.first + i] = middle;
          Set(starts_[lifted_ + cone.first + i], factor * cone.axis[i]);
        }
      }
    });
    sigma_ = sigma;
    for (int i = lifted_; i < size_; ++i) h[i] += sigma;
    factors_->Factor(true, typename L::Mask{}, settings_);
  }

  // Sets Δu and HΔu. It refines until the residual is below `goal`, or stops falling.
  void Solve(const Column& rhs, Entry goal, Flag going, Column& du, Column& H_du) {
    Clear(rhs_);
    std::copy(rhs.begin(), rhs.end(), rhs_.begin() + lifted_);
    ForEachCone([&](auto& cone, int k) {
      if constexpr (std::decay_t<decltype(cone)>::kLifted) {
        cone.KeepOrthogonal(&rhs_[lifted_ + cone.first]);
      }
      for (int r = 0; r < cone.kMixed; ++r) {
        Entry sum{};
        for (int i = 0; i < cone.size; ++i) sum += cone.Mix(r, i) * rhs[cone.first + i];
        rhs_[MixedRow(cone, k, r)] = sum;
      }
    });
    Refine(goal, going);
    for (int i = 0; i < size_; ++i) r_[i] = (factors_->diagonal[i] - sigma_) * u_[i];
    OutOfFrames(u_, du);
    OutOfFrames(r_, H_du);
  }

  Cones<L> cones;
  // H outside the cones.
  Column diagonal;

 private:
  // Calls visit(cone, its number). The lifted cones come first.
  template <class Visit>
  void ForEachCone(Visit visit) {
    int k = 0;
    cones.ForEach([&](auto& cone) { visit(cone, k++); });
  }

  template <class Cone>
  int MixedRow(const Cone& cone, int k, int r) const {
    return lifted_ + (Cone::kLifted && r == 1 ? given_.n + k : cone.first + r);
  }

  // Sets an entry of a constraint's row, and the transposed one.
  void Set(int e, Entry value) {
    factors_->entries[e] = value;
    factors_->entries[mirrors_[e]] = -value;
  }

  void Multiply(const Column& v, Column& out) const {
    const Column &entries = factors_->entries, &h = factors_->diagonal;
    for (int i = 0; i < size_; ++i) {
      Entry sum = h[i] * v[i];
      for (int e = starts_[i], end = starts_[i + 1]; e < end; ++e) {
        sum += entries[e] * v[columns_[e]];
        KeepScalar(e);
      }
      out[i] = sum;
    }
  }

  // The factors are regularized, and have lost digits. So they serve as the preconditioner of the
  // generalized conjugate residual method (Eisenstat, Elman and Schultz, 1983).
  void Refine(Entry goal, Flag going) {
    u_ = rhs_;
    factors_->Solve(false, u_.data());
    Multiply(u_, r_);
    for (int i = 0; i < size_; ++i) r_[i] = rhs_[i] - r_[i];
    Entry last = L::kInf - Entry{};
    for (size_t pass = 0; pass < settings_.refinement_passes; ++pass) {
      Entry norm{};
      for (Entry each : r_) norm = Max(norm, L::Abs(each));
      // The method lowers the Euclidean norm, so the largest entry may rise a little.
      going &= (norm > goal) & (norm < 2 * last);
      if (!L::Any(going)) return;
      last = norm;
      if (corrections_.size() == pass) corrections_.emplace_back(size_, size_);
      auto& [step, image] = corrections_[pass];
      step = r_;
      factors_->Solve(false, step.data());
      Multiply(step, image);
      for (size_t k = 0; k < pass; ++k) {
        const Entry overlap = Dot(image, corrections_[k].second);
        for (int i = 0; i < size_; ++i) {
          step[i] -= overlap * corrections_[k].first[i];
          image[i] -= overlap * corrections_[k].second[i];
        }
      }
      const Entry inverse = 1 / L::Sqrt(Dot(image, image)), length = inverse * Dot(image, r_);
      going &= L::Abs(length) < L::kInf;
      for (int i = 0; i < size_; ++i) {
        step[i] *= inverse;
        image[i] *= inverse;
        u_[i] += going ? length * step[i] : Entry{};
        r_[i] -= length * image[i];
      }
    }
  }

  void OutOfFrames(const Column& turned, Column& out) {
    std::copy_n(turned.begin() + lifted_, given_.n, out.begin());
    ForEachCone([&](auto& cone, int k) {
      Entry* own = &out[cone.first];
      if constexpr (std::decay_t<decltype(cone)>::kLifted) {
        own[0] = Entry{};
        cone.KeepOrthogonal(own);
      } else {
        std::fill_n(own, cone.size, Entry{});
      }
      for (int r = 0; r < cone.kMixed; ++r) {
        for (int i = 0; i < cone.size; ++i) own[i] += cone.Mix(r, i) * turned[MixedRow(cone, k, r)];
      }
    });
  }

  // The constraints' rows are listed first. The variables' rows are then P and their transpose.
  void BuildPattern() {
    // For each row, the given rows [first, last) whose columns it has, and its added variable.
    struct Source {
      int first = 0, last = 0, added = -1;
      bool mixed = false;
    };
    std::vector<Source> sources(size_);
    for (int i = variables_ - lifted_; i < given_.n; ++i) sources[lifted_ + i] = {i, i + 1};
    ForEachCone([&](auto& cone, int k) {
      for (int i = 1; cone.kLifted && i < cone.size; ++i)
        sources[lifted_ + cone.first + i].added = k;
      for (int r = 0; r < cone.kMixed; ++r) {
        sources[MixedRow(cone, k, r)] = {cone.first, cone.first + cone.size, -1, true};
      }
    });
    std::vector<int32_t> ends(size_), of_rows;
    std::vector<int> place(variables_);
    slots_.resize(given_.entries());
    for (int row = variables_; row < size_; ++row) {
      const Source source = sources[row];
      if (source.added >= 0) of_rows.push_back(source.added);
      const int begin = int(of_rows.size());
      const int first = given_.starts[source.first], last = given_.starts[source.last];
      for (int e = first; e < last; ++e) {
        if (!source.mixed) copied_.push_back({e, int(of_rows.size())});
        of_rows.push_back(lifted_ + given_.columns[e]);
      }
      if (source.mixed) {
        std::sort(of_rows.begin() + begin, of_rows.end());
        of_rows.erase(std::unique(of_rows.begin() + begin, of_rows.end()), of_rows.end());
        for (int e = begin; e < int(of_rows.size()); ++e) place[of_rows[e]] = e - begin;
        for (int e = first; e < last; ++e) slots_[e] = place[lifted_ + given_.columns[e]];
      }
      ends[row] = int32_t(of_rows.size());
    }

    auto for_each_in_hessian = [&](auto visit) {
      const int n = variables_ - lifted_;
      for (int i = 0; i < n; ++i) {
        for (int e = given_.starts[i]; e < given_.starts[i + 1] && given_.columns[e] < n; ++e) {
          visit(e, lifted_ + i, lifted_ + given_.columns[e]);
        }
      }
    };
    starts_.assign(size_ + 1, 0);
    for_each_in_hessian([&](int, int i, int) { ++starts_[i + 1]; });
    for (int column : of_rows) ++starts_[column + 1];
    std::partial_sum(starts_.begin(), starts_.begin() + variables_ + 1, starts_.begin());
    const int offset = starts_[variables_];
    for (int row = variables_; row < size_; ++row) starts_[row + 1] = offset + ends[row];
    columns_.resize(offset);
    columns_.insert(columns_.end(), of_rows.begin(), of_rows.end());
    mirrors_.resize(columns_.size());
    for (auto& each : copied_) each.second += offset;
    std::copy_n(starts_.begin(), variables_, place.begin());
    auto append = [&](int i, int j) {
      columns_[place[i]] = j;
      return place[i]++;
    };
    for_each_in_hessian([&](int e, int i, int j) { hessian_.push_back({e, append(i, j)}); });
    for (int row = variables_; row < size_; ++row) {
      for (int e = starts_[row]; e < starts_[row + 1]; ++e) mirrors_[e] = append(columns_[e], row);
    }
  }

  const ScaledConic<L>& p_;
  const SparsePattern given_;
  const Settings& settings_;
  // The numbers of lifted cones, of all variables, and of all unknowns.
  const int lifted_, variables_, size_;
  std::vector<int32_t> starts_, columns_;
  // For each entry of a constraint's row, the transposed one. For each given entry of a cone, its
  // place in the cone's mixed rows.
  std::vector<int> mirrors_, slots_;
  // Given entries, and their places: those of P, and those of the rows that are not mixed.
  std::vector<std::pair<int, int>> hessian_, copied_;
  std::optional<SparseFactors<L>> factors_;
  Column rhs_, u_, r_;
  // The corrections of `Refine`, and their images, which are orthonormal.
  std::vector<std::pair<Column, Column>> corrections_;
  Entry sigma_{};
};

}  // namespace jaxhlcp
