"""Knowing a force that is code by its energies, since equal code need not pickle alike."""

from contextlib import suppress

import numpy as np
import openmm

from ...arrays import Array
from ...settings.units import in_md_units
from ...simulation.serialized import copy_of, holds_code

_FRACTIONS = (0, 1, 0.1, 0.9, 0.3, 0.7, 0.5)  # of the straight line from A to B
_CLASH = 1000.0  # kJ/mol above both states, where an energy need not be reproducible


def code_energies(system: openmm.System, positions: Array, boxes: Array | None) -> Array:
    """In kJ/mol, at A, at B and between them. NaN where the code fails, or atoms clash."""
    system = copy_of(system)
    for index in reversed(range(system.getNumForces())):
        if not holds_code(openmm.XmlSerializer.serialize(system.getForce(index))):
            system.removeForce(index)
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), platform)
    energies = np.full(len(_FRACTIONS), np.nan)
    for number, fraction in enumerate(_FRACTIONS):
        if boxes is not None:
            context.setPeriodicBoxVectors(*boxes[round(fraction)])
        context.setPositions((1 - fraction) * positions[0] + fraction * positions[1])
        context.computeVirtualSites()
        with suppress(openmm.OpenMMException):
            energies[number] = in_md_units(context.getState(energy=True).getPotentialEnergy())
    return np.where(energies < energies[:2].max() + _CLASH, energies, np.nan)
