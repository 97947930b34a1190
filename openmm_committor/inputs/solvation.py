"""Putting two structures in water so that both end up with the same atoms and the same box."""

import random
from collections import Counter
from dataclasses import replace

import numpy as np
from openmm import Vec3, app, unit
from scipy.spatial.distance import cdist

from ..arrays import Array
from ..bias.fast_reads import nanometers
from ..settings.system import Solvate
from .structures import Structure

_SHAPES = {
    "cube": np.eye(3),
    "dodecahedron": np.array([[1, 0, 0], [0, 1, 0], [0.5, 0.5, 0.5**0.5]]),
}


def _diameter(positions: Array) -> float:
    return 2 * cdist([(positions.min(0) + positions.max(0)) / 2], positions).max()


def solvate(
    structures: list[Structure], forcefield: app.ForceField, options: Solvate, cutoff: float
) -> list[Structure]:
    """`padding` is the least distance between the solute and its periodic images."""
    width = max(_diameter(s.positions) for s in structures) + options.padding
    shape = _SHAPES[options.shape]
    box = max(width, 2.2 * cutoff / shape.diagonal().min()) * shape
    models = []
    for structure in structures:
        model = app.Modeller(
            structure.topology, [Vec3(*x) for x in structure.positions] * unit.nanometer
        )
        saved = random.getstate()  # Modeller places ions with Python's global generator.
        random.seed(0)
        try:
            model.addSolvent(
                forcefield,
                options.model,
                boxVectors=[Vec3(*side) for side in box] * unit.nanometer,
                positiveIon=options.positive_ion,
                negativeIon=options.negative_ion,
                ionicStrength=options.ionic_strength * unit.molar,
            )
        finally:
            random.setstate(saved)
        models.append(model)

    first, second = (Counter(r.name for r in model.topology.residues()) for model in models)
    solvated = []
    for structure, model in zip(structures, models, strict=True):
        allowed, surplus = first & second, []
        for residue in model.topology.residues():
            allowed[residue.name] -= 1
            if allowed[residue.name] < 0:
                surplus.append(residue)
        model.delete(surplus)
        names = [(atom.residue.name, atom.name) for atom in model.topology.atoms()]
        positions = nanometers(model.positions)
        solvated.append(
            replace(structure, positions=positions, box=box, names=names, topology=model.topology)
        )
    return solvated
