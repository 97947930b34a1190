"""Which atoms form a molecule, and mending molecules that a periodic box has split."""

from typing import Any

import numpy as np
import openmm
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

from ..arrays import Array
from ..descriptors.geometry import add_to_row, combine, difference, minimum_image
from ..jit import kernel
from .bonds import Links, links_of, number

_COVALENT, _TO_HYDROGEN = 0.25, 0.13  # nm, the longest such bonds
_HYDROGEN = 4.5  # amu, the most that one weighs


def bonds_of(system: openmm.System, topology: Any = None, links: Links | None = None) -> Array:
    """The pairs that hold molecules together: bonds, constraints and virtual sites."""
    links = links or links_of(system)
    pairs = links.pairs[~_restraints(system, topology, links)].tolist()
    for i in range(system.getNumParticles()):
        if system.isVirtualSite(i):
            pairs.append([i, system.getVirtualSite(i).getParticle(0)])
    if topology is not None:
        pairs += [[bond[0].index, bond[1].index] for bond in topology.bonds()]
    return np.array(pairs, np.int64).reshape(-1, 2)


def _restraints(system: openmm.System, topology: Any, links: Links) -> Array:
    """The links that are longer than any chemical bond, and tie real atoms rather than beads."""
    long, count = links.rest > _COVALENT, system.getNumParticles()
    if not long.any():
        return long
    light = np.array([0 < number(system.getParticleMass(i)) < _HYDROGEN for i in range(count)])
    to_hydrogen = links.pairs[(links.rest < _TO_HYDROGEN) & (light[links.pairs].sum(axis=1) == 1)]
    labels = label_molecules(links.pairs[~long], count)
    real = np.isin(labels, labels[to_hydrogen])
    for atom in topology.atoms() if topology is not None else ():
        if len(atom.residue) == 1 and atom.element:  # an ion is named for its element
            real[atom.index] |= (
                atom.residue.name.upper().rstrip("+-") == atom.element.symbol.upper()
            )
    return long & real[links.pairs].all(axis=1) & (np.ptp(labels[links.pairs], axis=1) > 0)


def _graph(bonds: Array, atoms: int) -> Any:
    """A bond weighs more the further apart its atoms are listed."""
    weights = 1.0 + np.abs(bonds[:, 0] - bonds[:, 1])
    return coo_array((weights, tuple(bonds.T.astype(np.int32))), (atoms, atoms)).tocsr()


def label_molecules(bonds: Array, atoms: int) -> Array:
    return csgraph.connected_components(_graph(bonds, atoms), directed=False)[1]


def molecules_of(system: openmm.System) -> Array:
    """For each atom, the number of its molecule. Periodic `Descriptors` take this."""
    return label_molecules(bonds_of(system), system.getNumParticles())


@kernel
def _mend(positions: Array, boxes: Array, links: Array) -> None:
    for f in range(len(positions)):
        for k in range(len(links)):
            d = difference(positions[f], links[k, 0], links[k, 1])
            shift = combine(1.0, minimum_image(d, boxes[f]), -1.0, d)
            add_to_row(positions[f], links[k, 0], 1.0, shift)


def make_whole(positions: Array, boxes: Array, bonds: Array) -> Array:
    """A copy of `positions` (frames, atoms, 3) with each atom beside those it is bonded to.

    A chain that is bonded to its own image is left open between its last atom and its first.
    """
    atoms = positions.shape[1]
    roots = np.unique(label_molecules(bonds, atoms), return_index=True)[1]
    # One extra node, tied to every molecule, lets a single search order them all.
    tied = np.concatenate([bonds, np.column_stack([roots, np.full_like(roots, atoms)])])
    tree = csgraph.minimum_spanning_tree(_graph(np.unique(np.sort(tied), axis=0), atoms + 1))
    order, parents = csgraph.breadth_first_order(tree, atoms, directed=False)
    order = order[1 + len(roots) :]
    whole = np.array(positions, float, order="C")
    every_box = np.broadcast_to(np.asarray(boxes, float), (len(whole), 3, 3)).copy()
    _mend(whole, every_box, np.column_stack([order, parents[order]]))
    return whole


def winding(whole: Array, box: Array, bonds: Array) -> Array:
    """Which bonds of whole molecules lead to another image."""
    ends = whole[bonds].reshape(1, -1, 3)
    mended = make_whole(ends, box, np.arange(ends.shape[1]).reshape(-1, 2)) if len(bonds) else ends
    return np.abs(mended - ends).reshape(-1, 6).max(axis=1) > 1e-6


def close_pairs(
    x: Array, box: Array | None, cutoff: float, most: float = np.inf
) -> tuple[Array, Array]:
    """The pairs i < j that are within the cutoff in any image, and their least distances."""
    images = x
    if box is not None:
        x = x - np.floor(x @ np.linalg.inv(box)) @ box
        cells = np.indices((3, 3, 3)).reshape(3, -1).T - 1
        images = np.concatenate([x + cell @ box for cell in cells])
    tree, others = KDTree(x), KDTree(images)
    if most < np.inf and tree.count_neighbors(others, cutoff) > 2 * most:
        raise OverflowError
    found = np.sort(tree.sparse_distance_matrix(others, cutoff, output_type="ndarray"), order="v")
    pairs = np.column_stack([found["i"], found["j"] % len(x)])
    kept = pairs[:, 0] < pairs[:, 1]
    unique, first = np.unique(pairs[kept], axis=0, return_index=True)
    return unique, found["v"][kept][first]


def touching(positions: Array, box: Array | None, reach: Array) -> Array:
    """The pairs that are closer than the sum of their `reach`, which is NaN for an atom with none."""
    atoms = np.flatnonzero(np.isfinite(reach))
    if not len(atoms):
        return np.zeros((0, 2), np.int64)
    pairs, distances = close_pairs(positions[atoms], box, 2 * reach[atoms].max())
    return atoms[pairs[distances < reach[atoms[pairs]].sum(axis=1)]]


def whole_by_contact(positions: Array, boxes: Array, bonds: Array, reach: Array) -> Array:
    """Like `make_whole`, where atoms that touch in a frame are bonded in it too."""
    return np.concatenate(
        [
            make_whole(x[None], box, np.concatenate([bonds, touching(x, box, reach)]))
            for x, box in zip(positions, boxes, strict=True)
        ]
    )
