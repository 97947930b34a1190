"""Umbrella sampling of one torsion under a fixed Fourier series, with OpenMM's forces and no bias of ours.

Some short walks fit the series to the free energy, and are thrown away.
"""

import copy

import mdtraj
import numpy as np
import openmm
from openmm import unit

ORDERS = np.arange(1, 7)
_EDGES = np.linspace(-np.pi, np.pi, 37)
_BETWEEN_LOOKS = 100  # steps
_FITS, _STEPS_FOR_A_FIT = 12, 30_000
_UNSEEN = 0.5  # the count of an empty bin, which limits how much one fit can change the series


def _waves(angles):
    return np.exp(1j * np.outer(angles, ORDERS))


def _energy(angles, series):
    return (_waves(angles) @ series.conj()).real


def walk(system, integrator, positions, box, atoms, kt, steps):
    """The torsion at each look of a walk of so many `steps`, and the weights that undo its bias."""
    series, middles = np.zeros(len(ORDERS), complex), (_EDGES[1:] + _EDGES[:-1]) / 2
    reference, state = openmm.Platform.getPlatformByName("Reference"), None
    for seed, length in enumerate([_STEPS_FOR_A_FIT] * _FITS + [steps], 1):
        biased, force, mover = (
            copy.deepcopy(system),
            openmm.PeriodicTorsionForce(),
            copy.copy(integrator),
        )
        for order, term in zip(ORDERS.tolist(), series, strict=True):
            force.addTorsion(*atoms, order, np.angle(term), abs(term))
        biased.addForce(force)
        mover.setRandomNumberSeed(seed)
        context = openmm.Context(biased, mover, reference)
        if state:
            context.setState(state)
        else:
            context.setPeriodicBoxVectors(*box)
            context.setPositions(positions)
            openmm.LocalEnergyMinimizer.minimize(context, 10, 300)
        corners = []
        for _ in range(length // _BETWEEN_LOOKS):
            mover.step(_BETWEEN_LOOKS)
            state = context.getState(positions=True, velocities=True)
            corners.append(state.getPositions(asNumpy=True).value_in_unit(unit.nanometer)[atoms])
        angles = mdtraj.compute_dihedrals(mdtraj.Trajectory(corners, None), [range(4)], False)[:, 0]
        weights = np.exp(_energy(angles, series) / kt)
        excess = kt * np.log(np.histogram(angles, _EDGES)[0] + _UNSEEN)
        series = series + excess @ _waves(middles) / len(middles)  # half of what would level it
    return angles, weights
