#!/usr/bin/env bash
# Make .venv in the checkout and install the package there. Any argument names extras: "[test]".
set -euo pipefail
root="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
stamp="$root/.venv/installed$(cat "$root/setup.cfg" "$root/scripts/support/constraints.txt" <(echo "${1:-}") | cksum | cut -d' ' -f1)"
if [ ! -e "$stamp" ]; then
    "${PYTHON:-python3}" -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "Python 3.11 or later is needed: name it in $PYTHON")'
    echo "Installing into $root/.venv" >&2
    "${PYTHON:-python3}" -m venv "$root/.venv"
    "$root/.venv/bin/pip" install --quiet --constraint "$root/scripts/support/constraints.txt" --editable "$root${1:-}"
    touch "$stamp"
fi
