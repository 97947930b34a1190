"""The cost of a step, measured the way that a run would pay it."""

import tempfile
import time
import timeit
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import openmm

from ..bias.carriers import carrier_problems
from ..bias.concurrent import make_opes
from ..errors import CommittorError
from ..storage.checkpoint import Checkpoint, WalkerState
from ..storage.folder import Stage
from .engine import Job
from .walker import Parcel, Task, advance

_RACE_SECONDS = 1.0


def settle(job: Job, positions: np.ndarray, box: np.ndarray | None) -> WalkerState:
    """A walker that has been minimised just enough to be stable."""
    return advance(Task(Parcel.of(replace(job, minimize=30)), WalkerState(1, positions, box), 1))[0]


def seconds_per_step(job: Job, start: WalkerState, topology: str, seconds: float) -> float:
    """With OPES updates, and with the writing of frames if the job keeps any.

    It is the best of three stretches, since code is compiled at the first step and the first kernel.
    """
    parcel, state, paces = Parcel.of(job), replace(start, checkpoint=b"", opes=_no_kernels(job)), []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            began, first = time.perf_counter(), state.step
            state, frames = advance(Task(parcel, state, 2**30, seconds / 2))
            if frames:
                Stage(Path(folder), topology, job.stored_atoms).commit(
                    Checkpoint({"A0": state}), {"A0": [frames]}
                )
            paces.append((time.perf_counter() - began) / (state.step - first))
    return min(paces)


def seconds_on_host(job: Job, start: WalkerState) -> float:
    """Of a step: the share of the bias's own arithmetic, with the kernels that it has so far."""
    engine, seconds = Parcel.of(job).engine(), 0.0
    for bias in engine.biases:
        bias.read(start.positions, start.box)
        seconds += min(timeit.repeat(bias.evaluator.compute, number=20)) / 20 / bias.stride
    return seconds


def seconds_between_pieces(job: Job, start: WalkerState) -> float:
    """To put a walker into its context and take it out again, with no step between."""
    parcel, state = Parcel.of(job), replace(start, checkpoint=b"", opes=_no_kernels(job))
    state = advance(Task(parcel, state, state.step + 1))[0]
    return min(timeit.repeat(lambda: advance(Task(parcel, state, state.step)), number=1))


def _no_kernels(job: Job) -> dict[str, np.ndarray]:
    return make_opes(job.opes).state() if job.opes else {}


@dataclass(frozen=True)
class Race:
    job: Job
    positions: np.ndarray
    box: np.ndarray | None
    compilable: bool


def race_carriers(race: Race) -> tuple[dict[str, float], dict[str, str]]:
    """The seconds that a step takes on each carrier that is installed, or why it failed."""
    job, times, failures = replace(race.job, interval=0), {}, {}
    plain = replace(job, walls=(), committor=None, kolmogorov=None, opes={})
    start = None
    for carrier, problem in carrier_problems(job.hardware.name, race.compilable).items():
        if problem:
            continue
        trial = replace(job, hardware=replace(job.hardware, carrier=carrier))
        try:
            start = start or settle(plain, race.positions, race.box)
            times[carrier] = seconds_per_step(trial, start, "", _RACE_SECONDS)
        except (CommittorError, openmm.OpenMMException) as error:
            failures[carrier] = str(error)
    return times, failures
