"""From the unbiased runs of a folder to its two states, and to the frames that carry their labels."""

import logging
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..descriptors import Descriptors
from ..errors import CommittorError
from ..inputs.problem import Problem
from ..storage.folder import Stage
from ..storage.trajectory import Frames
from ..training import Dataset
from ..training.metric import gradient_norms, mobility_of
from .definition import Bound, Cloud, States, offsets
from .features import Features
from .recognition import (
    FEWEST_FRAMES,
    StatesOverlap,
    find_states,
    frames_before_leaving,
    with_regions,
)

log = logging.getLogger(__name__)

_EXAMPLES = 20
_DISPLACED = 0.4  # of the way to the other state
LABELS = 400  # for each state, from the unbiased runs and as many again from the biased ones
_ADVICE = (
    "Check that the structure lies in a basin that lasts, shorten sampling.unbiased_time, or "
    "hold it with states.{0}.restraints"
)


class LeftState(CommittorError):
    """An unbiased run did not stay in its state long enough to describe it."""


def _span(low: float, high: float) -> str:
    if np.isfinite(high - low):
        return f"from {low:.3g} to {high:.3g}"
    return f"above {low:.3g}" if np.isfinite(low) else f"below {high:.3g}"


class Labeller:
    """Says of any frame whether it is in A, in B or in neither.

    It is a function of the problem and of the unbiased trajectories in `stage`, and is not stored.
    """

    def __init__(self, problem: Problem, stage: Stage) -> None:
        self.problem, self.stage, self.features = problem, stage, Features(problem)
        every = self.features.all
        self.runs = {
            name: np.concatenate(
                [every.values(f.positions, f.boxes) for f in stage.frames(name, every.atoms)]
            )
            for name in stage.walkers()
        }
        self.states, self._home = self._define(self.runs)
        self._members = {
            name: self.label(run) == "AB".index(name[0]) for name, run in self.runs.items()
        }
        for state, region in zip("AB", problem.regions(), strict=True):
            if region and len(self.values(state)) < FEWEST_FRAMES:
                raise LeftState(
                    f"the unbiased run in {state} left its state at once: only "
                    f"{len(self.values(state))} frames lie in states.{state}.region. Widen that. "
                    + _ADVICE.format(state)
                )

    def _define(self, runs: dict[str, Array]) -> tuple[States, dict[str, Array]]:
        features = self.features
        regions = [
            tuple(
                Bound(column := features.variables[name], low, high, features.periods[column])
                for name, (low, high) in region.items()
            )
            for region in self.problem.regions()
        ]
        found, fraction = None, self.problem.settings.training.core_fraction or 1.0
        if not all(regions):
            try:
                found, home = find_states(runs, fraction, features.periods, features.independent)
            except StatesOverlap as error:
                raise self._explain(error) from None
            if not any(regions):
                return found, home
        states = with_regions(runs, regions, features.periods, found)
        labels = {name: states.label(states.expand(run)) for name, run in runs.items()}
        return states, {name: labels[name] != "BA".index(name[0]) for name in runs}

    def label(self, values: Array) -> Array:
        return self.states.label(self.states.expand(values))

    @cached_property
    def _amides(self) -> list[Bound]:
        """Bounds on the amides that stay on one side throughout the unbiased runs of both states."""
        every, reach = np.concatenate(list(self.runs.values())), np.radians(130)
        sides = (
            Bound(c, every[0, c] - reach, every[0, c] + reach, 2 * np.pi)
            for c in self.features.amides
        )
        return [side for side in sides if side.holds(every).all()]

    def astray(self, values: Array) -> Array:
        """Which frames have turned over an amide that has no part in the transition."""
        return ~np.all(
            [np.ones(len(values), bool), *(b.holds(values) for b in self._amides)], axis=0
        )

    def values(self, state: str) -> Array:
        """The descriptors of the unbiased frames that lie in a state."""
        own = [run[self._members[name]] for name, run in self.runs.items() if name[0] == state]
        return np.concatenate(own)[:, : self.features.inputs]

    def frames(self, state: str, atoms: Array) -> Frames:
        """The same frames, read from their trajectories."""
        runs = ((self.stage.read(name, atoms), name) for name in self.runs if name[0] == state)
        return Frames.join([f[np.flatnonzero(self._members[name])] for f, name in runs if f])

    def spread_of(self, variable: Descriptors) -> float:
        """The thermal spread of a variable, in the state where it is narrower."""
        frames = (self.frames(state, variable.atoms) for state in "AB")
        period = np.array([variable.kinds[0].period])
        clouds = (Cloud.of(variable.values(f.positions, f.boxes), period) for f in frames)
        return float(min(cloud.spread[0] for cloud in clouds))

    def speed_of(self, variable: Descriptors) -> float:
        """How fast a variable changes at a thermal velocity."""
        frames = Frames.join([self.frames(state, variable.atoms)[:_EXAMPLES] for state in "AB"])
        derivatives = variable.derivatives(frames.positions, frames.boxes)
        norms = gradient_norms(derivatives, mobility_of(variable, self.problem.masses))
        return float(np.sqrt(self.problem.kt) * norms[0])

    def displaced(self) -> list[str]:
        """The states that lie far from their own structure, on a feature that defines them.

        Either the structure has relaxed, or its basin was too short-lived for the run to see.
        """
        problem, spans = self.problem, {axis.column: axis.span for axis in self.states.axes}
        starts, found = self.features.all(problem.positions, problem.boxes), []
        for state, start, bounds, region in zip(
            "AB", starts, self.states.bounds, problem.regions(), strict=True
        ):
            for b in (b for b in bounds if b.column in self.states.order_parameters and not region):
                away = abs(offsets(start[b.column], (b.low + b.high) / 2, b.period))
                if away > max(_DISPLACED * spans[b.column], b.high - b.low):
                    found.append(state)
        return sorted(set(found))

    def is_settled(self) -> bool:
        """Whether the states that two thirds of each run describe hold the last third too."""
        try:
            states, _ = self._define({n: run[: 2 * len(run) // 3] for n, run in self.runs.items()})
        except CommittorError:
            return True
        late = {name: run[2 * len(run) // 3 :] for name, run in self.runs.items()}
        return all(
            np.mean(states.label(states.expand(run)) == "AB".index(name[0])) > 0.15
            for name, run in late.items()
            if self._home[name].all()
        )

    def dataset(
        self, descriptors: Descriptors | None = None, more: Sequence[Frames | None] = (None, None)
    ) -> Dataset:
        """A dataset with the labelled frames in it. `more` adds further ones of A and of B."""
        descriptors = descriptors or self.problem.descriptors
        own = [self.frames(state, descriptors.atoms) for state in "AB"]
        examples = Frames.join([frames[:_EXAMPLES] for frames in own])
        labelled = []
        for unbiased, biased in zip(own, more, strict=True):
            frames = (
                Frames.join([unbiased[:: 1 + len(unbiased) // LABELS], biased])
                if biased
                else unbiased
            )
            labelled.append(descriptors.values(frames.positions, frames.boxes))
        a, b = labelled
        return Dataset(descriptors, self.problem.masses, a, b, (examples.positions, examples.boxes))

    def fill_unbiased(self, data: Dataset) -> None:
        """Add the unbiased frames that are still in their own basin, all of equal weight."""
        for name, home in self._home.items():
            frames = self.stage.read(name, data.descriptors.atoms)
            if frames and (kept := frames[np.flatnonzero(home)]):
                data.add(kept.positions, np.ones(len(kept)), kept.boxes)

    def log(self) -> None:
        for name, home in self._home.items():
            if np.mean(home) < 0.95:
                log.warning(
                    "The unbiased run %s left its state after %d of %d frames. "
                    "Only its frames in that state are labelled",
                    name,
                    frames_before_leaving(home),
                    len(home),
                )
        for line in self.describe():
            log.info("%s", line)

    def describe(self) -> list[str]:
        """What each state is, in words."""
        features, lines, displaced = self.features, [], self.displaced()
        reduced = self.problem.settings.system.reduced
        for state, bounds in zip("AB", self.states.bounds, strict=True):
            parts = []
            for bound in bounds:
                if bound.defining and bound.column < len(features.names):
                    unit = "" if reduced else features.all.units[bound.column]
                    low, high = bound.low, bound.high
                    if unit == "rad":
                        ends = np.array([low, high])
                        low, high = np.degrees(
                            offsets(ends, 0.0, bound.period) if bound.period else ends
                        )
                    unit = {"rad": "°", "nm": " nm"}.get(unit, "")
                    parts.append(f"{features.names[bound.column]} {_span(low, high)}{unit}")
            what = (
                "; ".join(parts) or "frames that resemble its unbiased run across many descriptors"
            )
            moved = " Its structure relaxed into this from far outside." * (state in displaced)
            lines.append(f"State {state}: {what}.{moved}")
        return lines

    def _explain(self, error: Exception) -> CommittorError:
        """Either the two structures look alike, or one of them has fallen into the other's basin."""
        problem, inputs = self.problem, self.features.inputs
        runs = [self.runs[name][:, :inputs] for name in ("A0", "B0")]
        examples = (problem.positions, problem.boxes)
        data = Dataset(problem.descriptors, problem.masses, runs[0], runs[1], examples)
        starts = data.inputs(problem.descriptors(problem.positions, problem.boxes))
        early = [data.inputs(run[: max(FEWEST_FRAMES, len(run) // 10)]) for run in runs]
        thermal = min(np.median(np.linalg.norm(f - np.median(f, axis=0), axis=1)) for f in early)
        if np.linalg.norm(starts[0] - starts[1]) < 2.5 * thermal:
            return CommittorError(
                f"the descriptors cannot tell the two states apart: {error}, and the two structures "
                "differ by no more than thermal motion. Check that they lie in different basins, or "
                "add descriptors that change between them"
            )
        moved = [np.linalg.norm(f - x, axis=1).mean() for f, x in zip(early, starts, strict=True)]
        state = "AB"[int(np.argmax(moved))]
        return LeftState(
            f"the unbiased run in {state} left its state at once, and fell into the other. "
            + _ADVICE.format(state)
        )
