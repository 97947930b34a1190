"""Minimising in short steps, for forces that fail far from a sensible structure."""

import numpy as np
import openmm

from ..arrays import Array
from ..settings.units import in_md_units

_FIRST, _LONGEST, _SHORTEST = 0.001, 0.005, 1e-6  # nm that any atom moves in a step


def _read(context: openmm.Context) -> tuple[float, Array, Array]:
    groups = context.getIntegrator().getIntegrationForceGroups()
    state = context.getState(positions=True, forces=True, energy=True, groups=groups)
    vectors = state.getPositions(asNumpy=True), state.getForces(asNumpy=True)
    positions, forces = (v.value_in_unit_system(openmm.unit.md_unit_system) for v in vectors)
    return in_md_units(state.getPotentialEnergy()), positions, forces


def descend(context: openmm.Context, movable: Array, tolerance: float, steps: int) -> None:
    """Steepest descent. A step that raises the energy, or on which the force fails, is taken back."""
    (energy, positions, forces), length = _read(context), _FIRST
    for _ in range(steps):
        pulls = forces * movable[:, None]
        if np.sqrt(np.mean(pulls**2)) < tolerance or length < _SHORTEST:
            break
        context.setPositions(positions + length * pulls / np.linalg.norm(pulls, axis=1).max())
        try:
            context.applyConstraints(1e-6)
            context.computeVirtualSites()
            tried = _read(context)
        except openmm.OpenMMException:
            tried = np.nan, positions, forces
        if tried[0] < energy:
            (energy, positions, forces), length = tried, min(1.2 * length, _LONGEST)
        else:
            length *= 0.3
    context.setPositions(positions)
