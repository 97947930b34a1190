"""Running the walkers of one iteration side by side, and saving what they give as they go."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..bias import Opes
from ..errors import Interrupted
from ..storage.checkpoint import Checkpoint
from ..storage.folder import Stage
from ..storage.trajectory import Frames
from .executors import Executor
from .walker import Parcel, Task, advance


@dataclass(frozen=True)
class Pace:
    """In steps: the length of each walker, and how often they save and share their kernels."""

    steps: int
    checkpoint: int
    share: int | None = None


def run_walkers(
    stage: Stage,
    parcels: dict[str, Parcel],
    checkpoint: Checkpoint,
    pace: Pace,
    opes: dict[str, Any],
    executor: Executor,
    stop: threading.Event,
    progress: Callable[[int], None],
) -> Checkpoint:
    """Bring every walker of `checkpoint` to `pace.steps`. `opes` holds the arguments of `Opes`."""
    walkers = checkpoint.walkers
    pending: dict[str, list[Frames]] = {name: [] for name in walkers}
    clock = time.monotonic()

    def save() -> None:
        nonlocal clock
        checkpoint.seconds += time.monotonic() - clock
        clock = time.monotonic()
        stage.commit(checkpoint, pending)
        for frames in pending.values():
            frames.clear()

    while (behind := min(state.step for state in walkers.values())) < pace.steps:
        periods = [period for period in (pace.checkpoint, pace.share) if period]
        until = min(pace.steps, *((behind // period + 1) * period for period in periods))
        names = [name for name, state in walkers.items() if state.step < until]
        tasks = [Task(parcels[n], walkers[n], until, keep_deposits=bool(pace.share)) for n in names]
        for name, (state, frames) in zip(names, executor.map(advance, tasks, stop), strict=False):
            walkers[name] = state
            pending[name] += [frames] if frames else []
            progress(sum(state.step for state in walkers.values()))
        level = all(state.step == until for state in walkers.values())
        if level and pace.share and until % pace.share == 0:
            _share_kernels(checkpoint, Opes(**opes))
        if stop.is_set() or (level and (until % pace.checkpoint == 0 or until == pace.steps)):
            save()
        if stop.is_set():
            raise Interrupted
    stage.merge(walkers)
    return checkpoint


def _share_kernels(checkpoint: Checkpoint, opes: Opes) -> None:
    """Add everyone's new kernels to the common bias, in order of time, and hand that to all."""
    if checkpoint.shared:
        opes.restore(checkpoint.shared)
    new = [s.deposits for s in checkpoint.walkers.values() if s.deposits is not None]
    for deposit in sorted(np.concatenate(new) if new else [], key=lambda row: row[0]):
        opes.add(deposit[1:])
    checkpoint.shared = opes.state()
    common = {key: checkpoint.shared[key] for key in ("table", "totals")}
    for name, state in checkpoint.walkers.items():
        checkpoint.walkers[name] = replace(state, opes=state.opes | common, deposits=None)
