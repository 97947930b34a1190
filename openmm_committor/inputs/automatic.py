"""Descriptors for a molecule whose YAML file names none."""

import itertools
from collections import Counter
from collections.abc import Collection
from typing import Any

import mdtraj
import numpy as np

from ..arrays import Array
from ..descriptors import Distances
from .selection import Selector

_MOST_DISTANCES = 200
_MOST_TORSIONS = 20
_MOST_ATOMS = 400
_SOLVENT_COPIES = 20


def choose_descriptors(
    selector: Selector, positions: Array, boxes: Array | None
) -> list[dict[str, Any]]:
    """Distances between the solute's heavy atoms, its rotatable torsions and, for ions, hydration.

    Torsions tell mirror images apart, which distances cannot. In a large molecule, those
    distances and torsions that differ most between the two structures are kept.
    """
    topology = selector.topology
    solute = _solute(topology)
    heavy = [atom.index for atom in solute if atom.element.atomic_number > 1]
    atoms = heavy if len(heavy) >= 4 else [atom.index for atom in solute]
    if len(atoms) < 2:
        return []
    if len(atoms) > _MOST_ATOMS:
        atoms = [atoms[i] for i in np.linspace(0, len(atoms) - 1, _MOST_ATOMS).astype(int)]
    pairs = list(itertools.combinations(atoms, 2))
    if len(pairs) > _MOST_DISTANCES:
        a, b = selector.bind(Distances(tuple(pairs)))(positions, boxes)
        pairs = _spread(pairs, np.abs(a - b) / np.minimum(a, b), len(atoms))
    specs: list[dict[str, Any]] = [{"type": "distances", "pairs": [list(pair) for pair in pairs]}]

    bonds = np.array([[a.index, b.index] for a, b in topology.bonds], int).reshape(-1, 2)
    within = np.isin(bonds, heavy if len(heavy) >= 4 else atoms).all(axis=1)
    if torsions := rotatable_torsions(bonds[within]):
        a, b = mdtraj.compute_dihedrals(
            mdtraj.Trajectory(positions, topology), torsions, periodic=False
        )
        keep = np.sort(np.argsort(np.cos(a - b), kind="stable")[:_MOST_TORSIONS])
        specs.append({"type": "torsions", "atoms": [torsions[i] for i in keep]})

    ions = [atom.index for atom in solute if atom.residue.n_atoms == 1]
    if ions and len(ions) <= 4 and len(topology.select("water")):
        cutoff = min(0.6, round(0.45 * selector.box_width, 2))
        water = {"neighbors": "water and element O", "r0": "0.33 nm", "cutoff": f"{cutoff} nm"}
        specs.append({"type": "coordination", "sites": ions, **water})
    return specs


def _solute(topology: mdtraj.Topology) -> list[Any]:
    """What is left without water, other solvents and, unless there is nothing else, ions."""
    copies = Counter(residue.name for residue in topology.residues)
    chained = {
        a.residue.name
        for bond in topology.bonds
        for a in bond
        if bond[0].residue != bond[1].residue
    }
    solvents = {name for name, count in copies.items() if count > _SOLVENT_COPIES} - chained
    residues = [r for r in topology.residues if not r.is_water and r.name not in solvents]
    residues = [r for r in residues if r.n_atoms > 1] or residues
    return [atom for residue in residues for atom in residue.atoms]


def _spread(pairs: list[tuple[int, int]], change: Array, atoms: int) -> list[tuple[int, int]]:
    """The pairs that change most, with a cap on how many any one atom is in."""
    uses: Counter[int] = Counter()
    cap, kept = max(4, 4 * _MOST_DISTANCES // atoms), []
    for number in np.argsort(-change, kind="stable"):
        if all(uses[atom] < cap for atom in pairs[number]):
            uses.update(pairs[number])
            kept.append(pairs[number])
            if len(kept) == _MOST_DISTANCES:
                break
    return sorted(kept)


def rotatable_torsions(pairs: Array, main_chain: Collection[int] = ()) -> list[list[int]]:
    """One torsion about each of these bonds that has further ones at both ends."""
    bonds = np.unique(np.sort(pairs, axis=1), axis=0).tolist()
    neighbors: dict[int, list[int]] = {atom: [] for bond in bonds for atom in bond}
    for j, k in bonds:
        neighbors[j].append(k)
        neighbors[k].append(j)
    torsions = []
    for j, k in bonds:
        # Where it is not given, the best-connected neighbours follow the main chain.
        before, after = (
            max(
                (n for n in neighbors[end] if n != other),
                key=lambda n: (n in main_chain, len(neighbors[n])),
                default=None,
            )
            for end, other in ((j, k), (k, j))
        )
        if before is not None and after is not None and before != after:
            torsions.append([before, j, k, after])
    return torsions
