"""The biased trajectories of a run, each reduced to a few numbers for each frame."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..analysis.weights import reweight
from ..arrays import Array
from ..model import Network
from ..states.definition import NEITHER, Axis
from ..states.labelling import Labeller
from ..storage.folder import RunFolder, Stage
from ..storage.plan import Plan
from ..storage.trajectory import Frames

_FEWEST_FRAMES = 20
_BATCH_FRAMES, _BATCH_BYTES = 4096, 50_000_000


def count_passages(labels: Array) -> int:
    """How often a trajectory goes from one state into the other."""
    return int(np.count_nonzero(np.diff(labels[labels != NEITHER])))


@dataclass(frozen=True)
class Walk:
    """One walker of one iteration, without the `first` frames in which an empty OPES was filling."""

    stage: Stage
    iteration: int
    name: str
    seeded: bool  # whether its OPES started from earlier frames
    first: int
    time: Array
    weights: Array  # with mean 1
    z: Array  # by the committor with which it was read, not the one that biased it
    labels: Array  # 0 in A, 1 in B, or NEITHER
    loose_labels: Array  # the same, by only those bounds that define the states
    coordinates: Array  # (frames, axes)
    every_transition: int  # with those among the first frames
    astray: bool  # whether it was cut short where it turned over an amide

    @cached_property
    def transitions(self) -> int:
        return count_passages(self.labels)

    def pieces(self, atoms: Array | None, chosen: Array | None = None) -> Iterator[Frames]:
        """Its frames, or those where `chosen` is true, in batches of bounded size."""
        mask = np.append(
            np.zeros(self.first, bool), np.ones(len(self.z), bool) if chosen is None else chosen
        )
        at, batch = 0, []
        for frames in self.stage.frames(self.name, atoms):
            batch.append(frames[np.flatnonzero(mask[at : at + len(frames)])])
            at += len(frames)
            full = (
                sum(map(len, batch)) >= _BATCH_FRAMES
                or sum(f.positions.nbytes for f in batch) >= _BATCH_BYTES
            )
            if full or at >= len(mask):
                if joined := Frames.join(batch):
                    yield joined
                batch = []
            if at >= len(mask):
                return


class Tally:
    """Follows an iteration as it runs, and reads each of its frames once."""

    def __init__(self, labeller: Labeller) -> None:
        self._labeller, self._astray = labeller, False
        self._labels: dict[str, Array] = {}

    def update(self, stage: Stage) -> tuple[int, bool]:
        """The transitions so far, and whether any walker has gone astray."""
        labeller, every = self._labeller, self._labeller.features.all
        for name in stage.walkers():
            labels = [self._labels.get(name, np.zeros(0, np.int8))]
            for frames in stage.frames(name, every.atoms, len(labels[0])):
                labels.append(
                    labeller.label(values := every.values(frames.positions, frames.boxes))
                )
                self._astray |= bool(labeller.astray(values).any())
            self._labels[name] = np.concatenate(labels)
        return sum(map(count_passages, self._labels.values())), self._astray


def read_walks(
    folder: RunFolder,
    labeller: Labeller,
    iterations: Iterable[int],
    network: Network,
    axes: Sequence[Axis],
) -> list[Walk]:
    problem, states, features = labeller.problem, labeller.states, labeller.features

    def reduce(frames: Frames) -> tuple[Array, ...]:
        values = states.expand(features.all.values(frames.positions, frames.boxes))
        return (
            frames.time,
            frames.v_k + frames.v_opes,
            network(values[:, : features.inputs]),
            states.label(values),
            states.label(values, only_defining=True),
            values[:, [axis.column for axis in axes]].astype(np.float32),
            labeller.astray(values),
        )

    walks = []
    for iteration in iterations:
        stage = Stage(folder.stage(iteration))
        seeded = stage.plan.exists() and Plan.load(stage.plan).seeded
        for name in stage.walkers():
            pieces = [reduce(frames) for frames in stage.frames(name, features.all.atoms)]
            if sum(len(piece[0]) for piece in pieces) < _FEWEST_FRAMES:
                continue
            *columns, lost = map(np.concatenate, zip(*pieces, strict=True))
            if astray := bool(lost.any()):
                columns = [column[: max(lost.argmax(), _FEWEST_FRAMES)] for column in columns]
            first = 0 if seeded else int(problem.settings.sampling.discard * len(columns[0]))
            time, bias, z, labels, loose_labels, at = (column[first:] for column in columns)
            weights, every = reweight(bias, problem.kt), count_passages(columns[3])
            walks.append(
                Walk(
                    stage,
                    iteration,
                    name,
                    seeded,
                    first,
                    time,
                    weights,
                    z,
                    labels,
                    loose_labels,
                    at,
                    every,
                    astray,
                )
            )
    return walks
