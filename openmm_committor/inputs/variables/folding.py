"""Default descriptors for a chain that unfolds, where no second structure says what changes."""

from typing import Any, TypeVar

import mdtraj
import numpy as np

from ...arrays import Array
from ..builders import Built
from ..building.chains import Chains
from ..checks.equivalence import equivalent_atoms, has_twin

Item = TypeVar("Item")

_HYDROGEN_BOND = 0.35  # nm, from N to O
# The rest of the distances tell unfolded forms apart, in all of which native contacts are broken.
_NATIVE_SHARE = 0.8


def folding_descriptors(
    topology: mdtraj.Topology, built: Built, most_distances: int, most_torsions: int
) -> list[dict[str, Any]]:
    """Native hydrogen bonds and contacts, distances along the chain, and its φ and ψ."""
    chains = built.chains
    assert chains is not None
    native = _evenly(_native(topology, built, chains), round(_NATIVE_SHARE * most_distances))
    first, second = np.triu_indices(len(chains.anchors), 1)
    distant = np.column_stack([first, second])[chains.apart(first, second)]
    taken = set(native)
    along = [(i, j) for i, j in np.sort(chains.anchors[distant]).tolist() if (i, j) not in taken]
    pairs = sorted(native + _evenly(along, most_distances - len(native)))
    specs: list[dict[str, Any]] = [{"type": "distances", "pairs": list(map(list, pairs))}]
    frame = mdtraj.Trajectory(built.positions[0], topology)
    fours = np.concatenate([mdtraj.compute_phi(frame)[0], mdtraj.compute_psi(frame)[0]])
    bonded = set(map(frozenset, built.bonds.tolist())) | {
        frozenset((a.index, b.index)) for a, b in topology.bonds
    }
    backbone = [
        four
        for four in sorted(fours.astype(int).tolist(), key=lambda four: four[1])
        if all(frozenset(four[k : k + 2]) in bonded for k in range(3))
    ]
    if backbone:
        specs.append({"type": "torsions", "atoms": _evenly(backbone, most_torsions)})
    return specs


def _native(topology: mdtraj.Topology, built: Built, chains: Chains) -> list[tuple[int, int]]:
    """The backbone's hydrogen bonds, and the closest atoms of each two residues that touch."""
    x, box = built.positions[0], None if built.boxes is None else built.boxes[0]
    pairs, residues, distances = chains.native_pairs(x, box)
    names = np.array([atom.name for atom in topology.atoms])
    donated = (np.sort(names[pairs]) == ["N", "O"]).all(axis=1) & (distances < _HYDROGEN_BOND)
    found = {(i, j) for i, j in np.sort(pairs[donated]).tolist()}
    single = _without_twin(topology, chains)
    for both in np.unique(residues, axis=0):
        # A ring that flips is the same contact, so atoms that a flip exchanges do not measure it.
        own, other = (
            [atom for atom in chains.residues[r] if single[atom]] or chains.residues[r]
            for r in both
        )
        offsets = x[own][:, None] - x[other]
        if box is not None and np.ptp(chains.chain[both]):
            offsets -= np.round(offsets @ np.linalg.inv(box)) @ box
        i, j = np.unravel_index(np.linalg.norm(offsets, axis=2).argmin(), offsets.shape[:2])
        found.add((min(own[i], other[j]), max(own[i], other[j])))
    return sorted(found)


def _without_twin(topology: mdtraj.Topology, chains: Chains) -> Array:
    inside = {topology.atom(atom).residue.index for each in chains.residues for atom in each}
    bonds = [(a.index, b.index) for a, b in topology.bonds if a.residue.index in inside]
    symbols = [atom.element.symbol for atom in topology.atoms]
    none = np.zeros(0, int)
    return ~has_twin(equivalent_atoms(symbols, np.array(bonds, int).reshape(-1, 2), none))


def _evenly(items: list[Item], most: int) -> list[Item]:
    chosen = np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)
    return [items[number] for number in chosen]
