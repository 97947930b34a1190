"""The rate at which a ligand leaves its site in plain dynamics, which starts anew after each exit."""

import itertools
from dataclasses import replace

import numpy as np

from openmm_committor.bias.fast_reads import POSITIONS, copy_vector
from openmm_committor.simulation.engine import Engine
from openmm_committor.simulation.platforms import Hardware

_BETWEEN_LOOKS = 100  # steps


def times_to_leave(problem, walls):
    """In ps, without end. A ligand has left once it is as far away as the unbound state begins."""
    job = problem.plain_job(Hardware("Reference", "compiled"))
    engine = Engine(job if walls else replace(job, walls=()))
    place = [problem.variables[name] for name in ("funnel_h", "funnel_r")]
    positions = np.empty_like(problem.positions[0])
    engine.reset(1)
    engine.place(problem.positions[0], None)
    engine.minimize(300)
    bound = engine.context.getState(positions=True).getPositions()
    for seed in itertools.count(1):
        engine.context.setPositions(bound)
        engine.context.setVelocitiesToTemperature(job.temperature, seed)
        for look in itertools.count(1):
            engine.integrator.step(_BETWEEN_LOOKS)
            copy_vector(engine.context.getState(positions=True), POSITIONS, positions)
            if np.hypot(*(each([positions])[0, 0] for each in place)) > problem.funnel.unbound[0]:
                yield look * _BETWEEN_LOOKS * job.timestep
                break
