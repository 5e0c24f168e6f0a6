// What all cones have in common. The Python counterpart is _problem/laws/cones/cone.py.
//
// A cone K holds the slacks s of some rows, and its dual cone K* their multipliers z. Every Newton
// step ties them by Δs + HΔz = ρ, where H is symmetric and positive semidefinite. A cone keeps an
// orthonormal frame of H's eigenvectors. In that frame its rows are ordinary inequalities, whose
// diagonal entries are the eigenvalues.
//
// A cone is a class with the members below. All pointers are to its first row. L is a layout of
// doubles, and the vectors hold one `Entry` for each row.
//
//   first, size            Its rows.
//   kDegree                zᵀs/μ on the central path, where z = −μ∇F(s) for its barrier F.
//   Unit(i)                Entry i of the point with z = s on the central path at μ = 1.
//   Centrality(z, s)       μ on the central path, less away from it, and zero outside the cones.
//                          The arguments are functions of the row.
//   Contains(s, margin)    Whether s stays in the cone if each entry changes by this share.
//   Project(v, z, s)       The complementary pair with z − s = v. On entry, z and s hold a guess.
//   MoveOntoPath(μ, z, s)  Changes a pair that is near the central path at μ to one that is on it.
//   SetInterior(z, s)      Sets H for a step of the interior-point method.
//   SetComplementary(z, s) Sets H for a Newton step on the projection.
//   Centering(...)         The ρ + s of a step towards a given μ, with a second-order correction.
//   kMixed, Mix(r, i)      The rows that are combinations of all of its rows, and their factors.
//   Eigenvalue(r)          That of a mixed row or, for r = kMixed, of the others.
//
// If `kLifted` is set, the frame is stored in O(size) numbers, as second_order.h describes.
#pragma once

#include <array>

#include "settings.h"
#include "simd/elementary.h"

namespace jaxhlcp {

// This stands for an infinite eigenvalue of H, with which z does not move.
inline constexpr double kHeld = 1e60;

}  // namespace jaxhlcp
