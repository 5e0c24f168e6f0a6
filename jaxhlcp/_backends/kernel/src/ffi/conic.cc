// The code for cone programs. Data of both types are solved by the same code, in float64.
#include "methods/conic.h"

#include "methods/conic_job.h"

namespace jaxhlcp {

// Reads a group, solves it, and writes its results.
template <class L, class T>
class ConicWorker {
 public:
  explicit ConicWorker(const ConicJob<T>& job)
      : job_(job), conic_(job.matrices, job.cones, job.settings) {}

  void Run(Group group) {
    const Vectors<T>& given = job_.vectors;
    const int size = conic_.data.size;
    const bool fresh = conic_.data.Read(job_.matrices, given, group);
    if (given.x) {
      conic_.data.Read(given.x, group, size, conic_.start_u.data());
      conic_.data.Read(given.s, group, size, conic_.start_s.data());
    }
    conic_.Run(fresh, bool(given.x));
    for (int slot = 0; slot < group.count; ++slot) {
      const int64_t problem = group[slot];
      auto write = [&](const auto& column, Array<T> array) {
        for (int i = 0; array && i < size; ++i) array[problem][i] = T(L::Of(column[i], slot));
      };
      const double residual = L::Of(conic_.residual, slot);
      Status status = Verdict(residual, Status(L::Of(conic_.reason, slot)), job_.settings);
      if constexpr (L::kAcross) {
        if (!conic_.Finished()[slot]) {
          if (!alone_) alone_ = std::make_unique<ConicWorker<Within<double>, T>>(job_);
          alone_->Run({problem, 1});
          continue;
        }
      }
      write(conic_.u, job_.x);
      write(conic_.s, job_.s);
      // The point was checked in float64, and may not fit into the type of the data.
      for (int i = 0; status == kSolved && i < size; ++i) {
        if (!std::isfinite(job_.x[problem][i]) || !std::isfinite(job_.s[problem][i]))
          status = kStalled;
      }
      if (status == kInfeasible || status == kUnbounded) {
        write(conic_.check.certificate, job_.certificate);
      }
      write(conic_.problem.row, job_.row_scale);
      write(conic_.problem.unit, job_.x_scale);
      *job_.residual[problem] = T(residual);
      *job_.steps[problem] = int32_t(L::Of(conic_.steps, slot));
      *job_.factorizations[problem] = int32_t(L::Of(conic_.factorizations, slot));
      *job_.status[problem] = status;
      *job_.stage[problem] = int32_t(L::Of(conic_.stage, slot));
    }
  }

 private:
  const ConicJob<T>& job_;
  Conic<L> conic_;
  std::unique_ptr<ConicWorker<Within<double>, T>> alone_;
};

template <class T>
void RunConic(const Launch& launch, const ConicJob<T>& job) {
  using Lanes = Across<double>;
  launch.across
      ? RunInParallel<ConicWorker<Lanes, T>>(launch.pool, job, launch.batch, Lanes::kProblems)
      : RunInParallel<ConicWorker<Within<double>, T>>(launch.pool, job, launch.batch, 1);
}

template void RunConic(const Launch&, const ConicJob<float>&);
template void RunConic(const Launch&, const ConicJob<double>&);

}  // namespace jaxhlcp
