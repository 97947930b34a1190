"""Kill a run with SIGKILL at seeded random moments, and compare it with an unbroken one.

Checkpoints every 3,130 steps never line up with the OPES pace of 500, and are so frequent that
much of the time goes on writing. The wait before each kill starts once the run holds its folder.
"""

import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

from openmm_committor import Committor, Frames
from openmm_committor.storage.folder import RunFolder
from scripts.support.common import parser

SETTINGS = [
    "sampling.time=100000 steps",
    "sampling.max_time=100000 steps",
    "sampling.checkpoint_interval=3130 steps",
    "training.steps=40",
    "convergence={min_iterations: 8, max_iterations: 8}",
]


def start(folder):
    command = [
        sys.executable,
        "-m",
        "openmm_committor",
        "run",
        "--system",
        "muller.yaml",
        "--output",
        folder,
    ]
    return subprocess.Popen(
        [*command, *(f"--set={s}" for s in SETTINGS)], stdout=subprocess.DEVNULL
    )


def contents(folder):
    frames = {p.relative_to(folder): vars(Frames.load(p)) for p in folder.glob("iteration_*/*.h5")}
    return frames | {
        p.relative_to(folder): Committor.load(p).network.arrays()
        for p in folder.glob("*/model.npz")
    }


def kill_once(folder, delay):
    """What the run was doing when it was killed, or None if it finished first."""
    log = folder / "run.log"
    size, process = log.stat().st_size if log.exists() else 0, start(folder)
    while process.poll() is None and not (log.exists() and log.stat().st_size > size):
        time.sleep(0.005)
    time.sleep(delay)
    process.kill()
    if process.wait() not in (0, -9):
        raise SystemExit("a resumed run failed")
    if (RunFolder(folder).read_summary() or {}).get("finished"):
        return None
    if list(folder.rglob(".*.unfinished")):
        return "writing"
    stages = [
        line
        for line in log.read_text("utf-8").splitlines()
        if "sampling" in line or "training" in line
    ]
    return "training" if stages and stages[-1].endswith("training") else "sampling"


def main():
    options = parser(__doc__)
    options.add_argument("--kills", type=int, default=50)
    wanted, rng, kills, runs = options.parse_args().kills, np.random.default_rng(0), Counter(), 0
    with tempfile.TemporaryDirectory() as root:
        start(unbroken := Path(root) / "unbroken").wait()
        while kills.total() < wanted:
            folder = Path(root) / f"killed{(runs := runs + 1)}"
            while kills.total() < wanted and (phase := kill_once(folder, rng.uniform(0, 2.0))):
                kills[phase] += 1
            start(folder).wait()
            np.testing.assert_equal(contents(folder), contents(unbroken))
        print(
            f"{kills.total()} kills in {runs} runs, {dict(kills)}: "
            f"all {len(contents(unbroken))} trajectories and models are identical"
        )


if __name__ == "__main__":
    main()
