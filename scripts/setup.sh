#!/usr/bin/env bash
# Usage: scripts/setup.sh [EXTRA...]
# Makes .venv and installs this checkout into it, editable, with the named extras of pyproject.toml.
# It does nothing if that has been done, and neither pyproject.toml nor csrc/ has changed since.
# PYTHON chooses the interpreter of a new .venv. Everything is printed to standard error.
set -euo pipefail
exec >&2
cd "$(dirname "${BASH_SOURCE[0]}")/.."

readonly torch_version=2.13.0
readonly stamp=.venv/torchapprox-installed

fail() {
  echo "error: $*"
  exit 1
}

make_environment() {
  local python=${PYTHON:-python3}
  "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    fail "$python is not Python 3.11 or newer. Set PYTHON to one that is."
  echo "Making .venv"
  "$python" -m venv .venv || fail "$python cannot make a virtual environment. On Debian, install python3-venv."
}

install_torch() {
  echo "Installing torch $torch_version for the CPU"
  if [[ $(uname -s) != Linux ]]; then
    install "torch==$torch_version"
  # On Linux the default build brings gigabytes of CUDA. pip's own sources come first, for mirrors.
  elif ! install "torch==$torch_version+cpu" 2>/dev/null; then
    install "torch==$torch_version" --index-url https://download.pytorch.org/whl/cpu ||
      fail "no CPU build of torch was found. Install any torch with .venv/bin/pip, and run this again."
  fi
}

# Compiling every module of torch and transformers ahead of use would take longer than the rest of the set-up.
install() { .venv/bin/python -m pip install --disable-pip-version-check --quiet --no-compile "$@"; }

[[ -x .venv/bin/python && -x .venv/bin/pip ]] || make_environment
.venv/bin/python -c 'import importlib.util as u, sys; sys.exit(not u.find_spec("torch"))' || install_torch

# The state includes the compiler, so that installing one later causes the kernels to be built.
compiler=$(command -v "${CXX:-c++}" || command -v g++ || command -v clang++ || true)
state="$PWD $compiler ${TORCHAPPROX_CUDA:-} $(find pyproject.toml csrc -type f -exec cksum {} + | sort | cksum)"
installed=$(cat "$stamp" 2>/dev/null || true)

# The stamp file records the last set-up: that state on one line, and then one line for each extra.
extras=$(printf '%s\n' "$@" "$(tail -n +2 <<<"$installed")" | sed '/^$/d' | sort -u)
wanted=$(printf '%s\n' "$state" "$extras")
[[ $wanted == "$installed" ]] && exit

echo "Installing torchapprox and building its kernels"
rm -f "$stamp"
# If there is a compiler, a failed build stops the set-up instead of installing without the kernels.
TORCHAPPROX_REQUIRE_NATIVE=${TORCHAPPROX_REQUIRE_NATIVE:-${compiler:+1}} \
  install --editable ".${extras:+[${extras//$'\n'/,}]}" ||
  fail "the install failed. If the compiler was the cause, TORCHAPPROX_REQUIRE_NATIVE=0 goes on without the kernels."
echo "$wanted" >"$stamp"
