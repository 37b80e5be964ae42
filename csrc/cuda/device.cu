// Runs the programs of operators.h on a GPU. tests/native/cuda_on_host.cpp runs the same ones on the processor.
#include <cuda_runtime.h>
#include <stdint.h>

#define TA_DEVICE __device__ __forceinline__

namespace {

constexpr int kThreads = 256;

struct Thread {
  int64_t block;
  int index;
  float* shared;

  TA_DEVICE void wait_for_block() const { __syncthreads(); }
};

template <class Program>
__global__ void __launch_bounds__(kThreads) run_block(const Program program) {
  extern __shared__ float shared[];
  program(Thread{blockIdx.x, static_cast<int>(threadIdx.x), shared});
}

// Returns null, or CUDA's word for what went wrong. The caller has made `device` torch's current one.
template <class Program>
const char* launch(const Program& program, int64_t blocks, int64_t shared_floats, int64_t device, void* stream) {
  cudaError_t status = cudaSetDevice(static_cast<int>(device));
  if (status == cudaSuccess) {
    const size_t bytes = shared_floats * sizeof(float);
    run_block<<<static_cast<unsigned>(blocks), kThreads, bytes, static_cast<cudaStream_t>(stream)>>>(program);
    status = cudaGetLastError();
  }
  return status == cudaSuccess ? nullptr : cudaGetErrorString(status);
}

}  // namespace

#include "cuda/operators.h"
