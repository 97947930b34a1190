"""Starting or resuming a run: the checks, the lock, the signals and the final report."""

import errno
import logging
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path

from .descriptors import TorchDescriptor
from .display import Display, holding_log, logging_to
from .errors import CommittorError, Interrupted
from .inputs.defaults import log_choices
from .inputs.prepare import named_files, prepare
from .inputs.problem import Problem
from .inputs.scripted import ScriptedSource, Setup
from .inputs.trial import with_fastest_carrier
from .kinetics.shooter import Shooter
from .loop.amendments import adopt, rebuilt
from .loop.sampler import Sampler
from .loop.schedule import judge
from .loop.summary import write_summary
from .loop.workflow import Workflow
from .machine import limit_openmm
from .report.assembly import Request, make_report
from .results.notebook import NotebookDisplay, in_notebook
from .results.reader import Run
from .settings.root import Source, load_source, located
from .simulation.executors import make_executor
from .simulation.platforms import choose_hardware
from .simulation.signals import stop_on_signals
from .storage.files import write_text
from .storage.folder import RunFolder, Stage
from .storage.plan import Plan

log = logging.getLogger(__name__)


def run(
    system: str | PathLike[str] | Setup,
    output: str | PathLike[str] | None = None,
    *,
    overrides: Sequence[str] = (),
    inputs: str | PathLike[str] | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    quiet: bool = False,
) -> Run:
    """What `openmm-committor run` does. `overrides` are like `"sampling.time=2 ns"`."""
    files = Path(inputs) if inputs else None
    source: Source
    if isinstance(system, Setup):
        source, name = system.source(overrides, files), "setup"
    else:
        source, name = load_source(Path(system), overrides, files), Path(system).stem
    folder = RunFolder(Path(output or f"{name}_run"))
    display = NotebookDisplay(quiet) if in_notebook() else Display(quiet)
    try:
        return launch(source, folder, workers, scheduler, display)
    except Interrupted as stopped:
        stopped.add_note("Stopped, with a checkpoint saved. Make the same call to resume.")
        raise


def launch(
    source: Source,
    folder: RunFolder,
    workers: int,
    scheduler: str | None,
    display: Display,
    trust: bool = False,
) -> Run:
    if workers < 1 or (scheduler and workers > 1):
        raise CommittorError("give --workers N with N of 1 or more, or --scheduler, but not both")
    folder.check_usable()
    limit_openmm(source.settings.platform.threads)
    with display.showing_log(), _disk_errors(folder):
        resuming = folder.setup.exists()
        with located(source.document), holding_log() as early:
            problem = _stored(source, folder, trust) if resuming else prepare(source)
            walkers = 2 * problem.settings.sampling.walkers
            hardware = choose_hardware(
                problem.settings.platform,
                len(problem.masses),
                problem.compilable,
                min(workers, walkers),
                bool(scheduler),
            )
        if workers > walkers:
            log.warning(
                "There are %d walkers for %d workers: raise sampling.walkers to use all",
                walkers,
                workers,
            )
        with closing(make_executor(min(workers, walkers), scheduler)) as executor, folder.locked():
            if not resuming and folder.setup.exists():
                raise CommittorError(f"another process has just started a run in {folder.path}")
            _store(problem, folder)
            with logging_to(folder.log, early):
                if not resuming:
                    log_choices(source.settings, problem.settings)
                if not judge(folder.records(), problem.settings).finished:
                    hardware = with_fastest_carrier(problem, hardware, executor)
                log.info(
                    "%s %s: %d atoms, %d descriptors, %s platform in %s precision, %s carrier",
                    "Resuming" if resuming else "Starting",
                    folder.path,
                    len(problem.masses),
                    len(problem.descriptors),
                    hardware.name,
                    hardware.precision,
                    hardware.carrier,
                )
                if judge(folder.records(), problem.settings).converged:
                    log.info(
                        "It has converged already. To extend it, raise convergence.min_iterations"
                    )
                with stop_on_signals() as stop:
                    sampler = Sampler(problem, folder, hardware, executor, display, stop)
                    Workflow(problem, folder, sampler, display).run()
                result, report = Run(folder, problem), folder.path / "report.html"
                if "shot_pairs" not in result.summary["rates"] or not report.exists():
                    make_report(
                        Shooter(result, hardware, executor, display),
                        Request(quick=True),
                        locked=True,
                    )
    display.result(result.summary)
    display.say(f"Report: {report}")
    return result


def _stored(source: Source, folder: RunFolder, trust: bool) -> Problem:
    """TorchScript in a folder is run only if the user's own settings name such code.

    Code in its System is run only with `trust`: a user's own settings build that anew.
    """
    own = Path(source.document.name).resolve().parent != folder.path.resolve()
    names_code = any(key.endswith(".file") for key, _ in named_files(source.settings.as_data()))
    if isinstance(source, ScriptedSource):
        kinds = *source.descriptors, *source.variables.values()
        own, names_code = True, names_code or any(isinstance(k, TorchDescriptor) for k in kinds)
    problem = replace(Problem.load(folder.setup, trust or (own and names_code)), trusted=trust)
    problem = adopt(problem, source, folder.path)
    if own and source.settings.system.python:
        problem = rebuilt(problem, source, folder.path)
    problem.check_runnable()
    return problem


def _store(problem: Problem, folder: RunFolder) -> None:
    """Write the settings. A longer `sampling.time` reopens the last iteration of a finished run."""
    settings, records = problem.settings, folder.records()
    longer = (
        len(records) > 1 and settings.steps(settings.sampling.time) > records[-1]["walker_steps"]
    )
    reopen = longer and judge(records, settings).finished
    if reopen and (path := Stage(folder.stage(len(records) - 1)).plan).exists():
        replace(Plan.load(path), steps=0).save(path)
    problem.save(folder.setup)
    write_text(folder.settings, problem.settings_as_yaml())
    for state, text in zip("AB", problem.prepared, strict=False):
        write_text(folder.path / f"prepared_{state}.pdb", text)
    if problem.templates:
        write_text(folder.path / "molecules.xml", problem.templates)
    summary, verdict = folder.read_summary(), judge(records, settings)
    if (
        reopen
        or not summary
        or (summary["finished"], summary["reason"]) != (verdict.finished, verdict.reason)
    ):
        write_summary(folder, problem, records[:-1] if reopen else records)


@contextmanager
def _disk_errors(folder: RunFolder) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise CommittorError(
            f"the disk is full: cannot write to {folder.path} ({error.strerror}). All up to the last "
            "checkpoint is saved. Free some space, then run the same command to resume"
        ) from error
