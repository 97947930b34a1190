"""Reading the energy of a System at given positions."""

from contextlib import suppress

import numpy as np
import openmm

from ...arrays import Array
from ...settings.units import in_md_units
from ...simulation.platforms import available_platforms
from ...simulation.serialized import copy_of, holds_code

_FRACTIONS = (0, 1, 0.1, 0.9, 0.3, 0.7, 0.5)  # of the straight line from A to B
_CLASH = 1000.0  # kJ/mol above both states, where an energy need not be reproducible
_SMALL = 300  # atoms, up to which the Reference platform is the quicker to start


def quick_context(system: openmm.System, name: str | None = None) -> openmm.Context:
    """For a few energies, which are the same each time."""
    quick = "CPU" in available_platforms() and system.getNumParticles() > _SMALL
    name = name or ("CPU" if quick else "Reference")
    platform = openmm.Platform.getPlatformByName(name)
    threads = {"Threads": "1"} if name == "CPU" else {}
    return openmm.Context(system, openmm.VerletIntegrator(0.001), platform, threads)


def place(context: openmm.Context, positions: Array, box: Array | None) -> None:
    if box is not None:
        context.setPeriodicBoxVectors(*box)
    context.setPositions(positions)
    context.computeVirtualSites()


def energy_at(context: openmm.Context, positions: Array, box: Array | None) -> float:
    place(context, positions, box)
    return in_md_units(context.getState(energy=True).getPotentialEnergy())


def code_energies(system: openmm.System, positions: Array, boxes: Array | None) -> Array:
    """In kJ/mol, at A, at B and between them. NaN where the code fails, or atoms clash.

    A force that is code is known by these, since equal code need not pickle alike.
    """
    system = copy_of(system)
    for index in reversed(range(system.getNumForces())):
        if not holds_code(openmm.XmlSerializer.serialize(system.getForce(index))):
            system.removeForce(index)
    context, energies = quick_context(system, "Reference"), np.full(len(_FRACTIONS), np.nan)
    for number, fraction in enumerate(_FRACTIONS):
        x = (1 - fraction) * positions[0] + fraction * positions[1]
        with suppress(openmm.OpenMMException):
            energies[number] = energy_at(
                context, x, None if boxes is None else boxes[round(fraction)]
            )
    return np.where(energies < energies[:2].max() + _CLASH, energies, np.nan)
