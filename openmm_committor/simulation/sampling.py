"""Running the walkers of one iteration side by side, and saving what they give as they go."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..bias import Opes
from ..bias.concurrent import make_opes
from ..errors import Interrupted
from ..storage.checkpoint import Checkpoint
from ..storage.folder import Stage
from ..storage.lock import confirm_held
from ..storage.trajectory import Frames
from .executors import Executor
from .walker import Parcel, Task, advance_in_parts

# A device waits while its walker is handed over, for a time that grows with the atoms. So do the
# pieces, up to a length that is still little to lose with a worker.
_ATOMS_PER_SECOND = 2000
_LONGEST_PIECE = 30.0
_OWN = {"statistics", "first_sigma"}  # what walkers that share OPES still keep apart


def seconds_in_a_piece(atoms: int) -> float:
    return min(max(1.0, atoms / _ATOMS_PER_SECOND), _LONGEST_PIECE)


@dataclass(frozen=True)
class Pace:
    """In steps: the length of each walker, and how often they save and share their kernels."""

    steps: int
    checkpoint: int
    share: int | None = None


class _Saver(ThreadPoolExecutor):
    """Collects frames, and writes them with a checkpoint while the walkers go on."""

    def __init__(self, stage: Stage, checkpoint: Checkpoint) -> None:
        super().__init__(1)
        self.pending: dict[str, list[Frames]] = {name: [] for name in checkpoint.walkers}
        self._stage, self._checkpoint, self._clock = stage, checkpoint, time.monotonic()
        self._writing: Future[None] | None = None

    def check(self, wait: bool = False) -> None:
        """Raise what went wrong in the last write."""
        if self._writing and (wait or self._writing.done()):
            self._writing.result()

    def save(self) -> None:
        self.check(wait=True)
        confirm_held()
        checkpoint, now = self._checkpoint, time.monotonic()
        checkpoint.seconds += now - self._clock
        # The copy shares `frames`, which only the write changes.
        frozen = replace(checkpoint, walkers=dict(checkpoint.walkers))
        self._writing = self.submit(self._stage.commit, frozen, self.pending)
        self.pending, self._clock = {name: [] for name in self.pending}, now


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
    """Bring every walker of `checkpoint` to `pace.steps`. `opes` is for `make_opes`."""
    walkers = checkpoint.walkers
    seconds = seconds_in_a_piece(max(len(state.positions) for state in walkers.values()))
    # Waking the threads of BLAS takes longer than the sums over a frame that they would share.
    with threadpool_limits(1, "blas"), _Saver(stage, checkpoint) as saver:
        while (behind := min(state.step for state in walkers.values())) < pace.steps:
            periods = [period for period in (pace.checkpoint, pace.share) if period]
            until = min(pace.steps, *((behind // period + 1) * period for period in periods))
            names = [name for name, state in walkers.items() if state.step < until]
            tasks = [Task(parcels[n], walkers[n], until, seconds, bool(pace.share)) for n in names]
            results = executor.map(advance_in_parts, tasks, stop)
            for name, (state, parts) in zip(names, results, strict=False):
                walkers[name] = state
                saver.pending[name] += parts
                progress(sum(state.step for state in walkers.values()))
            saver.check()
            level = all(state.step == until for state in walkers.values())
            if level and pace.share and until % pace.share == 0:
                _share_kernels(checkpoint, make_opes(opes))
            stopped = stop.is_set()
            if stopped or (level and (until % pace.checkpoint == 0 or until == pace.steps)):
                saver.save()
            if stopped:
                saver.check(wait=True)
                raise Interrupted
        saver.check(wait=True)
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
    common = {key: value for key, value in checkpoint.shared.items() if key not in _OWN}
    for name, state in checkpoint.walkers.items():
        checkpoint.walkers[name] = replace(state, opes=state.opes | common, deposits=None)
