// The logarithm and the exponential of doubles, one at a time or in a pack, to a few roundings.
#pragma once

#include <cmath>

#include "simd/layout.h"

namespace jaxhlcp {

using DoublePack = Across<double>::Pack;

inline double Log(double value) { return std::log(value); }
inline double Exp(double value) { return std::exp(value); }

// For a positive value 2ᵉm with m near 1, this is e·log 2 + 2·artanh((m − 1)/(m + 1)).
inline DoublePack Log(DoublePack value) {
  using L = Across<double>;
  const DoublePack power = L::PowerOfTwo(value), f = (value - power) / (value + power);
  DoublePack series{};
#pragma GCC unroll 11
  for (int k = 21; k > 0; k -= 2) series = series * (f * f) + 2.0 / k;
  return L::Log2(power) * M_LN2 + f * series;
}

// For a value e·log 2 + r ≤ 0 with a small r, this is 2ᵉ times the Taylor series in r.
inline DoublePack Exp(DoublePack value) {
  using L = Across<double>;
  // Adding this rounds to an integer. The two parts of log 2 keep r exact.
  constexpr double kRound = 0x1.8p52, kHigh = 0x1.62e42feep-1, kLow = 0x1.a39ef35793c76p-33;
  const DoublePack kept = Max(L::All(-708), value), e = (kept * M_LOG2E + kRound) - kRound;
  const DoublePack r = (kept - e * kHigh) - e * kLow;
  DoublePack series = L::All(1);
#pragma GCC unroll 13
  for (int k = 13; k > 0; --k) series = 1 + series * (r * (1.0 / k));
  return value > -708 ? series * L::Exp2(e) : DoublePack{};
}

}  // namespace jaxhlcp
