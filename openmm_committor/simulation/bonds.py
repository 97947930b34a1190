"""Which pairs of atoms a System bonds, whichever force holds them.

A force on a pair need not be a bond: it may be switched off, a native contact or a restraint. So a
custom force is judged by its energy at each distance.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import openmm

from ..arrays import Array
from ..settings.units import in_md_units

_DISTANCES = np.geomspace(0.02, 5.0, 80)  # nm
_DEEP = 50.0  # kJ/mol, which heat does not overcome
_FLAT = 0.1  # nm. No bond has one energy over such a range.
_DISTANCE = r"\bdistance\(p(\d+),p(\d+)\)"
_COMPOUND = openmm.CustomCompoundBondForce, openmm.CustomCentroidBondForce
_HOLDERS = openmm.HarmonicBondForce, openmm.CustomBondForce, *_COMPOUND
DECLARED = "BondsOfCompoundTerms"  # the name of the force that `declare_bonds` adds


class Links(NamedTuple):
    pairs: Array
    rest: Array  # the length of each, in nm
    breakable: Array  # whether its energy levels off, as Morse's does
    periodic: Array  # whether it is measured by minimum image


def links_of(system: openmm.System) -> Links:
    """The constraints, and the terms that keep two atoms at one distance."""
    constraints = map(system.getConstraintParameters, range(system.getNumConstraints()))
    rows = [(i, j, number(rest), False, False) for i, j, rest in constraints]
    for force in all_forces(system):
        if isinstance(force, _HOLDERS):
            periodic = force.usesPeriodicBoundaryConditions()
            rows += [(*link, periodic) for link in _held_by(force)]
    table = np.array(rows, float).reshape(-1, 5)
    return Links(table[:, :2].astype(np.int64), table[:, 2], table[:, 3] > 0, table[:, 4] > 0)


def declare_bonds(system: openmm.System) -> None:
    """Give the links of compound bonds a bond of no energy, or OpenMM would wrap them apart."""
    compound = (force for force in all_forces(system) if isinstance(force, _COMPOUND))
    declared = openmm.HarmonicBondForce()
    declared.setName(DECLARED)
    for i, j, rest, _ in [link for force in compound for link in _held_by(force)]:
        declared.addBond(i, j, rest, 0.0)
    if declared.getNumBonds():
        system.addForce(declared)


def number(value: object) -> float:
    return getattr(value, "_value", None) or in_md_units(value)  # the first is far quicker


def all_forces(system: openmm.System) -> Iterator[Any]:
    """To read, not to change: with those within a `CustomCVForce` or an `ATMForce`."""
    waiting = list(system.getForces())
    while waiting:
        yield (force := waiting.pop(0))
        waiting += [
            openmm.XmlSerializer.clone(inner) if type(inner) is openmm.Force else inner
            for inner in forces_within(force)
        ]


def forces_within(force: Any) -> list[Any]:
    if isinstance(force, openmm.CustomCVForce):
        return list(map(force.getCollectiveVariable, range(force.getNumCollectiveVariables())))
    if isinstance(force, openmm.ATMForce):
        return list(map(force.getForce, range(force.getNumForces())))
    return []


def _held_by(force: Any) -> Iterator[tuple[int, int, float, bool]]:
    """Two atoms, their distance and whether they can part. One that a bias measures has no well."""
    if isinstance(force, openmm.HarmonicBondForce):
        springs = map(force.getBondParameters, range(force.getNumBonds()))
        yield from ((i, j, number(rest), False) for i, j, rest, k in springs if number(k) > 0)
        return
    expression = _expression(force)
    if not (ends := sorted(set(re.findall(_DISTANCE, expression)))):
        return
    terms = _terms(force)
    kinds = list(dict.fromkeys(values for _, values in terms))
    for a, b in ends if terms else ():
        probed = expression.replace(f"distance(p{a},p{b})", "probed_r")
        energies = _energies(force, probed, len(terms[0][0]), kinds)
        wells = dict(zip(kinds, map(_well, energies), strict=True))
        for atoms, values in terms:
            if well := wells[values]:
                yield atoms[int(a) - 1], atoms[int(b) - 1], *well


def _expression(force: Any) -> str:
    """The energy as that of a compound bond, with one way of writing each distance."""
    text = re.sub(r"\s", "", force.getEnergyFunction())
    if isinstance(force, openmm.CustomBondForce):
        return re.sub(r"\br\b", "distance(p1,p2)", text)
    if isinstance(force, openmm.CustomCentroidBondForce):
        text = re.sub(r"\bg(\d+)(?=[,)])", r"p\1", text)
    text = re.sub(r"pointdistance\(x(\d+),y\1,z\1,x(\d+),y\2,z\2\)", r"distance(p\1,p\2)", text)
    return re.sub(_DISTANCE, lambda m: "distance(p{},p{})".format(*sorted(m.groups())), text)


def _terms(force: Any) -> list[tuple[Sequence[int], tuple[float, ...]]]:
    """The atoms and the parameters of each. A term on centres of several atoms is a restraint."""
    terms = [force.getBondParameters(i) for i in range(force.getNumBonds())]
    if isinstance(force, openmm.CustomBondForce):
        return [((i, j), tuple(values)) for i, j, values in terms]
    if isinstance(force, openmm.CustomCentroidBondForce):
        groups = [force.getGroupParameters(i)[0] for i in range(force.getNumGroups())]
        single = (term for term in terms if all(len(groups[g]) == 1 for g in term[0]))
        terms = [([groups[g][0] for g in own], values) for own, values in single]
    return [(atoms, tuple(values)) for atoms, values in terms]


def _energies(force: Any, expression: str, size: int, kinds: list[tuple[float, ...]]) -> Array:
    """(kinds, distances), read as the forces of one System, in which the distance is a parameter.

    For all else in the expression, the `size` atoms of a term lie on a helix.
    """
    energy, _, definitions = expression.partition(";")
    probe = openmm.CustomCompoundBondForce(size + 1, f"-x{size + 1}*({energy});{definitions}")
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
    atoms = [system.addParticle(1) for _ in range(size)]
    for values in kinds:
        for r in _DISTANCES.tolist():
            probe.addBond([*atoms, system.addParticle(1)], [*values, r])
    system.addForce(probe)
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), platform)
    positions = np.zeros((system.getNumParticles(), 3))
    positions[:size] = [(0.2 * np.cos(1.7 * k), 0.2 * np.sin(1.7 * k), 0.15 * k) for k in atoms]
    context.setPositions(positions)
    forces = context.getState(forces=True).getForces(asNumpy=True)
    return forces.value_in_unit_system(openmm.unit.md_unit_system)[size:, 0].reshape(len(kinds), -1)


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
