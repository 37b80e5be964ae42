# A library of its own, so that the processor's kernels load on a machine without a driver.
# CUDAARCHS overrides the architectures. The driver compiles the last one's PTX for anything newer.
if(NOT DEFINED CMAKE_CUDA_ARCHITECTURES AND NOT DEFINED ENV{CUDAARCHS})
  set(CMAKE_CUDA_ARCHITECTURES 75-real 80-real 90)
endif()
enable_language(CUDA)

add_library(torchapprox_cuda SHARED device.cu)
target_compile_features(torchapprox_cuda PRIVATE cuda_std_17)
target_include_directories(torchapprox_cuda PRIVATE ..)
set_target_properties(torchapprox_cuda PROPERTIES CUDA_VISIBILITY_PRESET hidden CUDA_RUNTIME_LIBRARY Static)

install(TARGETS torchapprox_cuda LIBRARY DESTINATION torchapprox/ops RUNTIME DESTINATION torchapprox/ops)
