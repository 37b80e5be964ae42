cmake_minimum_required(VERSION 3.20)
project(torchapprox LANGUAGES CXX)
include(CheckCXXSourceCompiles)

option(TORCHAPPROX_CUDA "Also build the CUDA operators" OFF)

# When this file fails, pyproject.toml installs the package without its native library.
if(MSVC OR NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang|IntelLLVM")
  message(FATAL_ERROR "The kernels need the vector extensions of g++ or clang++, not ${CMAKE_CXX_COMPILER}.")
endif()

add_library(torchapprox SHARED processor.cpp runtime.cpp)
target_compile_features(torchapprox PRIVATE cxx_std_17)
target_include_directories(torchapprox PRIVATE .)
set_target_properties(torchapprox PROPERTIES CXX_VISIBILITY_PRESET hidden)
# Fused multiply-adds are written out, so that a row's result is the same in every tile shape.
target_compile_options(torchapprox PRIVATE -O2 -Wall -Wextra -ffp-contract=off -fno-math-errno -fno-exceptions -fno-rtti)

if(MINGW)
  target_link_options(torchapprox PRIVATE -static) # Python does not look for MinGW's runtime on the PATH
  if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    # GCC spills vectors with aligned moves to a stack that it does not align on Windows.
    target_compile_options(torchapprox PRIVATE -Wa,-muse-unaligned-vector-move)
  endif()
endif()

# Builds isa/<name>.cpp with the given flags if the compiler then defines `macro`. Asking the compiler covers
# cross builds and compilers older than the instruction set alike.
function(add_instruction_set name apple_architecture macro)
  set(flags ${ARGN})
  list(LENGTH CMAKE_OSX_ARCHITECTURES slices)
  if(slices GREATER 1)
    # A universal build compiles each file once per slice. Only its own slice gets the flags and has any code.
    list(TRANSFORM flags PREPEND "-Xarch_${apple_architecture};")
    set(CMAKE_OSX_ARCHITECTURES ${apple_architecture})
  endif()
  list(JOIN ARGN " " CMAKE_REQUIRED_FLAGS)
  check_cxx_source_compiles("#ifndef ${macro}\n#error\n#endif\nint main() {}" TORCHAPPROX_BUILDS_${name})
  if(TORCHAPPROX_BUILDS_${name})
    target_sources(torchapprox PRIVATE isa/${name}.cpp)
    set_source_files_properties(isa/${name}.cpp PROPERTIES COMPILE_OPTIONS "${flags}")
  endif()
endfunction()

add_instruction_set(avx2 x86_64 __AVX2__ -mavx2 -mfma -mf16c)
add_instruction_set(avxvnni x86_64 __AVXVNNI__ -mavx2 -mfma -mf16c -mavxvnni)
add_instruction_set(avx512 x86_64 __AVX512VNNI__ -mavx512f -mavx512bw -mavx512dq -mavx512vl -mavx512vnni -mfma)
add_instruction_set(neon arm64 __ARM_FEATURE_DOTPROD -march=armv8.2-a+dotprod)
if(TORCHAPPROX_BUILDS_neon AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  # Scheduling before register allocation hoists a tile's loads until its sums spill.
  target_compile_options(torchapprox PRIVATE -fno-schedule-insns)
endif()

install(TARGETS torchapprox LIBRARY DESTINATION torchapprox/ops RUNTIME DESTINATION torchapprox/ops)

if(TORCHAPPROX_CUDA)
  add_subdirectory(cuda)
endif()
