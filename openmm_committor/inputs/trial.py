"""A biased job that can run before any training, and choosing the carrier by timing it."""

import logging
import threading
from dataclasses import replace

from ..model import Committor
from ..simulation.engine import Job
from ..simulation.executors import Executor
from ..simulation.platforms import GPUS, Hardware
from ..simulation.timing import Race, race_carriers
from ..training.loss import random_network
from .problem import Problem

log = logging.getLogger(__name__)


def trial_job(problem: Problem, hardware: Hardware) -> Job:
    """A biased job that costs what a real one does, but is too gentle to need a trained model."""
    sizes = [len(problem.descriptors), *(problem.settings.training.hidden or ()), 1]
    committor = Committor(problem.descriptors, problem.initial_network or random_network(sizes, 0))
    return problem.biased_job(hardware, committor, 3 * problem.kt, damping=0.01)


def with_fastest_carrier(problem: Problem, hardware: Hardware, executor: Executor) -> Hardware:
    """Settle `auto` on a GPU, where no rule does. The timing runs where the walkers will."""
    if problem.settings.platform.force != "auto" or hardware.name not in GPUS:
        return hardware
    box = None if problem.boxes is None else problem.boxes[0]
    race = Race(trial_job(problem, hardware), problem.positions[0], box, problem.compilable)
    [(times, failures)] = executor.map(race_carriers, [race], threading.Event())
    for carrier, why in failures.items():
        log.warning("The %s carrier could not be timed: %s", carrier, why)
    if not times:
        return hardware
    fastest = min(times, key=times.__getitem__)
    each = ", ".join(f"{carrier} {1e6 * time:.0f} µs" for carrier, time in times.items())
    log.info("Chose the %s carrier by the time of a step: %s", fastest, each)
    return replace(hardware, carrier=fastest)
