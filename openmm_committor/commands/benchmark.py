"""`benchmark`: plain MD and each carrier, timed on this computer."""

from argparse import Namespace
from dataclasses import replace

from ..bias.carriers import CARRIERS, choose_carrier
from ..display import Display
from ..errors import CommittorError
from ..inputs.prepare import prepare
from ..inputs.problem import Problem
from ..model import Committor
from ..settings.root import located
from ..simulation.engine import Job
from ..simulation.platforms import Hardware, choose_hardware
from ..simulation.timing import seconds_per_step, settle
from ..storage.topology import topology_to_json
from ..training.trainer import random_network
from . import source_of


def trial_job(problem: Problem, hardware: Hardware) -> Job:
    """A biased job that costs what a real one does, but is too gentle to need a trained model."""
    sizes = [len(problem.descriptors), *(problem.settings.training.hidden or ()), 1]
    committor = Committor(problem.descriptors, problem.initial_network or random_network(sizes, 0))
    return problem.biased_job(hardware, committor, 3 * problem.kt, damping=0.01)


def main(arguments: Namespace) -> None:
    source, display = source_of(arguments), Display()
    with located(source.document):
        problem = prepare(source)
        hardware = choose_hardware(
            problem.settings.platform, len(problem.masses), problem.compilable
        )
    display.say(
        f"{len(problem.masses)} atoms, {len(problem.descriptors)} descriptors, "
        f"{hardware.name} platform, {hardware.precision} precision"
    )
    plain, topology = problem.plain_job(hardware), topology_to_json(problem.stored_topology)
    start = settle(plain, problem.positions[0], None if problem.boxes is None else problem.boxes[0])
    times, absent = (
        {
            "plain MD": seconds_per_step(
                replace(plain, walls=()), start, topology, arguments.seconds
            )
        },
        [],
    )
    asked = problem.settings.platform.force
    for carrier in CARRIERS if asked == "auto" else [asked]:
        try:
            job = trial_job(
                problem,
                replace(
                    hardware, carrier=choose_carrier(carrier, hardware.name, problem.compilable)
                ),
            )
        except CommittorError as error:
            absent.append(f"{carrier} is not available: {error}")
        else:
            times[carrier] = seconds_per_step(job, start, topology, arguments.seconds)
    rows = [
        [
            name,
            f"{1e6 * time:.1f}",
            f"{time / times['plain MD']:.2f}",
            f"{86.4 * plain.timestep / time:.4g}",
        ]
        for name, time in times.items()
    ]
    speed = "1000 time units a day" if problem.settings.system.reduced else "ns a day"
    display.table(["carrier", "µs a step", "times plain MD", speed], rows)
    del times["plain MD"]
    display.say(*absent, f"Fastest here: --force {min(times, key=times.__getitem__)}")
