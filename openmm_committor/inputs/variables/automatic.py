"""Descriptors for a molecule whose YAML file names none."""

import itertools
from collections import Counter
from collections.abc import Collection
from typing import Any

import mdtraj
import networkx
import numpy as np

from ...arrays import Array
from ...descriptors import Distances
from ..builders import Built
from ..checks.equivalence import equivalent_atoms, has_twin
from .folding import folding_descriptors
from .particles import like_particles, particle_descriptors
from .selection import Selector

Pairs = list[tuple[int, int]]

_MOST_DISTANCES = 200
_MOST_TORSIONS = 20
_MOST_ATOMS = 400
_SOLVENT_COPIES = 20
_ACROSS_A_GROUP = 30  # bonds
_FAR = 0.05  # nm


def choose_descriptors(selector: Selector, built: Built) -> list[dict[str, Any]]:
    """Distances between the solute's heavy atoms, its rotatable torsions and, for ions, hydration.

    Hydrogens are added where it is they that move. Distances that an exchange of equivalent atoms
    turns into each other are sorted. Torsions tell mirror images apart, which distances cannot. In
    a large molecule, those distances and torsions that differ most between the structures are kept.
    """
    topology, positions = selector.topology, built.positions
    if built.chains:
        return folding_descriptors(topology, built, _MOST_DISTANCES, _MOST_TORSIONS)
    bonds = np.array([[a.index, b.index] for a, b in topology.bonds], int).reshape(-1, 2)
    if not len(bonds) + len(built.bonds) and (kinds := like_particles(selector)):
        return particle_descriptors(kinds, positions, selector.box_width)
    chained = _chained(topology, np.concatenate([bonds, built.bonds]))
    solute = _solute(topology, chained)
    own = [atom.index for atom in solute]
    heavy = [atom.index for atom in solute if atom.element.atomic_number > 1]
    symbols = [atom.element.symbol for atom in topology.atoms]
    alike = equivalent_atoms(
        symbols, bonds[np.isin(bonds, own).all(axis=1)], built.changing.ravel()
    )
    special = built.changing.ravel().tolist()
    if len(heavy) >= 4:
        special += _moving_hydrogens(selector, built, own, heavy, alike)
    used = sorted({*(heavy if len(heavy) >= 4 else own), *special})
    if len(used) < 2:
        return []
    atoms = used
    if len(atoms) > _MOST_ATOMS:
        evenly = np.linspace(0, len(atoms) - 1, _MOST_ATOMS).astype(int)
        chosen = alike[[*(atoms[i] for i in evenly), *special]]
        atoms = [atom for atom in used if alike[atom] in chosen]
    groups = _like_pairs(atoms, alike, bonds)
    if sum(map(len, groups)) > _MOST_DISTANCES:
        groups = _spread(groups, _changes(selector, built, groups), len(atoms))
    specs: list[dict[str, Any]] = []
    for size in sorted(set(map(len, groups))):
        pairs = [list(pair) for group in groups if len(group) == size for pair in group]
        sorting = {"sorted": True, "group_size": size} if size > 1 else {}
        specs.append({"type": "distances", "pairs": pairs, **sorting})

    single = ~has_twin(alike)
    every = rotatable_torsions(bonds[np.isin(bonds, used).all(axis=1)])
    if torsions := [four for four in every if single[four].all()]:
        a, b = mdtraj.compute_dihedrals(
            mdtraj.Trajectory(positions, topology), torsions, periodic=False
        )
        keep = np.sort(np.argsort(np.cos(a - b), kind="stable")[:_MOST_TORSIONS])
        specs.append({"type": "torsions", "atoms": [torsions[i] for i in keep]})

    ions = [
        atom.index
        for atom in solute
        if atom.residue.n_atoms == 1 and atom.residue.name not in chained
    ]
    if ions and len(ions) <= 4 and len(topology.select("water")):
        cutoff = min(0.6, round(0.45 * selector.box_width, 2))
        water = {"neighbors": "water and element O", "r0": "0.33 nm", "cutoff": f"{cutoff} nm"}
        specs.append({"type": "coordination", "sites": ions, **water})
    return specs


def _chained(topology: mdtraj.Topology, bonds: Array) -> set[str]:
    """The names of the residues that are bonded to others."""
    home = np.array([atom.residue.index for atom in topology.atoms])[bonds]
    return {topology.residue(number).name for number in np.unique(home[home[:, 0] != home[:, 1]])}


def _solute(topology: mdtraj.Topology, chained: set[str]) -> list[Any]:
    """What is left without water, other solvents and, unless there is nothing else, ions."""
    copies = Counter(residue.name for residue in topology.residues)
    solvents = {name for name, count in copies.items() if count > _SOLVENT_COPIES} - chained
    residues = [r for r in topology.residues if not r.is_water and r.name not in solvents]
    residues = [r for r in residues if r.n_atoms > 1 or r.name in chained] or residues
    return [atom for residue in residues for atom in residue.atoms]


def _like_pairs(atoms: list[int], alike: Array, bonds: Array) -> list[Pairs]:
    """All pairs of `atoms`, in the groups that an exchange of equivalent atoms keeps together."""
    graph, many = (
        networkx.Graph(bonds.tolist()),
        has_twin(alike),
    )
    steps = {
        atom: networkx.single_source_shortest_path_length(graph, atom, _ACROSS_A_GROUP)
        for atom in atoms
        if many[atom]
    }
    groups: dict[tuple[int, ...], Pairs] = {}
    for i, j in itertools.combinations(atoms, 2):
        apart = steps[i].get(j, 0) if many[i] and many[j] else 0
        groups.setdefault((*sorted((alike[i], alike[j])), apart), []).append((i, j))
    return list(groups.values())


def _lengths(selector: Selector, built: Built, groups: list[Pairs]) -> tuple[Array, Array]:
    """(2, pairs) in A and in B, sorted within each group, and where each group starts."""
    pairs = tuple(pair for group in groups for pair in group)
    lengths = selector.bind(Distances(pairs))(built.positions, built.boxes)
    numbers = np.repeat(np.arange(len(groups)), list(map(len, groups)))
    ordered = np.array([row[np.lexsort((row, numbers))] for row in lengths])
    return ordered, np.flatnonzero(np.diff(numbers, prepend=-1))


def _changes(selector: Selector, built: Built, groups: list[Pairs]) -> Array:
    (a, b), starts = _lengths(selector, built, groups)
    return np.maximum.reduceat(np.abs(a - b) / np.minimum(a, b), starts)


def _moving_hydrogens(
    selector: Selector, built: Built, solute: list[int], heavy: list[int], alike: Array
) -> list[int]:
    """Those that move much further than any heavy atom, as when a hydroxyl turns."""
    light = sorted(set(solute) - set(heavy))
    if not light or len(heavy) > _MOST_ATOMS:
        return []
    kinds: dict[int, list[int]] = {}
    for atom in solute:
        kinds.setdefault(alike[atom], []).append(atom)
    anchors = [kinds[kind] for kind in sorted(set(alike[heavy]))]

    def farthest(movers: list[list[int]]) -> Array:
        groups = [[(i, j) for i in own for j in other] for own in movers for other in anchors]
        (a, b), starts = _lengths(selector, built, groups)
        return np.maximum.reduceat(np.abs(a - b), starts).reshape(len(movers), -1).max(axis=1)

    hydrogens = [kinds[kind] for kind in sorted(set(alike[light]))]
    moving = farthest(hydrogens) > max(_FAR, 2 * farthest(anchors).max())
    return [atom for own in itertools.compress(hydrogens, moving) for atom in own]


def _spread(groups: list[Pairs], change: Array, atoms: int) -> list[Pairs]:
    """The groups that change most, with a cap on how many pairs any one atom is in."""
    uses: Counter[int] = Counter()
    cap, kept = max(4, 4 * _MOST_DISTANCES // atoms), []
    for number in np.argsort(-change, kind="stable"):
        if all(uses[atom] < cap for atom in groups[number][0]):
            uses.update(atom for pair in groups[number] for atom in pair)
            kept.append(groups[number])
            if uses.total() >= 2 * _MOST_DISTANCES:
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
