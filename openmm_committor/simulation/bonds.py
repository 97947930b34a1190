"""Which pairs of atoms a System bonds, whichever force holds them.

A force on a pair need not be a bond: it may be switched off, a native contact or a restraint. So a
custom force is judged by its energy at each distance.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import openmm

from ..arrays import Array
from ..settings.units import in_md_units

_DISTANCES = np.geomspace(0.02, 5.0, 80)  # nm
_DEEP = 50.0  # kJ/mol, which heat does not overcome
_FLAT = 0.1  # nm. No bond has one energy over such a range.


class Links(NamedTuple):
    pairs: Array
    rest: Array  # the length of each, in nm
    breakable: Array  # whether its energy levels off, as Morse's does
    periodic: Array  # whether it is measured by minimum image


def links_of(system: openmm.System) -> Links:
    """The constraints, and the terms on two atoms that keep them at one distance."""
    constraints = map(system.getConstraintParameters, range(system.getNumConstraints()))
    rows = [(i, j, number(rest), False, False) for i, j, rest in constraints]
    for force in _pair_forces(system.getForces()):
        terms = [force.getBondParameters(i) for i in range(force.getNumBonds())]
        periodic = force.usesPeriodicBoundaryConditions()
        if isinstance(force, openmm.HarmonicBondForce):
            rows += [
                (i, j, number(rest), False, periodic) for i, j, rest, k in terms if number(k) > 0
            ]
            continue
        terms = [term if len(term) == 3 else (*term[0], term[1]) for term in terms]
        kinds = list(dict.fromkeys(tuple(values) for *_, values in terms))
        wells = dict(zip(kinds, map(_well, _energies(force, kinds)), strict=True))
        rows += [
            (i, j, *well, periodic) for i, j, values in terms if (well := wells[tuple(values)])
        ]
    table = np.array(rows, float).reshape(-1, 5)
    return Links(table[:, :2].astype(np.int64), table[:, 2], table[:, 3] > 0, table[:, 4] > 0)


def number(value: object) -> float:
    return getattr(value, "_value", None) or in_md_units(value)  # the first is far quicker


def _pair_forces(forces: list[Any]) -> Iterator[Any]:
    for force in forces:
        if isinstance(force, openmm.CustomCVForce):
            inner = map(force.getCollectiveVariable, range(force.getNumCollectiveVariables()))
            # One that measures a distance for a bias has no well, and so gives no link.
            yield from _pair_forces([_as_its_own_class(each) for each in inner])
        elif isinstance(force, openmm.HarmonicBondForce | openmm.CustomBondForce) or (
            isinstance(force, openmm.CustomCompoundBondForce)
            and force.getNumParticlesPerBond() == 2
        ):
            yield force


def _as_its_own_class(force: Any) -> Any:
    return openmm.XmlSerializer.clone(force) if type(force) is openmm.Force else force


def _energies(force: Any, kinds: list[tuple[float, ...]]) -> Array:
    """(kinds, distances), read as the forces of one System, in which the distance is a parameter."""
    shape = len(kinds), len(_DISTANCES)
    if not kinds:
        return np.zeros(shape)
    distance = r"\br\b" if isinstance(force, openmm.CustomBondForce) else r"distance\([^()]*\)"
    energy, _, definitions = re.sub(distance, "probed_r", force.getEnergyFunction()).partition(";")
    probe = openmm.CustomCompoundBondForce(2, f"-distance(p1, p2)*({energy});{definitions}")
    for i in range(force.getNumPerBondParameters()):
        probe.addPerBondParameter(force.getPerBondParameterName(i))
    probe.addPerBondParameter("probed_r")
    for i in range(force.getNumGlobalParameters()):
        probe.addGlobalParameter(
            force.getGlobalParameterName(i), force.getGlobalParameterDefaultValue(i)
        )
    for i in range(getattr(force, "getNumTabulatedFunctions", int)()):
        table = openmm.XmlSerializer.clone(force.getTabulatedFunction(i))
        probe.addTabulatedFunction(force.getTabulatedFunctionName(i), table)
    system = openmm.System()
    origin = system.addParticle(1)
    for values in kinds:
        for r in _DISTANCES.tolist():
            probe.addBond([origin, system.addParticle(1)], [*values, r])
    system.addForce(probe)
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), platform)
    positions = np.zeros((system.getNumParticles(), 3))
    positions[1:, 0] = 1.0
    context.setPositions(positions)
    forces = context.getState(forces=True).getForces(asNumpy=True)
    return forces.value_in_unit_system(openmm.unit.md_unit_system)[1:, 0].reshape(shape)


def _well(energies: Array) -> tuple[float, bool] | None:
    """Where the minimum of a bond is and whether it can break, or None for what is no bond."""
    e = np.where(np.isfinite(energies), energies, np.inf)
    if np.isinf(e).all():
        return None
    minima = 1 + np.flatnonzero((e[1:-1] < e[:-2]) & (e[1:-1] <= e[2:]))
    at = minima[0] if len(minima) else int(e.argmin())
    if e[at:].max() - e[at] < _DEEP or np.ptp(_DISTANCES[np.abs(e - e[at]) < 1e-9]) > _FLAT:
        return None
    # A spring of no length, as in a Gaussian chain, curves upward. An attraction of charges does not.
    half = np.searchsorted(_DISTANCES, _DISTANCES[-1] / 2)
    confining = np.isinf(e[-1]) or e[-1] - e[half] > 1.5 * (e[half] - e[at])
    return (float(_DISTANCES[at]), not confining) if len(minima) or confining else None
