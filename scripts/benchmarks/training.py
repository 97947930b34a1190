"""The trainer's time and memory at the size of the chignolin study, on synthetic frames.

Each size runs in a process of its own, so that its peak memory is its own.
"""

import itertools
import multiprocessing
import resource
import time

import numpy as np

from openmm_committor.descriptors import Descriptors, Distances
from openmm_committor.training import Dataset, TrainingSettings, train
from scripts.support.common import parser

ATOMS, DISTANCES = 90, 210


def measure(frames, steps):
    rng = np.random.default_rng(0)
    folded, change = 0.6 * rng.normal(size=(ATOMS, 3)), 0.1 * rng.normal(size=(ATOMS, 3))

    def positions(s):
        return (
            folded + s[:, None, None] * change + 0.03 * rng.normal(size=(len(s), ATOMS, 3))
        ).astype("f")

    pairs = rng.permutation(list(itertools.combinations(range(ATOMS), 2)))[:DISTANCES]
    descriptors, a, b = (
        Descriptors([Distances(pairs.tolist())]),
        *(positions(np.full(1000, s)) for s in (-1, 1)),
    )
    data = Dataset(
        descriptors, np.full(ATOMS, 12.0), descriptors(a), descriptors(b), (a[:20], None)
    )
    start = train_classifier(data, a)
    before, began = peak(), time.perf_counter()
    for _ in range(frames // 11_000):
        s = rng.uniform(-1.1, 1.1, 11_000)
        data.add(positions(s), np.exp(-8 * (s**2 - 1) ** 2))
    loaded, calls = time.perf_counter(), []
    train(data, TrainingSettings(steps=steps), start, progress=calls.append)
    return loaded - began, (time.perf_counter() - loaded) / len(calls), before, peak()


def train_classifier(data, positions):
    data.add(positions, np.full(len(positions), 1e-3))
    return train(data, only_classify=True).committor.network


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def main():
    options = parser(__doc__)
    options.add_argument("--steps", type=int, default=8, help="L-BFGS steps in each stage")
    steps, rows = options.parse_args().steps, []
    for frames in (22_000, 220_000):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            load, step, before, after = pool.apply(measure, (frames, steps))
        rows.append((load, step, after - before))
        print(
            f"{frames} frames: {load:.1f} s to load, {step:.3f} s a step, "
            f"peak {after:.2f} GB ({before:.2f} before the frames)"
        )
    print(
        "ten times the frames: load ×{:.1f}, step ×{:.1f}, added memory ×{:.1f}".format(
            *np.divide(rows[1], rows[0])
        )
    )


if __name__ == "__main__":
    main()
