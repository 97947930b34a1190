"""What a run folder knows: its states, its models and its weighted frames."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

from ..inputs.problem import Problem
from ..model import Committor, Network
from ..states.labelling import LABELS, Labeller
from ..storage.files import read_arrays
from ..storage.folder import RunFolder, Stage
from ..training import Dataset
from .ensemble import Ensemble
from .slow import axis_of
from .walks import read_walks


class RunData:
    def __init__(self, folder: RunFolder, problem: Problem) -> None:
        self.folder, self.problem = folder, problem

    def stage(self, iteration: int) -> Stage:
        return Stage(self.folder.stage(iteration))

    @cached_property
    def labeller(self) -> Labeller:
        """Only for a run whose unbiased walks have ended."""
        return Labeller(self.problem, self.stage(0))

    def model(self, iteration: int, smoothed: bool = False) -> Committor:
        """The committor trained after an iteration, or the smoother one that had to bias it."""
        stage = self.stage(iteration)
        return self.read_model(stage.bias_model if smoothed else stage.model)

    def read_model(self, path: Path) -> Committor:
        # Only the weights are read here. The descriptors have been through the check for code.
        return Committor(self.problem.descriptors, Network.from_arrays(read_arrays(path)[1]))

    def dataset(self, ensemble: Ensemble) -> Dataset:
        """With the labelled frames of the unbiased runs, and those of `ensemble`."""
        atoms = self.problem.descriptors.atoms
        return self.labeller.dataset(more=[ensemble.labelled(s, LABELS, atoms) for s in (0, 1)])

    def ensemble(self, iterations: range, network: Network, slow: Sequence[str]) -> Ensemble | None:
        """The frames of these iterations, if there are any. `slow` names the slow motions."""
        labeller = self.labeller
        axes = [
            *labeller.states.axes,
            *(axis_of(labeller, labeller.features.names.index(name)) for name in slow),
        ]
        walks = read_walks(self.folder, labeller, iterations, network, axes)
        return Ensemble(walks, axes, self.problem.kt) if walks else None
