"""Parallel tempering in plain OpenMM, as a reference that shares no code with the package.

The same command goes on from the last saved block. Each block is a file of the energies and the
chosen atoms of every replica, in the order of the temperatures.
"""

import argparse
import importlib.util
import os
import sys
from pathlib import Path

import numpy as np
import openmm
from openmm import app, unit
from scipy.special import logsumexp

BOLTZMANN = unit.MOLAR_GAS_CONSTANT_R.value_in_unit(unit.kilojoule_per_mole / unit.kelvin)
EXCHANGE_EVERY, EXCHANGES_IN_A_BLOCK = 250, 200


def build_system(path, topology):
    specification = importlib.util.spec_from_file_location(path.stem, path)
    module = sys.modules[path.stem] = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return module.build(topology)


def run_block(context, integrator, temperatures, positions, velocities, atoms, rng):
    """Neighbours try to exchange in turn, the even pairs and then the odd ones."""
    betas, count = 1 / (BOLTZMANN * temperatures), len(temperatures)
    energies, frames = np.empty((EXCHANGES_IN_A_BLOCK, count)), []
    swapped = np.zeros((EXCHANGES_IN_A_BLOCK, count - 1), bool)
    for turn, energy in enumerate(energies):
        for n, temperature in enumerate(temperatures):
            integrator.setTemperature(temperature)
            context.setPositions(positions[n])
            context.setVelocities(velocities[n])
            integrator.step(EXCHANGE_EVERY)
            state = context.getState(positions=True, velocities=True, energy=True)
            positions[n] = state.getPositions(asNumpy=True).value_in_unit(unit.nanometer)
            velocities[n] = state.getVelocities(asNumpy=True).value_in_unit_system(
                unit.md_unit_system
            )
            energy[n] = state.getPotentialEnergy().value_in_unit(unit.kilojoule_per_mole)
        frames.append(positions[:, atoms].astype(np.float32))
        for n in range(turn % 2, count - 1, 2):
            if np.log(rng.random()) < (betas[n] - betas[n + 1]) * (energy[n] - energy[n + 1]):
                heating = np.sqrt(temperatures[n + 1] / temperatures[n])
                positions[[n, n + 1]] = positions[[n + 1, n]]
                velocities[[n, n + 1]] = velocities[n + 1] / heating, velocities[n] * heating
                swapped[turn, n] = True
    return {"energies": energies, "frames": np.array(frames), "swapped": swapped}


def read_blocks(folder):
    """The temperatures, the stored atoms, and the energies and frames by turn and temperature."""
    blocks = [dict(np.load(path)) for path in sorted(Path(folder).glob("block_*.npz"))]
    energies, frames = (np.concatenate([b[key] for b in blocks]) for key in ("energies", "frames"))
    return blocks[0]["temperatures"], blocks[0]["atoms"], energies, frames


def coldest_weights(temperatures, energies):
    """Of every frame at the first temperature, by MBAR (Shirts and Chodera, 2008)."""
    reduced = np.multiply.outer(1 / (BOLTZMANN * temperatures), energies - energies.mean())
    free, change = np.zeros((len(temperatures), 1, 1)), 1.0
    while change > 1e-4:
        mixture = logsumexp(free - reduced, axis=0)
        before, free = free, -logsumexp(-reduced - mixture, axis=(1, 2), keepdims=True)
        change = np.ptp(free - before)
    return np.exp(free[0] - reduced[0] - mixture)


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("builder", type=Path, help="a Python file with build(topology)")
    options.add_argument("structures", type=Path, nargs="+", help="replicas take them in turn")
    options.add_argument("--output", type=Path, required=True)
    options.add_argument("--temperatures", type=float, nargs="+", required=True, help="in K")
    options.add_argument("--steps", type=float, required=True, help="of all replicas together")
    options.add_argument("--timestep", type=float, default=0.004, help="in ps")
    options.add_argument("--friction", type=float, default=1.0, help="per ps")
    options.add_argument("--atoms", nargs="+", default=["N", "CA", "C"], help="the names to store")
    options.add_argument("--platform", default="Reference")
    options.add_argument("--seed", type=int, default=1)
    arguments = options.parse_args()

    files = [app.PDBFile(str(path)) for path in arguments.structures]
    topology, temperatures = files[0].topology, np.array(arguments.temperatures)
    atoms = [atom.index for atom in topology.atoms() if atom.name in arguments.atoms]
    system = build_system(arguments.builder, topology)
    arguments.output.mkdir(parents=True, exist_ok=True)
    done = sorted(arguments.output.glob("block_*.npz"))
    if done:
        last = np.load(done[-1])
        positions, velocities = last["positions"], last["velocities"]
    else:
        starts = [f.getPositions(asNumpy=True).value_in_unit(unit.nanometer) for f in files]
        positions = np.array([starts[n % len(starts)] for n in range(len(temperatures))])
        velocities = np.zeros_like(positions)
    steps_in_a_block = EXCHANGE_EVERY * EXCHANGES_IN_A_BLOCK * len(temperatures)
    for block in range(len(done), int(arguments.steps // steps_in_a_block)):
        rng = np.random.default_rng([arguments.seed, block])
        integrator = openmm.LangevinMiddleIntegrator(300, arguments.friction, arguments.timestep)
        integrator.setRandomNumberSeed(int(rng.integers(1, 2**31)))
        platform = openmm.Platform.getPlatformByName(arguments.platform)
        context = openmm.Context(system, integrator, platform)
        found = run_block(context, integrator, temperatures, positions, velocities, atoms, rng)
        found |= {"positions": positions, "velocities": velocities, "atoms": atoms}
        np.savez(partial := arguments.output / "partial.npz", temperatures=temperatures, **found)
        os.replace(partial, arguments.output / f"block_{block:05}.npz")
        rates = np.round(2 * found["swapped"].mean(axis=0), 2)
        print(f"{(block + 1) * steps_in_a_block:,} steps; exchanges accepted: {rates}", flush=True)


if __name__ == "__main__":
    main()
