"""The free energy of one side of a torsion, in plain OpenMM under a fixed bias on that torsion.

Short walks first learn a bias that flattens it. Only the long walk under the last one counts.
"""

import numpy as np
import openmm
from openmm import unit

BOLTZMANN = unit.MOLAR_GAS_CONSTANT_R.value_in_unit(unit.kilojoule_per_mole / unit.kelvin)
ORDERS, BETWEEN_LOOKS, BLOCKS = np.arange(1, 7), 50, 20
ROUNDS, LOOKS_IN_A_ROUND = 40, 200
MOST_IN_A_ROUND = 4.0  # kT, as the bias learns


def waves(angles):
    turns = np.outer(angles, ORDERS)
    return np.hstack([np.cos(turns), np.sin(turns)])


def torsion_of(x):
    a, b, c = np.diff(x, axis=0)
    return np.arctan2(np.linalg.norm(b) * a @ np.cross(b, c), np.cross(a, b) @ np.cross(b, c))


def free_energy_of_side(system, positions, box, atoms, side, temperature, timestep, steps, seed=1):
    """That of the torsion within the interval `side` less that outside it, and its error, in kJ/mol."""
    names = [f"{wave}{n}" for wave in ("cos", "sin") for n in ORDERS]
    bias = openmm.CustomTorsionForce("+".join(f"k{n}*{n[:3]}({n[3:]}*theta)" for n in names))
    bias.addTorsion(*atoms)
    for name in names:
        bias.addGlobalParameter(f"k{name}", 0.0)
    system.addForce(bias)
    integrator = openmm.LangevinMiddleIntegrator(temperature, 1.0, timestep)
    integrator.setRandomNumberSeed(seed)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    context.setPeriodicBoxVectors(*box)
    context.setPositions(positions)
    openmm.LocalEnergyMinimizer.minimize(context, maxIterations=200)
    kt, factors = BOLTZMANN * temperature, np.zeros(len(names))

    def walk(looks):
        for name, factor in zip(names, factors, strict=True):
            context.setParameter(f"k{name}", kt * factor)
        for _ in range(looks):
            integrator.step(BETWEEN_LOOKS)
            x = context.getState(positions=True).getPositions(asNumpy=True)
            yield torsion_of(x.value_in_unit(unit.nanometer)[list(atoms)])

    for number in range(ROUNDS):
        rise = MOST_IN_A_ROUND / np.sqrt(1 + number) / np.tile(ORDERS, 2)
        factors += rise * waves(list(walk(LOOKS_IN_A_ROUND))).mean(axis=0)
    angles = np.array(list(walk(steps // BETWEEN_LOOKS // BLOCKS * BLOCKS)))
    weights, inside = np.exp(waves(angles) @ factors), (side[0] < angles) & (angles < side[1])
    parts = weights * np.array([~inside, inside])
    influences = np.subtract(*parts / parts.sum(axis=1, keepdims=True)).reshape(BLOCKS, -1)
    error = np.sqrt(BLOCKS) * influences.sum(axis=1).std(ddof=1)
    return kt * np.log(np.divide(*parts.sum(axis=1))), kt * error
