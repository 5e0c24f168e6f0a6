// The cones of a problem. Their rows lie together, among the rows of its constraints.
#pragma once

#include <cstdint>
#include <vector>

#include "problem/cones/exponential.h"
#include "problem/cones/second_order.h"

namespace jaxhlcp {

struct ConeSizes {
  // The first row of the first cone, among all rows of the optimality conditions.
  int first;
  std::vector<int> second_order;
  int exponential;
};

template <class L>
class Cones {
 public:
  using Entry = typename L::Entry;

  explicit Cones(const ConeSizes& sizes) : first(sizes.first), last(sizes.first) {
    second_order_.reserve(sizes.second_order.size());
    exponential_.reserve(sizes.exponential);
    for (int size : sizes.second_order) last += second_order_.emplace_back(last, size).size;
    for (int k = 0; k < sizes.exponential; ++k) last += exponential_.emplace_back(last).size;
  }

  template <class Visit>
  void ForEach(Visit visit) {
    for (auto& cone : second_order_) visit(cone);
    for (auto& cone : exponential_) visit(cone);
  }

  bool Has(int row) const { return row >= first && row < last; }

  // Gives each row of a cone the largest value among them.
  void Share(std::vector<Entry>& values) {
    ForEach([&](auto& cone) {
      Entry *own = &values[cone.first], largest = own[0];
      for (int i = 1; i < cone.size; ++i) largest = Max(largest, own[i]);
      std::fill_n(own, cone.size, largest);
    });
  }

  // The rows are [first, last).
  int first, last;

 private:
  std::vector<SecondOrderCone<L>> second_order_;
  std::vector<ExponentialCone<L>> exponential_;
};

}  // namespace jaxhlcp
