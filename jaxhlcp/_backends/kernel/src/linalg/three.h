// Vectors of three entries, and the eigenvectors of a 3 × 3 matrix from a factor of it.
#pragma once

#include <array>

#include "simd/layout.h"

namespace jaxhlcp {

template <class L>
struct Three {
  using Entry = typename L::Entry;
  Entry x, y, z;

  static Three At(const Entry* v) { return {v[0], v[1], v[2]}; }
  static Three Select(typename L::Flag flag, Three a, Three b) {
    return {flag ? a.x : b.x, flag ? a.y : b.y, flag ? a.z : b.z};
  }

  void Store(Entry* v) const {
    v[0] = x;
    v[1] = y;
    v[2] = z;
  }

  Entry operator[](int i) const { return i == 0 ? x : i == 1 ? y : z; }
  Three operator+(Three b) const { return {x + b.x, y + b.y, z + b.z}; }
  Three operator-(Three b) const { return {x - b.x, y - b.y, z - b.z}; }
  Three operator*(Entry factor) const { return {x * factor, y * factor, z * factor}; }
  Entry Dot(Three b) const { return x * b.x + y * b.y + z * b.z; }
  Three Cross(Three b) const { return {y * b.z - z * b.y, z * b.x - x * b.z, x * b.y - y * b.x}; }
  Entry Largest() const { return Max(L::Abs(x), Max(L::Abs(y), L::Abs(z))); }

  Three Normalized() const {
    const Three scaled = *this * (1 / Largest());
    return scaled * (1 / L::Sqrt(scaled.Dot(scaled)));
  }
};

// Rotates the columns of B until they are orthogonal, which leaves BBᵀ as it is. They are then its
// eigenvectors, and their squared norms its eigenvalues. This is the one-sided Jacobi method, which
// finds tiny eigenvalues to high relative accuracy (Demmel and Veselić, 1992).
template <class L>
void Orthogonalize(std::array<Three<L>, 3>& columns) {
  using Entry = typename L::Entry;
  // The method converges quadratically, and this many sweeps reach rounding.
  constexpr int kSweeps = 5;
  constexpr double kCosine = 4 * L::kEps;
  for (int turn = 0, unchanged = 0; turn < 3 * kSweeps && unchanged < 3; ++turn, ++unchanged) {
    Three<L>&a = columns[turn % 3], &b = columns[(turn + 1) % 3];
    const Entry of_a = a.Dot(a), of_b = b.Dot(b), product = a.Dot(b), half = (of_b - of_a) / 2;
    const auto oblique = product * product > kCosine * kCosine * of_a * of_b;
    if (!L::Any(oblique)) continue;
    const Entry root = L::Sqrt(half * half + product * product);
    const Entry tangent = oblique ? product / (half + (half < 0 ? -root : root)) : Entry{};
    const Entry cosine = 1 / L::Sqrt(1 + tangent * tangent);
    const Three<L> turned = (a - b * tangent) * cosine;
    b = (b + a * tangent) * cosine;
    a = turned;
    unchanged = 0;
  }
}

}  // namespace jaxhlcp
