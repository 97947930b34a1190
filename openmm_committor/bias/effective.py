"""V_eff = V_K + V_OPES, with any walls, as one force on an OpenMM `System`."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import openmm

from ..arrays import Array
from ..descriptors import Descriptors
from ..descriptors.points import atoms_of
from ..errors import CommittorError
from ..model import Committor
from .carriers import choose_carrier, python_force, torch_force
from .kernel import CompiledBias
from .opes import Opes
from .terms import Kolmogorov, Reading, Terms, Wall
from .torch_form import EagerBias

Variable = Literal["z"] | Descriptors


def masses_of(system: openmm.System) -> Array:
    dalton = openmm.unit.dalton
    return np.array(
        [system.getParticleMass(i).value_in_unit(dalton) for i in range(system.getNumParticles())]
    )


def homes_in(system: openmm.System) -> Array:
    """For each atom, the number of the group that OpenMM moves into the periodic box as one."""
    platform = openmm.Platform.getPlatformByName("Reference")
    groups = openmm.Context(system, openmm.VerletIntegrator(0.001), platform).getMolecules()
    homes = np.zeros(system.getNumParticles(), int)
    for number, atoms in enumerate(groups):
        homes[list(atoms)] = number
    return homes


class Bias:
    """Samples both states and the transition state between them in one simulation.

    The Kolmogorov term makes a well where the committor changes fastest. OPES, on z or on other
    `variables`, then fills that well and the two basins alike, so that the system goes back and
    forth and lingers at the barrier. A frame's weight in the unbiased ensemble is
    exp((V_K + V_OPES)/kT). Walls count as part of the system and are not reweighted away.

    Build it on a `System` before the `Simulation` exists, and append a `BiasReporter` to the
    simulation: the bias changes only there, between steps. It takes a free force group.
    `platform` is the name of the platform that will run it, which settles `force="auto"`.
    With `precision="single"`, TorchForce works in float32.
    """

    stride = 1
    _series: Sequence[Descriptors] = ()

    def __init__(
        self,
        system: openmm.System,
        committor: Committor | None,
        kolmogorov: Kolmogorov | None = None,
        opes: Opes | None = None,
        *,
        variables: Sequence[Variable] = ("z",),
        walls: Sequence[Wall] = (),
        force: str = "auto",
        platform: str = "Reference",
        precision: str = "double",
    ) -> None:
        self.opes = opes
        terms = _terms(committor, kolmogorov, opes, variables, walls, self._series)
        self.terms = terms = terms._replace(stride=self.stride)
        self.atoms, self.periodic = terms.features.atoms, terms.features.index.periodic
        if self.atoms[-1] >= system.getNumParticles():
            raise CommittorError(
                f"the bias uses atom {self.atoms[-1]}, but the system has only "
                f"{system.getNumParticles()} atoms (indices count from 0)"
            )
        if not self.periodic and system.usesPeriodicBoundaryConditions():
            _check_within_molecules(terms.features, system)
        free = set(range(32)) - {existing.getForceGroup() for existing in system.getForces()}
        if not free:
            raise CommittorError("all 32 force groups of the system are in use")
        compilable = terms.features.compilable and terms.kolmogorov.gradient == "descriptors"
        self.carrier = choose_carrier(force, platform, compilable)
        masses = masses_of(system)[self.atoms]
        # The TorchForce comes first, because it moves the OPES table that the evaluator reads too.
        added = None
        if self.carrier == "torchforce":
            added = torch_force(terms, masses, precision == "single")
        compiled = compilable and self.carrier != "torch"
        self.evaluator = CompiledBias(terms) if compiled else EagerBias(terms, masses)
        if added is None:
            added = python_force(self.evaluator, self.atoms, self.periodic)
        self.force_group = max(free)
        added.setForceGroup(self.force_group)
        added.setName("CommittorBias")
        system.addForce(added)

    def read(self, positions: Array, box: Array | None = None) -> Reading:
        """z and the terms of the bias as it stands, for the positions (nm) of the whole system."""
        np.asarray(positions, float).take(self.atoms, 0, self.evaluator.positions)
        if self.periodic:
            if box is None:
                raise CommittorError("this bias is periodic: give the box vectors too")
            self.evaluator.box[:] = box
        return self.evaluator.read()


class StridedBias(Bias):
    """A bias whose forces are `stride` times too strong, for one who applies it that seldom.

    Its energy and its readings are the plain ones. `series` are the further variables of a
    `Concurrent`.
    """

    def __init__(
        self,
        stride: int,
        *arguments: Any,
        series: Sequence[Descriptors] = (),
        **options: Any,
    ) -> None:
        self.stride, self._series = stride, series
        super().__init__(*arguments, **options)


def _check_within_molecules(features: Descriptors, system: openmm.System) -> None:
    """OpenMM may put each molecule in any image of the box, and on a GPU it does."""
    home = homes_in(system)
    points = (points for kind in features.kinds for points in kind.points_of_values())
    for name, used in zip(features.names, points, strict=True):
        if len({home[atom] for point in used for atom in atoms_of(point)}) > 1:
            raise CommittorError(
                f"the descriptor {name} spans several molecules of a periodic system, so it must "
                "know them: build it as `Descriptors(kinds, molecules_of(system))`"
            )


def _terms(
    committor: Committor | None,
    kolmogorov: Kolmogorov | None,
    opes: Opes | None,
    variables: Sequence[Variable],
    walls: Sequence[Wall],
    series: Sequence[Descriptors],
) -> Terms:
    sets = [committor.descriptors] if committor else []

    def column(variable: Variable) -> int:
        if not isinstance(variable, Descriptors):
            if variable != "z" or committor is None:
                raise CommittorError("a variable is 'z', which needs a committor, or Descriptors")
            return -1
        if len(variable) != 1:
            raise CommittorError(f"a variable must have one value, not {len(variable)}")
        if variable not in sets:
            sets.append(variable)
        return sum(map(len, sets[: sets.index(variable)]))

    if kolmogorov and committor is None:
        raise CommittorError("the Kolmogorov bias needs a committor")
    if opes:
        periods = [v.kinds[0].period if isinstance(v, Descriptors) else 0.0 for v in variables]
        if len(periods) != opes.dimension or not np.allclose(periods, opes.periods):
            raise CommittorError(f"for these variables, create Opes with periods={periods}")
    opes_columns = [column(variable) for variable in variables] if opes else []
    wall_columns = [column(wall.variable) for wall in walls]
    series_columns = tuple(map(column, series))
    return Terms(
        Descriptors.join(sets),
        committor.network if committor else None,
        kolmogorov or Kolmogorov(0.0),
        opes,
        opes_columns,
        wall_columns,
        np.array([(w.stiffness, w.below, w.above) for w in walls], float).reshape(-1, 3),
        series_columns=series_columns,
    )
