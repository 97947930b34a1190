"""Molecules as they belong together, from a file that holds them in any images of its box."""

import logging
from dataclasses import replace

import numpy as np
import openmm
from scipy.spatial import KDTree

from ...arrays import Array
from ...descriptors.images import Molecules, image_table, shifts_of
from ...simulation.molecules import close_pairs, label_molecules, make_whole, winding
from ..readers.naming import is_water
from ..readers.structures import Structure

log = logging.getLogger(__name__)

_CONTACT, _OVERLAP = 0.45, 0.07  # nm, between any two atoms
_GUIDES = 8
_SMALL = 0.3  # nm. Any atom of a molecule of this radius is near enough to its middle.
_LIGHT = 4.5  # amu


def molecules_in_box(bonds: Array, masses: Array, positions: Array, boxes: Array) -> Molecules:
    """From whole molecules in both states. Only atoms that have mass become guides."""
    labels = label_molecules(bonds, len(masses))
    endless = frozenset(labels[bonds[winding(positions[0], boxes[0], bonds), 0]].tolist())
    sizes, radii = np.bincount(labels), np.zeros(labels.max() + 1)
    for x in positions:
        middles = np.column_stack([np.bincount(labels, along) for along in x.T]) / sizes[:, None]
        np.maximum.at(radii, labels, np.linalg.norm(x - middles[labels], axis=1))
    # Of a molecule that is wider than the box, the middle does not say where its atoms meet others.
    fitting = (radii > _SMALL) & (2 * radii < np.linalg.norm(boxes, axis=2).min())
    molecules, guides = Molecules(dict(enumerate(labels.tolist()))), {}
    heavy = np.flatnonzero(fitting[labels] & (masses > _LIGHT))
    for label, atoms in molecules.parts(heavy.tolist()).items():
        if label not in endless:
            count = min(_GUIDES, len(atoms))
            guides[label] = tuple(
                atoms[(2 * k + 1) * len(atoms) // (2 * count)] for k in range(count)
            )
    structures = list(zip(positions, boxes, strict=True))
    return replace(molecules, guides=guides, endless=endless, structures=structures)


def joined(positions: Array, box: Array, molecules: Molecules, atoms: list[int]) -> Array:
    """The positions of a group, in the images that descriptors take it in."""
    shifts = shifts_of(positions, box, image_table(molecules.guides_of(atoms)))
    numbers = {label: number for number, label in enumerate(molecules.parts(atoms))}
    return positions[atoms] + shifts[[numbers[molecules[atom]] for atom in atoms]]


def out_of_box(structure: Structure, bonds: Array) -> Structure:
    """For use without the box of its file: whole molecules, in the images that are together.

    A crystal structure is deposited that way. A box in which the images overlap is not a real one.
    """
    box, given = structure.box, structure.positions
    if box is None or structure.crystal:
        return structure
    whole = make_whole(given[None], box, bonds)[0]
    if winding(whole, box, bonds).any():
        return structure
    labels = label_molecules(bonds, len(given))
    x = whole + _shifts(structure, whole, box, labels)
    if np.allclose(x, given, atol=1e-6) or len(close_pairs(x, box, _OVERLAP)[0]) > len(
        close_pairs(x, None, _OVERLAP)[0]
    ):
        return structure
    log.warning(
        "%s: moving %d atoms by vectors of its box, so that the molecules are whole and together. "
        "If that box means nothing, take it out of the file",
        structure.path,
        (np.abs(x - given).max(axis=1) > 1e-6).sum(),
    )
    return replace(structure, positions=x)


def _shifts(structure: Structure, x: Array, box: Array, labels: Array) -> Array:
    """For each atom. Molecules that touch move as one, and water only so as to touch the solute."""
    water = np.array(
        [is_water(residue) for residue, _ in structure.names or []] or [False] * len(x)
    )
    solute = np.flatnonzero(~water | water.all())
    touching = solute[KDTree(x[solute]).query_pairs(_CONTACT, output_type="ndarray")]
    clusters = label_molecules(labels[touching], labels.max() + 1)[labels]
    everything, shifts = Molecules(dict(enumerate(clusters.tolist()))), np.zeros_like(x)
    parts = sorted(everything.parts(solute.tolist()).values(), key=len, reverse=True)
    for part, shift in zip(parts, shifts_of(x, box, image_table(parts)), strict=True):
        shifts[part] = shift
    others = list(everything.parts(np.setdiff1d(np.arange(len(x)), solute).tolist()).values())
    table = image_table([solute.tolist(), *others], by_first=True)
    gathered = KDTree((x + shifts)[solute])
    for part, shift in zip(others, shifts_of(x + shifts, box, table)[1:], strict=True):
        shifts[part] = shift * (gathered.query(x[part] + shift)[0].min() < _CONTACT)
    return shifts


def bond_across_faces(system: openmm.System) -> None:
    """Let the bonded forces reach into the next box, which OpenMM's builders never do."""
    for force in system.getForces():
        if hasattr(force, "setUsesPeriodicBoundaryConditions"):
            force.setUsesPeriodicBoundaryConditions(True)
        if hasattr(force, "setExceptionsUsePeriodicBoundaryConditions"):
            force.setExceptionsUsePeriodicBoundaryConditions(True)
    log.info("A molecule is bonded to its own image, so all bonded terms take the minimum image")
