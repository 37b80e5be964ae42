#!/usr/bin/env bash
# Usage: .ci/native.sh [STEP...]
# Builds csrc in every way that an x86-64 machine can check, and runs tests/native on each. It needs no Python.
# shellcheck source=.ci/steps.sh
source "$(dirname "${BASH_SOURCE[0]}")/steps.sh"

# The check calls kernels without their declarations, as ctypes does, so function types are not compared.
sanitizers=("-fsanitize=address,undefined" -fno-sanitize=function -fno-sanitize-recover=all -shared-libsan -g1)

# build FOLDER [CMAKE_ARGUMENT...]
build() {
  cmake -S "$root/csrc" -B "$@" -G Ninja -DCMAKE_BUILD_TYPE=Release >"$1.log"
  cmake --build "$1" -j 1 --target "${target:-torchapprox}" -- --quiet
}

# build_check FILE COMPILER [FLAG...]
build_check() {
  [[ -x $1 ]] || "${@:2}" -std=c++17 -O1 -pthread "$root/tests/native/check.cpp" -ldl -o "$1"
}

# check SET LIBRARY COMMAND...: also fails when the library exports a kernel that the check never calls.
check() {
  local set=$1 library=$2 missed
  "${@:3}" "$library" "$set" | tee output | grep -v '^called:'
  missed=$(comm -23 <(nm -D --defined-only "$library" | sed -n "s/.* ta_${set}_//p" | sort) \
    <(grep '^called:' output | tr ' ' '\n' | sort))
  [[ -z $missed ]] || { echo "tests/native has no check of: $missed" && false; }
}

# expect_features WANTED COMMAND...
expect_features() {
  local found
  found=$("${@:2}" 2>/dev/null | xargs)
  [[ $found == "$1" ]] || { echo "${*:2} found the features '$found', not '$1'" && false; }
}

# The library as GCC builds it for users: each kernel that this processor has, and older processors by emulation.
x86() {
  build x86 -DCMAKE_CXX_COMPILER=g++
  build_check check g++
  local library=x86/libtorchapprox.so features
  features=$(./check $library)
  [[ $features != *avx512_vnni* ]] || check avx512 $library ./check
  [[ $features != *avx_vnni* ]] || check avxvnni $library ./check
  check avx2 $library ./check
  expect_features "" qemu-x86_64 -cpu Nehalem ./check $library
  expect_features "" qemu-x86_64 -cpu Haswell,-xsave ./check $library
  expect_features "fma f16c avx2" qemu-x86_64 -cpu Haswell ./check $library
  # The linker keeps one copy of a weak function, which could be the AVX-512 one.
  if nm -C x86/CMakeFiles/torchapprox.dir/isa/*.o | grep ' W '; then
    echo "the instruction sets share the functions above" && false
  fi
}

waiting() {
  g++ -std=c++17 -O1 -pthread -I "$root/csrc" "$root/tests/native/waiting.cpp" -o waiting
  timeout 120 ./waiting
}

arm() {
  build arm -DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64 -DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++
  build_check check-arm aarch64-linux-gnu-g++
  local library=arm/libtorchapprox.so emulator=(qemu-aarch64 -L /usr/aarch64-linux-gnu -cpu)
  expect_features "" "${emulator[@]}" cortex-a72 ./check-arm $library
  expect_features dotprod "${emulator[@]}" neoverse-n1 ./check-arm $library
  check neon $library "${emulator[@]}" neoverse-n1 ./check-arm
}

# Clang with AddressSanitizer and UBSan. The wider sets run on portable intrinsics, so any AVX2 machine serves.
sanitized() {
  LD_LIBRARY_PATH=$(clang++ -print-runtime-dir) && export LD_LIBRARY_PATH
  build_check check-sanitized clang++ "${sanitizers[@]}"
  clang++ -std=c++17 -O0 -ffp-contract=off -fno-exceptions -fno-rtti -shared -fPIC "${sanitizers[@]}" -mavx2 -mfma \
    -mf16c -Wno-psabi -include "$root/tests/native/portable/intrinsics.h" -I "$root/csrc" \
    "$root/csrc/runtime.cpp" "$root/csrc/isa/$1.cpp" -o "$1.so"
  check "$1" "./$1.so" ./check-sanitized
}
sanitized_avx2() { sanitized avx2; }
sanitized_avxvnni() { sanitized avxvnni; }
sanitized_avx512() { sanitized avx512; }

cuda() {
  command -v nvcc >/dev/null || { echo "skipped: no nvcc" && return; }
  target=torchapprox_cuda build cuda -DTORCHAPPROX_CUDA=ON
  [[ $(nm -D --defined-only cuda/cuda/libtorchapprox_cuda.so | grep -cE ' ta_cuda_(prepare|finish)$') == 2 ]]
}

(($#)) || set -- x86 waiting arm sanitized_avx2 sanitized_avxvnni sanitized_avx512 cuda
run_steps "$@"
