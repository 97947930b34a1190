"""Whether a system is periodic, and in which box."""

import logging
from collections import Counter, defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import openmm
from openmm import app

from ...arrays import Array
from ...bias.fast_reads import nanometers
from ...errors import SettingError
from ...settings.system import SystemSettings
from ...settings.units import in_md_units
from ...simulation.molecules import label_molecules
from ..readers.naming import is_water
from ..readers.structures import Structure, pairs_of

log = logging.getLogger(__name__)

_A_FEW = 20  # molecules
# Of the heavy atoms. The ordered waters of a protein crystal come to a quarter at most, and
# those of a solvated protein to well over half.
_BULK = 0.4
_FILLED = 0.85  # g/cm³. A crystal structure falls short of it, for lack of its disordered solvent.
_SAME_BOX = 2e-3  # nm, for the rounding in files


def density(mass: float, box: Array) -> float:
    """In g/cm³, of a mass in amu."""
    return 1.66054e-3 * mass / float(np.diag(box).prod())


def molecules_in(topology: app.Topology, bonds: Array) -> list[list[app.topology.Residue]]:
    """The residues of each molecule."""
    residues = list(topology.residues())
    home = np.array([atom.residue.index for atom in topology.atoms()])
    molecules = defaultdict(list)
    for residue, number in zip(residues, label_molecules(home[bonds], len(residues)), strict=True):
        molecules[number].append(residue)
    return list(molecules.values())


def with_boxes(
    structures: list[Structure], settings: SystemSettings, listed: Any
) -> list[Structure]:
    """Each with the box of the settings, or else its own, the other state's, or the `listed` one."""
    if settings.box:
        box = _reduced(np.array(settings.box))
        for structure in structures:
            if structure.box is not None and not _same(structure.box, box):
                log.info("Taking system.box in place of the box of %s", structure.path)
        return [replace(structure, box=box, crystal=False) for structure in structures]
    spare = next((s for s in structures if s.box is not None), None)
    default = None if listed is None else np.array([nanometers(side) for side in listed])
    filled = []
    for structure in structures:
        giver = structure if structure.box is not None else spare
        given = giver.box if giver else default
        if giver and giver.crystal and default is not None:
            given, giver = default, None
        if giver and default is not None and not _same(np.asarray(given), default):
            log.info("Taking the box of %s in place of that of the topology", giver.path)
        filled.append(
            replace(
                structure,
                box=None if given is None else _reduced(given),
                crystal=bool(giver and giver.crystal),
            )
        )
    return filled


def replaces_box(settings: SystemSettings, structures: list[Structure]) -> bool:
    """Whether `system.box` is another box than that of a file, by more than a barostat changes."""
    widths = [np.diag(structure.box) for structure in structures if structure.box is not None]
    if not (settings.box and widths):
        return False
    return not np.allclose(widths, np.diag(settings.box), rtol=0.05)


def _reduced(box: Array) -> Array:
    sides = [openmm.Vec3(*side) for side in box]
    return nanometers(app.internal.unitcell.reducePeriodicBoxVectors(sides))


def _same(first: Array, second: Array) -> bool:
    """Whether they span one lattice. Rounding can flip the signs of a box in reduced form."""
    steps = np.round(second @ np.linalg.inv(first))
    return round(abs(np.linalg.det(steps))) == 1 and np.allclose(
        steps @ first, second, rtol=0, atol=_SAME_BOX
    )


def is_periodic(settings: SystemSettings, topology: app.Topology, structure: Structure) -> bool:
    """For want of `nonbonded`. A crystal's cell, or the box of a gro file, is not enough."""
    if settings.solvate or (settings.box and not settings.implicit_solvent):
        return True
    molecules = molecules_in(topology, pairs_of(topology))
    kinds = [tuple(residue.name for residue in molecule) for molecule in molecules]
    copies, heavy = Counter(kinds), Counter[tuple[str, ...]]()
    for kind, molecule in zip(kinds, molecules, strict=True):
        atoms = (atom for residue in molecule for atom in residue.atoms())
        heavy[kind] += sum(atom.element is not app.element.hydrogen for atom in atoms)
    solvent = [kind for kind, count in copies.items() if count > _A_FEW]
    bulk = sum(heavy[kind] for kind in solvent) > _BULK * heavy.total()
    mass = sum(
        in_md_units(e.mass) * n
        for e, n in Counter(a.element for a in topology.atoms()).items()
        if e
    )
    filled = (
        structure.box is not None and len(molecules) > 4 and density(mass, structure.box) > _FILLED
    )
    if filled and not structure.crystal and not settings.implicit_solvent:
        return True
    if bulk and (filled or not structure.crystal):
        most = max(solvent, key=lambda kind: copies[kind])
        holds = f"{structure.path} holds {copies[most]} molecules of {'-'.join(most[:3])}"
        if settings.implicit_solvent:
            raise SettingError(
                "system.implicit_solvent",
                f"{holds}: remove them, or set `nonbonded: nocutoff` to keep them as a droplet",
            )
        if structure.box is None:
            raise SettingError(
                "system.box",
                f"{holds}, but no file gives a box. Give it here, as in `box: [3 nm, 3 nm, 3 nm]`, "
                "or set `nonbonded: nocutoff` for a droplet",
            )
        return True
    waters = sum(count for kind, count in copies.items() if is_water(kind[0]))
    if waters or solvent:
        log.warning(
            "%s has %d molecules, too few to fill a box, so the system is not periodic. Set "
            "system.nonbonded to choose yourself, or system.solvate to add water",
            structure.path,
            len(molecules),
        )
    return False


def settle_boxes(structures: list[Structure], cutoff: float, volume_changes: bool) -> Array:
    """(2, 3, 3), for A and B."""
    boxes = np.array([structure.box for structure in structures])
    if not volume_changes:
        if not _same(*boxes):
            raise structures[1].fault(
                f"the box of {structures[1].path} differs from that of {structures[0].path}. "
                "At constant volume both states need the same box; or set `system.pressure`",
            )
        boxes[1] = boxes[0]
    if 2 * cutoff > (width := boxes.diagonal(axis1=1, axis2=2).min()):
        raise SettingError(
            "system.cutoff",
            f"the cutoff of {cutoff:g} nm must be under half the box's width, {width:.3f} nm",
        )
    return boxes
