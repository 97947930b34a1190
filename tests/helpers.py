"""Small systems and tools that several test files use."""

import itertools
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import openmm
import yaml
from openmm import app

from openmm_committor import Committor, Frames, Network
from openmm_committor.analysis import solve_on_grid
from openmm_committor.descriptors import Descriptors, Distances

ROOT = Path(__file__).resolve().parent.parent
SYSTEMS = ROOT / "systems"
HEAVY = [1, 4, 5, 6, 8, 10, 14, 15, 16, 18]

WELL = {
    "system": {"potential": "8*(x^2-1)^2 + 0.75*x + 10*(y - 0.3*x^2)^2"},
    "states": {"A": {"position": [-1, 0.3]}, "B": {"position": [1, 0.3]}},
}
#: A whole loop in a second or two.
TINY = WELL | {
    "sampling": {
        "unbiased_time": "4000 steps",
        "time": "20000 steps",
        "frame_interval": "40 steps",
        "checkpoint_interval": "3130 steps",
    },
    "training": {"hidden": [8, 8], "steps": 10},
    "convergence": {"min_iterations": 2, "max_iterations": 2},
}
QUICK_ALANINE = [
    "sampling.unbiased_time=60 ps",
    "sampling.time=400 ps",
    "sampling.max_time=400 ps",
    "training.steps=50",
    "convergence.max_iterations=3",
]


def well_solution():
    def potential(p):
        x, y = p[..., 0], p[..., 1]
        return 8 * (x**2 - 1) ** 2 + 0.75 * x + 10 * (y - 0.3 * x**2) ** 2

    return solve_on_grid(potential, (-1, 0.3), (1, 0.3), (-1.7, 1.7), (-1.0, 1.7), cells=150)


def merged(base, **sections):
    return base | {
        k: base.get(k, {}) | v if isinstance(v, dict) else v for k, v in sections.items()
    }


def write_yaml(path, settings):
    path.write_text(yaml.safe_dump(settings, allow_unicode=True, sort_keys=False), "utf-8")
    return path


def start(*arguments, **options):
    """The command line, in a process of its own."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-m", "openmm_committor", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(command, env=environment, **pipes | options)


def assert_same_run(first, second):
    """Every frame and every weight agree to the last bit."""
    files = [
        sorted(p.relative_to(f) for p in Path(f).glob("iteration_??/*.h5")) for f in (first, second)
    ]
    assert files[0] == files[1] and files[0]
    for name in files[0]:
        a, b = (Frames.load(Path(folder) / name) for folder in (first, second))
        for field in ("positions", "time", "z", "v_k", "v_opes"):
            np.testing.assert_array_equal(
                getattr(a, field), getattr(b, field), err_msg=f"{name} {field}"
            )
        a, b = (
            Committor.load(Path(f) / name.parent / "model.npz", True).network
            for f in (first, second)
        )
        np.testing.assert_equal(a.arrays(), b.arrays())


def random_network(sizes, seed=0, gain=1.0):
    rng = np.random.default_rng(seed)
    shapes = zip(sizes[1:], sizes, strict=False)
    return Network(
        [(gain * rng.normal(size=(n, m)) / m**0.5, 0.3 * rng.normal(size=n)) for n, m in shapes]
    )


def alanine():
    pdb = app.PDBFile(str(SYSTEMS / "alanine_a.pdb"))
    system = app.ForceField("amber99sb.xml").createSystem(pdb.topology, constraints=app.HBonds)
    return system, pdb.topology, np.array(pdb.getPositions(asNumpy=True)._value)


def alanine_committor(hidden=(12, 7)):
    descriptors = Descriptors([Distances(list(itertools.combinations(HEAVY, 2)))])
    return Committor(descriptors, random_network([45, *hidden, 1], gain=2.0))


def make_context(system, positions, box=None, platform="Reference"):
    integrator = openmm.LangevinMiddleIntegrator(300, 5, 0.002)
    integrator.setRandomNumberSeed(1)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName(platform))
    if box is not None:
        context.setPeriodicBoxVectors(*box)
    context.setPositions(positions)
    return context


def energy_and_forces(context, bias, positions=None):
    if positions is not None:
        context.setPositions(positions)
    state = context.getState(energy=True, forces=True, groups={bias.force_group})
    return state.getPotentialEnergy()._value, np.array(state.getForces(asNumpy=True)._value)


def slope(function, x, h=1e-6):
    """Central differences of a scalar function of an array."""
    steps = h * np.eye(x.size).reshape(-1, *x.shape)
    return np.array([(function(x + s) - function(x - s)) / (2 * h) for s in steps]).reshape(x.shape)
