"""From the unbiased runs to the labelled frames of the two states."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import CommittorError
from ..inputs.problem import Problem
from ..model import Network
from ..storage.files import read_arrays, write_arrays
from ..storage.folder import Stage
from ..storage.trajectory import Frames
from ..training import Dataset
from .departures import FEWEST_FRAMES, StatesOverlap, find_cores

log = logging.getLogger(__name__)

_EXAMPLES = 20
_ADVICE = (
    "Check that the structure lies in a basin that lasts, shorten sampling.unbiased_time, or "
    "hold it with states.{0}.restraints"
)


class LeftState(CommittorError):
    """An unbiased run did not stay in its state long enough to describe it."""


@dataclass(frozen=True)
class Cores:
    """Descriptor values of the two cores, and a few of the frames, which set the input scales."""

    a: Array
    b: Array
    positions: Array
    boxes: Array | None
    stayed: dict[str, int]  # for each walker, the frames before it left its state
    members: dict[str, Array]  # for each walker, the numbers of its frames in the core

    def frames(self, state: str, stage: Stage, atoms: Array) -> Frames:
        """The frames of one core, read from the unbiased trajectories."""
        runs = (
            (stage.read(name, atoms), core)
            for name, core in self.members.items()
            if name[0] == state
        )
        return Frames.join([frames[core] for frames, core in runs if frames])

    def dataset(self, problem: Problem) -> Dataset:
        return Dataset(
            problem.descriptors, problem.masses, self.a, self.b, (self.positions, self.boxes)
        )

    def fill_unbiased(self, data: Dataset, stage: Stage) -> None:
        """Add the unbiased frames, all of equal weight, up to where each run left its state."""
        for name, left in self.stayed.items():
            for frames in stage.frames(name, data.descriptors.atoms):
                if kept := frames[: max(left, 0)]:
                    data.add(kept.positions, np.ones(len(kept)), kept.boxes)
                left -= len(frames)

    def levels(self, network: Network) -> tuple[float, float]:
        """The values of z beyond which a walker has arrived in A and in B."""
        a, b = np.quantile(network(self.a), 0.75), np.quantile(network(self.b), 0.25)
        return float(np.clip(a, -3.0, -0.5)), float(np.clip(b, 0.5, 3.0))

    def save(self, path: Path) -> None:
        arrays = {"a": self.a, "b": self.b, "positions": self.positions} | self.members
        write_arrays(
            path,
            {"stayed": self.stayed},
            arrays | ({} if self.boxes is None else {"boxes": self.boxes}),
        )

    @classmethod
    def load(cls, path: Path) -> "Cores":
        header, arrays = read_arrays(path)
        members = {name: arrays[name] for name in header["stayed"]}
        return cls(
            arrays["a"],
            arrays["b"],
            arrays["positions"],
            arrays.get("boxes"),
            header["stayed"],
            members,
        )


def label_states(problem: Problem, stage: Stage) -> Cores:
    descriptors, values, examples = problem.descriptors, {}, []
    for name in stage.walkers():
        pieces: list[Array] = []
        for frames in stage.frames(name, descriptors.atoms):
            if not pieces and name[1:] == "0":
                examples.append(frames[np.arange(min(_EXAMPLES, len(frames)))])
            pieces.append(descriptors.values(frames.positions, frames.boxes))
        values[name] = np.concatenate(pieces)
    both = Frames.join(examples)
    data = Dataset(
        descriptors, problem.masses, values["A0"], values["B0"], (both.positions, both.boxes)
    )
    scaled = {name: data.inputs(run) for name, run in values.items()}
    try:
        labels = find_cores(scaled, problem.settings.training.core_fraction)
    except StatesOverlap as error:
        raise _explain_overlap(
            data.inputs(descriptors(problem.positions, problem.boxes)), scaled, error
        ) from None

    for name, (stayed, core) in ((name, (each.stayed, each.core)) for name, each in labels.items()):
        total = len(values[name])
        if stayed < total:
            log.warning(
                "The unbiased run %s left its state for the other after %d of %d frames. "
                "Only the frames before that are used",
                name,
                stayed,
                total,
            )
        elif total >= 200 and core.max(initial=0) < 0.6 * total:
            log.warning(
                "The unbiased run %s left its state for some other region after %d of %d frames. "
                "Only frames near its start are labelled",
                name,
                core.max(initial=0),
                total,
            )
    cores = {}
    for state in "AB":
        own = [name for name in values if name[0] == state]
        cores[state] = np.concatenate([values[name][labels[name].core] for name in own])
        if sum(labels[name].stayed for name in own) < FEWEST_FRAMES or not len(cores[state]):
            raise LeftState(
                f"the unbiased run in {state} left its state at once. {_ADVICE.format(state)}"
            )
        log.info(
            "Chose the core of %s: %d of %d frames",
            state,
            len(cores[state]),
            sum(len(values[n]) for n in own),
        )
    stayed_by_name = {name: each.stayed for name, each in labels.items()}
    members = {name: each.core for name, each in labels.items()}
    return Cores(cores["A"], cores["B"], both.positions, both.boxes, stayed_by_name, members)


def _explain_overlap(starts: Array, runs: dict[str, Array], error: Exception) -> CommittorError:
    """Either the two structures look alike, or one of them has fallen into the other's basin."""
    early = [runs[name][: max(FEWEST_FRAMES, len(runs[name]) // 10)] for name in ("A0", "B0")]
    middles = [np.median(frames, axis=0) for frames in early]
    thermal = min(
        np.median(np.linalg.norm(f - m, axis=1)) for f, m in zip(early, middles, strict=True)
    )
    if np.linalg.norm(starts[0] - starts[1]) < 2.5 * thermal:
        return CommittorError(
            f"the descriptors cannot tell the two states apart: {error}, and the two structures "
            "differ by no more than thermal motion. Check that they lie in different basins, or "
            "add descriptors that change between them"
        )
    moved = [
        np.linalg.norm(frames - start, axis=1).mean()
        for frames, start in zip(early, starts, strict=True)
    ]
    state = "AB"[int(np.argmax(moved))]
    return LeftState(
        f"the unbiased run in {state} left its state at once, and fell into the other. "
        + _ADVICE.format(state)
    )
