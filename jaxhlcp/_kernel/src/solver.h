// The common case of `HighOrder`: scale, guess, and follow the path until a vertex fits.
//
// There are no restarts and no certificates. What is not solved comes back as NaN.
#pragma once

#include <optional>

#include "path.h"
#include "pivoting.h"
#include "vertex.h"

namespace jaxhlcp {

template <class T>
struct SolveJob {
  Settings settings;
  Matrices<T> matrices;
  Vectors<T> vectors;
  bool two_sided;
  // The point is scaled.
  Array<T> x, s;
  Scales<T> scales;
  Array<int32_t> steps, factorizations;
};

template <class L, class Structure>
class Solver {
 public:
  JAXHLCP_USE_LAYOUT(L);

  explicit Solver(const SolveJob<T>& job)
      : job_(job), p_(job.matrices, job.settings), search_(p_), path_(p_, job.two_sided) {}

  void Run(Group group) {
    if (!loaded_) usable_ = p_.system.Read(job_.matrices, group, job_.settings);
    loaded_ = job_.matrices.shared();
    p_.Read(job_.vectors, group);
    if (OpeningGuess(group)) {
      const T most = p_.system.pivotable() ? T(job_.settings.most_violations) : L::kInf;
      search_.Run(usable_ & ~p_.smoothed, /*patient=*/false, most);
      p_.steps = L::Count(~p_.smoothed);
    }
    if (const Mask left = usable_ & ~p_.solved & ~p_.smoothed; L::Any(left)) Pivot(left);
    const Mask left = usable_ & ~p_.solved;
    if (L::Any(left)) Follow(left);
    Write(group);
  }

 private:
  bool OpeningGuess(Group group) {
    if (job_.vectors.x) {
      Vector &guess = search_.guess, &s = p_.s;
      p_.ReadVector(job_.vectors.x, group, guess);
      p_.ReadVector(job_.vectors.s, group, s);
      for (int j = 0; j < p_.packs; ++j) {
        guess[j] = (guess[j] / p_.system.x_scale[j] - s[j] / p_.system.s_scale[j]) / p_.unit;
      }
      return true;
    }
    if (!p_.system.guessable() || !L::Any(~p_.smoothed)) return false;
    search_.FirstGuess(job_.settings.guess_steps);
    return true;
  }

  // One problem at a time, since each flips its own index.
  void Pivot(Mask which) {
    if (!p_.system.pivotable()) return;
    const int n = p_.packs * L::kEntries;
    if (!pivoting_) pivoting_.emplace(n);
    Vector &guess = search_.guess, &r = work_;
    for (int j = 0; j < p_.packs; ++j) guess[j] = p_.Origin(j);
    r = p_.b;
    p_.system.SubtractQ(guess, r);
    Pack reached{};
    for (int slot = 0; slot < L::kProblems; ++slot) {
      if (!which[slot]) continue;
      auto at = [&](Vector& vector, int i) -> T& { return L::At(vector.data(), i, slot); };
      Pivoting<T>& pivoting = *pivoting_;
      pivoting.Reset();
      p_.system.ForEachEntry(
          [&](int i, int j, const Entry& entry) { pivoting.Set(i, j, L::Of(entry, slot)); });
      for (int i = 0; i < n; ++i) {
        pivoting.SetUnknown(i, at(p_.lb, i), at(p_.ub, i), at(guess, i), -at(r, i));
      }
      L::At(&reached, 0, slot) = pivoting.Run(T(job_.settings.shift));
      for (int i = 0; i < n; ++i) at(guess, i) = pivoting.Guess(i);
    }
    p_.steps = which ? L::All(1) : p_.steps;
    p_.factorizations += L::Count(which);
    search_.Run(which & (L::Sum(reached) > 0), /*patient=*/true);
  }

  void Follow(Mask on) {
    const Settings& settings = job_.settings;
    path_.Start(L::All(1));
    Pack short_steps{}, tried_mu = L::All(L::kInf), nu = L::All(1);
    for (on &= p_.steps < T(settings.max_steps); L::Any(on);) {
      const Pack theta = path_.Step(on);
      p_.steps += L::Count(on);
      p_.factorizations += L::Count(on);
      nu *= 1 - theta;
      const Mask arrived = on & p_.smoothed & (nu <= T(settings.aim * settings.tol));
      if (L::Any(arrived)) path_.AcceptIfOnTarget(arrived);

      const Mask late = path_.mu < T(settings.small_mu);
      const Mask fallen = path_.mu < T(1 - settings.long_step) * tried_mu;
      const Mask trying = on & ~p_.smoothed & ((theta > T(settings.long_step)) | (late & fallen));
      if (L::Any(trying)) {
        tried_mu = trying ? path_.mu : tried_mu;
        path_.Guess(late, search_.guess);
        search_.Run(trying, /*patient=*/p_.system.guessable());
      }
      short_steps = theta < T(settings.short_step) ? short_steps + 1 : Pack{};
      on &= ~p_.solved & (theta > 0) & (short_steps < T(settings.stall_steps)) &
            (p_.steps < T(settings.max_steps));
    }
  }

  void Write(Group group) {
    auto write = [&](Vector& vector, Array<T> array) {
      p_.system.ForEachPart([&](int from, int count, int pack) {
        Store<L>(vector.data() + pack, count, array, group, from);
      });
    };
    auto write_scale = [&](const Vector& scale, Pack factor, Array<T> array) {
      for (int j = 0; j < p_.packs; ++j) search_.guess[j] = factor * scale[j];
      write(search_.guess, array);
    };
    write(p_.x, job_.x);
    write_scale(p_.system.row, 1 / p_.unit, job_.scales.row);
    write_scale(p_.system.x_scale, p_.unit, job_.scales.x);
    if (p_.system.horizontal()) {
      write(p_.s, job_.s);
      write_scale(p_.system.s_scale, p_.unit, job_.scales.s);
    }
    for (int slot = 0; slot < group.count; ++slot) {
      *job_.steps[group[slot]] = int32_t(p_.steps[slot]);
      *job_.factorizations[group[slot]] = int32_t(p_.factorizations[slot]);
    }
  }

  const SolveJob<T>& job_;
  Problem<L, Structure> p_;
  VertexSearch<L, Structure> search_;
  Path<L, Structure> path_;
  std::optional<Pivoting<T>> pivoting_;
  Vector work_;
  Mask usable_{};
  // Whether the matrices in hand serve the next group too.
  bool loaded_ = false;
};

}  // namespace jaxhlcp
