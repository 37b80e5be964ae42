#!/usr/bin/env bash
# Usage: .ci/installs.sh [STEP...]
# Installs the project in each way that users do, and runs its main job from outside the checkout.
# Each install has its own environment, which borrows torch and the other dependencies from .venv.
# shellcheck source=.ci/steps.sh
source "$(dirname "${BASH_SOURCE[0]}")/steps.sh"

python=$root/.venv/bin/python
export CMAKE_BUILD_PARALLEL_LEVEL=1
unset TORCHAPPROX_KERNEL TORCHAPPROX_REQUIRE_NATIVE PYTHONPATH

packages_of() { "$1" -c 'import sysconfig; print(sysconfig.get_path("purelib"))'; }

make_environment() {
  "$python" -m venv --without-pip "$1"
  packages_of "$python" >"$(packages_of "$1/bin/python")/borrowed.pth"
}

# install ENVIRONMENT WHAT
install() {
  "$1/bin/python" -m pip install --disable-pip-version-check -qq --no-deps --ignore-installed "$2"
  [[ -x $1/bin/torchapprox ]]
}

main_job() { "$1/bin/python" "$root/tests/install/main_job.py" "$2"; }

kernels_in() {
  nm -D "$(packages_of "$1/bin/python")/torchapprox/ops/libtorchapprox.so" | sed -n 's/.* ta_\(.*\)_linear$/\1/p' | sort | xargs
}

build_sdist() {
  [[ -d dist ]] || "$python" -m build --sdist --outdir dist "$root" >build.log 2>&1 || { cat build.log && false; }
}

# Two of the builds do not optimise, which saves over a minute. native.sh checks what GCC's optimiser makes.
# make_compiler NAME [LINE]: a g++ that first runs the line.
make_compiler() {
  printf '%s\n' '#!/bin/sh' "${2:-}" 'exec g++ "$@" -O0' >"$1"
  chmod +x "$1"
}

wheel() {
  build_sdist
  make_compiler quick-g++
  CXX=$work/quick-g++ "$python" -m pip wheel --disable-pip-version-check -qq --no-deps --wheel-dir dist dist/*.tar.gz
  make_environment wheel
  install wheel dist/torchapprox-*-py3-none-linux_x86_64.whl
  [[ $(kernels_in wheel) == "avx2 avx512 avxvnni" ]]
  main_job wheel native
  # An inherited choice of OpenBLAS's kernel would crash numpy's import.
  OPENBLAS_CORETYPE=Nehalem qemu-x86_64 -cpu Nehalem wheel/bin/python "$root/tests/install/old_processor.py"
}

# With a GCC that, like those before 8, does not know VNNI.
sdist() {
  build_sdist
  make_compiler old-g++ 'case "$*" in *vnni*) exit 1 ;; esac'
  make_environment sdist
  CXX=$work/old-g++ install sdist dist/*.tar.gz
  [[ $(kernels_in sdist) == avx2 ]]
  main_job sdist native
}

# The last commit, built by Clang.
from_git() {
  make_environment git
  CXX=clang++ install git "git+file://$root"
  main_job git native
}

no_compiler() {
  build_sdist
  make_environment bare
  unset CC CXX
  PATH=$work/bare/bin install bare dist/*.tar.gz
  main_job bare torch
}

(($#)) || set -- wheel sdist from_git no_compiler
run_steps "$@"
