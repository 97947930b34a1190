"""The sections of the report, each filled from a run."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..analysis.free_energy import Surface, combine_replicas, free_energy_surface
from ..arrays import Array
from ..descriptors import Descriptors
from ..display import iteration_rows
from ..errors import CommittorError
from ..kinetics.analysis import ShootingAnalysis
from ..results.mechanism import Mechanism
from ..results.ranking import Ranked
from ..results.reader import Run
from ..results.traits import short_name
from . import figures
from .basins import add_basins
from .molecule import basin_views, channel_view, path_view, pose_view, real_path_views, scene
from .page import Panel, Section
from .units import Units, shown_unit

_TOP_KT = 25  # how high a 2D surface is drawn
_MOST_VARIABLES = 6
_MOST_BARS = 12
_GREEK = str.maketrans({"φ": "phi", "ψ": "psi", "ω": "omega", "χ": "chi"})  # for names of files


@dataclass(frozen=True)
class Column:
    """A variable on every frame of the ensemble. The page shows `factor` times it, as `title`."""

    name: str
    label: str
    values: Array
    title: str
    factor: float


class Contents:
    """`variables` adds to those of the run, and `pairs` names the 2D surfaces to draw."""

    def __init__(
        self,
        shooting: ShootingAnalysis,
        variables: dict[str, Descriptors],
        pairs: Sequence[Sequence[str]],
        units: Units,
    ) -> None:
        self._shooting, run = shooting, shooting.run
        self.run, self.problem, self.unit = run, run.problem, run.problem.energy_unit
        self._extra, self._pairs, self._units = variables, pairs, units
        self._columns: dict[str, Column] = {}

    @cached_property
    def mechanism(self) -> Mechanism:
        return Mechanism(self.run)

    @cached_property
    def _named(self) -> list[str]:
        """The run's variables or, to make up two, the descriptors that matter most."""
        names = [name for name in self.problem.variables if name != "funnel_x"][:_MOST_VARIABLES]
        names = names or list(self._order_parameters)[:2]
        if len(names) < 2:
            shown = [
                self.problem.variables[n].names[0] for n in names if n in self.problem.variables
            ]
            leading = [name for name in self.mechanism.leading_pair if name not in shown]
            names = list(dict.fromkeys([*names, *leading, "z"]))[:2]
        return names

    @cached_property
    def _order_parameters(self) -> dict[str, Descriptors]:
        """The features along which the basins lie, those that define the states first."""
        features = self.run.data.labeller.features
        columns = [
            *self.run.data.labeller.states.order_parameters,
            *self.run.ensemble.projection.columns,
        ]
        return {
            short_name(features.names[column]): variable
            for column in columns
            if column < len(features.names) and (variable := features.variable(column)) is not None
        }

    def _column(self, name: str) -> Column:
        if name not in self._columns:
            known = (
                self._extra
                if self.problem.variables.keys() - {"funnel_x"}
                else self._order_parameters | self._extra
            )
            variable, unit = known.get(name, name), ""
            if name not in ("z", "q") and not self.problem.settings.system.reduced:
                descriptors, number = self.run.variable(variable)
                unit = descriptors.units[number]
            plain = name.translate(_GREEK)
            safe = "".join(c if c.isalnum() and c.isascii() else "_" for c in plain)[:60]
            taken = any(column.name.lower() == safe.lower() for column in self._columns.values())
            safe += f"_{len(self._columns)}" if taken else ""
            factor, shown = shown_unit(unit)
            label, title = (f"{name} ({each})" if each else name for each in (unit, shown))
            self._columns[name] = Column(safe, label, self.run.values(variable), title, factor)
        return self._columns[name]

    def _surface(self, columns: Sequence[Column], weights: Array | None = None) -> Surface:
        """The free energy or, in kT, that of other `weights`."""
        edges = []
        for column in columns:
            low, high = column.values.min(), column.values.max()
            edges.append(np.linspace(low, max(high, low + 1e-6), 61))
        values = np.column_stack([column.values for column in columns])
        if weights is None:
            return self.run.ensemble.free_energy(values, edges)
        return free_energy_surface(values, weights, 1.0, edges, self.run.ensemble.blocks)

    def molecule(self, section: Section) -> None:
        run, mechanism, views = self.run, self.mechanism, []
        # Whatever is missing here is named in its own section.
        with suppress(CommittorError):
            views += basin_views(run, self._shooting.basins, self._units)
        if self.problem.funnel and run.binding.free_energy:
            views.append(pose_view(run))
        for view in (channel_view, path_view):
            with suppress(CommittorError):
                views.append(view(run, mechanism))
        with suppress(CommittorError):
            views += real_path_views(self._shooting, mechanism)
        if not views:
            raise CommittorError("there are too few frames to show")
        section.scene = scene(self.problem, views, mechanism.sensitivity)

    def basins(self, section: Section) -> None:
        add_basins(section, self._shooting.basins, self.unit, self._units)
        self._save(section, {"basins.pdb": [basin.frame for basin in self._shooting.basins.basins]})

    def convergence(self, section: Section, replicas: Sequence[Run]) -> None:
        summary = self.run.summary
        if summary["iterations"]:
            section.notes += self.run.data.labeller.describe()
        keys = [
            "iteration",
            "k",
            "k_before",
            "transitions",
            "effective_sample_size",
            "steps",
            "sampling_seconds",
            "training_seconds",
        ]
        rows = [[*(r[key] for key in keys), *r["delta_f"].values()] for r in summary["iterations"]]
        caption = (
            "A lower K is a better committor. ΔF uses the frames of all the iterations so far."
        )
        section.panels.append(
            Panel(
                "iterations",
                caption,
                ([*keys, "delta_f", "delta_f_error"], rows),
                shown=iteration_rows(self._units.summary(summary)),
            )
        )
        if len(rows) > 1:
            number, after, before = np.array([row[:3] for row in rows[1:]], float).T
            figure = figures.k_by_iteration(number, before, after, summary["k_unit"])
            caption = "K on held-out frames. It has levelled off once training no longer lowers it."
            section.panels.append(
                Panel("k", caption, (keys[:3], [row[:3] for row in rows[1:]]), figure)
            )
        lines = {str(run.path): run.delta_f_over_time() for run in (self.run, *replicas)}
        if replicas:
            lines["mean and standard deviation"] = combine_replicas(list(lines.values()))
            if len({run.summary["seed"] for run in (self.run, *replicas)}) <= len(replicas):
                section.notes.append("Some replicas share a seed, so they are not independent.")
        time = "simulated time" + ("" if self.problem.settings.system.reduced else " (ps)")
        numbers = [(name, *row) for name, line in lines.items() for row in zip(*line, strict=True)]
        scale = self._units.scale
        shown = {name: (t, scale * f, scale * error) for name, (t, f, error) in lines.items()}
        figure = figures.curves(shown, f"{time}, all walkers", f"ΔF ({self._units.energy})")
        caption = "ΔF from the frames up to each time, by the final committor."
        section.panels.append(
            Panel(
                "delta_f",
                caption,
                (["run", time, f"delta_f ({self.unit})", "error"], numbers),
                figure,
            )
        )

    def surfaces(self, section: Section) -> None:
        ensemble, energy = self.run.ensemble, f"F ({self.unit})"
        scale, title = self._units.scale, f"F ({self._units.energy})"
        if not ensemble.crossed:
            section.notes.append(
                "The frames do not join the two states. The shape of each basin holds, "
                "but not their relative depth."
            )
        singles = [[name] for name in dict.fromkeys(["z", "q", *self._named, *self._extra])]
        for names in [*singles, *(self._pairs or [self._named[:2]])]:
            columns = [self._column(name) for name in names]
            surface, labels = (
                self._surface(columns),
                [c.label for c in columns],
            )
            shown, titles = _as_shown(surface, columns, scale), [c.title for c in columns]
            if len(columns) == 1:
                figure = figures.curves({"": (shown.centers[0], *shown[1:])}, titles[0], title)
            else:
                figure = figures.landscape(shown, titles, title, _TOP_KT * ensemble.kt * scale)
            name, caption = (
                "_".join(["fes", *(c.name for c in columns)]),
                f"Free energy along {' and '.join(names)}.",
            )
            section.panels.append(
                Panel(name, caption, _grid_table(surface, labels, energy), figure)
            )

    def transition_state(self, section: Section) -> None:
        mechanism, names = self.mechanism, self._pairs[0] if self._pairs else self._named[:2]
        self._doubt_without_crossings(section)
        columns, channels = [self._column(name) for name in names], mechanism.channels
        labels, at = [c.label for c in columns], np.column_stack([c.values for c in columns])
        surface = self._surface(columns, self.run.kolmogorov_weights)
        titles, factors = [c.title for c in columns], np.array([c.factor for c in columns])
        marks = {
            f"channel {n} ({c.share.value:.0%})": factors * at[c.medoid]
            for n, c in enumerate(channels, 1)
        }
        figure = figures.landscape(
            _as_shown(surface, columns), titles, "-ln of the Kolmogorov density", 7, marks
        )
        caption = "The Kolmogorov distribution: where reactive paths pass, with the medoid of each channel."
        section.panels.append(
            Panel("kolmogorov", caption, _grid_table(surface, labels, "-ln density"), figure)
        )
        rows = [(n, *c.share, c.medoid, *at[c.medoid]) for n, c in enumerate(channels, 1)]
        shown = [
            (
                n,
                f"{share:.1%}" + (f" ± {error:.1%}" if np.isfinite(error) else ""),
                *(f"{x:.3g}" for x in factors * xy),
            )
            for n, share, error, _, *xy in rows
        ]
        caption = "The channels, with the share of the reactive flux that each carries, and their medoids."
        section.panels.append(
            Panel(
                "channels",
                caption,
                (["channel", "share", "error", "frame", *labels], rows),
                shown=(["channel", "flux", *titles], shown),
            )
        )
        drawn = mechanism.transition_states()
        self._save(
            section,
            {
                "transition_states.h5": drawn,
                "transition_states.pdb": drawn[:20],
                "channels.pdb": [c.medoid for c in channels],
            },
        )

    def _doubt_without_crossings(self, section: Section) -> None:
        if not self.run.ensemble.crossed:
            section.notes.append("The frames do not join the two states, so this is only a guess.")

    def _save(self, section: Section, files: dict[str, Any]) -> None:
        for name, frames in files.items():
            self.mechanism.save(frames, self.run.path / "report" / name)
            section.files.append(name)

    def drivers(self, section: Section, ranking: Sequence[Ranked]) -> None:
        mechanism, names = self.mechanism, self.mechanism.names
        self._doubt_without_crossings(section)
        order = np.argsort(-mechanism.sensitivity)
        top = order[:_MOST_BARS]
        figure = figures.bars(
            [names[i] for i in top], mechanism.sensitivity[top], "share of the sensitivity of z"
        )
        rows: list[Any] = [(names[i], mechanism.sensitivity[i]) for i in order]
        caption = "The descriptors to which z responds most in the transition state ensemble."
        section.panels.append(
            Panel("sensitivity", caption, (["descriptor", "share"], rows), figure)
        )

        edges, shares = mechanism.edges, mechanism.lasso
        top = np.argsort(-np.nan_to_num(shares).sum(axis=0))[:_MOST_BARS]
        figure = figures.heat_map(
            edges, [names[i] for i in top], shares[:, top], "share of the fit"
        )
        rows = [
            (edges[b], edges[b + 1], names[i], shares[b, i]) for b, i in np.argwhere(shares > 0)
        ]
        caption = "The few descriptors that explain z within each stage of the transition (LASSO)."
        section.panels.append(
            Panel("lasso", caption, (["z from", "z to", "descriptor", "share"], rows), figure)
        )

        columns, path = [self._column(name) for name in self._named[:3]], mechanism.path
        header = ["model", "z from", "z to", *(c.label for c in columns)]
        rows = [
            (n, *s.z_range, *(c.values[s.medoids[0]] for c in columns))
            for n, s in enumerate(path, 1)
        ]
        factors = np.array([1, 1, 1, *(c.factor for c in columns)])
        titles = [*header[:3], *(c.title for c in columns)]
        shown = titles, [[f"{x:.3g}" for x in factors * row] for row in rows]
        caption = "The medoid of each bin of z, from A to B, as in path_medoids.pdb."
        section.panels.append(Panel("path", caption, (header, rows), shown=shown))
        self._save(
            section,
            {
                "path_medoids.pdb": [s.medoids[0] for s in path],
                "path_samples.h5": np.concatenate([s.samples for s in path]),
            },
        )
        if ranking:
            header = ["set", "descriptors", "K", "separates the states"]
            rows = [(*each[:3], "yes" if each.separates else "no") for each in ranking]
            shown = header, [[name, str(count), f"{k:.4g}", ok] for name, count, k, ok in rows]
            caption = "Sets of descriptors by the K that each reaches on the same frames. Lower is better."
            section.panels.append(Panel("ranking", caption, (header, rows), shown=shown))


def _as_shown(surface: Surface, columns: Sequence[Column], scale: float = 1.0) -> Surface:
    centers = [c.factor * each for c, each in zip(columns, surface.centers, strict=True)]
    return Surface(centers, scale * surface.free_energy, scale * surface.error)


def _grid_table(surface: Surface, labels: list[str], name: str) -> tuple[list[str], Any]:
    grids = [*np.meshgrid(*surface.centers, indexing="ij"), surface.free_energy, surface.error]
    return [*labels, name, "error"], np.column_stack([grid.ravel() for grid in grids])
