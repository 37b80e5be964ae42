#!/usr/bin/env bash
# Usage: scripts/bench.sh [ARGUMENT...]
# Sets up .venv where needed, then runs `torchapprox bench`.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

bash "$root/scripts/setup.sh" plot
exec "$root/.venv/bin/torchapprox" bench "$@"
