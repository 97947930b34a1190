"""The chains of a solute that folds, and the room that they need once they have unfolded."""

import logging
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
from openmm import app

from ...arrays import Array
from ...errors import SettingError
from ...simulation.molecules import close_pairs, label_molecules
from .bonding import lengths, symbols_of

log = logging.getLogger(__name__)

#: Residues this far apart along a chain, or further, can be in contact.
APART = 3
_FEWEST = 5  # residues
_SOLVENT_COPIES = 20
_BEAD_BOND = 0.25  # nm. Bonds between atoms are shorter.
_CONTACT, _BEAD_CONTACT = 0.45, 2.1  # nm, and in bond lengths
# Denatured proteins are self-avoiding walks, whose ends lie about 1.27 N^0.6 steps apart. Half as
# far again is rare.
_COIL, _FLORY = 1.5 * 1.27, 0.6


@dataclass(frozen=True)
class Chains:
    """Residues are numbered through all chains. In a molecule of one residue, each bead is one."""

    residues: list[list[int]]  # the heavy atoms of each
    anchors: Array  # the atom that stands for each: its CA, or its bead
    chain: Array  # the chain of each
    contact: float  # in nm, within which two of their atoms touch

    def apart(self, first: Array, second: Array) -> Array:
        return (np.abs(first - second) >= APART) | (self.chain[first] != self.chain[second])

    def native_pairs(self, positions: Array, box: Array | None) -> tuple[Array, Array, Array]:
        """The heavy atoms of distant residues that touch, with those residues and the distances."""
        atoms = np.concatenate(self.residues)
        home = np.repeat(np.arange(len(self.residues)), list(map(len, self.residues)))
        pairs, distances = close_pairs(positions[atoms], box, self.contact)
        first, second = home[pairs].T
        # A chain has no contacts with its own images.
        direct = lengths(positions, atoms[pairs]) <= self.contact
        kept = self.apart(first, second) & (direct | (self.chain[first] != self.chain[second]))
        return atoms[pairs[kept]], home[pairs[kept]], distances[kept]

    def coil_width(self, positions: Array) -> float:
        """How far across the longest chain commonly reaches when it is unfolded, in nm."""
        steps = np.linalg.norm(np.diff(positions[self.anchors], axis=0), axis=1)
        step, count = np.median(steps[np.diff(self.chain) == 0]), np.bincount(self.chain).max()
        return float(step * min(count, _COIL * count**_FLORY))


def folded_chains(topology: app.Topology, bonds: Array, positions: Array) -> Chains:
    """`positions` are of whole molecules. A solute that cannot unfold is refused."""
    atoms, heavy = list(topology.atoms()), np.array(symbols_of(topology)) != "H"
    # Beside real hydrogens, what has no element is a virtual site rather than a bead.
    atomistic = {atoms[index].residue.index for index in np.flatnonzero(~heavy)}
    heavy &= [bool(atom.element) or atom.residue.index not in atomistic for atom in atoms]
    molecules: dict[int, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for atom, molecule in zip(atoms, label_molecules(bonds, len(atoms)), strict=True):
        if heavy[atom.index]:
            molecules[molecule][atom.residue.index].append(atom.index)

    def bond_length(residues: list[list[int]]) -> float:
        own = bonds[np.isin(bonds, np.concatenate(residues)).all(axis=1)]
        return float(np.median(lengths(positions, own))) if len(own) else 0.0

    def kind(residues: list[list[int]]) -> tuple[str, ...]:
        return tuple(atoms[residue[0]].residue.name for residue in residues)

    every = [list(molecule.values()) for molecule in molecules.values()]
    copies = Counter(map(kind, every))
    solute = [molecule for molecule in every if copies[kind(molecule)] <= _SOLVENT_COPIES]
    found = [molecule for molecule in solute if len(molecule) >= _FEWEST] or [
        beads
        for beads in ([[atom] for residue in molecule for atom in residue] for molecule in solute)
        if len(beads) >= _FEWEST and bond_length(beads) > _BEAD_BOND
    ]
    if not found:
        raise SettingError(
            "states.B",
            f"`unfolded` needs a chain of {_FEWEST} or more bonded residues or beads, and state A "
            "has none. Give B a structure",
        )

    def anchor(residue: list[int]) -> int:
        named = [atom for atom in residue if atoms[atom].name in ("CA", "BB", "C4'")]
        offsets = positions[residue] - positions[residue].mean(axis=0)
        return named[0] if named else residue[np.linalg.norm(offsets, axis=1).argmin()]

    residues = [residue for chain in found for residue in chain]
    return Chains(
        residues,
        np.array(list(map(anchor, residues))),
        np.repeat(np.arange(len(found)), list(map(len, found))),
        max(_CONTACT, _BEAD_CONTACT * bond_length(residues)),
    )


def check_unfolding(chains: Chains, positions: Array, box: Array | None, cutoff: float) -> None:
    if not len(chains.native_pairs(positions, box)[0]):
        raise SettingError(
            "states.B",
            f"`unfolded` needs a folded state A, but there no two residues that are {APART} or "
            f"more apart come within {chains.contact:.2g} nm",
        )
    needed = chains.coil_width(positions) + cutoff
    if box is not None and (width := np.linalg.norm(box, axis=1).min()) < 0.95 * needed:
        log.warning(
            "The box is %.1f nm wide, and the unfolded chain needs about %.1f nm to stay clear of "
            "its own images. A smaller box favours compact forms, and shifts ΔF",
            width,
            needed,
        )
