cmake_minimum_required(VERSION 3.20)
project(torchapprox LANGUAGES CXX)

add_library(torchapprox SHARED processor.cpp runtime.cpp)
target_compile_features(torchapprox PRIVATE cxx_std_17)
target_include_directories(torchapprox PRIVATE .)
set_target_properties(torchapprox PROPERTIES CXX_VISIBILITY_PRESET hidden)
# Fused multiply-adds are written out, so that a row's result is the same in every tile shape.
target_compile_options(torchapprox PRIVATE -O2 -Wall -Wextra -ffp-contract=off -fno-math-errno -fno-exceptions -fno-rtti)

function(add_instruction_set name)
  target_sources(torchapprox PRIVATE isa/${name}.cpp)
  set_source_files_properties(isa/${name}.cpp PROPERTIES COMPILE_OPTIONS "${ARGN}")
endfunction()

if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64")
  add_instruction_set(avx2 -mavx2 -mfma)
  add_instruction_set(avxvnni -mavx2 -mfma -mavxvnni)
  add_instruction_set(avx512 -mavx512f -mavx512bw -mavx512dq -mavx512vl -mavx512vnni -mfma)
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "aarch64|arm64|ARM64")
  add_instruction_set(neon -march=armv8.2-a+dotprod)
endif()

install(TARGETS torchapprox LIBRARY DESTINATION torchapprox/ops RUNTIME DESTINATION torchapprox/ops)
