"""How seldom the bias and the walls may act.

A force that acts as an impulse pumps energy into any vibration that it touches, once the impulses
come every half period. Well short of that, its error goes with the square of their interval.
"""

import copy
import logging
import math
from collections.abc import Sequence

import numpy as np
import openmm
from scipy.linalg import eigvalsh_tridiagonal

from ..arrays import Array
from ..bias import Wall
from ..bias.effective import masses_of
from ..descriptors import Descriptors
from ..descriptors.points import inverse_masses
from ..training.metric import gradient_norms, mobility_of
from .bonds import all_forces

log = logging.getLogger(__name__)

_STRIDES = (1, 2, 4)  # which divide the usual intervals of frames and kernels
# In ps. OPES's kernels are about as narrow as a basin, and a torsion crosses one in 12 fs.
_LONGEST_INTERVAL = 0.008
# Here a vibration grows only if the bias is over a tenth as stiff along it as its own bonds are.
_SHORT_OF_RESONANCE = 0.9
# Radians of a wall's own vibration between impulses. Its slope is known at two structures only.
_SOFT = 0.3
_STIFF_FORCES = (
    openmm.HarmonicBondForce,
    openmm.HarmonicAngleForce,
    openmm.CustomBondForce,
    openmm.CustomAngleForce,
    openmm.CustomCompoundBondForce,
    openmm.CustomExternalForce,
)
_LANCZOS_STEPS = 30
_NUDGE = 1e-4  # nm √Da, which forces in single precision can resolve


def choose_stride(
    given: int | None,
    system: openmm.System,
    positions: Array,
    boxes: Array | None,
    seen: Sequence[Descriptors],
    timestep: float,
) -> int:
    """For a molecular system with these structures, and a bias on any of `seen`."""
    fitting = [n for n in _STRIDES if n == 1 or n * timestep <= _LONGEST_INTERVAL * (1 + 1e-9)]
    if (given or fitting[-1]) == 1:
        return 1
    atoms = np.concatenate([each.atoms for each in seen])
    frequency = highest_frequency(system, positions, boxes, atoms)
    # In steps. The integrator's vibration is faster than the true one.
    half_period = math.pi / (2 * math.asin(min(frequency * timestep / 2, 1.0)) + 1e-30)
    if not given:
        return max(n for n in fitting if n == 1 or n < _SHORT_OF_RESONANCE * half_period)
    if given >= half_period:
        log.warning(
            "bias.stride: the fastest vibration that the bias touches has a half period of %.1f "
            "steps. Impulses every %d steps can resonate with it, and spoil the weights",
            half_period,
            given,
        )
    return given


def highest_frequency(
    system: openmm.System, positions: Array, boxes: Array | None, atoms: Array
) -> float:
    """In rad/ps, of the bonds, angles and restraints whose vibrations move any of `atoms`.

    Lanczos' iteration on the mass-weighted Hessian, started on those atoms, meets no other modes.
    Constraints are left out, which can only raise the result.
    """
    springs, roots = openmm.System(), np.sqrt(inverse_masses(masses_of(system)))[:, None]
    for _ in roots:
        springs.addParticle(1.0)
    for force in all_forces(system):
        if isinstance(force, _STIFF_FORCES):
            springs.addForce(copy.deepcopy(force))
    reference = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(springs, openmm.VerletIntegrator(0.001), reference)
    start = np.zeros_like(positions[0])
    start[atoms] = np.random.default_rng(0).normal(size=(len(atoms), 3))

    def pull(at: Array) -> Array:
        context.setPositions(at)
        forces = context.getState(forces=True).getForces(asNumpy=True)
        return roots * forces.value_in_unit_system(openmm.unit.md_unit_system)

    largest = [0.0]
    for number, at in enumerate(positions):
        if boxes is not None:
            context.setPeriodicBoxVectors(*boxes[number])
        here, last, vector = pull(at), 0 * start, start / np.linalg.norm(start)
        diagonal, beside = [], [0.0]
        for _ in range(_LANCZOS_STEPS):
            image = (here - pull(at + _NUDGE * roots * vector)) / _NUDGE
            diagonal.append(np.vdot(image, vector))
            image -= diagonal[-1] * vector + beside[-1] * last
            beside.append(float(np.linalg.norm(image)))
            if not beside[-1] > 1.0:  # every mode has been found
                break
            last, vector = vector, image / beside[-1]
        if not np.isfinite(beside[-1]):
            return math.inf
        largest.append(eigvalsh_tridiagonal(diagonal, beside[1:-1])[-1])
    return math.sqrt(max(largest))


def soft_walls(
    walls: Sequence[Wall], masses: Array, positions: Array, boxes: Array | None, interval: float
) -> tuple[int, ...]:
    """The numbers of the walls that may act once in `interval` ps, judged at these structures."""
    soft = []
    for number, wall in enumerate(walls):
        variable = wall.variable
        # A length or an angle has much the same slope everywhere. A count may be flat just here.
        if variable.units[0] and (masses[variable.atoms] > 0).all():
            derivatives = variable.derivatives(variable.select(positions), boxes)
            [slope] = gradient_norms(derivatives, mobility_of(variable, masses))
            if math.sqrt(2 * wall.stiffness) * slope * interval < _SOFT:
                soft.append(number)
    return tuple(soft)
