"""One particle on a 2D model surface, in units where kT = 1."""

import numpy as np
import openmm
from numpy.typing import ArrayLike
from openmm import app

from ...arrays import Array
from ...settings.expression import check_expression, summands
from ...settings.input_files import read_filled
from ...settings.root import Source
from ...settings.system import POTENTIAL_SUFFIX


def read_potential(source: Source) -> str:
    """The expression, from the YAML file itself or from the `.potential` file that it names."""
    text, key = source.settings.system.potential or "", "system.potential"
    if text.lower().endswith(POTENTIAL_SUFFIX):
        file = source.files.require(text, key)
        text = " ".join(line.partition("#")[0] for line in read_filled(file.path, 1).splitlines())
        try:
            text = check_expression(text)
        except ValueError as error:
            raise file.fault(f"{file}: {error}") from None
    return " ".join(text.split()).rstrip("; ")


def surface_system(expression: str, mass: float = 1.0) -> tuple[openmm.System, app.Topology]:
    """The third coordinate is held by a spring, and takes no part."""
    system = openmm.System()
    system.addParticle(mass)
    for number, summand in enumerate(summands(expression)):
        energy, separator, definitions = summand.partition(";")
        spring = "" if number else f" + {mass}*z^2"
        force = openmm.CustomExternalForce(f"({energy}){spring}{separator}{definitions}")
        force.addParticle(0)
        system.addForce(force)
    topology = app.Topology()
    topology.addAtom("X", None, topology.addResidue("X", topology.addChain()))
    return system, topology


def surface_energy(system: openmm.System, points: ArrayLike) -> Array:
    """The potential, in kT, at points of shape (..., 2)."""
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(1.0), platform)
    xy = np.asarray(points, float)
    energies = []
    for x, y in xy.reshape(-1, 2).tolist():
        context.setPositions([openmm.Vec3(x, y, 0.0)])
        energy = context.getState(energy=True).getPotentialEnergy()
        energies.append(energy.value_in_unit(openmm.unit.kilojoule_per_mole))
    return np.reshape(energies, xy.shape[:-1])
