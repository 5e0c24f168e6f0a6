// Ruiz's equilibration with powers of two, as in _problem/scaling.py.
#pragma once

#include "settings.h"
#include "simd.h"

namespace jaxhlcp {

// As `Scaling` in _matrices/system.py.
template <class L>
struct Scaling {
  explicit Scaling(int packs) : row(packs), x(packs), s(packs) {}

  typename L::Vector row, x, s;
};

// Sets `factors` to 1, and divides them by imbalance(j) until that is small. `measure()` runs
// before each pass.
template <class L, class Measure, class Imbalance>
void Balance(typename L::Vector& factors, const Settings& settings, Measure measure,
             Imbalance imbalance) {
  JAXHLCP_USE_LAYOUT(L);
  std::fill(factors.begin(), factors.end(), L::All(1));
  Mask going = ~Mask{};
  for (int pass = 0; pass < settings.scaling_passes && L::Any(going); ++pass) {
    measure();
    Mask large{};
    for (size_t j = 0; j < factors.size(); ++j) {
      const Pack excess = going ? L::PowerOfTwo(imbalance(j)) : L::All(1);
      factors[j] /= excess;
      large |= (excess > T(settings.balanced)) | (excess < T(1 / settings.balanced));
    }
    going = L::Somewhere(large);
  }
}

}  // namespace jaxhlcp
