"""Two workers against one, and memory and analysis time at ten times the default length."""

import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import openmm_committor
from openmm_committor.loop import workflow
from scripts.support.common import parser

ONE_ITERATION = [
    "convergence.max_iterations=1",
    "training.steps=3",
    "sampling.unbiased_time=40000 steps",
]


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def sample(folder, system, steps, workers):
    """The seconds of biased sampling, and the peak memory in MB as it ends."""
    original = workflow.Workflow._sample

    def watched(self, iteration):
        checkpoint = original(self, iteration)
        if iteration:
            raise SystemExit((checkpoint.seconds, peak()))
        return checkpoint

    workflow.Workflow._sample = watched
    try:
        openmm_committor.run(
            system,
            folder,
            overrides=[*ONE_ITERATION, f"sampling.time={steps} steps"],
            workers=workers,
            quiet=True,
        )
    except SystemExit as stopped:
        return stopped.code


def analyse(folder):
    run, before, began = openmm_committor.load(folder), peak(), time.perf_counter()
    openmm_committor.analyze(run, rate_shots=0, test_frames=0)
    return time.perf_counter() - began, peak() - before, len(run.ensemble.z)


def alone(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser(__doc__).parse_args()
    with tempfile.TemporaryDirectory() as root:
        one, two = (
            alone(sample, Path(root) / f"workers{n}", "alanine.yaml", 500_000, n)[0] for n in (1, 2)
        )
        print(
            f"alanine: one worker {one:.1f} s, two {two:.1f} s, {one / two:.2f} times as fast",
            flush=True,
        )
        for steps in (500_000, 5_000_000):
            memory = alone(sample, folder := Path(root) / str(steps), "muller.yaml", steps, 1)[1]
            seconds, added, frames = alone(analyse, folder)
            print(
                f"Müller-Brown, {steps} steps: {memory:.0f} MB while sampling; "
                f"analysis of {frames} frames {seconds:.1f} s, {added:.0f} MB more"
            )


if __name__ == "__main__":
    main()
