// What XLA hands to the kernel, without XLA's types.
#pragma once

#include <algorithm>
#include <cstdint>

namespace jaxhlcp {

// An array with one row-major block for each problem. A shared one has stride 0.
template <class T>
struct Array {
  T* data = nullptr;
  int64_t stride = 0;

  explicit operator bool() const { return data != nullptr; }
  T* operator[](int64_t problem) const { return data + problem * stride; }
};

// The problems that share the registers. At the end of a batch, the last one fills the gaps.
struct Group {
  int64_t first;
  int count;

  int64_t operator[](int slot) const { return first + std::min(slot, count - 1); }
};

// Either Q and perhaps R, all n × n, or a QP's P (absent for an LP), G and A.
template <class T>
struct Matrices {
  Array<const T> Q, R, G, A;
  int n, m, p;
  bool program;

  int size() const { return n + m + p; }
  bool shared() const { return Q.stride + R.stride + G.stride + A.stride == 0; }
};

// As `Scaling` in _linalg/system.py.
template <class T>
struct Scales {
  Array<T> row, x, s;
};

// The solver's constants. They are defined and explained on the Python side.
struct Settings {
  double tol, aim, roundoff, shift, condensed_shift, small_mu, progress;
  double neighbourhood, long_step, short_step, quick_fall, slack_limit, convexity_slack;
  double huge, least_lack, reach;
  int max_steps, stall_steps, guess_steps, most_violations, block_flips, scaling_passes,
      refinement_passes;
  // Pairs of θ and order, by rising θ.
  const double* trials;
  int trial_count;
};

// Copies entries [from, from + count) of each problem's block to the start of `packs`.
template <class L>
void Load(Array<const typename L::T> array, Group group, int64_t from, int count,
          typename L::Pack* packs, int64_t step = 1) {
  const typename L::T* sources[L::kProblems];
  for (int slot = 0; slot < L::kProblems; ++slot) sources[slot] = array[group[slot]] + from;
  if constexpr (L::kAcross) {
    for (int i = 0; i < count; ++i) {
      typename L::Pack pack{};
#pragma GCC unroll 16
      for (int slot = 0; slot < L::kProblems; ++slot) pack[slot] = sources[slot][i * step];
      packs[i] = pack;
    }
  } else if (step == 1) {
    std::copy_n(sources[0], count, L::Entries(packs));
  } else {
    for (int i = 0; i < count; ++i) L::Entries(packs)[i] = sources[0][i * step];
  }
}

template <class L>
void Store(typename L::Pack* packs, int count, Array<typename L::T> array, Group group,
           int64_t from) {
  for (int slot = 0; slot < group.count; ++slot) {
    auto* target = array[group[slot]] + from;
    for (int i = 0; i < count; ++i) target[i] = L::At(packs, i, slot);
  }
}

}  // namespace jaxhlcp
