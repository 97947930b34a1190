"""From a run to its report. What cannot be had yet is named, and the rest is still given."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..descriptors import Descriptors
from ..display import verdict_lines
from ..errors import CommittorError
from ..kinetics.analysis import ShootingAnalysis, ShotCounts
from ..kinetics.shooter import Shooter
from ..results.ranking import rank_descriptors
from ..results.reader import Run
from ..storage.files import write_json
from . import figures
from .basins import add_strains
from .binding import add_exits, add_poses, add_profile, add_water, binding_entries
from .kinetics import add_rates, add_routes, add_test
from .page import Section, write_report
from .sections import Contents
from .units import Units


@dataclass(frozen=True)
class Request:
    """What to analyse. A count that is None gets a default that suits the size of the system."""

    quick: bool = False  # as at the end of a run
    rate_shots: int | None = None  # pairs
    test_frames: int | None = None
    test_shots: int | None = None
    variables: Mapping[str, Descriptors] = field(default_factory=dict)
    pairs: Sequence[Sequence[str]] = ()
    replicas: Sequence[Run] = ()
    sets: Mapping[str, Descriptors] = field(default_factory=dict)
    energy_unit: str | None = None  # of the page


def analyze(run: Run, **options: Any) -> Path:
    """What `openmm-committor analyze` does. `options` are the fields of `Request`."""
    return make_report(Shooter(run), Request(**options))


def make_report(shooter: Shooter, request: Request, locked: bool = False) -> Path:
    """Add the rates to the summary and write the report. `locked` says that we hold the folder."""
    run, problem = shooter.run, shooter.run.problem
    units = Units(problem.energy_unit, request.energy_unit)
    counts = ShotCounts(request.quick, request.rate_shots, request.test_frames, request.test_shots)
    shooting = ShootingAnalysis(shooter, counts)
    contents, sections = Contents(shooting, dict(request.variables), request.pairs, units), []

    @contextmanager
    def section(title: str) -> Iterator[Section]:
        sections.append(Section(title))
        try:
            yield sections[-1]
        except CommittorError as error:
            sections[-1].notes.append(f"Missing: {error}.")

    def fill(title: str, *parts: Callable[[Section], None]) -> None:
        with section(title) as current:
            for part in parts:
                part(current)

    _update_summary(shooting, locked)
    with figures.style():
        if not problem.settings.system.reduced:
            fill("The molecule", contents.molecule)
        if problem.funnel:
            fill(
                "Binding",
                lambda current: add_profile(current, run, units),
                lambda current: add_poses(current, run, contents.mechanism),
                lambda current: add_exits(current, run, contents.mechanism),
                lambda current: add_water(current, run, contents.mechanism),
            )
        fill("Basins and barriers", contents.basins)
        fill("Convergence", lambda current: contents.convergence(current, request.replicas))
        fill("Free energy surfaces", contents.surfaces)
        fill("Transition state", contents.transition_state)
        fill(
            "Mechanism",
            lambda current: contents.drivers(current, rank_descriptors(run, request.sets)),
            lambda current: add_strains(current, run),
        )
        fill(
            "Rates and shooting",
            lambda current: add_rates(current, run),
            lambda current: add_test(current, run, shooting.test()),
        )
        fill("Routes and transition paths", lambda current: add_routes(current, shooting))
        missing = [f"{s.title}: {n}" for s in sections for n in s.notes if n.startswith("Missing")]
        versions = ", ".join(f"{name} {version}" for name, version in problem.versions.items())
        sections.append(
            Section("Settings and versions", [versions], verbatim=problem.settings_as_yaml())
        )
        title = problem.settings.title or run.path.resolve().name
        verdict = verdict_lines(units.summary(run.summary))
        path = write_report(run.path, title, run.summary["converged"], verdict, sections)
    if not request.quick:
        shooter.display.say(*missing)
    return path


def _update_summary(shooting: ShootingAnalysis, locked: bool) -> None:
    run, folder = shooting.run, shooting.run.folder
    try:
        run.ensemble  # noqa: B018
    except CommittorError:  # there are no biased frames yet
        return
    before = dict(run.summary)
    shooting.shooter.saving = locked or not folder.in_use()  # a live run's frames still grow
    shooting.fire()
    shooting.conclude()
    if run.problem.settings.funnel:
        run.summary |= binding_entries(run)
    if locked:
        write_json(folder.summary, run.summary)
    elif not folder.in_use():  # the summary of a live run is that run's to write
        with folder.locked():
            if folder.records() == before["iterations"]:
                write_json(folder.summary, run.summary)
