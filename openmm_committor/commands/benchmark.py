"""`benchmark`: plain MD and each carrier, timed on this computer."""

import threading
from argparse import Namespace
from contextlib import closing
from dataclasses import replace
from functools import partial

from ..bias.carriers import carrier_problems
from ..display import Display
from ..inputs.prepare import prepare
from ..inputs.trial import trial_job
from ..machine import limit_openmm
from ..settings.root import located
from ..simulation.executors import make_executor
from ..simulation.platforms import choose_hardware
from ..simulation.sampling import seconds_in_a_piece
from ..simulation.timing import seconds_between_pieces, seconds_on_host, seconds_per_step, settle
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
    stride = problem.settings.bias.stride
    display.say(
        f"{len(problem.masses)} atoms, {len(problem.descriptors)} descriptors, "
        f"{hardware.name} platform, {hardware.precision} precision, "
        f"the bias {'at every step' if stride == 1 else f'every {stride} steps'}"
    )
    plain, topology = problem.plain_job(hardware), topology_to_json(problem.stored_topology)
    start = settle(plain, problem.positions[0], None if problem.boxes is None else problem.boxes[0])
    timed = partial(seconds_per_step, start=start, topology=topology, seconds=arguments.seconds)
    bare, times = timed(replace(plain, walls=())), {}

    def speed(time: float) -> str:
        return f"{86.4 * plain.timestep / time:.4g}"

    rows, absent = [["plain MD", f"{1e6 * bare:.1f}", "1.00", speed(bare), "", ""]], []
    for carrier, why_not in carrier_problems(hardware.name, problem.compilable).items():
        if problem.settings.platform.force not in ("auto", carrier):
            continue
        if why_not:
            absent.append(f"{carrier} is not available: {why_not}")
            continue
        job = trial_job(problem, replace(hardware, carrier=carrier))
        time = times[carrier] = timed(job)
        own = "" if carrier == "torchforce" else f"{1e6 * seconds_on_host(job, start):.1f}"
        waits = f"{1e6 * (time - bare):.1f}"
        rows.append([carrier, f"{1e6 * time:.1f}", f"{time / bare:.2f}", speed(time), waits, own])
    unit = "1000 time units a day" if problem.settings.system.reduced else "ns a day"
    display.table(
        ["carrier", "µs a step", "times plain MD", unit, "µs waited", "µs computing"], rows
    )
    fastest = min(times, key=times.__getitem__)
    job = trial_job(problem, replace(hardware, carrier=fastest))
    between = seconds_between_pieces(job, start) / seconds_in_a_piece(len(problem.masses))
    display.say(
        *absent,
        "The dynamics waits for the bias, OPES and the frames: that is a step less a plain one. Of "
        "it, `computing` is the bias's arithmetic on the host, timed apart; the rest is mostly transfers.",
        f"With {fastest}, it waits {max(0, 1 - bare / times[fastest]):.0%} of the time within "
        f"pieces, and {between:.2%} between them.",
    )
    if (workers := arguments.workers) > 1:
        shared = choose_hardware(
            problem.settings.platform, len(problem.masses), problem.compilable, workers
        )
        jobs = [replace(job, hardware=replace(shared, carrier=fastest))] * workers
        with closing(make_executor(workers, None)) as executor:
            for _ in range(2):  # the first round starts the workers
                together = 1 / sum(1 / t for t in executor.map(timed, jobs, threading.Event()))
        display.say(
            f"{workers} walkers at once: {speed(together)} {unit} in all, "
            f"{times[fastest] / together:.2f} times as much as one"
        )
    display.say(f"Fastest here: --force {fastest}")
