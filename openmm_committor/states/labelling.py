"""From the unbiased runs of a folder to its two states, and to the frames that carry their labels."""

import logging
from collections.abc import Sequence
from dataclasses import replace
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
from .amides import Amide, held_amides
from .definition import Bound, Cloud, States, offsets
from .driven import Driven
from .features import Features
from .recognition import (
    FEWEST_FRAMES,
    StatesOverlap,
    find_states,
    frames_before_leaving,
    with_core_of_a,
    with_disorder,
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
        disordered = self.features.fold and self.features.fold.disordered
        regions = zip("AB", problem.regions(), strict=True)
        self._given = {s: bool(r) or disordered == "AB".index(s) for s, r in regions}
        #: No few axes resolve the basins of an ensemble of folds.
        self.two_state = bool(
            self.features.fold and any(self._given.values()) and not problem.funnel
        )
        for state, region in zip("AB", problem.regions(), strict=True):
            if self._given[state] and (count := len(self.values(state))) < FEWEST_FRAMES:
                where = f"lie in states.{state}.region. Widen that" if region else "are unfolded"
                raise LeftState(
                    f"the unbiased run in {state} left its state at once: only {count} frames "
                    f"{where}. {_ADVICE.format(state)}"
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
                found, home = self._find(runs, fraction)
            except StatesOverlap as error:
                raise self._explain(error) from None
        # With the walker beyond a second mouth, B would seem as wide as the whole funnel.
        own = {n: run for n, run in runs.items() if n != self.problem.walker_at_other_mouth}
        states = with_regions(own, regions, features.periods, found) if any(regions) else found
        assert states is not None
        if self.problem.guessed_region:
            states = with_core_of_a(states, runs, fraction)
        if features.fold:
            states = replace(states, pool=tuple(range(features.inputs)))
        if not any(regions):
            return states, home
        labels = {name: states.label(states.expand(run)) for name, run in runs.items()}
        return states, {name: labels[name] != "BA".index(name[0]) for name in runs}

    def _find(self, runs: dict[str, Array], fraction: float) -> tuple[States, dict[str, Array]]:
        features, fold = self.features, self.features.fold
        if fold and fold.disordered is not None:
            columns = [features.variables[name] for name in fold.variables]
            return with_disorder(runs, fraction, features.periods, fold, columns)
        return find_states(runs, fraction, features.periods, features.candidates)

    def label(self, values: Array) -> Array:
        return self.states.label(self.states.expand(values))

    @cached_property
    def driven(self) -> Driven:
        return Driven(self.features, self.states, [self.features_in(state) for state in "AB"])

    @cached_property
    def amides(self) -> list[Amide]:
        return held_amides(self.problem)

    def features_in(self, state: str) -> Array:
        own = (run[self._members[name]] for name, run in self.runs.items() if name[0] == state)
        return np.concatenate(list(own))

    def values(self, state: str) -> Array:
        """The descriptors of the unbiased frames that lie in a state."""
        return self.features_in(state)[:, : self.features.inputs]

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
        problem, spans = self.problem, self.states.spans
        starts, found = self.features.all(problem.positions, problem.boxes), []
        for state, start, bounds, region in zip(
            "AB", starts, self.states.bounds, problem.regions(), strict=True
        ):
            drawn = (b for b in bounds if np.isfinite(b.high - b.low) and not region)
            for b in (b for b in drawn if b.column in self.states.order_parameters):
                away = abs(offsets(start[b.column], (b.low + b.high) / 2, b.period))
                if away > max(_DISPLACED * spans[b.column], b.high - b.low):
                    found.append(state)
        return sorted(set(found))

    def is_settled(self) -> bool:
        """Whether the states that two thirds of each run describe hold the last third too.

        A region needs no describing, and nor does a disordered state.
        """
        try:
            states, _ = self._define({n: run[: 2 * len(run) // 3] for n, run in self.runs.items()})
        except CommittorError:
            return True
        late = {name: run[2 * len(run) // 3 :] for name, run in self.runs.items()}
        return all(
            np.mean(states.label(states.expand(run)) == "AB".index(name[0])) > 0.15
            for name, run in late.items()
            if self._home[name].all() and not self._given[name[0]]
        )

    def dataset(
        self, descriptors: Descriptors | None = None, more: Sequence[Array] = ()
    ) -> Dataset:
        """A dataset with the labelled frames in it. `more` has the features of others, in A and in B."""
        descriptors = descriptors or self.problem.descriptors
        own = [self.frames(state, descriptors.atoms) for state in "AB"]
        examples = Frames.join([frames[:_EXAMPLES] for frames in own])
        labelled = [descriptors.values(frames.positions, frames.boxes) for frames in own]
        for state, features in enumerate(more):
            if len(features):
                unbiased = labelled[state][:: 1 + len(labelled[state]) // LABELS]
                labelled[state] = np.vstack([unbiased, features[:, : self.features.inputs]])
        (a, b), problem, shown = labelled, self.problem, (examples.positions, examples.boxes)
        return Dataset(descriptors, problem.masses, a, b, shown, constraints=problem.constraints)

    def fill_unbiased(self, data: Dataset) -> None:
        """Add the unbiased frames that are still in their own basin, all of equal weight."""
        for name, home in self._home.items():
            frames = self.stage.read(name, data.atoms)
            if frames and (kept := frames[np.flatnonzero(home)]):
                data.add(kept.positions, np.ones(len(kept)), kept.boxes)

    def log(self) -> None:
        for name, home in self._home.items():
            unfolding = name[0] == "B" and self.problem.settings.states.B.unfolded
            if np.mean(home) < 0.95 and not unfolding:
                log.warning(
                    "The unbiased run %s left its state after %d of %d frames. "
                    "Only its frames in that state are labelled",
                    name,
                    frames_before_leaving(home),
                    len(home),
                )
        fold = self.features.fold
        if fold and fold.variables and fold.disordered is None and not any(self._given.values()):
            log.info("Each state is one fold. For the whole unfolded ensemble, write `B: unfolded`")
        for line in self.describe():
            log.info("%s", line)
        if self.amides:
            log.info("Walls keep %d amide bonds as both structures have them", len(self.amides))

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
