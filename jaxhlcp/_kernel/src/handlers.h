// The two XLA FFI handlers. Each instruction set compiles them into a library of its own, so that
// the linker can never mix their code.
#pragma once

#include "dense.h"
#include "kkt.h"
#include "parallel.h"
#include "sensitivity.h"
#include "solver.h"
#include "xla/ffi/api/ffi.h"

#define JAXHLCP_EXPORT extern "C" __attribute__((visibility("default")))

namespace jaxhlcp {

namespace ffi = xla::ffi;

// The operands that both handlers begin with. An absent operand has no elements.
enum Operand { kQ, kR, kG, kA, kRest };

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

  ffi::AnyBuffer Argument(int i) const { return args.get<ffi::AnyBuffer>(i).value(); }
  ffi::AnyBuffer Result(int i) const { return *rets.get<ffi::AnyBuffer>(i).value(); }
  Array<const T> In(int i) const { return View<const T>(Argument(i)); }
  Array<T> Out(int i) const { return View<T>(Result(i)); }
  bool Flag(const char* name) const { return attrs.get<bool>(name).value(); }

  Matrices<T> ReadMatrices() const {
    const auto G = Argument(kG).dimensions(), A = Argument(kA).dimensions();
    return {In(kQ), In(kR), In(kG), In(kA), int(G[2]), int(G[1]), int(A[1]), Flag("program")};
  }

  Settings ReadSettings() const {
    auto real = [&](const char* name) { return attrs.get<double>(name).value(); };
    auto whole = [&](const char* name) { return int(attrs.get<int64_t>(name).value()); };
    const auto trials = attrs.get<ffi::Span<const double>>("trials").value();
    return {real("tol"),
            real("aim"),
            real("roundoff"),
            real("shift"),
            real("condensed_shift"),
            real("small_mu"),
            real("progress"),
            real("neighbourhood"),
            real("long_step"),
            real("short_step"),
            real("quick_fall"),
            real("slack_limit"),
            real("convexity_slack"),
            real("huge"),
            real("least_lack"),
            real("reach"),
            whole("max_steps"),
            whole("stall_steps"),
            whole("guess_steps"),
            whole("most_violations"),
            whole("block_flips"),
            whole("scaling_passes"),
            whole("refinement_passes"),
            trials.begin(),
            int(trials.size() / 2)};
  }

  // Runs Worker<layout>, with the vectors across problems or within one as the caller has chosen.
  template <template <class> class Worker, class Job>
  ffi::Error Run(const Job& job) const {
    using Across = Layout<T, true>;
    const int64_t batch = Result(0).dimensions()[0];
    const bool done = Flag("across")
                          ? RunInParallel<Worker<Across>>(pool, job, batch, Across::kProblems)
                          : RunInParallel<Worker<Layout<T, false>>>(pool, job, batch, 1);
    if (done) return ffi::Error::Success();
    return ffi::Error(ffi::ErrorCode::kResourceExhausted, "jaxhlcp's kernel ran out of memory.");
  }
};

template <class L>
using DenseSolver = Solver<L, Dense<L>>;
template <class L>
using KktSolver = Solver<L, Kkt<L>>;

// (matrices, b, lb, ub, mu, x, s) → (x, s, row scale, x scale, s scale, steps, factorizations)
struct SolveHandler {
  template <class T>
  static ffi::Error Handle(const Call<T>& c) {
    const SolveJob<T> job{c.ReadSettings(),
                          c.ReadMatrices(),
                          {c.In(kRest), c.In(kRest + 1), c.In(kRest + 2), c.In(kRest + 3),
                           c.In(kRest + 4), c.In(kRest + 5)},
                          c.Flag("two_sided"),
                          c.Out(0),
                          c.Out(1),
                          {c.Out(2), c.Out(3), c.Out(4)},
                          View<int32_t>(c.Result(5)),
                          View<int32_t>(c.Result(6))};
    return job.matrices.program ? c.template Run<KktSolver>(job) : c.template Run<DenseSolver>(job);
  }
};

// (matrices, row scale, x scale, s scale, w, 1 − w, right-hand sides) → solutions
struct SensitivityHandler {
  template <class T>
  static ffi::Error Handle(const Call<T>& c) {
    const SensitivityJob<T> job{c.ReadSettings(),
                                c.ReadMatrices(),
                                {c.In(kRest), c.In(kRest + 1), c.In(kRest + 2)},
                                c.In(kRest + 3),
                                c.In(kRest + 4),
                                c.In(kRest + 5),
                                c.Result(0).dimensions()[1],
                                c.Flag("transposed"),
                                c.Out(0)};
    return c.template Run<Sensitivity>(job);
  }
};

template <class Handler>
ffi::Error Dispatch(ffi::ThreadPool pool, ffi::RemainingArgs args, ffi::RemainingRets rets,
                    ffi::Dictionary attrs) {
  if (args.get<ffi::AnyBuffer>(kG).value().element_type() == ffi::F64) {
    return Handler::Handle(Call<double>{pool, args, rets, attrs});
  }
  return Handler::Handle(Call<float>{pool, args, rets, attrs});
}

template <class Handler>
XLA_FFI_Error* Enter(XLA_FFI_CallFrame* frame) {
  static const auto* handler = ffi::Ffi::Bind()
                                   .Ctx<ffi::ThreadPool>()
                                   .RemainingArgs()
                                   .RemainingRets()
                                   .Attrs()
                                   .To(Dispatch<Handler>)
                                   .release();
  return handler->Call(frame);
}

}  // namespace jaxhlcp

JAXHLCP_EXPORT XLA_FFI_Error* jaxhlcp_solve(XLA_FFI_CallFrame* frame) {
  return jaxhlcp::Enter<jaxhlcp::SolveHandler>(frame);
}

JAXHLCP_EXPORT XLA_FFI_Error* jaxhlcp_sensitivity(XLA_FFI_CallFrame* frame) {
  return jaxhlcp::Enter<jaxhlcp::SensitivityHandler>(frame);
}

// The version of the FFI headers that this was compiled with.
JAXHLCP_EXPORT int jaxhlcp_ffi_major() { return XLA_FFI_API_MAJOR; }
JAXHLCP_EXPORT int jaxhlcp_ffi_minor() { return XLA_FFI_API_MINOR; }
