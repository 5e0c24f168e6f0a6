// A group of scaled problems, and what has been found for them.
#pragma once

#include "batch.h"
#include "scaling.h"

namespace jaxhlcp {

// The inputs beside the matrices. All but b may be absent.
template <class T>
struct Vectors {
  Array<const T> b, lb, ub, mu, x, s;
};

// The padding of each vector stands for unknowns that are fixed at zero.
template <class L, class Structure>
struct Problem {
  JAXHLCP_USE_LAYOUT(L);

  Problem(const Matrices<T>& matrices, const Settings& settings)
      : settings(settings), system(matrices), packs(system.packs()) {
    for (Vector* v : {&b, &lb, &ub, &target, &x, &s}) v->resize(packs);
  }

  void ReadVector(Array<const T> array, Group group, Vector& vector, T otherwise = 0) const {
    system.ForEachPart([&](int from, int count, int pack) {
      Pack* part = vector.data() + pack;
      if (count > 0) part[L::Packs(count) - 1] = Pack{};
      if (array) return Load<L>(array, group, from, count, part);
      std::fill_n(L::Entries(part), count, otherwise - Entry{});
    });
  }

  // Reads the vectors and scales them, as `scale` does in _scaling.py.
  void Read(const Vectors<T>& given, Group group) {
    ReadVector(given.b, group, b);
    ReadVector(given.lb, group, lb);
    ReadVector(given.ub, group, ub, L::kInf);
    system.Adapt(b, lb, ub, settings);
    Pack mu{};
    for (int i = 0; given.mu && i < L::kWidth; ++i) mu[i] = *given.mu[group[i]];
    smoothed = mu > 0;
    Mask displaced{};
    Pack root{};
    for (int j = 0; j < packs; ++j) {
      s[j] = b[j] *= system.row[j];
      if (given.lb || given.ub) {
        lb[j] /= system.x_scale[j];
        ub[j] /= system.x_scale[j];
      }
      if (given.mu) target[j] = mu / system.x_scale[j] / system.s_scale[j];
      root = Max(root, lb[j] != ub[j] ? target[j] : Pack{});
      x[j] = Origin(j);
      displaced |= x[j] != 0;
    }
    if (L::Any(displaced)) system.SubtractQ(x, s);
    Pack push{}, all{};
    for (int j = 0; j < packs; ++j) {
      const Mask slack = s[j] < 0 ? x[j] <= lb[j] : x[j] >= ub[j];
      push = Max(push, Max(L::Abs(x[j]), slack ? Pack{} : L::Abs(s[j])));
      all = Max(all, lb[j] != ub[j] ? L::Abs(s[j]) : Pack{});
    }
    push = L::Largest(push);
    all = L::Largest(all);
    if (!system.horizontal())
      all = push > 0 ? Clip(all, push, T(settings.slack_limit) * push) : all;
    Pack exponent = Exponent<L>(all);
    exponent = smoothed ? Max(exponent, Exponent<L>(L::Largest(root)) * T(0.5)) : exponent;
    unit = L::Exp2(exponent);
    const Pack inverse = 1 / unit;
    for (int j = 0; j < packs; ++j) {
      b[j] *= inverse;
      lb[j] *= inverse;
      ub[j] *= inverse;
      target[j] *= inverse * inverse;
      x[j] = L::All(std::numeric_limits<T>::quiet_NaN());
    }
    solved = Mask{};
    steps = factorizations = Pack{};
  }

  Pack Origin(int j) const { return Clip(Pack{}, lb[j], ub[j]); }

  // r = b − Qx − Rs.
  void Residual(const Vector& at_x, const Vector& at_s, Vector& r) {
    for (int j = 0; j < packs; ++j) r[j] = b[j];
    system.SubtractQ(at_x, r);
    system.SubtractR(at_s, r);
  }

  void Accept(Mask which, const Vector& found_x, const Vector& found_s) {
    for (int j = 0; j < packs; ++j) {
      x[j] = which ? found_x[j] : x[j];
      s[j] = which ? found_s[j] : s[j];
    }
    solved |= which;
  }

  const Settings& settings;
  Structure system;
  const int packs;
  Vector b, lb, ub, target;
  // The factor that b was divided by, after the scaling of the matrices.
  Pack unit{};
  Mask smoothed{};

  // x is NaN until a problem is solved.
  Vector x, s;
  Mask solved{};
  Pack steps{}, factorizations{};
};

}  // namespace jaxhlcp
