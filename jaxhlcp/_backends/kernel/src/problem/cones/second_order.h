// The second-order cone of the points (t, u) with |u| ≤ t, which is its own dual.
//
// Its barrier is −½·log(t² − |u|²). H has the eigenvectors (1, ±a)/√2 for a unit vector a, and a
// third eigenvalue for all (0, u) with u ⟂ a. A basis of those would fill the cone's rows. So the
// rows of u are kept as they are, and one more free variable takes up their part along a.
#pragma once

#include <vector>

#include "problem/cones/cone.h"

namespace jaxhlcp {

template <class L>
class SecondOrderCone {
 public:
  using Entry = typename L::Entry;
  static constexpr int kDegree = 1, kMixed = 2;
  static constexpr bool kLifted = true;

  SecondOrderCone(int first, int size) : first(first), size(size), axis(size) {}

  static double Unit(int i) { return i == 0; }

  template <class Z, class S>
  Entry Centrality(Z z, S s) const {
    Entry of_z{}, of_s{}, product = z(0) * s(0);
    for (int i = 1; i < size; ++i) {
      of_z += z(i) * z(i);
      of_s += s(i) * s(i);
      product += z(i) * s(i);
    }
    of_z = z(0) * z(0) - of_z;
    of_s = s(0) * s(0) - of_s;
    const auto inside = (z(0) > 0) & (s(0) > 0) & (of_z > 0) & (of_s > 0) & (product > 0);
    return inside ? of_z * of_s / product : Entry{};
  }

  typename L::Flag Contains(const Entry* s, double margin) const {
    return (1 + margin) * L::Sqrt(Tail(s, s)) <= (1 - margin) * s[0];
  }

  void Project(const Entry* v, Entry* z, Entry* s) const { Split(v, Entry{}, z, s); }

  // Multiplying z by a number and dividing s by it keeps them on the path. With equal norms,
  // neither is lost in the rounding of z − s.
  void MoveOntoPath(Entry mu, Entry* z, Entry* s) const {
    const Entry balance = L::Sqrt(s[0] / z[0]);
    for (int i = 0; i < size; ++i) z[i] = z[i] * balance - s[i] / balance;
    Split(z, mu, z, s);
    for (int i = 0; i < size; ++i) {
      z[i] /= balance;
      s[i] *= balance;
    }
  }

  // The scaling of Nesterov and Todd (1997): H = η²(2wwᵀ − J), with Hz = s and J = diag(1, −I).
  void SetInterior(const Entry* z, const Entry* s, const Settings&) {
    const Entry of_z = L::Sqrt(Determinant(z)), of_s = L::Sqrt(Determinant(s));
    const Entry by_z = 1 / of_z, by_s = 1 / of_s;
    const Entry twice_gamma = L::Sqrt(2 + 2 * (z[0] * s[0] + Tail(z, s)) * by_z * by_s);
    for (int i = 1; i < size; ++i) axis[i] = s[i] * by_s - z[i] * by_z;
    const Entry boost = (s[0] * by_s + z[0] * by_z + NormalizeAxis()) / twice_gamma;
    const Entry middle = of_s * by_z;
    eigenvalues_ = {middle * boost * boost, middle / (boost * boost), middle};
    determinant_ = of_z * of_s;
  }

  void SetComplementary(const Entry* z, const Entry* s) {
    for (int i = 1; i < size; ++i) axis[i] = z[i] - s[i];
    const Entry norm = NormalizeAxis(), head = z[0] - s[0], held = kHeld - Entry{};
    const Entry upper = head + norm, lower = head - norm;
    const Entry between = lower > 0 ? Entry{} : Min(held, -lower / upper);
    eigenvalues_ = {upper > 0 ? Entry{} : held, lower > 0 ? Entry{} : held,
                    upper > 0 ? between : held};
  }

  // With W = √H, λ = Wz and the Jordan product ∘, this is W(λ⁻¹∘(μe − share·W⁻¹Δs∘WΔz)).
  // It overwrites Δz and Δs.
  void Centering(const Entry* z, const Entry*, Entry* dz, Entry* ds, Entry mu, Entry share,
                 Entry* out) const {
    std::array<Entry, 3> root, inverse;
    for (int k = 0; k < 3; ++k) {
      root[k] = L::Sqrt(eigenvalues_[k]);
      inverse[k] = 1 / root[k];
    }
    Times(root, dz, dz);
    Times(inverse, ds, ds);
    out[0] = mu - share * (dz[0] * ds[0] + Tail(dz, ds));
    for (int i = 1; i < size; ++i) out[i] = -share * (dz[0] * ds[i] + ds[0] * dz[i]);
    Entry* lambda = dz;
    Times(root, z, lambda);
    out[0] = (lambda[0] * out[0] - Tail(lambda, out)) / determinant_;
    const Entry by_head = 1 / lambda[0];
    for (int i = 1; i < size; ++i) out[i] = (out[i] - out[0] * lambda[i]) * by_head;
    Times(root, out, out);
  }

  Entry Mix(int r, int i) const {
    return i == 0 ? M_SQRT1_2 - Entry{} : (r == 0 ? M_SQRT1_2 : -M_SQRT1_2) * axis[i];
  }

  Entry Eigenvalue(int r) const { return eigenvalues_[r]; }

  // Removes the part of u along a.
  void KeepOrthogonal(Entry* v) const {
    const Entry along = Tail(axis.data(), v);
    for (int i = 1; i < size; ++i) v[i] -= along * axis[i];
  }

  const int first, size;
  // (0, a). It is zero if all eigenvalues are equal.
  std::vector<Entry> axis;

 private:
  Entry Tail(const Entry* a, const Entry* b) const {
    Entry sum{};
    for (int i = 1; i < size; ++i) sum += a[i] * b[i];
    return sum;
  }

  Entry Determinant(const Entry* v) const { return v[0] * v[0] - Tail(v, v); }

  // Returns the norm that it had.
  Entry NormalizeAxis() {
    const Entry norm = L::Sqrt(Tail(axis.data(), axis.data()));
    const Entry inverse = norm > 0 ? 1 / norm : Entry{};
    for (int i = 1; i < size; ++i) axis[i] *= inverse;
    return norm;
  }

  // Multiplies by the matrix with H's eigenvectors and these eigenvalues.
  void Times(const std::array<Entry, 3>& values, const Entry* v, Entry* out) const {
    const Entry along = Tail(axis.data(), v);
    const Entry upper = values[0] * (v[0] + along) / 2, lower = values[1] * (v[0] - along) / 2;
    out[0] = upper + lower;
    for (int i = 1; i < size; ++i) {
      out[i] = values[2] * (v[i] - along * axis[i]) + (upper - lower) * axis[i];
    }
  }

  // The pair with z − s = v and z∘s = μe. Each spectral value t ± |u| of v is split as a number.
  void Split(const Entry* v, Entry mu, Entry* z, Entry* s) const {
    const Entry norm = L::Sqrt(Tail(v, v));
    Entry of_z{}, of_s{};
    for (Entry value : {v[0] + norm, v[0] - norm}) {
      const Entry smooth = (L::Sqrt(value * value + 4 * mu) + L::Abs(value)) / 2;
      const Entry larger = mu > 0 ? smooth : L::Abs(value),
                  smaller = mu > 0 ? mu / larger : Entry{};
      of_z += value > 0 ? larger : smaller;
      of_s += value > 0 ? smaller : larger;
    }
    const Entry inverse = of_z + of_s > 0 ? 1 / (of_z + of_s) : Entry{};
    for (int i = 1; i < size; ++i) {
      const Entry entry = v[i] * inverse;
      z[i] = of_z * entry;
      s[i] = -of_s * entry;
    }
    z[0] = of_z / 2;
    s[0] = of_s / 2;
  }

  std::array<Entry, 3> eigenvalues_{};
  // That of λ.
  Entry determinant_{};
};

}  // namespace jaxhlcp
