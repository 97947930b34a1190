"""Whether the molecules that a run describes are free to drift apart for good."""

import logging
from collections.abc import Sequence

import numpy as np
import openmm

from ...arrays import Array
from ...bias import Wall
from ...descriptors import Descriptors, Distances, Sorted
from ...descriptors.points import atoms_of
from ...simulation.molecules import label_molecules
from ..building.bonding import lengths

log = logging.getLogger(__name__)

_APART = 0.5  # nm
# Any of these may be a restraint of the user's own.
_HOLDING = (
    openmm.CustomExternalForce,
    openmm.CustomCentroidBondForce,
    openmm.CustomCVForce,
    openmm.CustomBondForce,
    openmm.CustomCompoundBondForce,
)


def warn_of_drifting(
    system: openmm.System | None,
    bonds: Array,
    descriptors: Descriptors,
    walls: Sequence[Wall],
    positions: Array,
    boxes: Array | None,
) -> None:
    """Of two molecules between which a descriptor measures a distance.

    `system` is given if the user made it, and may have put restraints into it.
    """
    if system and any(isinstance(force, _HOLDING) for force in system.getForces()):
        return
    molecules = label_molecules(bonds, positions.shape[1])
    if any(len(set(molecules[wall.variable.atoms])) > 1 for wall in walls):
        return
    kinds = (kind.source if isinstance(kind, Sorted) else kind for kind in descriptors.kinds)
    pairs = [pair for kind in kinds if isinstance(kind, Distances) for pair in kind.pairs]
    ends = np.array([[atoms_of(point)[0] for point in pair] for pair in pairs], int).reshape(-1, 2)
    if not len(ends := ends[np.not_equal(*molecules[ends].T)]):
        return
    first, second = (np.flatnonzero(molecules == molecules[atom]) for atom in ends[0])
    first, second = (atoms[:: 1 + len(atoms) // 1000] for atoms in (first, second))
    every = np.stack(np.meshgrid(first, second), -1).reshape(-1, 2)
    gap = max(
        lengths(x, every, None if boxes is None else boxes[side]).min()
        for side, x in enumerate(positions)
    )
    log.log(
        logging.WARNING if gap > _APART else logging.INFO,
        "Nothing keeps the molecules of %s and %s from drifting apart, and ΔF would then depend on "
        "the room that they have. For binding, name one as `ligand` and write `B: unbound`; or "
        "else put a wall on their distance",
        *(descriptors.atom_names[atom] for atom in ends[0].tolist()),
    )
