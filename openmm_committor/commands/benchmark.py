"""`benchmark`: plain MD and each carrier, timed on this computer."""

from argparse import Namespace
from dataclasses import replace

from ..bias.carriers import carrier_problems
from ..display import Display
from ..inputs.prepare import prepare
from ..inputs.trial import trial_job
from ..machine import limit_openmm
from ..settings.root import located
from ..simulation.platforms import choose_hardware
from ..simulation.timing import seconds_per_step, settle
from ..storage.topology import topology_to_json
from . import source_of


def main(arguments: Namespace) -> None:
    source, display = source_of(arguments), Display()
    limit_openmm(source.settings.platform.threads)
    with display.showing_log(), located(source.document):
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
    for carrier, why_not in carrier_problems(hardware.name, problem.compilable).items():
        if asked not in ("auto", carrier):
            continue
        if why_not:
            absent.append(f"{carrier} is not available: {why_not}")
        else:
            job = trial_job(problem, replace(hardware, carrier=carrier))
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
