#!/usr/bin/env bash
# Install, then run the tests. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
bash scripts/setup.sh "[test]"
exec .venv/bin/python -m pytest --numprocesses 2 --dist loadfile "$@"
