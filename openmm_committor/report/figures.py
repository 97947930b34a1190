"""Figures, from arrays alone. The colours are Okabe and Ito's and cividis, safe for colour blindness."""

import io
import itertools
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from ..analysis.free_energy import Surface
from ..analysis.rates import ShootingTest
from ..arrays import Array

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "os^Dv<>"


@contextmanager
def style() -> Iterator[None]:
    """Users' names stay text: a dollar sign in one is not mathematics."""
    options: Any = {
        "text.parse_math": False,
        "axes.prop_cycle": cycler(color=COLOURS),
        "axes.spines.top": False,
        "axes.spines.right": False,
        "legend.frameon": False,
        "figure.constrained_layout.use": True,
    }
    with matplotlib.rc_context(options), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing")
        yield


def as_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130, bbox_inches="tight")
    return buffer.getvalue()


def _axes(x_label: str, y_label: str, height: float = 3.4) -> tuple[Figure, Any]:
    figure = Figure(figsize=(5.0, height))
    axes = figure.subplots()
    axes.set(xlabel=x_label, ylabel=y_label)
    return figure, axes


def curves(lines: dict[str, tuple[Array, Array, Array]], x_label: str, y_label: str) -> Figure:
    """Lines `(x, y, error)`, each in a band of one error bar."""
    figure, axes = _axes(x_label, y_label)
    axes.ticklabel_format(axis="x", scilimits=(-4, 5), useMathText=True)  # or long times collide
    for name, (x, y, error) in lines.items():
        (line,) = axes.plot(x, y, ".-", markersize=3, label=name)
        axes.fill_between(x, y - error, y + error, alpha=0.25, color=line.get_color(), linewidth=0)
    if len(lines) > 1:
        axes.legend(fontsize="small")
    return figure


def shade(figure: Figure, spans: Sequence[tuple[str, Array, int]]) -> None:
    """Name some intervals of x, each in the colour of its number."""
    axes = figure.axes[0]
    for name, ends, colour in spans:
        if np.ptp(ends):
            axes.axvspan(*ends, color=COLOURS[colour], alpha=0.1, linewidth=0)
            axes.text(ends.mean(), 1.01, name, ha="center", transform=axes.get_xaxis_transform())


def traces(lines: dict[str, tuple[Array, Array]], x_label: str, y_label: str) -> Figure:
    figure, axes = _axes(x_label, y_label)
    for x, y in lines.values():
        axes.plot(x, y, linewidth=1)
    return figure


def k_by_iteration(iterations: Array, before: Array, after: Array, unit: str) -> Figure:
    figure, axes = _axes("iteration", f"log₁₀ K ({unit})")
    with np.errstate(divide="ignore"):
        axes.plot(iterations, np.log10(before), "s--", color=COLOURS[1], label="before training")
        axes.plot(iterations, np.log10(after), "o-", color=COLOURS[0], label="after training")
    axes.set_xticks(iterations[:: 1 + len(iterations) // 15])
    axes.legend()
    return figure


def landscape(
    surface: Surface,
    labels: Sequence[str],
    bar_label: str,
    top: float,
    marks: dict[str, Array] | None = None,
) -> Figure:
    """A 2D free energy up to `top`, with labelled points on it."""
    figure, axes = _axes(labels[0], labels[1], 3.9)
    shown = np.where(surface.free_energy <= top, surface.free_energy, np.nan)
    mesh = axes.pcolormesh(*surface.centers, shown.T, cmap="cividis", shading="nearest", vmin=0)
    figure.colorbar(mesh, ax=axes, label=bar_label)
    for (name, points), marker in zip(
        (marks or {}).items(), itertools.cycle(MARKERS), strict=False
    ):
        axes.plot(
            *np.reshape(points, (-1, 2)).T,
            marker,
            color="white",
            markeredgecolor="black",
            label=name,
        )
    if marks:
        figure.legend(loc="outside upper center", ncols=min(3, len(marks)), fontsize="small")
    return figure


def level_diagram(
    levels: dict[str, Array], tops: dict[tuple[str, str], float], label: str
) -> Figure:
    """Levels `(value, error)` from left to right, and the top of the barrier between some pairs."""
    figure, axes = _axes("", label)
    places, half = {name: place for place, name in enumerate(levels)}, 0.17
    along = np.linspace(0, 1, 81)
    rise = np.sin(np.pi * along) ** 2
    for (first, second), top in tops.items():
        floor = np.where(along < 0.5, levels[first][0], levels[second][0])
        x = np.interp(along, [0, 1], [places[first] + half, places[second] - half])
        axes.plot(x, floor + rise * (top - floor), linewidth=1.3, label=f"{first}–{second}")
    for place, (value, error) in enumerate(levels.values()):
        ends = [place - half, place + half]
        axes.plot(ends, [value, value], color="black", linewidth=2.5)
        axes.fill_between(ends, value - error, value + error, color="black", alpha=0.2, linewidth=0)
    axes.set_xticks(range(len(levels)), list(levels))
    if len(tops) > 1:
        figure.legend(loc="outside upper center", ncols=4, fontsize="small")
    return figure


def bars(names: Sequence[str], values: Array, label: str) -> Figure:
    figure, axes = _axes(label, "", 1.2 + 0.22 * len(names))
    axes.barh(np.arange(len(names)), values)
    axes.set_yticks(np.arange(len(names)), [name[:48] for name in names], fontsize="small")
    axes.invert_yaxis()
    return figure


def heat_map(edges: Array, names: Sequence[str], shares: Array, label: str) -> Figure:
    """`shares` is (bins of z, names)."""
    figure, axes = _axes("z (A on the left, B on the right)", "", 1.6 + 0.22 * len(names))
    mesh = axes.pcolormesh(edges, np.arange(len(names) + 1) - 0.5, shares.T, cmap="cividis", vmin=0)
    axes.set_yticks(np.arange(len(names)), [name[:48] for name in names], fontsize="small")
    axes.invert_yaxis()
    figure.colorbar(mesh, ax=axes, label=label)
    return figure


def shooting(test: ShootingTest) -> Figure:
    figure, axes = _axes("predicted q", "share of shots that reach B", 4.0)
    axes.plot([0, 1], [0, 1], "--", color="grey", label="a perfect committor")
    spans = np.maximum([test.observed - test.low, test.high - test.observed], 0)
    axes.errorbar(
        test.predicted, test.observed, spans, fmt="o", markersize=4, linewidth=1, label="frames"
    )
    axes.legend()
    return figure
