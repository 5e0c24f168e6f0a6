// The LPs whose solutions are rays, as in _matrices/feasibility.py and `KKT.recast`.
#pragma once

#include <vector>

#include "batch.h"

namespace jaxhlcp {

// One LP in the form of a QP's optimality conditions, which owns its arrays.
template <class T>
struct Recast {
  Recast(int n, int m, int p)
      : n(n), m(m), p(p), G(size_t(m) * n), A(size_t(p) * n), b(n + m + p), lb(b), ub(b) {}

  Matrices<T> matrices() const { return {{}, {}, {G.data()}, {A.data()}, n, m, p}; }
  Vectors<T> vectors() const { return {{b.data()}, {lb.data()}, {ub.data()}, {}, {}, {}, true}; }

  void Set(int i, T rhs, T low, T high) {
    b[i] = rhs;
    lb[i] = low;
    ub[i] = high;
  }

  int n, m, p;
  std::vector<T> G, A, b, lb, ub;
  // The ray is `sign` times the LP's unknowns, from this one on.
  int answer = 0;
  T sign = 1;
};

// The bounds on a direction of size 1 in which x can go without end.
template <class T>
T LeastDirection(T lb) {
  return lb == -std::numeric_limits<T>::infinity() ? -1 : 0;
}
template <class T>
T MostDirection(T ub) {
  return -LeastDirection(-ub);
}

}  // namespace jaxhlcp
