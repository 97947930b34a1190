"""The basins that the walkers have visited, and which of them make up A and B.

Basins are found along the order parameters, or their collective motions, and any slow motions. A basin
belongs to a state if it differs from it only in a slow motion, as another rotamer does, or if the
ridge between them is low beside the barrier from A to B. Any other is an intermediate.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.sparse import csgraph

from ..analysis.basins import LEAST_DEPTH, Grid, number_rows
from ..arrays import Array
from ..model import STEEPNESS, q_of_z
from ..states.definition import NEITHER, Axis

_LOW_RIDGE = 0.5  # of the barrier between the states
_SHARE_IN_STATE = 0.1
_NEAR_THE_TOP = 2.0  # kT


def make_grid(coordinates: Array, axes: Sequence[Axis]) -> Grid:
    """The more axes there are, the coarser the cells, so that each still holds several frames."""
    usual = {1: 40, 2: 24, 3: 18, 4: 12}.get(len(axes), 10)
    # However small a turn the transition is, some cells must lie between the states.
    around = [max(usual, round(3 * axis.period / axis.span)) for axis in axes]
    widths = [(axis.period or 2 * axis.span) / n for axis, n in zip(axes, around, strict=True)]
    return Grid(coordinates, np.array(around) * [bool(a.period) for a in axes], np.array(widths))


class Landscape:
    """`of_frames` is the basin of each frame, and `settled` says whether it lies at the bottom.

    `labels` say which frames lie in the states. `scale` multiplies the depth that makes a basin.
    """

    def __init__(self, grid: Grid, weights: Array, labels: Array, scale: float = 1.0) -> None:
        self.grid, self._labels, self._scale = grid, labels, scale
        energy, held = (
            grid.free_energy(weights),
            [grid.sums(weights * (labels == s)) for s in (0, 1)],
        )
        a, b = (int(each.argmax()) for each in held)
        self._ends = (a, b) if all(each.any() for each in held) else None
        self._of_cells = grid.basins(energy, self._ends, scale * LEAST_DEPTH)
        self.count = int(self._of_cells.max()) + 1
        self.of_frames: Array = self._of_cells[grid.cells]
        rims = grid.passes(energy, self._of_cells).min(axis=1)
        levels = np.minimum(self._floors(energy) + LEAST_DEPTH / 2, rims - LEAST_DEPTH / 2)
        self.settled: Array = (energy <= levels[self._of_cells])[grid.cells]
        for state, cell in enumerate(self._ends or ()):
            self.settled |= (labels == state) & (self.of_frames == self._of_cells[cell])

    def _floors(self, energy: Array) -> Array:
        floors = np.full(self.count, np.inf)
        np.minimum.at(floors, self._of_cells, energy)
        return floors

    @property
    def homes(self) -> Array:
        """The basins that hold the middle of A and of B, once both have been seen."""
        return self._of_cells[list(self._ends or ())]

    def barrier(self, weights: Array, basins: Iterable[int] = ()) -> float:
        """In kT above the lowest cell, the level that joins A to B, or infinity.

        It also joins them to the floor of each of `basins` that any level does.
        """
        if not self._ends:
            return np.inf
        energy, (a, b) = self.grid.free_energy(weights), self._ends
        floors = (np.where(self._of_cells == basin, energy, np.inf).argmin() for basin in basins)
        further = filter(np.isfinite, (self.grid.saddle(energy, a, int(cell)) for cell in floors))
        return max([self.grid.saddle(energy, a, b), *further]) - energy.min()

    def rough_z(self, weights: Array, walks: Array) -> Array:
        """For each frame, the z of diffusion along the axes alone, or NaN."""
        sums = self.grid.sums(weights)
        ends = np.array([self.grid.sums(weights * (self._labels == s)) > sums / 2 for s in (0, 1)])
        for state, cell in enumerate(self._ends or ()):
            ends[:, cell] = np.arange(2) == state
        steps = np.column_stack([self.grid.cells[:-1], self.grid.cells[1:]])
        leaps = steps[(np.diff(walks) == 0) & (steps[:, 0] != steps[:, 1])]
        leaps = leaps[: 0 if np.isfinite(self.barrier(weights)) else None]
        odds = self.grid.log_odds(self.grid.free_energy(weights), ends[0], ends[1], leaps)
        return odds[self.grid.cells] / STEEPNESS

    def depths(self, weights: Array) -> Array:
        """How many kT each frame's cell lies below the lowest pass out of its basin."""
        energy = self.grid.free_energy(weights)
        rims = self.grid.passes(energy, self._of_cells).min(axis=1)
        rims = np.minimum(rims, energy.max())
        return np.maximum(rims[self._of_cells] - energy, 0.0)[self.grid.cells]

    def ridges(self, groups: Array) -> Array:
        """For each cell, the number of the ridge that it lies on, or -1.

        A ridge is where two basins of different `groups` touch. A group below 0 has none.
        """
        sides = np.sort(groups[self._of_cells][self.grid.edges], axis=1)
        across = (sides[:, 0] != sides[:, 1]) & (sides[:, 0] >= 0)
        found = np.full(self.grid.size, -1)
        if across.any():
            found[self.grid.edges[across]] = number_rows(*sides[across].T)[:, None]
        return found

    def owners(self, weights: Array, loose_labels: Array, reach: float = 1.0) -> Array:
        """For each basin, 0 if it is a part of A, 1 if of B, and otherwise `NEITHER`.

        The greater `reach` is, the more readily a state takes one in.
        """
        energy, totals = self.grid.free_energy(weights), np.bincount(self.of_frames, weights)
        shares = np.array(
            [np.bincount(self.of_frames, weights * (loose_labels == s)) for s in (0, 1)]
        )
        owners = np.where(
            shares.max(axis=0) > _SHARE_IN_STATE / reach * totals, shares.argmax(0), NEITHER
        )
        if not self._ends:
            return owners
        owners[self.homes] = 0, 1
        floors, passes = self._floors(energy), self.grid.passes(energy, self._of_cells)
        top, deeper = self.grid.saddle(energy, *self._ends), np.minimum.outer(floors, floors)
        # The two states even out at the pace of the way down from the higher one.
        barrier = min(top, energy.max()) - floors[self.homes].max()
        low = passes - deeper < reach * _LOW_RIDGE * barrier
        low |= (
            (passes - floors < self._scale * LEAST_DEPTH / 2)
            & (floors > deeper)
            & (owners == NEITHER)
        )
        groups = csgraph.connected_components(low, directed=False)[1]
        for group in np.unique(groups):
            if len(known := set(owners[groups == group]) - {NEITHER}) == 1:
                owners[groups == group] = known.pop()
        return owners

    def shares(self, weights: Array, owners: Array, z: Array) -> Array:
        """(2, frames): how much each frame counts for A, and for B.

        A frame counts whole for the state of its basin, and not at all in an intermediate. Only
        near the top of the barrier, where basins have no sharp edge, does q divide it.
        """
        energy, owner = self.grid.free_energy(weights), owners[self.of_frames]
        top = self.grid.saddle(energy, *self._ends) if self._ends else np.inf
        high, labelled = (energy > top - _NEAR_THE_TOP)[self.grid.cells], self._labels != NEITHER
        for_b = np.where(labelled, self._labels, np.where(high, q_of_z(z), owner))
        return np.array([1 - for_b, for_b]) * (owner != NEITHER)
