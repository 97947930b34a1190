"""Which atoms form a molecule, and mending molecules that a periodic box has split."""

from typing import Any

import numpy as np
import openmm
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

from ..arrays import Array
from ..descriptors.geometry import add_to_row, combine, difference, minimum_image
from ..jit import kernel


def bonds_of(system: openmm.System, topology: Any = None) -> Array:
    """The pairs that hold molecules together: bonds, constraints and virtual sites."""
    pairs = [system.getConstraintParameters(i)[:2] for i in range(system.getNumConstraints())]
    for force in system.getForces():
        if isinstance(force, openmm.HarmonicBondForce) or force.getName() == "AmoebaBondForce":
            pairs += [force.getBondParameters(i)[:2] for i in range(force.getNumBonds())]
    for i in range(system.getNumParticles()):
        if system.isVirtualSite(i):
            pairs.append([i, system.getVirtualSite(i).getParticle(0)])
    if topology is not None:
        pairs += [[bond[0].index, bond[1].index] for bond in topology.bonds()]
    return np.array(pairs, np.int64).reshape(-1, 2)


def _graph(bonds: Array, atoms: int) -> Any:
    return coo_array((np.ones(len(bonds)), tuple(bonds.T.astype(np.int32))), (atoms, atoms)).tocsr()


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
    """A copy of `positions` (frames, atoms, 3) with each atom beside those it is bonded to."""
    atoms = positions.shape[1]
    roots = np.unique(label_molecules(bonds, atoms), return_index=True)[1]
    # One extra node, tied to every molecule, lets a single search order them all.
    tied = np.concatenate([bonds, np.column_stack([roots, np.full_like(roots, atoms)])])
    order, parents = csgraph.breadth_first_order(_graph(tied, atoms + 1), atoms, directed=False)
    order = order[1 + len(roots) :]
    whole = np.array(positions, float, order="C")
    every_box = np.broadcast_to(np.asarray(boxes, float), (len(whole), 3, 3)).copy()
    _mend(whole, every_box, np.column_stack([order, parents[order]]))
    return whole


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
