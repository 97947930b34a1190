"""The share of the time in which a GPU would wait for us, with 50,000 atoms.

The walkers, workers, context, checkpoints and files are real. Only the steps are not: a sleep of
their length stands in for the GPU, and all the time outside those sleeps counts as idle. The work
around the steps takes longer on a busy computer, so there the share is an upper bound: on
Linux, `chrt -r 1` puts this script ahead of other work.
"""

import argparse
import os
import tempfile
import threading
import time
import zlib
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import openmm

from openmm_committor import Committor, Kolmogorov, Opes
from openmm_committor.descriptors import Descriptors, Distances
from openmm_committor.errors import Interrupted
from openmm_committor.simulation.engine import Job
from openmm_committor.simulation.executors import Executor, LocalExecutor
from openmm_committor.simulation.platforms import Hardware
from openmm_committor.simulation.sampling import Pace, run_walkers
from openmm_committor.simulation.walker import Parcel
from openmm_committor.storage.checkpoint import Checkpoint, WalkerState
from openmm_committor.storage.folder import Stage
from openmm_committor.training.loss import random_network

ATOMS, EDGE = 50_001, 7.9
UNNOTED, HANDED_OVER = [], []


def sleep_for_steps(integrator, steps):
    """Each sleep is noted in a file, since it may be in a worker."""
    began = time.monotonic()
    os.write(NOTES, np.array(UNNOTED).tobytes())  # the last one, so that this is no idle time
    time.sleep(max(0, began + steps * float(os.environ["STEP_SECONDS"]) - time.monotonic()))
    UNNOTED[:] = os.getpid(), began, time.monotonic(), len(HANDED_OVER)
    HANDED_OVER.clear()


def load_checkpoint(context, checkpoint, load=openmm.Context.loadCheckpoint):
    HANDED_OVER.append(True)
    load(context, checkpoint)


if "STEP_NOTES" in os.environ:  # in a worker, which imports this file
    NOTES = os.open(os.environ["STEP_NOTES"], os.O_WRONLY | os.O_APPEND)
openmm.LangevinMiddleIntegrator.step = sleep_for_steps
openmm.Context.loadCheckpoint = load_checkpoint


def water_like(platform, interval):
    """Molecules of three atoms, without forces, under a bias on 45 distances."""
    system, bonds = openmm.System(), openmm.HarmonicBondForce()
    system.setDefaultPeriodicBoxVectors(*EDGE * np.eye(3))
    for atom in range(ATOMS):
        system.addParticle(6.0)
        if atom % 3:
            bonds.addBond(atom - atom % 3, atom, 0.1, 0.0)
    bonds.setUsesPeriodicBoundaryConditions(True)
    system.addForce(bonds)
    pairs = [(3 * i, 3 * j) for i in range(10) for j in range(i)]
    descriptors = Descriptors([Distances(pairs)], np.arange(ATOMS) // 3)
    return Job(
        zlib.compress(openmm.XmlSerializer.serialize(system).encode()),
        300.0,
        1.0,
        0.002,
        Hardware(platform, "compiled", "mixed"),
        committor=Committor(descriptors, random_network([45, 32, 32, 1], 0)),
        kolmogorov=Kolmogorov(1.0),
        opes={"barrier": 30.0, "kt": 2.5},
        variables=("z",),
        interval=interval,
    )


def measure(job, executor, folder, pace, seconds):
    """The shares that go to handing over and to reading frames, and the time that a stop takes."""
    positions = np.random.default_rng(0).uniform(0, EDGE, (ATOMS, 3))
    start = WalkerState(1, positions, EDGE * np.eye(3), opes=Opes(**job.opes).state())
    checkpoint = Checkpoint({"A0": start, "B0": replace(start, seed=2)})
    parcels, stop = dict.fromkeys(checkpoint.walkers, Parcel.of(job)), threading.Event()
    stage = Stage(Path(tempfile.mkdtemp(dir=folder)), "{}", np.arange(ATOMS))

    def run(pace):
        run_walkers(stage, parcels, checkpoint, pace, job.opes, executor, stop, lambda done: None)

    run(replace(pace, steps=1000))  # makes the contexts
    asked = time.monotonic() + seconds
    threading.Timer(seconds, stop.set).start()
    with suppress(Interrupted):
        run(pace)
    stopping = time.monotonic() - asked
    notes = np.fromfile(os.environ["STEP_NOTES"]).reshape(-1, 4)
    notes = notes[notes[:, 1] > asked - seconds]
    handing = reading = span = 0.0
    for process in set(notes[:, 0]):
        _, began, ended, first = notes[notes[:, 0] == process].T
        starts = np.flatnonzero(first)  # only whole pieces count, each with the gap after it
        gaps = (began[1:] - ended[:-1])[starts[0] : starts[-1]]
        between = first[starts[0] + 1 : starts[-1] + 1] > 0
        handing, reading = handing + gaps[between].sum(), reading + gaps[~between].sum()
        span += began[starts[-1]] - began[starts[0]]
    if not span:
        raise SystemExit("No piece was finished: raise --seconds")
    return handing / span, reading / span, stopping


def main():
    global NOTES
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--platform", default="OpenCL", help="whose state is read and shipped")
    parser.add_argument("--step", type=float, default=0.5, help="the GPU's step in ms")
    parser.add_argument("--interval", type=int, default=2000, help="steps between frames")
    parser.add_argument("--share", type=int, help="steps between exchanges of OPES kernels")
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2], choices=[1, 2])
    parser.add_argument("--seconds", type=float, default=80, help="the length of each run")
    arguments = parser.parse_args()
    job = water_like(arguments.platform, arguments.interval)
    pace = Pace(2**30, 50_000, arguments.share)
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(STEP_NOTES=f"{folder}/notes", STEP_SECONDS=str(arguments.step / 1000))
        NOTES = os.open(f"{folder}/notes", os.O_CREAT | os.O_WRONLY | os.O_APPEND)
        for workers in arguments.workers:
            with closing(LocalExecutor(workers) if workers > 1 else Executor()) as executor:
                handing, reading, stopping = measure(job, executor, folder, pace, arguments.seconds)
            print(
                f"--workers {workers}: idle {handing + reading:.1%} ({handing:.1%} between pieces, "
                f"{reading:.1%} reading frames), {stopping:.2f} s to stop and save"
            )


if __name__ == "__main__":
    main()
