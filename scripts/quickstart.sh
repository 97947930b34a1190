#!/usr/bin/env bash
# Install, then run alanine dipeptide. Arguments go to `openmm-committor run`.
set -euo pipefail
root="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
bash "$root/scripts/setup.sh"
exec "$root/.venv/bin/openmm-committor" run --system alanine.yaml "$@"
