"""A step with the compiled bias, OPES and output, against a plain step, for YAML files or runs.

A run folder is timed under the bias of its last iteration, with all its variables and kernels.

Short stretches of each alternate and are timed by the processor's clock, so that the ratio holds
on a busy computer.
"""

import itertools
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import openmm_committor
from openmm_committor.bias.concurrent import make_opes
from openmm_committor.commands.benchmark import trial_job
from openmm_committor.inputs.prepare import prepare
from openmm_committor.loop.seeding import planned_job
from openmm_committor.settings.root import load_source
from openmm_committor.simulation.engine import Engine
from openmm_committor.simulation.platforms import Hardware
from openmm_committor.simulation.timing import settle
from openmm_committor.simulation.walker import Parcel, Task, advance
from openmm_committor.storage.checkpoint import Checkpoint
from openmm_committor.storage.folder import Stage
from openmm_committor.storage.plan import Plan
from scripts.support.common import parser

STRETCH, REPEATS = 20_000, 20  # a run goes on for longer still before it saves its context


HARDWARE = Hardware("Reference", "compiled")


def bias_of(name):
    """The problem, its biased job, and the state of that job's OPES."""
    if not Path(name).is_dir():
        job = trial_job(problem := prepare(load_source(name)), HARDWARE)
        return problem, job, make_opes(job.opes).state()
    run = openmm_committor.load(name)
    run_data, last = run.data, len(run.summary["iterations"]) - 1
    plan = Plan.load(run_data.stage(last).plan)
    job = planned_job(run_data.labeller, HARDWARE, run_data.driver(last - 1), 1.0, plan)
    return run.problem, job, Checkpoint.load(run_data.stage(last).checkpoint).walkers["A0"].opes


def measure(problem, job, opes):
    plain = problem.plain_job(HARDWARE)
    state = settle(plain, problem.positions[0], None if problem.boxes is None else problem.boxes[0])
    bare = Engine(plain)
    bare.reset(1)
    bare.place(state.positions, state.box)
    parcel, state = Parcel.of(job), replace(state, checkpoint=b"", opes=opes)
    state = advance(Task(parcel, state, 2 * STRETCH, np.inf))[0]  # until OPES deposits
    clock, kept = [], []
    for _ in range(REPEATS):
        began = time.thread_time()
        bare.integrator.step(STRETCH)
        between = time.thread_time()
        state, frames = advance(Task(parcel, state, state.step + STRETCH, np.inf))
        clock.append([began, between, time.thread_time()])
        kept.append(frames)
    with tempfile.TemporaryDirectory() as folder:
        stage, began = (
            Stage(Path(folder), problem.topology_json, job.stored_atoms),
            time.thread_time(),
        )
        stage.commit(Checkpoint({"A0": state}), {"A0": kept})
        writing = (time.thread_time() - began) / REPEATS
    return job.committor.network.sizes, (np.diff(clock) + np.array([0, writing])) / STRETCH


def main():
    arguments = parser(__doc__)
    arguments.add_argument("systems", nargs="*", default=["alanine.yaml"])
    arguments.add_argument(
        "--strides", type=int, nargs="+", default=[None], help="default: its own"
    )
    given = arguments.parse_args()
    for name, stride in itertools.product(given.systems, given.strides):
        problem, job, opes = bias_of(name)
        job = replace(job, stride=stride or job.stride)
        sizes, seconds = measure(problem, job, opes)
        plain, biased = 1e6 * seconds.min(axis=0)
        low, ratio, high = np.percentile(seconds[:, 1] / seconds[:, 0], [25, 50, 75])
        print(
            f"{Path(name).stem}, network {sizes}, stride {job.stride}: "
            f"at best {plain:.1f} µs plain and {biased:.1f} µs "
            f"biased; median ratio {ratio:.2f} (quartiles {low:.2f} and {high:.2f})"
        )


if __name__ == "__main__":
    main()
