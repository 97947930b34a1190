"""A run folder, opened for reading."""

from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..analysis.free_energy import Course, Surface
from ..analysis.weights import kolmogorov_weights
from ..arrays import Array
from ..descriptors import Descriptors
from ..errors import CommittorError
from ..inputs.problem import Problem
from ..loop.summary import summarize
from ..model import Committor, dq_dz, q_of_z
from ..reweighting.binding import Binding
from ..reweighting.ensemble import Ensemble
from ..reweighting.run_data import RunData
from ..settings.atoms import DescriptorSpec
from ..settings.document import parse
from ..settings.fields import suggest
from ..settings.input_files import Finder
from ..settings.root import parse_section
from ..simulation.molecules import make_whole
from ..storage.folder import RunFolder, Stage
from ..storage.trajectory import Frames
from ..training.constraints import Constraints
from ..training.metric import mobility_of, squared_gradient
from .notebook import as_html


def load(path: str | PathLike[str], trust: bool = False) -> "Run":
    """Open a run, finished or not. No code in the folder is run unless `trust` is given."""
    folder = RunFolder(Path(path))
    if not folder.setup.is_file():
        raise CommittorError(f"{path} is not a run folder: it has no {folder.setup.name}")
    return Run(folder, Problem.load(folder.setup, trust))


class Run:
    """The results of a run, as they stood when it was opened."""

    def __init__(self, folder: RunFolder, problem: Problem) -> None:
        self.path, self.folder, self.problem = folder.path, folder, problem
        self.data = RunData(folder, problem)
        self.summary: dict[str, Any] = folder.read_summary() or summarize(problem, [])

    def _repr_html_(self) -> str:
        return as_html(self.path, self.summary)

    @property
    def last_stage(self) -> Stage:
        if not self.summary["iterations"]:
            raise CommittorError(f"{self.path} holds no trained committor yet")
        return self.data.stage(len(self.summary["iterations"]) - 1)

    @cached_property
    def variational_model(self) -> Committor:
        """The last committor to be trained on K: that of overdamped motion."""
        return self.data.read_model(self.last_stage.model)

    @cached_property
    def model(self) -> Committor:
        """The best committor: the variational one, refined on shots if that made it better."""
        refined = self.last_stage.refined_model
        if self.summary.get("shooting", {}).get("refined") and refined.exists():
            return self.data.read_model(refined)
        return self.variational_model

    def adopt(self, model: Committor) -> None:
        """Read the frames by this committor from now on."""
        self.model = model
        vars(self).pop("ensemble", None)

    def z(self, positions: ArrayLike, boxes: ArrayLike | None = None) -> Array:
        """(frames, atoms, 3) in nm -> (frames,).

        The atoms are all those of the system, or those of its stored trajectories. In a periodic
        system, split molecules are mended, and `boxes` defaults to the box of structure A.
        """
        problem, x = self.problem, np.asarray(positions, float)
        counts = {
            len(problem.masses): np.arange(len(problem.masses)),
            len(problem.stored_atoms): problem.stored_atoms,
        }
        if x.ndim != 3 or x.shape[1] not in counts or x.shape[2] != 3:
            raise CommittorError(
                f"positions must have the shape (frames, {len(problem.masses)}, 3), not {x.shape}"
            )
        atoms = counts[x.shape[1]]
        if problem.boxes is not None:
            boxes = problem.boxes[0] if boxes is None else np.asarray(boxes, float)
            if len(atoms) == len(problem.masses):
                x = make_whole(x, boxes, problem.bonds)
        own = x[:, np.searchsorted(atoms, problem.descriptors.atoms)]
        return self.model.network(problem.descriptors.values(own, boxes))

    def committor(self, positions: ArrayLike, boxes: ArrayLike | None = None) -> Array:
        """The probability of reaching B before A. It takes what `z` takes."""
        return q_of_z(self.z(positions, boxes))

    @cached_property
    def variational_ensemble(self) -> Ensemble:
        iterations = range(1, len(self.summary["iterations"]) + 1)  # with the one still running
        network, slow = self.variational_model.network, self.summary.get("slow_motions", [])
        if not (ensemble := self.data.ensemble(iterations, network, slow)):
            raise CommittorError(f"{self.path} holds no biased frames yet")
        return ensemble

    @cached_property
    def ensemble(self) -> Ensemble:
        """The biased frames with their weights."""
        ensemble, model = self.variational_ensemble, self.model
        z = ensemble.each(
            lambda f: model.network(model.descriptors.values(f.positions, f.boxes)),
            model.descriptors.atoms,
        )
        return ensemble.with_z(z)

    @cached_property
    def binding(self) -> Binding:
        """The same frames as bound and unbound ones, for a run in a funnel."""
        return Binding(self.variational_ensemble, self.problem)

    @cached_property
    def squared_z_gradients(self) -> Array:
        """Of the variational model, on each frame of `ensemble`."""
        model = self.variational_model
        mobility = mobility_of(model.descriptors, self.problem.masses)
        constraints = Constraints(model.descriptors, self.problem.masses, self.problem.constraints)

        def squares(frames: Frames) -> Array:
            own, forbidden = (
                constraints.own(frames.positions),
                constraints.forbidden(frames.positions),
            )
            return squared_gradient(model, mobility, own, frames.boxes, forbidden)

        return self.variational_ensemble.each(squares, constraints.atoms)

    def terms_of_k(self) -> Array:
        """|∇q|² of the variational model, on each frame of `ensemble`."""
        return dq_dz(self.variational_ensemble.z) ** 2 * self.squared_z_gradients

    @cached_property
    def kolmogorov_weights(self) -> Array:
        """The weight of each frame of `ensemble` in the transition state ensemble, which K defines."""
        return kolmogorov_weights(self.variational_ensemble.weights, self.terms_of_k())

    def weights_near_barrier(self, half_width: float = 0.4) -> Array:
        """The Kolmogorov weights of the frames whose q lies within `half_width` of 1/2.

        The limit matters for a poor committor, which leaves some of that weight in the basins.
        """
        weights = self.kolmogorov_weights * (np.abs(self.ensemble.q - 0.5) < half_width)
        if not weights.any():
            raise CommittorError("no frame lies in the transition state")
        return weights

    def delta_f_over_time(self) -> Course:
        """ΔF against the biased time simulated so far, summed over walkers and iterations."""
        ensemble = self.ensemble
        if not ensemble.crossed:
            raise CommittorError(
                f"the frames of {self.path} do not join the two states, so there is no ΔF"
            )
        return ensemble.delta_f_over_time()

    def variable(self, name: str | Descriptors) -> tuple[Descriptors, int]:
        problem = self.problem
        if isinstance(name, Descriptors):
            return name, 0
        if name in problem.variables:
            return problem.variables[name], 0
        if name in problem.descriptors.names:
            return problem.descriptors, problem.descriptors.names.index(name)
        if "type" in name:
            spec = parse_section(
                DescriptorSpec, parse(name, name), problem.settings.scales, "variables"
            )
            return problem.selector(Finder((Path.cwd(),))).variable(spec, "variables"), 0
        known = ["z", "q", *problem.variables, *problem.descriptors.names[:20]]
        raise CommittorError(f"there is no variable {name!r}. {suggest(name, known)}")

    def values(self, variable: str | Descriptors) -> Array:
        """A variable on every frame of `ensemble`.

        It is `z`, `q`, the name of a variable or a descriptor, a `Descriptors` with one value,
        or a definition as in the YAML file, such as `"{type: distances, pairs: [[0, 5]]}"`.
        """
        if variable in ("z", "q"):
            return getattr(self.ensemble, str(variable))
        descriptors, column = self.variable(variable)
        return self.ensemble.each(
            lambda f: descriptors.values(f.positions, f.boxes)[:, column].copy(), descriptors.atoms
        )

    def free_energy(self, *variables: str | Descriptors, bins: Any = 50) -> Surface:
        """The free energy along one or more variables, with errors. `bins` is a count or the edges."""
        ensemble = self.ensemble
        values = np.column_stack([self.values(variable) for variable in variables])
        return ensemble.free_energy(values, bins)
