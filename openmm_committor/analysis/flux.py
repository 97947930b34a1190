"""From trajectories that join long-lived places to the flux from A to B, its routes and its time.

A trajectory through a frame that is drawn with the density s is found in proportion to its
exposure ∫ s dt. So the flux between two places is ⟨s⟩ times the mean of 1/exposure over the
trajectories that join them, whatever s is and however often they turn back. The places are then
the nodes of a network whose conductances are those fluxes, as in transition path theory.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csgraph

from ..arrays import Array

_GROUPS = 40
_LEAST_SHARE = 1e-3


@dataclass(frozen=True)
class FluxNetwork:
    """Place 0 is A, place 1 is B, and the others are intermediates. `exposures` are over ⟨s⟩.

    `ends`, (trajectories, 2), are the places that each joins. Those with the same number in
    `starts` began in the same frame, and so are not independent.
    """

    places: int
    ends: Array
    exposures: Array
    durations: Array
    starts: Array

    @cached_property
    def weights(self) -> Array:
        """Each trajectory's part in the flux between its ends, one way."""
        return (self.ends[:, 0] != self.ends[:, 1]) / (2 * self.exposures * len(self.ends))

    def _between(self, values: Array) -> Array:
        sums = np.zeros((self.places,) * 2)
        np.add.at(sums, tuple(self.ends.T), values)
        return sums + sums.T

    @cached_property
    def fluxes(self) -> Array:
        """(places, places), the same both ways."""
        return self._between(self.weights)

    @cached_property
    def committors(self) -> Array:
        """The q of each place, or NaN if no trajectories lead from it to a state."""
        piece = csgraph.connected_components(self.fluxes > 0, directed=False)[1]
        free = np.isin(piece, piece[:2]) & (np.arange(self.places) > 1)
        q = np.r_[0.0, 1.0, np.full(self.places - 2, np.nan)]
        balance = np.diag(self.fluxes.sum(axis=1)) - self.fluxes
        q[free] = np.linalg.solve(balance[np.ix_(free, free)], self.fluxes[free, 1])
        return np.clip(q, 0, 1)

    @cached_property
    def currents(self) -> Array:
        """The net flux from each place to each other, of the trajectories that go from A to B."""
        q = np.nan_to_num(self.committors)
        return self.fluxes * np.maximum(q - q[:, None], 0)

    @property
    def total(self) -> float:
        """How often a trajectory goes all the way from A to B."""
        return float(self.currents[0].sum())

    def most_added_by(self, unfinished: Array) -> float:
        """The share by which `total` would rise if the trajectories so marked went on to add to it.

        None can lose exposure, and none is taken to add more than a reactive one does on average.
        """
        own = 1 / (2 * self.exposures[unfinished] * len(self.ends) * (self.total or 1e-100))
        return float(np.minimum(own, 1 / (np.count_nonzero(self.weights) or 1)).sum())

    @cached_property
    def routes(self) -> dict[tuple[int, ...], float]:
        """The share of that flux for each sequence of places, without its loops."""
        found, open_routes = {}, [((0,), 1.0)] if self.total else []
        while open_routes:
            route, share = open_routes.pop()
            onward = self.currents[route[-1]]
            for place in np.flatnonzero(onward).tolist():
                longer, part = (*route, place), share * onward[place] / onward.sum()
                if place == 1:
                    found[longer] = part
                elif part > _LEAST_SHARE:
                    open_routes.append((longer, part))  # type: ignore[arg-type]
        return dict(sorted(found.items(), key=lambda item: -item[1]))

    def leg_time(self, first: int, second: int) -> float:
        """The mean duration of a passage straight from one place to another."""
        times = self._between(self.weights * self.durations)
        return times[first, second] / self.fluxes[first, second] if times[first, second] else np.nan

    def transit_time(self, populations: Array) -> float:
        """The mean time from last leaving A to reaching B. `populations` are of the places."""
        q = np.nan_to_num(self.committors)
        moving = (1 - q) @ self._between(self.weights * self.durations) @ q
        return (moving + populations @ (q * (1 - q))) / self.total if self.total else np.nan

    @cached_property
    def _without_each(self) -> list["FluxNetwork"]:
        groups = np.unique(self.starts, return_inverse=True)[1] % _GROUPS
        columns = "ends", "exposures", "durations", "starts"
        return [
            replace(self, **{name: getattr(self, name)[groups != group] for name in columns})
            for group in np.unique(groups)
        ]

    def error_of(self, quantity: Callable[["FluxNetwork"], float]) -> float:
        """The standard error that the finite number of trajectories gives it, by jackknife."""
        if len(self._without_each) < 2:
            return np.nan
        values = np.array([quantity(part) for part in self._without_each])
        return float(np.sqrt((len(values) - 1) * np.var(values)))
