"""Writing the parameters of molecules as an OpenMM force field."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any
from xml.etree import ElementTree

import openmm

from ...simulation.bonds import number
from .gaff import Typed
from .reading import Molecule

_SECTIONS = {
    "AtomTypes": {},
    "Residues": {},
    "HarmonicBondForce": {},
    "HarmonicAngleForce": {},
    "PeriodicTorsionForce": {"ordering": "amber"},
    "NonbondedForce": {"coulomb14scale": str(1 / 1.2), "lj14scale": "0.5"},
}

Entry = tuple[str, str, dict[str, Any]]  # its section, tag and attributes


def force_field(molecules: dict[str, tuple[Molecule, Typed]]) -> str:
    """With a template of each name. Its types and classes are its own, so they clash with none."""
    root = ElementTree.Element("ForceField")
    sections = {tag: ElementTree.SubElement(root, tag, own) for tag, own in _SECTIONS.items()}
    _add(sections["NonbondedForce"], "UseAttributeFromResidue", {"name": "charge"})
    for name, (molecule, typed) in molecules.items():
        atoms = [f"{atom.GetSymbol()}{atom.GetIdx() + 1}" for atom in molecule.mol.GetAtoms()]
        types, classes = ([f"{name}-{each}" for each in names] for names in (atoms, typed.types))
        residue = _add(sections["Residues"], "Residue", {"name": name})
        for n, atom in enumerate(molecule.mol.GetAtoms()):
            mass = number(typed.system.getParticleMass(n))
            own = {"name": types[n], "class": classes[n], "element": atom.GetSymbol(), "mass": mass}
            _add(sections["AtomTypes"], "Type", own)
            _add(residue, "Atom", {"name": atoms[n], "type": types[n], "charge": typed.charges[n]})
        for bond in molecule.mol.GetBonds():
            ends = bond.GetBeginAtomIdx(), bond.GetEndAtomIdx()
            _add(residue, "Bond", _numbered("atomName", atoms, ends))
        entries = {str(entry): entry for entry in _terms(molecule, typed.system, types, classes)}
        for section, tag, attributes in entries.values():
            _add(sections[section], tag, attributes)
    ElementTree.indent(root)
    return ElementTree.tostring(root, "unicode") + "\n"


def _add(parent: ElementTree.Element, tag: str, attributes: dict[str, Any]) -> ElementTree.Element:
    text = {k: v if isinstance(v, str) else f"{v:.9g}" for k, v in attributes.items()}
    return ElementTree.SubElement(parent, tag, text)


def _numbered(key: str, names: Sequence[str], atoms: Sequence[int]) -> dict[str, Any]:
    return {f"{key}{n}": names[atom] for n, atom in enumerate(atoms, 1)}


def _rows(read: Callable[[int], list[Any]], count: int, atoms: int) -> list[list[Any]]:
    return [[row[:atoms], *map(number, row[atoms:])] for row in map(read, range(count))]


def _terms(
    molecule: Molecule, system: openmm.System, types: list[str], classes: list[str]
) -> Iterator[Entry]:
    def by_class(atoms: Sequence[int]) -> dict[str, Any]:
        forward = min(atoms, atoms[::-1], key=lambda each: [classes[atom] for atom in each])
        return _numbered("class", classes, forward)

    forces = {type(force).__name__: force for force in system.getForces()}
    force = forces[section := "HarmonicBondForce"]
    for atoms, length, k in _rows(force.getBondParameters, force.getNumBonds(), 2):
        yield section, "Bond", by_class(atoms) | {"length": length, "k": k}
    force = forces[section := "HarmonicAngleForce"]
    for atoms, angle, k in _rows(force.getAngleParameters, force.getNumAngles(), 3):
        yield section, "Angle", by_class(atoms) | {"angle": angle, "k": k}
    force = forces[section := "NonbondedForce"]
    for atom, (_, _, sigma, epsilon) in enumerate(
        _rows(force.getParticleParameters, len(types), 0)
    ):
        yield section, "Atom", {"class": classes[atom], "sigma": sigma, "epsilon": epsilon}
    force = forces[section := "PeriodicTorsionForce"]
    series: dict[tuple[int, ...], dict[str, Any]] = {}
    for atoms, *values in _rows(force.getTorsionParameters, force.getNumTorsions(), 4):
        terms = series.setdefault(tuple(atoms), {})
        n = len(terms) // 3 + 1
        terms |= dict(zip((f"periodicity{n}", f"phase{n}", f"k{n}"), values, strict=True))
    for (a, b, c, d), terms in series.items():
        if all(molecule.mol.GetBondBetweenAtoms(c, other) for other in (a, b, d)):
            # By types, which belong to one atom each, OpenMM keeps the order that LEaP chose.
            yield section, "Improper", _numbered("type", types, (c, a, b, d)) | terms
        else:
            yield section, "Proper", by_class((a, b, c, d)) | terms
