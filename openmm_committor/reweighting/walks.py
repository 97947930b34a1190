"""The biased trajectories of a run, each reduced to the features of its frames."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..analysis.weights import reweight
from ..arrays import Array
from ..bias.tempering import Ladder
from ..states.amides import turned_over
from ..states.definition import NEITHER
from ..states.labelling import Labeller
from ..storage.folder import Stage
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
    first: int
    ladder: Ladder | None  # if it was tempered
    time: Array
    weights: Array  # with mean 1
    energies: Array  # of the System itself
    features: Array  # (frames, columns), in single precision
    labels: Array  # 0 in A, 1 in B, or NEITHER
    loose_labels: Array  # the same, by only those bounds that define the states
    every_transition: int  # with those among the first frames

    @cached_property
    def transitions(self) -> int:
        return count_passages(self.labels)

    def pieces(self, atoms: Array | None, chosen: Array | None = None) -> Iterator[Frames]:
        """Its frames, or those where `chosen` is true, in batches of bounded size."""
        chosen = np.ones(len(self.time), bool) if chosen is None else chosen
        mask, at, batch = np.append(np.zeros(self.first, bool), chosen), 0, []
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


def read_walks(stage: Stage, iteration: int, labeller: Labeller) -> list[Walk]:
    problem, states, every = labeller.problem, labeller.states, labeller.features.all
    plan = Plan.load(stage.plan) if stage.plan.exists() else Plan(0, None)

    def reduce(frames: Frames) -> tuple[Array, ...]:
        values = states.expand(every.values(frames.positions, frames.boxes))
        return (
            frames.time,
            frames.v_k + frames.v_opes,
            frames.energy,
            values.astype(np.float32),
            states.label(values),
            states.label(values, only_defining=True),
            turned_over(labeller.amides, every.atoms, frames),
        )

    walks = []
    for name in stage.walkers():
        pieces = [reduce(frames) for frames in stage.frames(name, every.atoms)]
        if sum(len(piece[0]) for piece in pieces) < _FEWEST_FRAMES:
            continue
        *columns, lost = map(np.concatenate, zip(*pieces, strict=True))
        if lost.any():  # in a folder from before amides were held
            columns = [column[: max(lost.argmax(), _FEWEST_FRAMES)] for column in columns]
        first = 0 if plan.seeded else int(problem.settings.sampling.discard * len(columns[0]))
        time, bias, energies, features, labels, loose = (column[first:] for column in columns)
        weights, passages = reweight(bias, problem.kt), count_passages(columns[4])
        rest = weights, energies, features, labels, loose, passages
        walks.append(Walk(stage, iteration, name, first, Ladder.of(plan.ladder), time, *rest))
    return walks
