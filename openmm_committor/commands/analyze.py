"""`analyze`: every analysis of a run, and its report."""

import re
from argparse import Namespace
from contextlib import closing

from ..display import Display, verdict_lines
from ..errors import CommittorError
from ..kinetics.shooter import Shooter
from ..report.assembly import Request, make_report
from ..report.units import Units
from ..results.ranking import read_sets
from ..results.reader import load
from ..settings.hardware import PlatformSettings
from ..settings.root import parse_section
from ..simulation.executors import make_executor
from ..simulation.platforms import available_platforms, choose_hardware


def main(arguments: Namespace) -> None:
    run, display = load(arguments.folder, arguments.trust), Display()
    problem, variables = run.problem, {}
    units = Units(problem.energy_unit, arguments.energy_unit)
    for text in arguments.variable:
        name, equals, definition = text.partition("=")
        if not equals or not re.fullmatch(r"\w+", name) or name in ("z", "q"):
            raise CommittorError(
                f"--variable {text}: write it as NAME='{{type: distances, pairs: [[0, 5]]}}'"
            )
        variables[name] = run.variable(definition)[0]
        if len(variables[name]) != 1:
            raise CommittorError(f"--variable {text}: this must define one value")
    for name in {name for pair in arguments.surface for name in pair} - {"z", "q", *variables}:
        run.variable(name)
    replicas = [load(folder, arguments.trust) for folder in arguments.replicas]
    for other in replicas:
        if other.problem.topology_json != problem.topology_json or other.problem.kt != problem.kt:
            raise CommittorError(f"{other.path} is not a replica of {run.path}: its system differs")
    sets = read_sets(run, arguments.rank) if arguments.rank else {}
    for name, descriptors in (variables | sets).items():
        if lost := set(descriptors.atoms.tolist()) - set(problem.stored_atoms.tolist()):
            raise CommittorError(
                f"{name} needs atom {min(lost)}, which sampling.store_atoms did not keep"
            )
    if arguments.shots or arguments.test_frames or arguments.test_shots:
        problem.check_runnable()
    request = Request(
        False,
        arguments.shots,
        arguments.test_frames,
        arguments.test_shots,
        variables,
        arguments.surface,
        replicas,
        sets,
        arguments.energy_unit,
    )

    platform = problem.settings.platform  # the folder may have come from another machine
    if arguments.platform or platform.name not in available_platforms():
        platform = parse_section(
            PlatformSettings, {"name": arguments.platform}, problem.settings.scales, "platform"
        )
    platform = platform.model_copy(update={"force": "auto"})
    hardware = choose_hardware(
        platform,
        len(problem.masses),
        problem.compilable,
        arguments.workers,
        bool(arguments.scheduler),
    )
    with (
        display.showing_log(),
        closing(make_executor(arguments.workers, arguments.scheduler)) as executor,
    ):
        path = make_report(Shooter(run, hardware, executor, display), request)
    display.say(*verdict_lines(units.summary(run.summary)), f"Report: {path}")
