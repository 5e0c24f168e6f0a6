// Vertex steps, as in _methods/vertex.py.
#pragma once

#include "problem.h"

namespace jaxhlcp {

template <class L, class Structure>
class VertexSearch {
 public:
  JAXHLCP_USE_LAYOUT(L);

  explicit VertexSearch(Problem<L, Structure>& problem) : p_(problem) {
    for (Vector* v : {&guess, &x_, &s_, &wx_, &ws_, &r_}) v->resize(p_.packs);
  }

  // Sets `guess` from projected steps of Barzilai and Borwein's length.
  void FirstGuess(int steps) {
    Pack length = L::All(0.5);
    Vector &x = x_, &descent = s_, &moved = wx_;
    for (int j = 0; j < p_.packs; ++j) {
      x[j] = p_.Origin(j);
      descent[j] = Pack{};
    }
    for (int step = 0; step < steps; ++step) {
      for (int j = 0; j < p_.packs; ++j) {
        const Pack next = Clip(x[j] + length * descent[j], p_.lb[j], p_.ub[j]);
        moved[j] = next - x[j];
        x[j] = next;
        r_[j] = p_.b[j];
      }
      p_.system.SubtractQ(x, r_);
      Pack along{}, across{};
      for (int j = 0; j < p_.packs; ++j) {
        const Pack change = moved[j] == 0 ? Pack{} : descent[j] - r_[j];
        along += moved[j] * change;
        across += change * change;
        descent[j] = r_[j];
      }
      along = L::Sum(along);
      length = along > 0 ? along / L::Sum(across) : length;
    }
    for (int j = 0; j < p_.packs; ++j) guess[j] = x[j] + descent[j];
  }

  // Searches from `guess`, for the problems that are `on`. A search goes on while the violations
  // fall quickly or, if `patient`, while they reach a new low now and then. It ends at once if
  // there are more than `most`.
  void Run(Mask on, bool patient, T most = L::kInf) {
    const Settings& settings = p_.settings;
    for (int j = 0; j < p_.packs; ++j) {
      const Pack v = L::Abs(guess[j]) < L::kInf ? guess[j] : Pack{};
      x_[j] = Clip(v, p_.lb[j], p_.ub[j]);
      s_[j] = x_[j] - v;
      wx_[j] = L::Count((v > p_.lb[j]) & (v < p_.ub[j]));
      ws_[j] = 1 - wx_[j];
    }
    // Where the last step broke no bound, the next one refines it with the same factors.
    Mask clean{};
    Pack fewest = L::All(L::kInf), since_fewest{}, last_error = fewest, size{};
    while (L::Any(on)) {
      p_.Residual(x_, s_, r_);
      if (L::Any(on & clean)) {
        for (int j = 0; j < p_.packs; ++j) {
          // An LCP's s takes up what its row leaves, unless that would change its sign.
          const Mask absorbed = (wx_[j] == 0) & (L::Abs(r_[j]) < L::Abs(s_[j]));
          guess[j] = (absorbed & (p_.system.horizontal() ? Mask{} : ~Mask{})) ? Pack{} : r_[j];
        }
        const Pack error = L::Peak(guess);
        const Mask ended =
            on & clean &
            ((error <= T(settings.roundoff) * size) | ~(error < T(settings.progress) * last_error));
        p_.Accept(ended & (error <= T(settings.tol) * size), x_, s_);
        on &= ~ended;
        last_error = clean ? error : L::All(L::kInf);
        if (!L::Any(on)) break;
      }
      if (L::Any(on & ~clean)) p_.system.Factor(wx_, ws_, settings);
      p_.factorizations += L::Count(on & ~clean);
      p_.system.Solve(r_);
      for (int j = 0; j < p_.packs; ++j) {
        x_[j] += wx_[j] * r_[j];
        s_[j] -= ws_[j] * r_[j];
      }
      size = L::Peak(x_);
      if (p_.system.horizontal()) size = Max(size, L::Peak(s_));
      const Pack count = Flip(T(settings.roundoff) * size);
      clean = count == 0;
      last_error = clean ? last_error : L::All(L::kInf);
      const Mask better = count < (patient ? fewest : T(settings.quick_fall) * fewest);
      since_fewest = clean ? since_fewest : better ? Pack{} : since_fewest + 1;
      on &= (since_fewest <= T(patient ? settings.block_flips : 0)) & (count <= most) &
            (size == size);
      fewest = clean ? fewest : Min(fewest, count);
    }
  }

  // v = x − s, which stands for the point x = clip(v, lb, ub), s = x − v.
  Vector guess;

 private:
  // Changes sides wherever a bound or a sign is broken by more than `noise`, and counts those.
  Pack Flip(Pack noise) {
    Pack count{};
    for (int j = 0; j < p_.packs; ++j) {
      const Pack lb = p_.lb[j], ub = p_.ub[j];
      const Pack wrong_sign = lb == ub ? Pack{} : x_[j] <= lb ? -s_[j] : s_[j];
      const Mask flip = Max(Max(lb - x_[j], x_[j] - ub), wrong_sign) > noise;
      x_[j] = flip ? Clip(x_[j], lb, ub) : x_[j];
      s_[j] = flip ? Pack{} : s_[j];
      wx_[j] = flip ? ws_[j] : wx_[j];
      ws_[j] = 1 - wx_[j];
      count += L::Count(flip);
    }
    return L::Sum(count);
  }

  Problem<L, Structure>& p_;
  Vector x_, s_, wx_, ws_, r_;
};

}  // namespace jaxhlcp
