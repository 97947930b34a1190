"""What a run folder knows: its states, its models and its weighted frames."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from ..inputs.problem import Problem
from ..model import Committor, Network
from ..states.labelling import LABELS, Labeller
from ..storage.files import read_arrays
from ..storage.folder import RunFolder, Stage
from ..training import Dataset
from .collective import find_projection
from .ensemble import Ensemble
from .flattening import built_in
from .slow import axis_of
from .walks import Walk, read_walks

_MOST_AXES = 4  # up to which slow motions are added: the frames of a run fill no more


class RunData:
    def __init__(self, folder: RunFolder, problem: Problem) -> None:
        self.folder, self.problem = folder, problem
        self._walks: dict[int, list[Walk]] = {}

    def stage(self, iteration: int) -> Stage:
        return Stage(self.folder.stage(iteration))

    @cached_property
    def labeller(self) -> Labeller:
        """Only for a run whose unbiased walks have ended."""
        return Labeller(self.problem, self.stage(0))

    def model(self, iteration: int) -> Committor:
        """The committor trained after an iteration."""
        return self.read_model(self.stage(iteration).model)

    def driver(self, iteration: int) -> Committor:
        """The smooth one that is to bias the next."""
        stage = self.stage(iteration)
        return self.read_model(stage.driver if stage.driver.exists() else stage.model)

    def latest_driver(self, iteration: int) -> Committor:
        """The last smooth one up to an iteration, even if the committor has since taken over."""
        trained = [n for n in range(iteration + 1) if self.stage(n).driver.exists()]
        return self.driver(max(trained, default=iteration))

    def read_model(self, path: Path) -> Committor:
        # Only the weights are read here. The descriptors have been through the check for code.
        return Committor(self.problem.descriptors, Network.from_arrays(read_arrays(path)[1]))

    def dataset(self, ensemble: Ensemble) -> Dataset:
        """With the labelled frames of the unbiased runs, and those of `ensemble`."""
        inside = (np.flatnonzero(ensemble.labels == state) for state in (0, 1))
        more = [ensemble.features(numbers[:: 1 + len(numbers) // LABELS]) for numbers in inside]
        return self.labeller.dataset(more=more)

    def ensemble(self, iterations: range, network: Network, slow: Sequence[str]) -> Ensemble | None:
        """The frames of these iterations, if there are any. `slow` names the slow motions.

        Each iteration is read once, so it must have ended, unless no later call needs its end.
        """
        labeller, features, states = self.labeller, self.labeller.features, self.labeller.states
        for iteration in set(iterations) - self._walks.keys():
            self._walks[iteration] = read_walks(self.stage(iteration), iteration, labeller)
        if not (walks := [walk for iteration in iterations for walk in self._walks[iteration]]):
            return None
        # A walk from before the tempering began has none of the hot frames on which walks are joined.
        walks = [walk for walk in walks if walk.ladder] or walks
        slowest = slow[: max(_MOST_AXES - len(states.axes), 0)]
        axes = [*states.axes, *(axis_of(labeller, features.names.index(name)) for name in slowest)]
        values = [walk.features for walk in walks]
        projection = find_projection(values, axes, states.pool, features.periods[list(states.pool)])
        z = np.concatenate([network(each[:, : features.inputs]) for each in values])
        multithermal, hills = np.zeros((2, len(z)))
        for name, series in built_in(walks[-1].stage).items():
            column = np.concatenate([labeller.driven.values(name, each) for each in values])
            hills += series.span.energy(column, series.coefficients) / self.problem.kt
        if ladder := walks[-1].ladder:
            multithermal += ladder.bias(np.concatenate([walk.energies for walk in walks]))
        return Ensemble(
            walks, z, projection, self.problem.kt, multithermal, hills, labeller.two_state
        )
