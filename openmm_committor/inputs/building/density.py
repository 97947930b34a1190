"""Letting added water find its density, for a run at constant volume.

OpenMM cuts the water from a stock box, and leaves gaps around the solute and at the faces. That
comes to several per cent of the volume, and so to a tension of a thousand bar.
"""

import logging

import numpy as np
import openmm

from ...arrays import Array
from ...bias.effective import masses_of
from ...bias.fast_reads import nanometers
from ...errors import SettingError
from ...settings.system import SystemSettings
from ...simulation.molecules import label_molecules
from ...simulation.platforms import Hardware
from ...simulation.serialized import copy_of
from .periodicity import density

log = logging.getLogger(__name__)

_PRESSURE = 1.0  # bar
_FRICTION = 10.0  # /ps
_MOVE_EVERY, _BLOCK = 4, 200  # steps
_FEWEST, _MOST = 6, 100  # blocks
# The variance of the mean density goes as 1/(volume × time), and the steps of a small box are cheap.
# So the blocks times the volume in nm³ are at least this, which makes it good to about 0.6%.
_BLOCKS_BY_VOLUME = 160.0
_RIGID_STEP = 0.004  # ps, which rigid water takes around a solute that stands still


def relax_volume(
    system: openmm.System,
    positions: Array,
    box: Array,
    bonds: Array,
    solute: int,
    settings: SystemSettings,
    hardware: Hardware,
) -> tuple[Array, Array]:
    """Both states in one box, of their mean volume at 1 bar. The first `solute` atoms do not move."""
    log.info("Relaxing the volume of the water at %g bar, since the run keeps it", _PRESSURE)
    held = _with_still_solute(system, solute, settings)
    distinct = positions[: 1 if np.array_equal(*positions) else 2]
    try:
        relaxed = [_relaxed(held, x, box, settings, hardware) for x in distinct]
    except openmm.OpenMMException as error:
        raise SettingError(
            "system.solvate",
            f"the volume could not be relaxed: {error}. Raise `padding` if the box is too small",
        ) from error
    scale = np.mean([mean for *_, mean in relaxed]) ** (1 / 3)
    labels = label_molecules(bonds, positions.shape[1])
    sizes, placed = np.bincount(labels)[:, None], []
    for given, (x, last, _) in zip(distinct, relaxed, strict=True):
        middle = x[:solute].mean(axis=0)
        centres = np.column_stack([np.bincount(labels, along) for along in (x - middle).T]) / sizes
        x = x + (scale / last - 1) * centres[labels] + given[:solute].mean(axis=0) - middle
        placed.append(np.concatenate([given[:solute], x[solute:]]))
    mass = masses_of(system).sum()
    log.info(
        "The box is now %.3f nm wide, and its density went from %.3f to %.3f g/cm³",
        scale * box[0, 0],
        density(mass, box),
        density(mass, scale * box),
    )
    return np.array([placed[0], placed[-1]]), np.array([scale * box] * 2)


def _with_still_solute(
    system: openmm.System, solute: int, settings: SystemSettings
) -> openmm.System:
    """Frozen, so that it keeps its state, and one molecule, so that the barostat keeps its shape."""
    held, ties = copy_of(system), openmm.HarmonicBondForce()
    for index in reversed(range(held.getNumConstraints())):
        if held.getConstraintParameters(index)[0] < solute:
            held.removeConstraint(index)
    for atom in range(solute):
        held.setParticleMass(atom, 0)
        if atom:
            ties.addBond(atom - 1, atom, 0.1, 0)
    barostat = openmm.MonteCarloBarostat(_PRESSURE, settings.temperature, _MOVE_EVERY)
    barostat.setRandomNumberSeed(1)
    held.addForce(ties)
    held.addForce(barostat)
    return held


def _relaxed(
    system: openmm.System,
    positions: Array,
    box: Array,
    settings: SystemSettings,
    hardware: Hardware,
) -> tuple[Array, float, float]:
    """The last positions, their box as a multiple of `box`, and the mean volume as one of its own."""
    step = _RIGID_STEP if system.getNumConstraints() else settings.step
    integrator = openmm.LangevinMiddleIntegrator(settings.temperature, _FRICTION, step)
    integrator.setRandomNumberSeed(1)
    context = hardware.context(system, integrator)
    context.setPeriodicBoxVectors(*box)
    context.setPositions(positions)
    context.computeVirtualSites()
    openmm.LocalEnergyMinimizer.minimize(context, 100, 30)
    context.setVelocitiesToTemperature(settings.temperature, 1)
    blocks: list[float] = []
    fewest = max(_FEWEST, _BLOCKS_BY_VOLUME / box.diagonal().prod())
    while len(blocks) < _MOST:
        volumes = []
        for _ in range(10):
            integrator.step(round(_BLOCK * _RIGID_STEP / step / 10))
            volumes.append(
                nanometers(context.getState().getPeriodicBoxVectors(True))[0, 0] / box[0, 0]
            )
        blocks.append(float(np.mean(np.power(volumes, 3))))
        # It has stopped shrinking once the last half of the blocks shows no fall.
        later = blocks[len(blocks) // 2 :]
        if len(blocks) >= fewest and later[-1] >= np.mean(later[:-1]):
            break
    return (
        nanometers(context.getState(positions=True).getPositions(True)),
        volumes[-1],
        float(np.mean(later)),
    )
