"""`check`: build the system and say what a run would do, without running it."""

from argparse import Namespace
from datetime import timedelta
from pathlib import Path

import numpy as np
from openmm import unit

from ..descriptors import Descriptors
from ..descriptors.points import atoms_of
from ..display import Display
from ..errors import UnstableError
from ..inputs.defaults import log_choices
from ..inputs.prepare import prepare
from ..inputs.problem import Problem
from ..report.preview import write_preview
from ..settings.root import located
from ..simulation.engine import Engine
from ..simulation.platforms import Hardware, choose_hardware
from ..simulation.timing import seconds_per_step, settle
from ..simulation.walker import whole_frame_stride
from ..storage.topology import topology_to_json
from . import source_of
from .benchmark import trial_job

_ATOMS_LISTED = 6


def state_energies(problem: Problem, hardware: Hardware) -> list[tuple[float, float]]:
    """The potential energy and the energy of the walls, for A and for B as they were read."""
    engine, energies = Engine(problem.plain_job(hardware)), []
    engine.reset(1)
    walls = {engine.bias.force_group} if engine.bias else set()
    for side in range(2):
        engine.place(
            problem.positions[side], None if problem.boxes is None else problem.boxes[side]
        )
        potential, wall = (
            engine.context.getState(energy=True, groups=groups).getPotentialEnergy()
            / unit.kilojoule_per_mole
            if groups
            else 0.0
            for groups in (set(range(32)) - walls, walls)
        )
        energies.append((potential, wall))
    return energies


def _rows(problem: Problem, descriptors: Descriptors, name: str = "") -> list[list[str]]:
    a, b = descriptors(problem.positions, problem.boxes)
    listed = []
    for points in (points for kind in descriptors.kinds for points in kind.points_of_values()):
        atoms = list(dict.fromkeys(atom for point in points for atom in atoms_of(point)))
        more = f" and {len(atoms) - _ATOMS_LISTED} more" if len(atoms) > _ATOMS_LISTED else ""
        listed.append(" ".join(map(str, atoms[:_ATOMS_LISTED])) + more)
    reduced = problem.settings.system.reduced
    return [
        [
            f"{name} = {label}" if name else label,
            atoms,
            f"{x:.4f}",
            f"{y:.4f}",
            "" if reduced else units,
        ]
        for label, atoms, x, y, units in zip(
            descriptors.names, listed, a, b, descriptors.units, strict=True
        )
    ]


def main(arguments: Namespace) -> None:
    source, display = source_of(arguments), Display()
    with display.showing_log(details=True), located(source.document):
        problem = prepare(source)
        hardware = choose_hardware(
            problem.settings.platform, len(problem.masses), problem.compilable
        )
        log_choices(source.settings, problem.settings)
    rows = _rows(problem, problem.descriptors)
    rows += [
        row
        for name, variable in problem.variables.items()
        for row in _rows(problem, variable, name)
    ]
    display.table(["descriptor", "atoms, counting from 0", "in A", "in B", "unit"], rows)
    for state, (potential, wall) in zip("AB", state_energies(problem, hardware), strict=True):
        display.say(
            f"State {state}: potential energy {potential:.1f} {problem.energy_unit}, walls {wall:.1f}"
        )
    if problem.funnel:
        write_preview(problem, page := Path(f"{Path(arguments.system).stem}_check.html"))
        display.say(f"The complex in its funnel: {page}")

    settings, sampling = problem.settings, problem.settings.sampling
    walkers, unbiased = 2 * sampling.walkers, settings.steps(sampling.unbiased_time)
    biased = (settings.convergence.min_iterations or 1) * settings.steps(sampling.time)
    interval = settings.steps(sampling.frame_interval)
    frames = walkers * (unbiased // settings.steps(sampling.unbiased_interval) + biased // interval)
    size = 12 * len(problem.stored_atoms) + (32 if problem.boxes is None else 128)
    if len(problem.stored_atoms) < len(
        problem.masses
    ):  # with a quarter of the frames at the barrier
        size += 12 * len(problem.masses) * np.mean(1 / whole_frame_stride(np.array([0, 2, 2, 2])))
    display.say(
        f"Disk: at least {frames * size / 1e6:,.0f} MB, and {size / interval:,.1f} MB for each further "
        f"million steps, storing {len(problem.stored_atoms)} of {len(problem.masses)} atoms"
    )
    try:
        start = settle(
            problem.plain_job(hardware),
            problem.positions[0],
            None if problem.boxes is None else problem.boxes[0],
        )
        step = seconds_per_step(
            trial_job(problem, hardware), start, topology_to_json(problem.stored_topology), 0.5
        )
    except UnstableError as error:
        raise UnstableError(
            f"a short trial from state A was unstable: {error}. "
            "Check the structure and system.timestep"
        ) from error
    least, more = (timedelta(seconds=round(step * n)) for n in (walkers * (unbiased + biased), 1e6))
    display.say(
        f"Time: at least {least} of sampling in one process on {hardware.name} ({1e6 * step:,.0f} µs "
        f"a step), and {more} for each further million steps. The walkers decide how many there are"
    )
