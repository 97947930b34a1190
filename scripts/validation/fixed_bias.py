"""Walks at several strides under one fixed bias: that with which a run ended.

What a stride could spoil is compared with stride 1: the kinetic temperature, the mean potential
energy, which rises if a vibration is pumped, the mean bias, and the reweighted free energies of B
and of the barrier, |z| < 1.
"""

from dataclasses import replace

import numpy as np

from openmm_committor.analysis import delta_f, reweight
from openmm_committor.errors import UnstableError
from openmm_committor.inputs.prepare import prepare
from openmm_committor.model import q_of_z
from openmm_committor.settings.root import load_source
from openmm_committor.settings.units import GAS_CONSTANT, in_md_units
from openmm_committor.simulation.stride import soft_walls
from openmm_committor.simulation.timing import settle
from openmm_committor.simulation.walker import Parcel, Task, advance
from openmm_committor.storage.trajectory import Frames
from scripts.benchmarks.step import HARDWARE, bias_of
from scripts.support.common import parser

STRETCH, BLOCKS, NEVER = 400, 20, 10**12


def with_error(series):
    means = [block.mean() for block in np.array_split(np.array(series), BLOCKS)]
    return f"{np.mean(means):.2f} ± {np.std(means, ddof=1) / BLOCKS**0.5:.2f}"


def walk(problem, job, opes, steps):
    box = None if problem.boxes is None else problem.boxes[0]
    state = settle(problem.plain_job(HARDWARE), problem.positions[0], box)
    parcel, state = Parcel.of(job), replace(state, checkpoint=b"", opes=opes)
    engine, parts, temperatures, energies = parcel.engine(), [], [], []
    others = set(range(32)) - {engine.bias.force_group}
    freedoms = 3 * np.count_nonzero(engine.masses) - engine.system.getNumConstraints()
    freedoms -= problem.settings.system.reduced  # a surface has no z
    for until in range(STRETCH, steps + 1, STRETCH):
        state, frames = advance(Task(parcel, state, until, np.inf))
        parts += [frames] if frames else []
        temperatures.append((engine.masses @ state.velocities**2).sum() / freedoms / GAS_CONSTANT)
        energy = engine.context.getState(energy=True, groups=others).getPotentialEnergy()
        energies.append(in_md_units(energy))
    frames, skipped = Frames.join(parts), len(energies) // 50
    bias = frames.v_k + frames.v_opes
    weights = reweight(bias, problem.kt)
    found = [delta_f(x, weights, problem.kt) for x in (q_of_z(frames.z), 1.0 * (abs(frames.z) < 1))]
    crossings = np.count_nonzero(np.diff(frames.z[np.abs(frames.z) > 1.5] > 0))
    cells = [with_error(series) for series in (temperatures[skipped:], energies[skipped:], bias)]
    return " | ".join([*cells, *(f"{f.value:.2f} ± {f.error:.2f}" for f in found), str(crossings)])


def main():
    options = parser(__doc__)
    options.add_argument("run")
    options.add_argument("--strides", type=int, nargs="+", default=[1, 4])
    options.add_argument("--steps", type=int, default=4_000_000)
    options.add_argument("--system", help="a YAML file of the same molecule, with other dynamics")
    arguments = options.parse_args()
    problem, job, opes = bias_of(arguments.run)
    if arguments.system:
        problem = prepare(load_source(arguments.system))
        job = replace(job, system=problem.system, timestep=problem.settings.system.step)
    job = replace(job, opes=job.opes | {"pace": NEVER, "stride": NEVER})
    print(
        "| stride | T | potential energy | bias | ΔF | barrier | crossings |\n" + "|---" * 7 + "|"
    )
    for stride in arguments.strides:
        structures = problem.masses, problem.positions, problem.boxes
        soft = soft_walls(job.walls, *structures, stride * job.timestep)
        try:
            row = walk(problem, replace(job, stride=stride, soft_walls=soft), opes, arguments.steps)
        except UnstableError as error:
            row = str(error)
        print(f"| {stride} | {row} |", flush=True)


if __name__ == "__main__":
    main()
