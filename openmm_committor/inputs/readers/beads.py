"""GROMACS topologies that OpenMM would build into another model without a word, as Martini's."""

import itertools
from collections.abc import Iterable
from typing import Any

import networkx

#: What to do instead.
ADVICE = (
    "Build the System with a reader that is made for it, such as martini_openmm, and bring it under "
    "`python` or `xml`"
)
_EXCLUDED_BY_OPENMM = 3  # bonds apart, whatever `nrexcl` says
_BEAD_BOND = 0.25  # nm. Bonds between atoms are shorter.
_BEAD_MASSES = {36.0, 45.0, 54.0, 72.0}  # amu, of two to four waters


def _pairs(rows: Iterable[list[str]]) -> set[frozenset[str]]:
    return {frozenset(row[:2]) for row in rows}


def _within(bonds: set[frozenset[str]], steps: int) -> set[frozenset[str]]:
    reached = networkx.all_pairs_shortest_path_length(networkx.Graph(map(tuple, bonds)), steps)
    return {frozenset((a, b)) for a, near in reached for b in near if a != b}


def other_exclusions(molecule: Any) -> str | None:
    """A pair of a molecule type that only one of GROMACS and OpenMM would let interact in full."""
    bonds = _pairs(molecule.bonds)
    constraints = _pairs(row for row in molecule.constraints if row[2] == "1")
    if molecule.nrexcl == _EXCLUDED_BY_OPENMM and constraints <= bonds:
        return None
    listed = _pairs([row[0], other] for row in molecule.exclusions for other in row[1:])
    meant = _within(bonds | constraints, molecule.nrexcl)
    built = _within(bonds, _EXCLUDED_BY_OPENMM)
    for first, second in sorted(sorted(map(int, pair)) for pair in (meant ^ built) - listed):
        verb = "exclude" if frozenset((str(first), str(second))) in built else "not exclude"
        return (
            f"{molecule.name} has nrexcl {molecule.nrexcl}, but OpenMM would {verb} the pair of its "
            f"atoms {first} and {second}, unlike GROMACS"
        )
    return None


def charged_beads(molecules: list[Any], types: dict[str, list[Any]]) -> str | None:
    """Whether a coarse-grained model has charges, which need the dielectric constant of its mdp file."""

    def value(atom: list[str], column: int, default: int) -> float:
        return float(atom[column] if len(atom) > column else types[atom[1]][default])

    atoms = [atom for molecule in molecules for atom in molecule.atoms if atom[1] in types]
    masses = {value(atom, 7, 3) for atom in atoms}
    bonds = itertools.chain.from_iterable(molecule.bonds for molecule in molecules)
    long = any(len(row) > 3 and row[2] == "1" and float(row[3]) > _BEAD_BOND for row in bonds)
    if any(0 < mass < 4.5 for mass in masses) or not (long or masses & _BEAD_MASSES):
        return None
    for atom in (atom for atom in atoms if value(atom, 6, 4)):
        return (
            f"the bead {atom[3]}:{atom[4]} is charged, and a topology does not hold the dielectric "
            "constant that screens such charges (`epsilon_r`, 15 in Martini)"
        )
    return None
