"""Rates and transition times from plain dynamics, with no bias and no committor.

The trajectories are kept in the results folder a piece at a time, so a stopped script goes on.
"""

import itertools
from typing import NamedTuple

import numpy as np
import openmm

from openmm_committor.bias.fast_reads import POSITIONS, copy_vector
from openmm_committor.simulation.engine import Engine
from openmm_committor.simulation.platforms import Hardware

_LOOKS_AT_ONCE = 1000


class Counted(NamedTuple):
    a_to_b: float
    b_to_a: float
    duration: float
    transitions: int


def add_copies(engine, count):
    """Many particles on one surface cost much less than as many runs of one."""
    for particle in range(1, count):
        engine.system.addParticle(engine.masses[0])
        for force in engine.system.getForces():
            force.addParticle(particle)


def trajectory(problem, variable, steps, stride, seed, copies=1):
    """(copies, looks) of one variable, from A for an odd seed and from B for an even one."""
    engine = Engine(problem.plain_job(Hardware("Reference", "compiled")))
    if copies > 1:
        add_copies(engine, copies)
    engine.reset(seed)
    engine.place(np.tile(problem.positions[1 - seed % 2], (copies, 1)), None)
    openmm.LocalEnergyMinimizer.minimize(engine.context)
    engine.context.setVelocitiesToTemperature(engine.job.temperature, seed)
    seen, values = np.empty((_LOOKS_AT_ONCE, copies * len(problem.masses), 3)), []
    for _ in range(steps // stride // _LOOKS_AT_ONCE):
        for positions in seen:
            engine.integrator.step(stride)
            copy_vector(engine.context.getState(positions=True), POSITIONS, positions)
        every = variable(seen.reshape(-1, len(problem.masses), 3))
        values.append(every.reshape(_LOOKS_AT_ONCE, copies).astype(np.float16))
    return np.concatenate(values).T


def count(rows, in_a, in_b, interval):
    """A moment belongs to the state that was last visited."""
    left, time, durations = np.zeros(2), np.zeros(2), []
    for row in rows:
        b = in_b(row := row.astype(float))
        inside = np.flatnonzero(in_a(row) | b)
        state, gaps = b[inside].astype(int), np.diff(inside, append=len(row))
        time += np.bincount(state, gaps, 2) * interval
        crossed = np.flatnonzero(np.diff(state))
        left += np.bincount(state[crossed], minlength=2)
        durations += ((gaps[crossed] - 1) * interval).tolist()
    return Counted(*left / np.maximum(time, interval), np.mean(durations or 0), int(left.sum()))


def pieces(stem, *how, copies=1):
    """Ever longer lists of trajectories."""
    rows = []
    for seed in itertools.count(1):
        path = stem.with_name(f"{stem.name}_{seed}.npy")
        if not path.exists():
            np.save(path, trajectory(*how, seed, copies))
        rows += list(np.load(path))
        yield rows
