"""The cost of the compiled bias on identical particles, in plain steps of the same system.

The systems are Lennard-Jones argon, as a cluster of 38 and as 500 in a box. The plain step is that
of the faster of Reference and one CPU thread. Short stretches with and without the bias alternate,
and are timed by the processor's clock.
"""

import argparse
import itertools
import time

import numpy as np
import openmm

from openmm_committor import Bias, Committor, Kolmogorov, Opes
from openmm_committor.descriptors import Coordination, Descriptors, Sorted, Steinhardt
from openmm_committor.settings.units import GAS_CONSTANT
from openmm_committor.training.loss import random_network

SIGMA, EPSILON, MASS = 0.34, 0.996, 39.95
PLATFORMS = {"Reference": {}, "CPU": {"Threads": "1"}}


def crystal(cells, side):
    """The sites of a face-centred cubic lattice."""
    corners = itertools.product(range(2 * cells), repeat=3)
    return side / 2 * np.array([corner for corner in corners if sum(corner) % 2 == 0])


def cluster():
    """The truncated octahedron, with a cutoff that leaves out no pair."""
    x = crystal(3, 1.56 * SIGMA) - 0.78 * SIGMA * 3
    x = x[np.argsort(np.linalg.norm(x, axis=1))[:38]]
    counts = Coordination(range(38), range(38), 1.5 * SIGMA, 5 * SIGMA, 8, 16)
    return x, None, 0.15, Descriptors([Sorted(counts)])


def bulk():
    """A crystal near its melting point."""
    side = (4 / 0.97) ** (1 / 3) * SIGMA
    order = Steinhardt(range(500), 1.2 * SIGMA, 1.5 * SIGMA)
    return crystal(5, side), 5 * side * np.eye(3), 0.7, Descriptors([order], range(500))


def started(platform, x, box, reduced_temperature, descriptors=None):
    system, force, kt = openmm.System(), openmm.NonbondedForce(), reduced_temperature * EPSILON
    for _ in x:
        system.addParticle(MASS)
        force.addParticle(0.0, SIGMA, EPSILON)
    if box is not None:
        system.setDefaultPeriodicBoxVectors(*box)
        force.setNonbondedMethod(force.CutoffPeriodic)
        force.setCutoffDistance(2.5 * SIGMA)
    system.addForce(force)
    if descriptors:
        committor = Committor(descriptors, random_network([len(descriptors), 32, 32, 1], 0))
        opes, z = Opes(3 * kt, kt, sigma=[0.15]), committor.z(x[None], box)[0]
        for k in range(-15, 15):
            opes.add(np.array([z + 0.3 * k, 0.15, 0.15, 0.0]))
        Bias(system, committor, Kolmogorov(0.01 * kt), opes, force="compiled")
    integrator = openmm.LangevinMiddleIntegrator(kt / GAS_CONSTANT, 1.0, 0.01)
    integrator.setRandomNumberSeed(1)
    where = openmm.Platform.getPlatformByName(platform)
    context = openmm.Context(system, integrator, where, PLATFORMS[platform])
    context.setPositions(x)
    context.setVelocitiesToTemperature(kt / GAS_CONSTANT, 1)
    integrator.step(200)
    return context


def microseconds(contexts, steps, repeats):
    """For each repeat, the cost of a step in each context."""

    def timed(context):
        began = time.process_time()
        context.getIntegrator().step(steps)
        return 1e6 * (time.process_time() - began) / steps

    return np.array([[timed(context) for context in contexts] for _ in range(repeats)])


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    for name, case, steps in (("Sorted coordination of 38", cluster, 500), ("Q6 of 500", bulk, 50)):
        *system, descriptors = case()
        plain = {platform: started(platform, *system) for platform in PLATFORMS}
        platform = list(plain)[microseconds(plain.values(), steps, 3).min(axis=0).argmin()]
        times = microseconds([plain[platform], started(platform, *system, descriptors)], steps, 40)
        without, with_bias = times.min(axis=0)
        print(
            f"{name}, on {platform}: at best {without:.1f} µs plain and {with_bias:.1f} µs biased; "
            f"the bias costs a median {np.median(times[:, 1] / times[:, 0]) - 1:.2f} plain steps"
        )


if __name__ == "__main__":
    main()
