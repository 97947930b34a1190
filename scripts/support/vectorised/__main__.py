"""`python -m scripts.support.vectorised COMMAND...` runs a command with the vectorised kernels."""

import os
import sys

from scripts.support.vectorised import can_run, environment

if len(sys.argv) < 2 or not can_run():
    raise SystemExit(__doc__ if can_run() else "The vectorised kernels need g++ and AVX2")
os.execvpe(sys.argv[1], sys.argv[1:], environment("build/vectorised"))
