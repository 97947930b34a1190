"""Where the shots of a run start and where they end, as functions of a frame."""

from dataclasses import dataclass, replace

import numpy as np

from ..analysis.basins import Chart
from ..arrays import Array
from ..descriptors import Descriptors
from ..model import Network, dq_dz, q_of_z
from ..results.reader import Run
from ..reweighting.collective import Projection
from ..simulation.shooting import Observation
from ..states.definition import NEITHER, States

_WINDOW = 1.5  # in z
_Z_EDGES = np.linspace(-3, 3, 13)
# The shares of the shots that start where q is steep, evenly along z, and on the ridges: without
# intermediates, and with them.
_SHARES = ((0.6, 0.3, 0.1), (0.4, 0.15, 0.45))


@dataclass(frozen=True)
class StoppingRule:
    """Shots end in a state, or at the bottom of another basin. It can be sent to workers.

    Most start where q changes fastest. Some are spread along z, to show whether q levels off where
    it should. The rest start on the ridges between basins, and find passages that q overlooks.
    """

    features: Descriptors
    states: States
    projection: Projection
    chart: Chart
    bottoms: Array  # for each cell, and last for none: the place whose bottom it is, or `NEITHER`
    network: Network
    scale: Array  # of the descriptors
    # The density, for a unit of |∇q|², in each bin of z, and in each cell as for `bottoms`.
    on_slopes: float = 1.0
    along_z: Array | None = None
    on_ridges: Array | None = None

    def __call__(self, positions: Array, boxes: Array | None) -> Observation:
        *columns, values = self.read(self.states.expand(self.features(positions, boxes)))
        return Observation(columns[0], self.density(*columns), values)

    def read(self, expanded: Array) -> tuple[Array, Array, Array, Array, Array]:
        """The places, |∇q|² within the window, the bins of z, the cells and the descriptors."""
        values = expanded[:, : len(self.scale)]
        labels, cells = self.states.label(expanded), self.chart.cells(self.projection(expanded))
        z, slopes = self.network(values), np.zeros(len(values))
        if self.on_slopes and (near := np.abs(z) < _WINDOW).any():
            gradient = self.network.gradient(values[near]) * self.scale
            slopes[near] = dq_dz(z[near]) ** 2 * np.square(gradient).sum(axis=1)
        places = np.where(labels == NEITHER, self.bottoms[cells], labels)
        return places, slopes, _Z_EDGES[1:-1].searchsorted(z), cells, values

    def density(self, places: Array, slopes: Array, bins: Array, cells: Array) -> Array:
        assert self.along_z is not None and self.on_ridges is not None
        every = self.on_slopes * slopes + self.along_z[bins] + self.on_ridges[cells]
        return every * (places == NEITHER)


def _evenly(totals: Array, share: float) -> Array:
    """The density in each group by which all that have any weight get an equal part of `share`."""
    return share / (np.count_nonzero(totals) or 1) / np.where(totals > 0, totals, np.inf)


@dataclass(frozen=True)
class ShootingPoints:
    """A rule, and the density that it gives each frame of an ensemble.

    Stored shots must agree in what is `about` it, to have been drawn from this ensemble. The
    density has a mean of 1 under any weights, but other weights may draw other basins.
    """

    rule: StoppingRule
    density: Array
    about: dict[str, float]

    @classmethod
    def of(cls, run: Run) -> "ShootingPoints":
        """No few axes tell the misfolds of a rugged chain apart, so there a shot goes on to a state.

        Its q rests on few independent frames, and is fitted to be flat on just those. Their mean
        of its slope is several times too low. The smooth driver has no such fault, but its slope
        reaches into the basins. So most shots are spread evenly over the driver's q.
        """
        ensemble, labeller = run.variational_ensemble, run.data.labeller
        landscape, features = ensemble.landscape, labeller.features.all
        basins, grid, network = landscape.of_frames, landscape.grid, run.variational_model.network
        if rugged := labeller.features.rugged:
            network = run.data.latest_driver(len(run.summary["iterations"]) - 1).network
        stops = np.where(rugged, NEITHER, ensemble.places)
        bottoms, away = np.full(grid.size + 1, NEITHER), ~np.isin(basins, landscape.homes)
        bottoms[grid.cells] = np.where(landscape.settled & away, stops[basins], NEITHER)
        located = labeller.states, ensemble.projection, grid.chart()
        blind = StoppingRule(features, *located, bottoms, network, labeller.dataset().scale)
        seen = ensemble.of_features(lambda f: np.column_stack(blind.read(f)[:4]))
        slopes, (places, bins, cells) = seen[:, 1], seen[:, [0, 2, 3]].T.astype(int)
        free = ensemble.weights * (places == NEITHER)
        ridges = 1 + np.append(landscape.ridges(stops), -1)
        on_ridges = np.bincount(ridges[cells], free * (ridges[cells] > 0), ridges.max() + 1)
        shares = _SHARES[bool(stops.max() > 1)]
        in_bins = np.bincount(bins, free, len(_Z_EDGES) - 1)
        along_q = np.diff(q_of_z(_Z_EDGES)) / np.where(in_bins > 0, in_bins, np.inf)
        rule = replace(
            blind,
            on_slopes=0.0 if rugged else shares[0] / (free @ slopes or np.inf),
            along_z=_evenly(in_bins, shares[1]) + rugged * shares[0] * along_q,
            on_ridges=_evenly(on_ridges, shares[2])[ridges],
        )
        density = rule.density(places, slopes, bins, cells)
        about: dict[str, float] = {
            "frames": len(density),
            "intermediates": len(ensemble.intermediates),
        }
        if rugged or about["intermediates"]:
            about["scale"] = rule.on_slopes or float(density.mean())
        return cls(rule, density, about)

    def at_barrier(self, run: Run) -> Array:
        """The density from which the shots that test q start: its own squared slope."""
        rule = replace(self.rule, network=run.variational_model.network, on_slopes=1.0)
        seen = run.variational_ensemble.of_features(lambda f: np.column_stack(rule.read(f)[:2]))
        return (seen[:, 0] == NEITHER) * seen[:, 1]
