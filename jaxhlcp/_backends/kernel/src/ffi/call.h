// Reads the operands, results and attributes of a call from XLA, and chooses its structure.
#pragma once

#include <algorithm>
#include <string>
#include <vector>

#include "ffi/launch.h"
#include "linalg/sparse_form.h"
#include "xla/ffi/api/ffi.h"

namespace jaxhlcp {

namespace ffi = xla::ffi;

// The operands that every handler begins with, in the order of `Operands.arrays` in operands.py. An
// absent operand has no elements. The last two are the pattern of a sparse Q and R.
enum MatrixOperand { kQ, kR, kG, kA, kRowStarts, kColumns, kMatrixOperands };

template <class T>
Array<T> View(const ffi::AnyBuffer& buffer) {
  if (buffer.element_count() == 0) return {};
  const int64_t batch = buffer.dimensions()[0];
  return {static_cast<T*>(buffer.untyped_data()),
          batch == 1 ? 0 : int64_t(buffer.element_count()) / batch};
}

template <class T>
struct Call {
  ffi::ThreadPool& pool;
  ffi::RemainingArgs args;
  ffi::RemainingRets rets;
  ffi::Dictionary attrs;

  ffi::AnyBuffer Operand(int i) const { return args.get<ffi::AnyBuffer>(i).value(); }
  ffi::AnyBuffer Result(int i) const { return *rets.get<ffi::AnyBuffer>(i).value(); }
  Array<const T> In(int i) const { return View<const T>(Operand(i)); }
  Array<T> Out(int i) const { return View<T>(Result(i)); }
  Array<int32_t> Counts(int i) const { return View<int32_t>(Result(i)); }
  bool Flag(const char* name) const { return attrs.get<bool>(name).value(); }
  // Every handler's first result has the whole batch axis.
  int64_t batch() const { return Result(0).dimensions()[0]; }

  Matrices<T> ReadMatrices() const {
    const auto sizes = attrs.get<ffi::Span<const int64_t>>("sizes").value();
    const int n = int(sizes[0]), m = int(sizes[1]), p = int(sizes[2]);
    const int32_t* starts = View<const int32_t>(Operand(kRowStarts)).data;
    const int32_t* columns = View<const int32_t>(Operand(kColumns)).data;
    return {In(kQ), In(kR), In(kG), In(kA), n, m, p, starts, columns, Flag("qp")};
  }

  // The names of a second table's attributes begin with a `prefix`.
  Settings ReadSettings(const std::string& prefix = "") const {
    auto table = [&](const char* name, int columns) {
      const auto numbers = attrs.get<ffi::Span<const double>>(prefix + name).value();
      return Table{numbers.begin(), int(numbers.size()) / columns, columns};
    };
    Settings settings;
    // The numbers come in the order of `jaxhlcp_settings`.
    const double* next = table("settings", 1).data;
#define JAXHLCP_READ(name) settings.name = *next++;
    JAXHLCP_SETTINGS(JAXHLCP_READ)
#undef JAXHLCP_READ
    settings.trials = table("trials", 2);
    settings.first_pass_starts = table("first_pass_starts", 3);
    settings.second_pass_starts = table("second_pass_starts", 3);
    settings.ray_cuts = table("ray_cuts", 1);
    settings.conic_lengths = table("conic_lengths", 1);
    return settings;
  }

  template <template <class, template <class> class> class Worker, class Job>
  void Run(const Job& job) const {
    const Launch launch{pool, batch(), Flag("qp"), Flag("across")};
    const auto bands = attrs.get<ffi::Span<const int64_t>>("bands").value();
    if (job.matrices.starts) return RunSparse<Worker>(launch, job);
    if (bands[0] >= 0) {
      return RunAs<Worker>(SparseForm<T>::OfBands(job.matrices, bands.begin(), batch()), launch,
                           job);
    }
    if (!Flag("wide")) return RunDense<Worker>(launch, job);
    // Unless all blocks are shared, each problem gets a copy of all of them, so few go at a time.
    const Matrices<T>& given = job.matrices;
    const int64_t each = (2 * int64_t{given.m + given.p} + 1) * given.n * sizeof(T);
    const int64_t most =
        given.shared() ? batch() : std::max(kWideBytes / each, pool.num_threads() + 1);
    for (int64_t first = 0; first < batch(); first += most) {
      Job part = job;
      part.Skip(first);
      Launch of_part = launch;
      of_part.batch = std::min(most, batch() - first);
      if (Flag("diagonal")) {
        RunAs<Worker>(SparseForm<T>::OfWideQp(part.matrices, 1, of_part.batch), of_part, part);
      } else {
        RunWide<Worker>(of_part, part);
      }
    }
  }

 private:
  static constexpr int64_t kWideBytes = 1 << 25;

  template <template <class, template <class> class> class Worker, class Job>
  static void RunAs(const SparseForm<T>& form, const Launch& launch, Job job) {
    job.matrices = form.matrices();
    RunSparse<Worker>(launch, job);
  }

  // A QP with few rows and a diagonal P costs n·m² in its sparse form, and n³ in its dense one.
  // The problems whose P is diagonal are solved in the first, and then the others in the second.
  template <template <class, template <class> class> class Worker, class Job>
  static void RunWide(Launch launch, const Job& job) {
    const Array<const T> P = job.matrices.Q;
    std::vector<char> chosen(P.stride == 0 ? 1 : launch.batch);
    for (size_t i = 0; i < chosen.size(); ++i) chosen[i] = !P || IsDiagonal(P[i], job.matrices.n);
    const size_t diagonal = std::count(chosen.begin(), chosen.end(), 1);
    if (P.stride != 0) launch.chosen = chosen.data();
    launch.across &= P.stride == 0 && diagonal > 0;
    if (diagonal > 0)
      RunAs<Worker>(SparseForm<T>::OfWideQp(job.matrices, job.matrices.n + 1, launch.batch), launch,
                    job);
    for (char& flag : chosen) flag = !flag;
    if (diagonal < chosen.size()) RunDense<Worker>(launch, job);
  }
};

}  // namespace jaxhlcp
