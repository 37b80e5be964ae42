#!/usr/bin/env bash
# Usage: scripts/test.sh [PYTEST_ARGUMENT...]
# Sets up .venv where needed, then runs pytest from the root of the checkout.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

bash scripts/setup.sh test
PATH=$PWD/.venv/bin:$PATH exec python -m pytest "$@"
