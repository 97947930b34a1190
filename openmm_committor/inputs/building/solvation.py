"""Putting two structures in water so that both end up with the same atoms and the same box."""

import logging
import random
from collections import Counter
from dataclasses import replace

import numpy as np
from openmm import Vec3, app, unit
from scipy.spatial.distance import cdist

from ...arrays import Array
from ...bias.fast_reads import nanometers
from ...errors import SettingError
from ...settings.system import Solvate
from ..readers.structures import Structure
from .interactions import charges_of

log = logging.getLogger(__name__)

_SHAPES = {
    "cube": np.eye(3),
    "dodecahedron": np.array([[1, 0, 0], [0, 1, 0], [0.5, 0.5, 0.5**0.5]]),
}
# Each model is known by its number of sites and the charge of its hydrogens.
_WATERS = {
    "tip3p": (3, 0.417),
    "spce": (3, 0.4238),
    "tip3pfb": (3, 0.424224),
    "opc3": (3, 0.447585),
    "tip4pew": (4, 0.52422),
    "tip4pfb": (4, 0.52587),
    "opc": (4, 0.679142),
    "tip5p": (5, 0.241),
}
# OpenMM has a box of water for these and for SPC/E. Any model starts from one with as many sites.
_STOCK = {3: "tip3p", 4: "tip4pew", 5: "tip5p"}
_SHRINKAGE = 0.2  # nm, by which a side may shrink as the water closes the gaps at the faces


def _water_of(forcefield: app.ForceField) -> tuple[int, str | None]:
    """The number of sites of the force field's water, and its name if that is known."""
    for sites in _STOCK:
        topology = app.Topology()
        residue = topology.addResidue("HOH", topology.addChain())
        oxygen = topology.addAtom("O", app.element.oxygen, residue)
        for name in ("H1", "H2"):
            topology.addBond(oxygen, topology.addAtom(name, app.element.hydrogen, residue))
        for number in range(3, sites):
            topology.addAtom(f"M{number}", None, residue)
        if not forcefield.getUnmatchedResidues(topology):
            charges = charges_of(forcefield.createSystem(topology))
            hydrogen = np.nan if charges is None else charges[1]
            like = (n for n, (s, q) in _WATERS.items() if s == sites and abs(q - hydrogen) < 5e-5)
            return sites, next(like, None)
    raise SettingError(
        "system.forcefield", "to solvate, list a water model too, such as amber14/tip3p.xml"
    )


def choose_water(forcefield: app.ForceField, options: Solvate) -> Solvate:
    """The options with the water of the force field, which is the one that is simulated."""
    sites, name = _water_of(forcefield)
    has = name or f"a model of {sites} sites"
    if "model" not in options.model_fields_set:
        log.info("The water is that of the force field: %s", has)
    elif options.model == _STOCK[sites] and name not in (options.model, "spce"):
        log.warning("The water is %s, as in the force field; %s only places it", has, options.model)
    elif options.model != name:
        raise SettingError(
            "system.solvate.model",
            f"the water of the force field is {has}: list the file of {options.model} under "
            "`forcefield`, or leave this out",
        )
    return options.model_copy(update={"model": name or _STOCK[sites]})


def _diameter(positions: Array) -> float:
    return 2 * cdist([(positions.min(0) + positions.max(0)) / 2], positions).max()


def solvate(
    structures: list[Structure],
    forcefield: app.ForceField,
    options: Solvate,
    cutoff: float,
    room: float,
) -> list[Structure]:
    """`padding` is the least distance between the solute and its periodic images.

    The solute is taken to be at least `room` across.
    """
    width = max(room, *(_diameter(s.positions) for s in structures)) + options.padding
    shape = _SHAPES[options.shape]
    box = max(width, (2 * cutoff + max(0.2 * cutoff, _SHRINKAGE)) / shape.diagonal().min()) * shape
    models = []
    structures = list({structure.key: structure for structure in structures}.values())
    for structure in structures:
        model = app.Modeller(
            structure.topology, [Vec3(*x) for x in structure.positions] * unit.nanometer
        )
        saved = random.getstate()  # Modeller places ions with Python's global generator.
        random.seed(0)
        try:
            model.addSolvent(
                forcefield,
                "spce" if options.model == "spce" else _STOCK[_WATERS[options.model][0]],
                boxVectors=[Vec3(*side) for side in box] * unit.nanometer,
                positiveIon=options.positive_ion,
                negativeIon=options.negative_ion,
                ionicStrength=options.ionic_strength * unit.molar,
            )
        finally:
            random.setstate(saved)
        models.append(model)

    counts = [Counter(r.name for r in model.topology.residues()) for model in models]
    solvated = []
    for structure, model in zip(structures, models, strict=True):
        allowed, surplus = counts[0] & counts[-1], []
        for residue in model.topology.residues():
            allowed[residue.name] -= 1
            if allowed[residue.name] < 0:
                surplus.append(residue)
        model.delete(surplus)
        positions = nanometers(model.positions)
        solvated.append(replace(structure, positions=positions, box=box, topology=model.topology))
    return [solvated[0], solvated[-1]]
