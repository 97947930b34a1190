"""The sections on what the shots show: rates, routes, transition paths and the test of q."""

from dataclasses import replace
from itertools import pairwise

from ..analysis.rates import ShootingTest
from ..display import judge_q, mean_time, per_second, percent, plus_minus
from ..errors import CommittorError
from ..kinetics.analysis import ShootingAnalysis
from ..kinetics.rates import Kinetics, as_entry
from ..results.reader import Run
from ..results.structures import save_structures
from ..storage.shots import Pair
from ..storage.trajectory import Frames
from . import figures
from .page import Panel, Section

_SAVED_PATHS = 10
_KEYS = {"a_to_b": "A→B", "b_to_a": "B→A"}


def add_rates(section: Section, run: Run) -> None:
    rates = run.summary["rates"]
    kinds = {"corrected by shots": rates, "overdamped, from K": rates.get("overdamped")}
    known = {n: kind for n, kind in kinds.items() if kind and kind["a_to_b"]["value"] is not None}
    if not known:
        return
    unit = rates["a_to_b"]["unit"]
    each = [(name, key, kind[key]) for name, kind in known.items() for key in _KEYS]
    rows = [(name, key, rate["value"], rate["error"], unit) for name, key, rate in each]
    header = ["estimate", f"k(A→B) ({unit})", f"k(B→A) ({unit})"]
    shown = [(name, *(plus_minus(kind[key]) for key in _KEYS)) for name, kind in known.items()]
    if unit == "1/ps":
        header = ["estimate", "", "k (1/ps)", "k (1/s)", "mean time"]
        shown = [(n, _KEYS[key], plus_minus(k), per_second(k), mean_time(k)) for n, key, k in each]
    caption = f"Rates at the friction of this run, from {rates['shot_pairs']} pairs of shots."
    numbers = ["estimate", "rate", "value", "error", "unit"], rows
    section.panels.append(Panel("rates", caption, numbers, shown=(header, shown), wide=True))


def add_test(section: Section, run: Run, test: ShootingTest) -> None:
    shooting = run.summary["shooting"]
    section.notes.append(
        f"Predicted and observed q differ by {test.rms:.3f} RMS, where the finite number of shots "
        f"alone would give {test.noise:.3f}. The free energies and the rates hold however good q is."
    )
    if shooting["q_error"] is not None:
        section.notes.append(judge_q(shooting))
        if shooting["refined"]:
            section.notes.append(
                f"Before it was refined on the shots for the rates, it was off by "
                f"{shooting['variational_q_error']:.2f}. K is that of the model before."
            )
    caption = "Unbiased shots from transition-state frames, with binomial error bars."
    table = list(test._fields[:5]), list(zip(*test[:5], strict=True))
    section.panels.append(Panel("shooting", caption, table, figures.shooting(test)))


def _kinetics(shooting: ShootingAnalysis) -> Kinetics:
    if not shooting.kinetics:
        raise CommittorError("routes and transition paths come from the shots for the rates")
    return shooting.kinetics


def path_from(pair: Pair, place: int) -> Frames:
    """The path of a pair, run from the end at `place`. Time runs as well one way as the other."""
    path = pair.path
    assert path is not None
    return (
        path if pair.ends[0] == place else replace(path[::-1], time=path.time[-1] - path.time[::-1])
    )


def add_routes(section: Section, shooting: ShootingAnalysis) -> None:
    kinetics, name_of, run = _kinetics(shooting), shooting.basins.name_of, shooting.run
    unit = run.problem.time_unit
    if kinetics.network.places > 2:
        routes = [(" → ".join(map(name_of, r)), share) for r, share in kinetics.routes.items()]
        shown = ["route", "share of the flux"], [(r, percent(as_entry(s, ""))) for r, s in routes]
        numbers = ["route", "share", "error"], [(route, *share) for route, share in routes]
        caption = "The routes from A to B, without their loops."
        section.panels.append(Panel("routes", caption, numbers, shown=shown))
    legs = list(dict.fromkeys(leg for route in kinetics.routes for leg in pairwise(route)))
    times = {tuple(map(name_of, leg)): kinetics.leg_time(*leg) for leg in legs}
    each = [(" → ".join(ends), plus_minus(as_entry(time, ""))) for ends, time in times.items()]
    table = ["from", "to", f"duration ({unit})", "error"], [(*e, *t) for e, t in times.items()]
    caption = "How long it takes from last leaving one basin to reaching the next."
    section.panels.append(
        Panel("passages", caption, table, shown=(["passage", f"mean duration ({unit})"], each))
    )
    lines, rows = {}, []
    for leg in legs:
        for number, pair in enumerate(kinetics.paths(*leg, -(-_SAVED_PATHS // len(legs))), 1):
            path = path_from(pair, leg[0])
            path = replace(path, z=run.z(path.positions, path.boxes))
            name = f"path_{name_of(leg[0])}_{name_of(leg[1])}_{number}"
            for file in [f"{name}.h5", *[f"{name}.pdb"] * (number == 1)]:
                save_structures(run.problem, path, run.path / "report" / file)
                section.files.append(file)
            lines[name] = path.time, path.z
            rows += [(name, *row) for row in zip(path.time, path.z, strict=True)]
    if lines:
        caption = "Real transition paths, each joined from two opposed shots. They are saved below."
        figure = figures.traces(lines, f"time ({unit})", "z")
        section.panels.append(
            Panel("paths", caption, (["path", f"time ({unit})", "z"], rows), figure)
        )
