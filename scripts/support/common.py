"""What the validation and benchmark scripts share."""

import argparse
import os
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np

import openmm_committor
from openmm_committor import Committor, Frames, Network, Opes
from openmm_committor.analysis import solve_on_grid
from openmm_committor.inputs.building.surface import read_potential, surface_energy, surface_system
from openmm_committor.settings.root import load_source
from openmm_committor.simulation.platforms import choose_hardware
from openmm_committor.simulation.timing import settle
from openmm_committor.simulation.walker import Parcel, Task, advance

SURFACES = Path(__file__).resolve().parents[1] / "validation" / "surfaces"
GRIDS = {"muller": ((-1.4, 1.1), (-0.25, 2.0)), "double_path": ((-2, 2), (-1.6, 1.6))}


def parser(description):
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--results", type=Path, default=Path("results"), help="where runs are kept")
    return result


def system_file(name):
    own = SURFACES / f"{name}.yaml"
    return own if own.exists() else f"{name}.yaml"


def finished_run(
    arguments, name, seed=1, overrides=(), tag="", system=None, trust=False, **options
):
    """A run with default settings, made now unless the results folder has it."""
    folder = arguments.results / f"{name}{tag}_{seed}"
    if (folder / "report.html").exists():
        return openmm_committor.load(folder, trust)
    overrides = [f"seed={seed}", *overrides]
    return openmm_committor.run(
        system or system_file(name), folder, overrides=overrides, quiet=True, **options
    )


def sampled_run(*arguments, **options):
    """The same, without the shots and the report, which can take as long again."""
    with mock.patch("openmm_committor.launch.make_report"):
        return finished_run(*arguments, **options)


def production(arguments, name, run, tag, overrides):
    """One iteration under the final committor of `run`."""
    model = f"training={{initial_model: '{run.path.resolve()}', optimizer: none}}"
    return finished_run(
        arguments, name, 1, [model, "convergence.max_iterations=1", *overrides], tag
    )


def minutes(run):
    return (
        sum(r["sampling_seconds"] + r["training_seconds"] for r in run.summary["iterations"]) / 60
    )


def exact_solution(name, cells=300):
    source = load_source(system_file(name))
    system, states = surface_system(read_potential(source))[0], source.settings.states
    ranges = GRIDS.get(name, ((-1.8, 1.8), (-1.6, 1.8)))
    return solve_on_grid(
        lambda p: surface_energy(system, p), states.A.position, states.B.position, *ranges, cells
    )


def reference_data(name):
    root = Path(os.environ.get("OPENMM_COMMITTOR_TEST_DATA", "unset"))
    if not (root / name).is_dir():
        raise SystemExit("Name the folder of reference data in OPENMM_COMMITTOR_TEST_DATA")
    return root / name


def published_model(name, descriptors):
    return Committor(
        descriptors, Network.from_arrays(np.load(reference_data(name) / "published_z.npz"))
    )


def rms_after_shift(ours, reference):
    """Free energies are known only up to a constant."""
    return float(np.std(ours - reference))


def opes_frames(problem, steps, path):
    """One walk under OPES on the variables of `problem`, with no committor, less its first tenth."""
    if not path.exists():
        hardware = choose_hardware(problem.settings.platform, len(problem.masses), True)
        plain = problem.plain_job(hardware)
        job = replace(
            plain,
            opes=problem.opes_arguments(problem.settings.bias.opes.barrier),
            variables=problem.opes_variables(),
            interval=problem.settings.steps(problem.settings.sampling.frame_interval),
        )
        state = settle(
            plain, problem.positions[0], None if problem.boxes is None else problem.boxes[0]
        )
        state = replace(state, opes=Opes(**job.opes).state())
        frames = advance(Task(Parcel.of(job), state, steps, np.inf))[1]
        frames.save(path, problem.topology)
    frames = Frames.load(path)
    return frames[len(frames) // 10 :]
