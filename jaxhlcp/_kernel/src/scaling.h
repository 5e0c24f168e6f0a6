// Ruiz's equilibration with powers of two, as in _scaling.py.
#pragma once

#include <algorithm>

#include "simd.h"

namespace jaxhlcp {

// Sets `factors` to 1, then divides them by 2^excess(j) until that rounds to 1 everywhere.
// `measure()` runs before each pass. Returns whether any factor has changed.
template <class L, class Measure, class Excess>
bool Balance(typename L::Vector& factors, int passes, Measure measure, Excess excess) {
  std::fill(factors.begin(), factors.end(), L::All(1));
  for (int pass = 0; pass < passes; ++pass) {
    measure();
    typename L::Mask changed{};
    for (size_t j = 0; j < factors.size(); ++j) {
      const auto correction = L::Exp2(-excess(j));
      factors[j] *= correction;
      changed |= correction != 1;
    }
    if (!L::Any(changed)) return pass > 0;
  }
  return true;
}

// log2 of a size, or 0 where there is nothing to measure.
template <class L>
typename L::Pack Exponent(typename L::Pack size) {
  return ((size > 0) & (size < L::kInf)) ? L::Log2(size) : typename L::Pack{};
}

template <class Vector>
void Clear(Vector& vector) {
  std::fill(vector.begin(), vector.end(), typename Vector::value_type{});
}

}  // namespace jaxhlcp
