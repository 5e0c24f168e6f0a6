// The XLA FFI handlers, and all else that a variant's library exports.
//
// Each handler's enumerators name its operands and results in the order in which backend.py lists
// them. Each instruction set has a library of its own, so that the linker cannot mix their code.
#include "ffi/call.h"
#include "ffi/sigint.h"
#include "methods/conic_job.h"
#include "methods/smoothing_newton.h"

#define JAXHLCP_EXPORT extern "C" __attribute__((visibility("default")))

namespace jaxhlcp {

struct SolveHandler {
  enum Operand { kB = kMatrixOperands, kLb, kUb, kSmoothing, kInitX, kInitS };
  enum Result {
    kX,
    kS,
    kCertificate,
    kRowScale,
    kXScale,
    kSScale,
    kResidual,
    kSteps,
    kFactorizations,
    kStatus,
    kStage
  };

  template <class T>
  static void Handle(const Call<T>& call) {
    SolveJob<T> job{};
    job.settings = call.ReadSettings();
    if (std::is_same_v<T, float>) job.float64_settings = call.ReadSettings("float64_");
    job.matrices = call.ReadMatrices();
    job.vectors.b = call.In(kB);
    job.vectors.lb = call.In(kLb);
    job.vectors.ub = call.In(kUb);
    job.vectors.smoothing = call.In(kSmoothing);
    job.vectors.x = call.In(kInitX);
    job.vectors.s = call.In(kInitS);
    job.vectors.two_sided = call.Flag("two_sided");
    job.x = call.Out(kX);
    job.s = call.Out(kS);
    job.certificate = call.Out(kCertificate);
    job.row_scale = call.Out(kRowScale);
    job.x_scale = call.Out(kXScale);
    job.s_scale = call.Out(kSScale);
    job.residual = call.Out(kResidual);
    job.steps = call.Counts(kSteps);
    job.factorizations = call.Counts(kFactorizations);
    job.status = call.Counts(kStatus);
    job.stage = call.Counts(kStage);
    // The first row of the cones, the number of exponential ones, and the sizes of the others.
    const auto cones = call.attrs.template get<ffi::Span<const int64_t>>("cones");
    if (!cones.has_value()) return call.template Run<Passes>(job);
    if (std::is_same_v<T, float>) job.settings = job.float64_settings;
    const int64_t* numbers = cones->begin();
    const ConeSizes sizes{int(numbers[0]), {numbers + 2, cones->end()}, int(numbers[1])};
    RunConic({call.pool, call.batch(), true, call.Flag("across")}, ConicJob<T>{job, sizes});
  }
};

struct ContactHandler {
  enum Operand { kB = kMatrixOperands, kFriction, kMobility, kSmoothing, kInitX, kInitS };
  enum Result { kX, kS, kResidual, kSteps, kStatus, kStage };

  template <class T>
  static void Handle(const Call<T>& call) {
    ContactJob<T> job{};
    job.settings = call.ReadSettings();
    job.matrices = call.ReadMatrices();
    job.vectors.b = call.In(kB);
    job.vectors.smoothing = call.In(kSmoothing);
    job.vectors.x = call.In(kInitX);
    job.vectors.s = call.In(kInitS);
    job.friction = call.In(kFriction);
    job.mobility = call.In(kMobility);
    job.relaxed = call.Flag("relaxed");
    job.x = call.Out(kX);
    job.s = call.Out(kS);
    job.residual = call.Out(kResidual);
    job.steps = call.Counts(kSteps);
    job.status = call.Counts(kStatus);
    job.stage = call.Counts(kStage);
    const int64_t contacts = call.Operand(kFriction).dimensions()[1];
    return job.matrices.n == 2 * contacts
               ? RunInParallel<SmoothingNewton<T, 2>>(call.pool, job, call.batch(), 1)
               : RunInParallel<SmoothingNewton<T, 3>>(call.pool, job, call.batch(), 1);
  }
};

struct LinearSolveHandler {
  enum Operand { kRowScale = kMatrixOperands, kXScale, kSScale, kWx, kWs, kRightHandSides };
  enum Result { kSolutions, kNullVectors, kVerified };

  template <class T>
  static void Handle(const Call<T>& call) {
    LinearSolveJob<T> job{};
    job.settings = call.ReadSettings();
    job.matrices = call.ReadMatrices();
    job.row_scale = call.In(kRowScale);
    job.x_scale = call.In(kXScale);
    job.s_scale = call.In(kSScale);
    job.wx = call.In(kWx);
    job.ws = call.In(kWs);
    job.rhs = call.In(kRightHandSides);
    job.columns = call.Result(kSolutions).dimensions()[1];
    job.transposed = call.Flag("transposed");
    job.u = call.Out(kSolutions);
    job.z = call.Out(kNullVectors);
    job.verified = call.Counts(kVerified);
    call.template Run<LinearSolve>(job);
  }
};

template <class Handler>
ffi::Error Dispatch(ffi::ThreadPool pool, ffi::RemainingArgs args, ffi::RemainingRets rets,
                    ffi::Dictionary attrs) {
  using Code = ffi::ErrorCode;
  try {
    const SigintListener listener(attrs.get<bool>("interruptible").value());
    const bool float64 = rets.get<ffi::AnyBuffer>(0).value()->element_type() == ffi::F64;
    float64 ? Handler::Handle(Call<double>{pool, args, rets, attrs})
            : Handler::Handle(Call<float>{pool, args, rets, attrs});
    return ffi::Error::Success();
  } catch (const Interrupted&) {
    return {Code::kCancelled, "jaxhlcp's kernel was interrupted by Ctrl-C."};
  } catch (const TooLarge& error) {
    return {Code::kResourceExhausted, error.what()};
  } catch (const std::bad_alloc&) {
    return {
        Code::kResourceExhausted,
        "jaxhlcp's kernel ran out of memory. Pass large matrices as sparse ones, or solve fewer "
        "problems at once."};
  } catch (const std::exception& error) {
    return {Code::kInternal, std::string("jaxhlcp's kernel failed: ") + error.what()};
  } catch (...) {
    return {Code::kInternal, "jaxhlcp's kernel failed with an exception of an unknown type."};
  }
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

JAXHLCP_EXPORT XLA_FFI_Error* jaxhlcp_solve_contact(XLA_FFI_CallFrame* frame) {
  return jaxhlcp::Enter<jaxhlcp::ContactHandler>(frame);
}

JAXHLCP_EXPORT XLA_FFI_Error* jaxhlcp_sensitivity(XLA_FFI_CallFrame* frame) {
  return jaxhlcp::Enter<jaxhlcp::LinearSolveHandler>(frame);
}

// The names of the settings, in the order in which the kernel takes them.
JAXHLCP_EXPORT const char* jaxhlcp_settings() {
#define JAXHLCP_NAME(name) #name " "
  return JAXHLCP_SETTINGS(JAXHLCP_NAME);
#undef JAXHLCP_NAME
}

// The version of the FFI headers that this was compiled with.
JAXHLCP_EXPORT int jaxhlcp_ffi_major() { return XLA_FFI_API_MAJOR; }
JAXHLCP_EXPORT int jaxhlcp_ffi_minor() { return XLA_FFI_API_MINOR; }

// The hash of the sources that this was compiled from. setup.py defines it.
JAXHLCP_EXPORT const char* jaxhlcp_source_hash() { return JAXHLCP_SOURCE_HASH; }
