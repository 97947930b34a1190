"""The cost of the bias: a whole alanine step on each carrier, the kernels alone, and start-up.

The TorchForce rows need the `[torchforce]` extra. Each figure is the best of interleaved repeats.
"""

import os
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
import torch

from openmm_committor.bias.carriers import torchforce_problem
from openmm_committor.commands.benchmark import trial_job
from openmm_committor.descriptors.custom import quiet_torchscript
from openmm_committor.inputs.prepare import prepare
from openmm_committor.settings.root import load_source
from openmm_committor.simulation.engine import Engine
from openmm_committor.simulation.platforms import Hardware
from openmm_committor.simulation.timing import seconds_per_step, settle
from scripts.support.common import parser, reference_data


class PlainAutograd(torch.nn.Module):
    """The same bias as one would first write it: an energy, differentiated by TorchForce."""

    def __init__(self, job, opes):
        super().__init__()
        steps = []
        for weight, bias in job.committor.network.layers:
            steps += [torch.nn.Linear(*weight.shape[::-1]).double(), torch.nn.Tanh()]
            steps[-2].load_state_dict({"weight": torch.tensor(weight), "bias": torch.tensor(bias)})
        self.network = torch.nn.Sequential(*steps[:-1]).requires_grad_(False)
        pairs, table = (
            torch.tensor(job.committor.descriptors.kinds[0].pairs),
            torch.tensor(opes.table[1 : 1 + opes.kernels]),
        )
        for name, value in zip(
            ("i", "j", "center", "inverse", "height"), (*pairs.T, *table.T), strict=True
        ):
            self.register_buffer(name, value.clone())
        self.strength, self.prefactor = job.kolmogorov.strength, opes.prefactor
        self.epsilon, self.zed = float(np.exp(opes.log_epsilon)), float(opes.zed)

    def forward(self, positions):
        d = torch.linalg.vector_norm(positions[self.i] - positions[self.j], dim=1)
        z = self.network(d)[0]
        g = torch.autograd.grad([z], [d], create_graph=True)[0]
        assert g is not None
        q = torch.sigmoid(3 * z)
        v_k = (
            torch.log(g.square().sum() + 1e-7)
            + 2 * torch.log(q + 1e-7)
            + 2 * torch.log(1 - q + 1e-7)
        )
        kernels = torch.relu(
            torch.exp(-0.5 * ((z - self.center) * self.inverse) ** 2) - self.epsilon
        )
        density = (self.height * kernels).sum() / self.zed
        return self.prefactor * torch.log(density + self.epsilon) - self.strength * v_k


def bare_step(engine, steps):
    """The integrator alone, with no Python between the steps."""
    return timeit.timeit(lambda: engine.integrator.step(steps), number=1) / steps


def started(job, state, force=None):
    engine = Engine(job)
    if force:
        engine.system.addForce(force)
    engine.reset(1)
    engine.place(state.positions, state.box)
    engine.integrator.step(20)
    return engine


def kernel_seconds(problem, job):
    bias = Engine(job).bias
    z = bias.read(problem.positions[0], None if problem.boxes is None else problem.boxes[0]).z
    for step in range(1, 31):
        bias.opes.add(np.array([z + 0.3 * (step - 15), 0.15, 0.15, 0.0]))
    return min(timeit.repeat(bias.evaluator.compute, number=2000, repeat=5)) / 2000


def start_up():
    command = [sys.executable, "-m", "openmm_committor"]
    helped = min(
        timeit.repeat(lambda: subprocess.check_output([*command, "--help"]), number=1, repeat=3)
    )
    with tempfile.TemporaryDirectory() as folder:
        began, environment = time.perf_counter(), os.environ | {"PYTHONUNBUFFERED": "1"}
        short = [
            "--set",
            "sampling.unbiased_time=10 ps",
            "--set",
            "sampling.checkpoint_interval=100 steps",
        ]
        command += ["run", "--system", "alanine.yaml", "--output", folder, *short]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, env=environment) as process:
            reached = []
            for iteration in ("00", "01"):
                while not (Path(folder) / f"iteration_{iteration}" / "checkpoint.npz").exists():
                    assert process.poll() is None
                    time.sleep(0.01)
                reached.append(time.perf_counter() - began)
            process.kill()
    print(
        f"--help {helped:.2f} s; first steps after {reached[0]:.1f} s, "
        f"first biased steps after {reached[1]:.1f} s"
    )


def main():
    parser(__doc__).parse_args()
    torch.set_num_threads(1)
    problem = prepare(load_source("alanine.yaml"))
    carriers = ["compiled", "torch", *([] if torchforce_problem() else ["torchforce"])]
    jobs = {name: trial_job(problem, Hardware("Reference", name)) for name in carriers}
    plain = problem.plain_job(Hardware("Reference", "compiled"))
    state = settle(plain, problem.positions[0], None)
    bare = started(plain, state)
    timers = {"plain OpenMM": lambda: bare_step(bare, 60_000)}
    for name, job in jobs.items():
        timers[name] = lambda job=job: seconds_per_step(job, state, problem.topology_json, 1.7)
    if "torchforce" in carriers:
        from openmmtorch import TorchForce

        opes = Engine(jobs["compiled"]).opes
        for step in range(30):
            opes.add(np.array([0.3 * (step - 15), 0.15, 0.15, 0.0]))
        with quiet_torchscript():
            autograd = started(
                plain, state, TorchForce(torch.jit.script(PlainAutograd(jobs["compiled"], opes)))
            )
        timers["plain autograd TorchForce"] = lambda: bare_step(autograd, 2000)
    times = dict(
        zip(
            timers,
            np.min([[timer() for timer in timers.values()] for _ in range(3)], axis=0),
            strict=True,
        )
    )
    for name, seconds in times.items():
        slowest = times.get("plain autograd TorchForce")
        against = f", {slowest / seconds:.2f} times as fast as plain autograd" if slowest else ""
        print(
            f"{name}: {1e6 * seconds:.1f} µs a step, "
            f"{seconds / times['plain OpenMM']:.2f} times plain{against}"
        )

    alanine = kernel_seconds(problem, jobs["compiled"])
    print(f"kernel, alanine: {1e6 * alanine:.1f} µs")
    start_up()
    for name in ("chignolin", "calixarene"):
        solvated = prepare(load_source(f"{name}.yaml", inputs=reference_data(name)))
        job = trial_job(solvated, Hardware("CPU", "compiled"))
        seconds = kernel_seconds(solvated, job)
        engine = Engine(job)
        while engine.system.getNumForces() > 1:  # the bias alone, with OpenMM's copies in and out
            engine.system.removeForce(0)
        engine.job = plain
        engine.reset(1)
        engine.place(solvated.positions[0], solvated.boxes[0])
        groups = [{engine.bias.force_group}, {0}]
        on, off = (
            min(
                timeit.repeat(
                    lambda g=g, e=engine: e.context.getState(forces=True, groups=g),
                    number=500,
                    repeat=5,
                )
            )
            / 500
            for g in groups
        )
        print(
            f"kernel, {name}: {1e6 * seconds:.1f} µs, {seconds / alanine:.1f} times alanine; "
            f"{1e6 * (on - off):.0f} µs through PythonForce"
        )


if __name__ == "__main__":
    main()
