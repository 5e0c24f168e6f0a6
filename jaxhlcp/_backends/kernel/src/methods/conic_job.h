// What a solve of cone programs reads and writes.
#pragma once

#include "ffi/launch.h"
#include "problem/cones/product.h"

namespace jaxhlcp {

// The matrices are sparse, and the settings are those for arithmetic in float64.
template <class T>
struct ConicJob : SolveJob<T> {
  ConeSizes cones;
};

// ffi/conic.cc defines this.
template <class T>
void RunConic(const Launch& launch, const ConicJob<T>& job);

}  // namespace jaxhlcp
