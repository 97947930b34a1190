"""Building the atoms that an entry lacks, the same way each time. Those that it has do not move."""

import io
import itertools
import random
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import openmm
from openmm import app, unit
from pdbfixer import PDBFixer

from ...arrays import Array
from ...bias.fast_reads import nanometers
from ...simulation.platforms import available_platforms
from ..building.probing import quick_context
from .entries import Entry, Residue, templates
from .loops import dihedral, with_loops
from .needs import is_hydrogen
from .others import Others, covalent_bonds

#: Two cysteines, by their places among the residues of all chains.
Bridge = tuple[int, int]

_STIFFNESS = 1000.0  # kJ/mol, of what keeps a built centre from turning over
_FLAT = 0.3  # the sine of an improper torsion, which is 0.56 at a tetrahedral centre
_MINIMIZER_STEPS = 150
_ONE_ATOM = "HETATM    1  O   HOH A   1       0.000   0.000   0.000  1.00  0.00           O\nEND\n"


@dataclass(frozen=True)
class Model:
    """What one state is made of."""

    entry: Entry
    chains: list[list[Residue]]
    others: Others
    in_a: Others  # whose chains and numbers those take

    @property
    def residues(self) -> list[Residue]:
        return [residue for chain in self.chains for residue in chain]

    def moved(self, topology: app.Topology, x: Array) -> "Model":
        """With the heavy atoms of the first residues of `topology`, which are those of its chains."""
        residues = topology.residues()
        chains = [
            [
                replace(
                    own,
                    atoms={
                        a.name: x[a.index] for a in next(residues).atoms() if not is_hydrogen(a)
                    },
                )
                for own in chain
            ]
            for chain in self.chains
        ]
        return replace(self, chains=chains)

    def assembled(self, bridges: Iterable[Bridge] = ()) -> app.Modeller:
        """The residues that have atoms, and then the other molecules."""
        topology, positions = app.Topology(), []
        for residues in self.chains:
            chain = topology.addChain(residues[0].chain)
            for own in (each for each in residues if each.atoms):
                residue = topology.addResidue(own.name, chain, own.number, own.code or " ")
                for name, element in (
                    templates()[own.name].elements | {"OXT": app.element.oxygen}
                ).items():
                    if name in own.atoms:
                        topology.addAtom(name, element, residue)
                        positions.append(own.atoms[name])
        topology.createStandardBonds()
        sulfurs = {atom.residue.index: atom for atom in topology.atoms() if atom.name == "SG"}
        for first, second in bridges:
            topology.addBond(sulfurs[first], sulfurs[second])
        copies: dict[app.topology.Atom, app.topology.Atom] = {}
        previous = None
        for other, named in zip(self.others, self.in_a, strict=True):
            if named.chain is not previous or other.name in templates():
                chain = topology.addChain(named.chain.id)
            previous = None if other.name in templates() else named.chain
            residue = topology.addResidue(other.name, chain, named.id, named.insertionCode)
            copies |= {
                atom: topology.addAtom(atom.name, atom.element, residue) for atom in other.atoms()
            }
            positions += list(self.entry.positions_of(other))
        for pair in covalent_bonds(self.entry.structure.topology):
            if all(atom in copies for atom in pair):
                topology.addBond(*map(copies.get, pair))
        return app.Modeller(topology, [openmm.Vec3(*x) for x in positions] * unit.nanometer)


@contextmanager
def _repeatable() -> Iterator[openmm.Platform]:
    """OpenMM's builders draw from Python's global generator, and threads add up in any order."""
    cpu = "CPU" in available_platforms()
    platform, saved = (
        openmm.Platform.getPlatformByName("CPU" if cpu else "Reference"),
        random.getstate(),
    )
    threads = {name: platform.getPropertyDefaultValue(name) for name in ["Threads"] * cpu}
    try:
        random.seed(0)
        for name in threads:
            platform.setPropertyDefaultValue(name, "1")
        yield platform
    finally:
        random.setstate(saved)
        for name, value in threads.items():
            platform.setPropertyDefaultValue(name, value)


def _centres(name: str) -> Iterator[tuple[list[str], float]]:
    """Each atom of a standard residue that has three heavy neighbours, with their improper torsion."""
    template = templates()[name]
    for atom in template.elements:
        around = [
            other for bond in template.bonds if atom in bond for other in bond if other != atom
        ]
        if len(around) == 3:
            names = [atom, *around]
            yield names, dihedral(*(template.positions[each] for each in names))


def _handedness(residues: Iterable[app.topology.Residue], stiffness: float) -> openmm.Force:
    """Restraints by which centres keep the hand of their template, and peptide bonds are trans."""
    force = openmm.CustomTorsionForce(f"{stiffness}*(1-cos(theta-ideal))")
    force.addPerTorsionParameter("ideal")
    named = {residue: {atom.name: atom.index for atom in residue.atoms()} for residue in residues}
    for residue, own in named.items():
        for names, ideal in _centres(residue.name) if residue.name in templates() else ():
            if own.keys() >= set(names):
                force.addTorsion(*(own[name] for name in names), [ideal])
                if abs(np.sin(ideal)) > _FLAT and (hydrogen := "H" + names[0][1:]) in own:
                    force.addTorsion(*(own[name] for name in (*names[:3], hydrogen)), [-ideal])
    for (one, first), (other, second) in itertools.pairwise(named.items()):
        if one.chain is other.chain and first.keys() & second.keys() >= {"N", "CA", "C"}:
            force.addTorsion(first["CA"], first["C"], second["N"], second["CA"], [np.pi])
    return force


class _Handedness:
    """Those restraints, as a generator of a force field."""

    def createForce(self, system: openmm.System, data: Any, *_: Any) -> None:
        system.addForce(_handedness(dict.fromkeys(atom.residue for atom in data.atoms), _STIFFNESS))


class _Fixer(PDBFixer):
    """PDBFixer's soft force field would let a residue that it builds become its mirror image."""

    def _createForceField(self, topology: app.Topology, water: bool) -> app.ForceField:
        forcefield = super()._createForceField(topology, water)
        forcefield.registerGenerator(_Handedness())
        return forcefield


def with_heavy_atoms(model: Model, seed: int) -> Model:
    others = [x for other in model.others for x in model.entry.positions_of(other)]
    model = replace(model, chains=with_loops(model.chains, np.array(others), seed))
    with _repeatable() as platform:
        fixer, start = _Fixer(pdbfile=io.StringIO(_ONE_ATOM), platform=platform), model.assembled()
        fixer.topology, fixer.positions, fixer.missingResidues = start.topology, start.positions, {}
        for residue in start.topology.residues():
            residue.id = str(residue.index + 1)
        for number, chain in enumerate(model.chains):
            for place, own in enumerate(chain):
                if not own.atoms:
                    before = sum(bool(each.atoms) for each in chain[:place])
                    fixer.missingResidues.setdefault((number, before), []).append(own.name)
        fixer.findMissingAtoms()
        fixer.addMissingAtoms(seed)
    return model.moved(fixer.topology, nanometers(fixer.positions))


def inverted_centres(given: Model, built: Model) -> list[str]:
    """Those that hold a built atom, and have not the hand of their template."""
    return [
        f"{after}:{names[0]}"
        for before, after in zip(given.residues, built.residues, strict=True)
        if after.atoms.keys() - before.atoms.keys()
        for names, ideal in _centres(after.name)
        if after.atoms.keys() >= set(names)
        and not before.atoms.keys() >= set(names)
        and np.cos(dihedral(*(after.atoms[name] for name in names)) - ideal) < np.cos(0.6)
    ]


def add_hydrogens(modeller: app.Modeller, ph: float, forms: list[str | None]) -> list[str | None]:
    """`forms` are OpenMM's variants of the first residues. Returns those that they have got."""
    more = [None] * (modeller.topology.getNumResidues() - len(forms))
    with _repeatable() as platform:
        return modeller.addHydrogens(None, ph, [*forms, *more], platform)[: len(forms)]


def relax(modeller: app.Modeller, forcefield: app.ForceField, movable: Array) -> Array:
    """The positions, with the `movable` atoms minimised in vacuum."""
    try:
        system = forcefield.createSystem(
            modeller.topology, app.CutoffNonPeriodic, 0.8 * unit.nanometer, rigidWater=False
        )
    except ValueError:  # of a force field that takes no cutoff
        system = forcefield.createSystem(modeller.topology, rigidWater=False)
    for index in reversed(range(system.getNumForces())):
        if isinstance(system.getForce(index), openmm.CustomGBForce | openmm.GBSAOBCForce):
            system.removeForce(index)
    for index in reversed(range(system.getNumConstraints())):
        system.removeConstraint(index)
    for atom in np.flatnonzero(~movable).tolist():
        system.setParticleMass(atom, 0)
    system.addForce(_handedness(modeller.topology.residues(), 10 * _STIFFNESS))  # against clashes
    context = quick_context(system)
    context.setPositions(modeller.positions)
    openmm.LocalEnergyMinimizer.minimize(context, 10, _MINIMIZER_STEPS)
    return nanometers(context.getState(positions=True).getPositions(True))
