"""A structure as crystallographers leave it: chains with gaps, and other molecules among them."""

import itertools
from dataclasses import dataclass, field, replace
from functools import cache
from importlib.resources import files

import numpy as np
from openmm import app
from pdbfixer.pdbfixer import substitutions
from scipy.spatial import KDTree

from ...arrays import Array
from ...bias.fast_reads import nanometers
from ...errors import SettingError
from ..readers.naming import some
from ..readers.structures import Structure
from .needs import has_backbone, is_hydrogen

_LINK = 0.25  # nm, the longest bond between two residues
_NO_PHOSPHATE = 0.45  # nm, from O3' to the next C5', where the atoms between them are missing
_TOUCHING = 0.45  # nm
_CAPS = {"ACE": {"C"}, "NME": {"N"}, "NH2": {"N"}}


@dataclass(frozen=True)
class Template:
    elements: dict[str, app.Element]  # of the heavy atoms, by name
    positions: dict[str, Array]
    bonds: list[tuple[str, str]]


@cache
def templates() -> dict[str, Template]:
    """The standard residues."""
    known = {"NH2": Template({"N": app.element.nitrogen}, {"N": np.zeros(3)}, [])}
    for path in files("pdbfixer").joinpath("templates").iterdir():
        file = app.PDBFile(str(path))
        heavy = [atom for atom in file.topology.atoms() if atom.element is not app.element.hydrogen]
        x = nanometers(file.getPositions(True))
        known[heavy[0].residue.name] = Template(
            {atom.name: atom.element for atom in heavy},
            {atom.name: x[atom.index] for atom in heavy},
            [(a.name, b.name) for a, b in file.topology.bonds() if a in heavy and b in heavy],
        )
    return known


@dataclass(frozen=True)
class Residue:
    """Of a chain. One that the file lacks has no atoms."""

    name: str
    chain: str
    number: str = "?"
    code: str = ""
    atoms: dict[str, Array] = field(default_factory=dict)  # the heavy ones
    hydrogens: frozenset[str] = frozenset()

    def __str__(self) -> str:
        return f"{self.chain.strip()}/{self.name}{self.number}{self.code}".lstrip("/")

    @property
    def parent(self) -> str:
        """The standard residue that this is, or is a modified form of."""
        return self.name if self.name in templates() else substitutions.get(self.name, self.name)

    def leads_to(self, other: "Residue") -> bool:
        for mine, theirs, longest in (
            ("C", "N", _LINK),
            ("O3'", "P", _LINK),
            ("O3'", "C5'", _NO_PHOSPHATE),
        ):
            if mine in self.atoms and theirs in other.atoms:
                return bool(np.linalg.norm(self.atoms[mine] - other.atoms[theirs]) < longest)
        return False


@dataclass(frozen=True)
class Entry:
    structure: Structure
    chains: list[list[Residue]]
    others: list[app.topology.Residue]  # ligands, ions, buffer and water

    def positions_of(self, residue: app.topology.Residue) -> Array:
        return self.structure.positions[[atom.index for atom in residue.atoms()]]


def read_entry(structure: Structure) -> Entry:
    assert structure.topology is not None
    chains: list[list[Residue]] = []
    others = []
    for chain in structure.topology.chains():
        read = {each: _residue(each, structure.positions) for each in chain.residues()}
        links = [each for each, residue in read.items() if _has_backbone(residue)]
        linked = [
            number + step
            for number, pair in enumerate(itertools.pairwise(links))
            for step in (0, 1)
            if read[pair[0]].leads_to(read[pair[1]])
        ]
        # A free amino acid or nucleotide is a ligand, and a stub without its backbone is missing.
        own = set(links[linked[0] : linked[-1] + 1] if linked else [])
        stubs = {e for e in read if linked and e.name in templates() and not _has_backbone(read[e])}
        others += [each for each in read if each not in own and each not in stubs]
        if residues := [residue for each, residue in read.items() if each in own]:
            if chains and _goes_on(chains[-1][-1], residues[0]):
                chains[-1] += residues
            else:
                chains.append(residues)
    return Entry(structure, chains, others)


def _residue(residue: app.topology.Residue, positions: Array) -> Residue:
    atoms = list(residue.atoms())
    return Residue(
        residue.name,
        residue.chain.id,
        residue.id,
        residue.insertionCode.strip(),
        {atom.name: positions[atom.index] for atom in atoms if not is_hydrogen(atom)},
        frozenset(atom.name for atom in atoms if is_hydrogen(atom)),
    )


def _has_backbone(residue: Residue) -> bool:
    names = set(residue.atoms)
    return _CAPS[residue.name] <= names if residue.name in _CAPS else has_backbone(names)


def _goes_on(last: Residue, first: Residue) -> bool:
    """Some programs end a chain at each gap."""
    ended = "OXT" in last.atoms or last.name in _CAPS or first.name in _CAPS
    later = number_of(first) > number_of(last)
    return (
        last.chain == first.chain
        and later
        and not ended
        and (bool(last.chain.strip()) or last.leads_to(first))
    )


def number_of(residue: Residue) -> float:
    return float(residue.number) if residue.number.lstrip("-").isdecimal() else np.nan


def with_chains(entry: Entry, names: tuple[str, ...], key: str) -> Entry:
    """These chains in this order, and the other molecules that touch them or are nearest to them."""
    present = list(dict.fromkeys(chain[0].chain for chain in entry.chains))
    for name in names:
        if name not in present:
            raise SettingError(
                key, f"{entry.structure.path} has no chain {name}, only {some(present, 12)}"
            )
    chosen = [
        chain for name in dict.fromkeys(names) for chain in entry.chains if chain[0].chain == name
    ]
    near, every = (KDTree(heavy_atoms(chains)) for chains in (chosen, entry.chains))

    def belongs(residue: app.topology.Residue) -> bool:
        own, least = (tree.query(entry.positions_of(residue))[0].min() for tree in (near, every))
        return bool(own <= max(least, _TOUCHING))

    return replace(entry, chains=chosen, others=list(filter(belongs, entry.others)))


def heavy_atoms(chains: list[list[Residue]]) -> Array:
    return np.array([x for chain in chains for residue in chain for x in residue.atoms.values()])
