// The exponential cone: the closure of the points s = (x, y, w) with y·exp(x/y) ≤ w and y > 0.
//
// Its barrier is F = −log ψ − log y − log w, with ψ = y·log(w/y) − x. Its boundary holds the rays
// (ρ, 1, e^ρ), and that of its dual cone their normals (−1, ρ − 1, e^−ρ). The Python counterpart,
// _problem/laws/cones/exponential.py, derives the formulas.
#pragma once

#include "linalg/three.h"
#include "problem/cones/cone.h"

namespace jaxhlcp {

template <class L>
class ExponentialCone {
 public:
  using Entry = typename L::Entry;
  using V = Three<L>;
  static constexpr int kDegree = 3, kMixed = 3, size = 3;
  static constexpr bool kLifted = false;

  explicit ExponentialCone(int first) : first(first) {}

  static double Unit(int i) { return std::array{-0.827838399, 0.805102005, 1.290927713}[i]; }

  // exp(−F(s) − F*(z))/(zᵀs/3)², up to a factor near 1.
  template <class Z, class S>
  Entry Centrality(Z of_z, S of_s) const {
    const V z{of_z(0), of_z(1), of_z(2)}, s{of_s(0), of_s(1), of_s(2)};
    const Entry psi = s.y * Log(s.z / s.y) - s.x, margin = Margin(z), p = NearRoot(margin);
    const Entry mean = z.Dot(s) / 3;
    const auto inside = (s.y > 0) & (s.z > 0) & (psi > 0) & (z.x < 0) & (z.z > 0) & (margin > 0);
    const Entry volume = psi * s.y * s.z * z.x * z.x * z.z * p * p;
    return inside & (mean > 0) ? volume / ((1 + p) * mean * mean) : Entry{};
  }

  typename L::Flag Contains(const Entry* s, double margin) const {
    const Entry rho = Log(s[2] / s[1]), change = L::Abs(s[0]) + s[1] * (L::Abs(rho) + 2);
    const auto on_face = (s[1] == 0) & (s[0] <= 0) & (s[2] >= 0);
    return on_face | ((s[1] > 0) & (s[2] > 0) & (s[1] * rho - s[0] >= margin * change));
  }

  void Project(const Entry* given, Entry* z, Entry* s) const {
    const Entry zero{}, one = 1 - zero, norm = V::At(given).Largest();
    const V v = V::At(given) * (norm > 0 ? -1 / norm : zero);
    const auto in_cone = (v.y > 0) & (v.z > 0) & (v.x <= v.y * Log(v.z / v.y));
    const auto in_dual = (v.x > 0) & (v.z < 0) & (Margin(v * -one) >= 0);
    const auto on_face = (v.x <= 0) & (v.y <= 0);
    V of_s = {v.x, zero, Max(v.z, zero)}, of_z = {zero, -v.y, Max(-v.z, zero)};
    if (const auto curved = !(in_cone | in_dual | on_face); L::Any(typename L::Flag(curved))) {
      const Entry guess = s[1] > -z[0] ? s[0] / s[1] : 1 - z[1] / z[0];
      const Entry rho = Root(v, guess, curved), small = Exp(-L::Abs(rho));
      const Entry inverse = 1 / (rho * rho - rho + 1);
      // Where |ρ| is large, one of a and b is tiny, and its own formula would cancel.
      const Entry a = Max(zero, ((rho - 1) * v.x + v.y) * inverse);
      const Entry b = Max(zero, (v.x - rho * v.y) * inverse);
      const Entry w = rho > 0 ? Max(zero, v.z + b * small) : a * small;
      const Entry last = rho > 0 ? b * small : Max(zero, a * small - v.z);
      const Entry y = rho > 0 ? w * small : a, depth = rho > 0 ? b : last * small;
      of_s = V::Select(on_face, of_s, {rho * y, y, w});
      of_z = V::Select(on_face, of_z, {-depth, depth * (rho - 1), last});
    }
    const V whole = V::At(given);
    V::Select(in_cone, whole * -one, V::Select(in_dual, V{}, of_s * norm)).Store(s);
    V::Select(in_cone, V{}, V::Select(in_dual, whole, of_z * norm)).Store(z);
  }

  // y, w and the first entry of z determine the rest.
  void MoveOntoPath(Entry mu, Entry* z, Entry* s) const {
    const Entry depth = -z[0], rho = Log(s[2] / s[1]);
    const Entry nan = NAN - Entry{};
    s[0] = (depth > 0) & (s[1] > 0) & (s[2] > 0) ? s[1] * rho - mu / depth : nan;
    z[1] = depth * (rho - 1) + mu / s[1];
    z[2] = (depth * s[1] + mu) / s[2];
  }

  // The scaling of Dahl and Andersen (2022): the update of μ∇²F by the formula of BFGS that takes s
  // to z, and s̃ = −∇F*(z) to z̃ = −∇F(s). It is the inverse of H.
  void SetInterior(const Entry* of_z, const Entry* of_s, const Settings& settings) {
    const V z = V::At(of_z), s = V::At(of_s);
    const Entry margin = Margin(z), by_depth = -1 / z.x, mu = z.Dot(s) / 3;
    // p + log(1 + p) = margin.
    Entry p = NearRoot(margin);
    for (int step = 0; step < 3; ++step) p -= (p + Log(1 + p) - margin) * (1 + p) / (2 + p);
    const Entry y = by_depth / p;
    shadow_ = {y * (z.y * by_depth + 1 - p) - by_depth, y, (1 / p + 1) / z.z};

    const Entry rho = Log(s.z / s.y), by_y = 1 / s.y, by_w = 1 / s.z, psi = s.y * rho - s.x;
    normal_ = {-1 - Entry{}, rho - 1, s.y * by_w};
    psi_ = psi;
    const V ds = s - shadow_ * mu, dz = z - (normal_ * (1 / psi) + V{Entry{}, by_y, by_w}) * mu;
    const V across = s.Cross(shadow_);
    const Entry curvature = ds.Dot(dz), length = across.Dot(InverseHessian(s, across));
    std::array<V, 3> columns = {z * (1 / L::Sqrt(3 * mu)), dz * (1 / L::Sqrt(curvature)),
                                across * L::Sqrt(mu / length)};
    // On the path the update is 0/0, and near it all rounding. There μ∇²F itself is used.
    const Entry noise = settings.conic_update_margin * L::kEps * (L::Abs(s.x) + s.y) / psi;
    const auto updated = (curvature > mu * Max(std::sqrt(L::kEps) - Entry{}, noise)) & (length > 0);
    if (L::Any(!updated)) {
      const Entry root = L::Sqrt(mu), first = L::Sqrt((s.y + psi) / psi);
      const Entry last = L::Sqrt((2 * s.y + psi) / (s.y + psi));
      const V own[] = {normal_ * (root / psi),
                       V{Entry{}, first * by_y, -normal_.z / (psi * first)} * root,
                       V{Entry{}, Entry{}, last * by_w * root}};
      for (int k = 0; k < 3; ++k) columns[k] = V::Select(updated, columns[k], own[k]);
    }
    Orthogonalize<L>(columns);
    for (int k = 0; k < 3; ++k) {
      eigenvalues_[k] = 1 / columns[k].Dot(columns[k]);
      frame_[k] = columns[k] * L::Sqrt(eigenvalues_[k]);
    }
  }

  // z moves freely along itself, and not at all along s. Across both, the two turn together.
  void SetComplementary(const Entry* of_z, const Entry* of_s) {
    const V z = V::At(of_z), s = V::At(of_s);
    const Entry zero{}, one = 1 - zero, held = kHeld - zero;
    const auto both = (z.Largest() > L::kTiny) & (s.Largest() > L::kTiny);
    frame_[0] = V::Select(both, z.Normalized(), {one, zero, zero});
    frame_[1] = V::Select(both, s.Normalized(), {zero, one, zero});
    frame_[2] = frame_[0].Cross(frame_[1]);
    const Entry turn_of_s = L::Abs(frame_[2].Dot({s.y, zero, s.z}));
    const Entry turn_of_z = L::Abs(frame_[2].Dot({zero, z.x, z.z}));
    const Entry alike = z.Largest() > s.Largest() ? zero : held;
    eigenvalues_ = {both ? zero : alike, both ? held : alike,
                    both ? Min(held, turn_of_s / turn_of_z) : alike};
  }

  // μs̃ + share·½H∇³F[Δs, ∇²F⁻¹Δz].
  void Centering(const Entry*, const Entry* of_s, Entry* dz, Entry* ds, Entry mu, Entry share,
                 Entry* out) const {
    const V s = V::At(of_s), u = V::At(ds), v = InverseHessian(s, V::At(dz));
    const Entry by_y = 1 / s.y, by_w = 1 / s.z, by_psi = 1 / psi_;
    // The relative changes of ψ, y and w, and the changes of log(y/w).
    const V a = {normal_.Dot(u) * by_psi, u.y * by_y, u.z * by_w};
    const V b = {normal_.Dot(v) * by_psi, v.y * by_y, v.z * by_w};
    const Entry of_a = a.y - a.z, of_b = b.y - b.z, bend = of_a * b.x + of_b * a.x;
    const V of_psi = normal_ * (2 * a.x * b.x + s.y * by_psi * of_a * of_b) +
                     V{Entry{}, bend + a.y * b.y - a.z * b.z,
                       -normal_.z * (bend + a.y * b.z + a.z * b.y - 2 * a.z * b.z)};
    // This is −½∇³F[Δs, ∇²F⁻¹Δz].
    const V third = of_psi * (by_psi / 2) + V{Entry{}, a.y * b.y * by_y, a.z * b.z * by_w};
    V sum = shadow_ * mu;
    for (int k = 0; k < 3; ++k) {
      sum = sum - frame_[k] * (share * eigenvalues_[k] * frame_[k].Dot(third));
    }
    sum.Store(out);
  }

  Entry Mix(int r, int i) const { return frame_[r][i]; }
  Entry Eigenvalue(int r) const { return eigenvalues_[r]; }

  const int first;

 private:
  // It is positive inside the dual cone.
  static Entry Margin(V z) { return 1 - z.y / z.x + Log(-z.z / z.x); }
  // The root of p + log(1 + p) = margin, to within a few percent.
  static Entry NearRoot(Entry margin) { return margin * (4 + margin) / (8 + margin); }

  // ∇²F⁻¹v, at the s of `SetInterior`.
  V InverseHessian(V s, V v) const {
    const Entry of_y = s.y * (v.y + normal_.y * v.x), of_w = s.z * (v.z + normal_.z * v.x);
    const Entry shared = s.y * (of_y + of_w), inverse = 1 / (2 * s.y + psi_);
    const Entry y = s.y * (shared + psi_ * of_y) * inverse;
    const Entry w = s.z * (shared + psi_ * of_w) * inverse;
    return {psi_ * psi_ * v.x + normal_.y * y + normal_.z * w, y, w};
  }

  // The ρ with v = a(ρ, 1, e^ρ) − b(−1, ρ − 1, e^−ρ) for some a, b ≥ 0 (Friberg, 2023), by Newton's
  // method within a bracket. The largest entry of v is 1.
  static Entry Root(V v, Entry guess, typename L::Flag going) {
    // Beyond the first ρ is as good as infinite, and beyond the second e^−|ρ| is rounding.
    const Entry far = 1 / L::kEps - Entry{}, zero{};
    constexpr double kReach = 50;
    Entry low = v.x > 0 ? Clip(1 - v.y / v.x, -far, far) : -far;
    Entry high = v.y > 0 ? Clip(v.x / v.y, -far, far) : far;
    low = Max(low, Min(high, zero) - kReach);
    high = Min(high, Max(low, zero) + kReach);
    Entry rho = Min(high, Max(low, guess)), last = 2 * kReach - zero;
    for (int step = 0; step < 100 && L::Any(going); ++step) {
      const Entry small = Exp(-L::Abs(rho)), square = small * small;
      const Entry up = rho > 0 ? 1 - zero : square, down = rho > 0 ? square : 1 - zero;
      const Entry a = (rho - 1) * v.x + v.y, b = v.x - rho * v.y, q = rho * rho - rho + 1;
      // The third equation, times q·e^−|ρ|, and its slope.
      const Entry value = a * up - b * down - v.z * q * small;
      const Entry slope = (a + v.x) * up + (b + v.y) * down - v.z * (2 * rho - 1) * small -
                          (rho > 0 ? value : -value);
      low = value < 0 ? rho : low;
      high = value > 0 ? rho : high;
      const Entry newton = Clip(rho - value / slope, low, high), change = L::Abs(newton - rho);
      const auto trusted = (slope > 0) & (change < last / 2);
      const Entry next = trusted ? newton : (low + high) / 2;
      last = L::Abs(next - rho);
      rho = going ? next : rho;
      // Newton's method doubles the digits.
      going &= last > (trusted ? 1e-9 - zero : zero) + L::kEps * L::Abs(rho);
    }
    return rho;
  }

  std::array<V, 3> frame_{};
  std::array<Entry, 3> eigenvalues_{};
  // s̃, and ψ with its gradient.
  V shadow_{}, normal_{};
  Entry psi_{};
};

}  // namespace jaxhlcp
