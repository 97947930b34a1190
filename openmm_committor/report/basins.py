"""The basins in the report: their table, the barriers between them, and what those strain."""

import numpy as np

from ..analysis.free_energy import Estimate
from ..display import plus_minus
from ..results.basins import Basin, Basins
from ..results.reader import Run
from ..results.traits import Trait, strains
from . import figures
from .page import Panel, Section
from .units import Units, shown_unit


def _describe_value(trait: Trait) -> str:
    factor, unit = shown_unit(trait.unit)
    if unit == "°":
        return f"{factor * trait.centre:.0f} ± {factor * trait.spread:.0f}°"
    return plus_minus({"value": trait.centre, "error": trait.spread}, unit)


def describe_trait(trait: Trait) -> str:
    return f"{trait.name} = {_describe_value(trait)}"


def describe_energy(basin: Basin, units: Units) -> str:
    return "0" if basin.name == "A" else plus_minus(units.estimate(*basin.free_energy))


def _describe_q(q: Estimate) -> str:
    if not np.isfinite(q.value):
        return "not known"
    if not np.isfinite(q.error):
        return f"roughly {q.value:.2f}"
    return plus_minus(q._asdict()) if q.error else f"{q.value:g}"


def add_basins(section: Section, found: Basins, own_unit: str, units: Units) -> None:
    header = [
        "basin",
        f"F ({own_unit})",
        "error",
        "q",
        "error of q",
        "network q",
        "frame",
        "set apart by",
    ]
    traits = ["; ".join(map(describe_trait, basin.traits)) for basin in found.basins]
    rows = [
        (b.name, *b.free_energy, *b.q, b.network_q, b.frame, text)
        for b, text in zip(found.basins, traits, strict=True)
    ]
    shown = [
        (
            b.name,
            describe_energy(b, units),
            _describe_q(b.q),
            f"{b.network_q:.2f}",
            text,
        )
        for b, text in zip(found.basins, traits, strict=True)
    ]
    caption = (
        "The long-lived basins, with F above the whole of A. Their q comes from the shots or, "
        "roughly, from diffusion along the variables in which they were found. Descriptors have "
        "their median and spread."
    )
    titles = ["basin", f"F ({units.energy})", "q", "network q", "set apart by"]
    section.panels.append(
        Panel("basins", caption, (header, rows), shown=(titles, shown), wide=True)
    )
    if found.passes:
        section.panels.append(_barriers(found, own_unit, units))
    else:
        section.notes.append("The walkers have not crossed often enough to show the barriers.")


def _barriers(found: Basins, own_unit: str, units: Units) -> Panel:
    levels = {
        b.name: units.scale * np.array(b.free_energy)
        for b in found.basins
        if np.isfinite(b.free_energy.value)
    }
    rows = [(p.ends[0].name, p.ends[1].name, *p.heights, p.frame) for p in found.passes]
    tops = {
        (first, second): (levels[first][0] + levels[second][0] + units.scale * (up + down)) / 2
        for first, second, up, down, _ in rows
    }
    shown = [
        (f"{first} → {second}", f"{units.scale * up:.1f}", f"{units.scale * down:.1f}")
        for first, second, up, down, _ in rows
    ]
    caption = (
        "Basins and barriers. A barrier is the lowest pass above the floor of a basin, on a coarse "
        "grid in a few variables, so it is rough and tends to be low."
    )
    return Panel(
        "barriers",
        caption,
        (["from", "to", f"forward ({own_unit})", f"back ({own_unit})", "frame"], rows),
        figures.level_diagram(levels, tops, f"F ({units.energy})"),
        (["barrier", f"forward ({units.energy})", f"back ({units.energy})"], shown),
    )


def add_strains(section: Section, run: Run) -> None:
    if not (found := strains(run)):
        return
    header = ["descriptor", "A", "transition state", "B"]
    rows = [(each[0].name, *(t.centre for t in each), each[0].unit) for each in found]
    shown = [(each[0].name, *map(_describe_value, each)) for each in found]
    caption = (
        "What must move out and back: at the barrier these lie beyond their range in both states. "
        "Each has its median and spread."
    )
    section.panels.append(
        Panel("strains", caption, ([*header, "unit"], rows), shown=(header, shown))
    )
