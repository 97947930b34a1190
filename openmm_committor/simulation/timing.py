"""The cost of a step, measured the way that a run would pay it."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..bias import Opes
from ..storage.checkpoint import Checkpoint, WalkerState
from ..storage.folder import Stage
from .engine import Job
from .walker import Parcel, Task, advance


def settle(job: Job, positions: np.ndarray, box: np.ndarray | None) -> WalkerState:
    """A walker that has been minimised just enough to be stable."""
    return advance(Task(Parcel.of(replace(job, minimize=30)), WalkerState(1, positions, box), 1))[0]


def seconds_per_step(job: Job, start: WalkerState, topology: str, seconds: float) -> float:
    """With OPES updates, and with the writing of frames if the job keeps any."""
    parcel = Parcel.of(job)
    state = replace(start, checkpoint=b"", opes=Opes(**job.opes).state() if job.opes else {})
    state = advance(Task(parcel, state, 2**30, seconds / 3))[0]  # warms the caches up
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        end, frames = advance(Task(parcel, state, 2**30, seconds))
        if frames:
            Stage(Path(folder), topology, job.stored_atoms).commit(
                Checkpoint({"A0": end}), {"A0": [frames]}
            )
        return (time.perf_counter() - began) / (end.step - state.step)
