"""ΔG° by double decoupling with replica exchange, which needs no funnel, no path and no bias.

The ligand is switched off once in its site and once in the solvent of the same box (Gilson, Given, Bush
and McCammon, Biophys. J. 72, 1047, 1997). The System has a reaction field, in a fixed rectangular box.
"""

import copy
import itertools

import numba
import numpy as np
import openmm
from scipy.optimize import brentq
from scipy.special import expit

from openmm_committor.analysis.binding import STANDARD_VOLUME
from openmm_committor.bias.fast_reads import POSITIONS, VELOCITIES, copy_vector

# The strength of the ligand's charges, and of its soft-core Lennard-Jones terms.
STATES = np.array(
    [(q, 1) for q in (1, 0.7, 0.35, 0)]
    + [(0, s) for s in (0.8, 0.62, 0.48, 0.38, 0.3, 0.23, 0.15, 0.07, 0)]
)
SITE, SOLVENT, STIFFNESS = 0.45, 1.6, 2000.0  # nm from the site's middle, and kJ/mol/nm²
_COULOMB = 138.935458
_BETWEEN_EXCHANGES, _SETTLING = 125, 5000  # steps
_TURNS_IN_A_BLOCK = 20
_DISCARDED, _BLOCKS = 0.1, 8


@numba.njit(fastmath=True, error_model="numpy")
def _pairs(x, ligand, tables, sides, cutoff, field, charging, strength, forces):
    """Between the ligand and the rest, with `x` as (3, atoms). The energy is 0 at the cutoff.

    `tables` hold the product of the charges, 4ε and 1/σ⁶ for each atom of the ligand with each atom.
    """
    energy, soft, reach = 0.0, 0.5 * (1 - strength), cutoff**2
    apart, pushes = np.empty_like(x), np.empty(x.shape[1])
    for n, i in enumerate(ligand):
        for a in range(3):
            row, out, here, side, per = x[a], apart[a], x[a, i], sides[a], 1 / sides[a]
            for j in range(len(row)):
                out[j] = here - row[j] - side * np.rint((here - row[j]) * per)
        dx, dy, dz = apart[0], apart[1], apart[2]
        charges, wells, scales = tables[0, n], tables[1, n], tables[2, n]
        for j in range(len(pushes)):
            square = dx[j] * dx[j] + dy[j] * dy[j] + dz[j] * dz[j] + 1e-12
            on, over, fourth = 1.0 if square < reach else 0.0, 1 / np.sqrt(square), square * square
            both, well = on * charging * charges[j], on * strength * wells[j]
            near = 1 / (soft + fourth * square * scales[j])
            far = 1 / (soft + reach * reach * reach * scales[j])
            energy += both * (over - 1 / cutoff + field * (square - reach))
            energy += well * (near * (near - 1) - far * (far - 1))
            push = well * (2 * near - 1) * near * near * 6 * fourth * scales[j]
            pushes[j] = push + both * (over * over * over - 2 * field)
        for a in range(3):
            row, out, total = apart[a], forces[a], 0.0
            for j in range(len(row)):
                out[j] -= pushes[j] * row[j]
                total += pushes[j] * row[j]
            out[i] += total
    return energy


class Coupling:
    """Takes the ligand out of the NonbondedForce of `system`, and is the force that replaces it.

    `ends` are the atoms whose centres are those of the ligand and of the site.
    """

    def __init__(self, system, ligand, ends, sides, in_site):
        [pairs] = (f for f in system.getForces() if isinstance(f, openmm.NonbondedForce))
        plain = np.array(
            [
                [value.value_in_unit_system(openmm.unit.md_unit_system) for value in row]
                for row in map(pairs.getParticleParameters, range(pairs.getNumParticles()))
            ]
        )
        exceptions = map(pairs.getExceptionParameters, range(pairs.getNumExceptions()))
        excepted = {frozenset(exception[:2]) for exception in exceptions}
        charges, sigmas, epsilons = plain.T
        for i, j in itertools.combinations(ligand.tolist(), 2):
            if {i, j} not in excepted:
                sigma, epsilon = (sigmas[i] + sigmas[j]) / 2, np.sqrt(epsilons[i] * epsilons[j])
                pairs.addException(i, j, charges[i] * charges[j], sigma, epsilon)
        for i in ligand.tolist():
            pairs.setParticleParameters(i, 0, sigmas[i], 0)
        products = _COULOMB * np.outer(charges[ligand], charges)
        wells = 4 * np.sqrt(np.outer(epsilons[ligand], epsilons))
        products[:, ligand] = wells[:, ligand] = 0
        scales = np.maximum(np.add.outer(sigmas[ligand], sigmas) / 2, 0.01) ** -6
        cutoff = pairs.getCutoffDistance().value_in_unit(openmm.unit.nanometer)
        dielectric = pairs.getReactionFieldDielectric()
        field = (dielectric - 1) / (2 * dielectric + 1) / cutoff**3
        self._terms = ligand, np.array([products, wells, scales]), sides, cutoff, field
        self._ends, self._sides, self._in_site = ends, sides, in_site
        self.positions, self.state = np.empty_like(plain), 0

    def at(self, state):
        """The energy and the forces at `positions`."""
        x = np.ascontiguousarray(self.positions.T)
        energy = _pairs(x, *self._terms, *STATES[state], forces := np.zeros_like(x))
        ligand, site = self._ends
        apart = x[:, ligand].sum(axis=1) / len(ligand) - x[:, site].sum(axis=1) / len(site)
        apart -= self._sides * np.rint(apart / self._sides)
        r = np.sqrt(apart @ apart)
        if excess := max(r - SITE, 0) if self._in_site else min(r - SOLVENT, 0):
            for atoms, sign in ((ligand, -1), (site, 1)):
                forces[:, atoms] += sign * 2 * STIFFNESS * excess / r / len(atoms) * apart[:, None]
        return energy + STIFFNESS * excess**2, np.ascontiguousarray(forces.T)

    def __call__(self, state):
        copy_vector(state, POSITIONS, self.positions)
        return self.at(self.state)


def _motion(context):
    state, motion = context.getState(positions=True, velocities=True), []
    for kind in (POSITIONS, VELOCITIES):
        motion.append(np.empty((context.getSystem().getNumParticles(), 3)))
        copy_vector(state, kind, motion[-1])
    return motion


def _exchange(context, coupling, replicas, kt, rng):
    """Runs a block of turns, in which the even and the odd pairs try to swap. Returns its works."""
    works = np.zeros((_TURNS_IN_A_BLOCK, count := len(STATES), 2))
    for turn, work in enumerate(works):
        for n in range(count):
            coupling.state = n
            context.setPositions(replicas[n, 0])
            context.setVelocities(replicas[n, 1])
            context.getIntegrator().step(_BETWEEN_EXCHANGES)
            replicas[n] = _motion(context)
            coupling.positions[:] = replicas[n, 0]
            down, here, up = (
                coupling.at(m)[0] / kt for m in np.clip([n - 1, n, n + 1], 0, count - 1)
            )
            work[n] = down - here, up - here
        for n in range(turn % 2, count - 1, 2):
            if rng.exponential() > work[n, 1] + work[n + 1, 0]:
                replicas[[n, n + 1]] = replicas[[n + 1, n]]
    return works


def leg(system, integrator, positions, sides, ligand, ends, in_site, kt, steps, path):
    """(exchanges, states, 2): the work in kT that takes each frame one state down, and one up.

    It goes on from what `path` holds, and saves there after each block.
    """
    system, integrator, positions = copy.deepcopy(system), copy.copy(integrator), positions.copy()
    coupling, count = Coupling(system, ligand, ends, sides, in_site), len(STATES)
    system.addForce(openmm.PythonForce(lambda state: coupling(state)))
    works = np.load(path)["works"] if path.exists() else np.zeros((0, count, 2))
    rng = np.random.default_rng([in_site, len(works)])
    integrator.setRandomNumberSeed(int(rng.integers(1, 2**31)))
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    context.setPeriodicBoxVectors(*np.diag(sides))
    if path.exists():
        replicas = np.load(path)["replicas"]
    else:
        positions[ligand] += 0 if in_site else sides / 2
        context.setPositions(positions)
        replicas = np.empty((count, 2, *positions.shape))
        for coupling.state in range(count)[:: 1 if in_site else -1]:
            integrator.step(_SETTLING)
            replicas[coupling.state] = _motion(context)
    while len(works) * count * _BETWEEN_EXCHANGES < steps:
        works = np.concatenate([works, _exchange(context, coupling, replicas, kt, rng)])
        np.savez(partial := path.with_suffix(".partial.npz"), works=works, replicas=replicas)
        partial.replace(path)
    return works


def _bennett(works):
    def between(up, down):
        return brentq(lambda f: expit(f - up).sum() - expit(-f - down).sum(), -100, 100)

    return sum(between(works[:, n, 1], works[:, n + 1, 0]) for n in range(len(STATES) - 1))


def switching_off(works):
    """The free energy of a leg in kT, by Bennett's acceptance ratio, and its error from blocks."""
    works = works[int(_DISCARDED * len(works)) :]
    blocks = [_bennett(block) for block in np.array_split(works, _BLOCKS)]
    return _bennett(works), np.std(blocks, ddof=1) / _BLOCKS**0.5


def binding_free_energy(in_site, in_solvent, kt):
    """At 1 M, with its error, from the works of the two legs."""
    r, width = np.linspace(0, 2 * SITE, 2000, retstep=True)
    volume = 4 * np.pi * width * r**2 @ np.exp(-STIFFNESS * np.maximum(r - SITE, 0) ** 2 / kt)
    (site, error), (solvent, other) = switching_off(in_site), switching_off(in_solvent)
    return kt * (solvent - site - np.log(volume / STANDARD_VOLUME)), kt * np.hypot(error, other)
