# shellcheck shell=bash
# Sourced by native.sh and installs.sh. Gives them $root, an empty $work as the current folder, and run_steps.
set -euo pipefail
# shellcheck disable=SC2034
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

# Runs each named function, stopping it at its first failed command. Fails if any of them did.
run_steps() {
  local step status result=0
  for step; do
    echo "== $step"
    SECONDS=0
    set +e # a condition around the step would switch -e off inside it
    (
      set -e
      "$step"
    )
    status=$?
    set -e
    if ((status)); then result=1 && echo "== $step FAILED"; else echo "== $step took $SECONDS s"; fi
  done
  return "$result"
}
