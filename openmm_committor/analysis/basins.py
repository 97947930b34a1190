"""The basins of a free energy in a few variables, found by flooding a grid of occupied cells."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csgraph, diags_array, eye_array
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from ..arrays import Array

#: In kT. A dip that is shallower holds a trajectory for no longer than it takes to cross it.
LEAST_DEPTH = 3.0
_FEWEST_FRAMES = 20


def _corners(coordinates: Array, periods: Array, widths: Array | float) -> Array:
    whole = np.floor(coordinates / widths).astype(np.int64)
    return np.where(periods > 0, whole % np.maximum(periods, 1), whole)


@dataclass(frozen=True)
class Chart:
    """Finds the cells of a `Grid` for new frames."""

    periods: Array
    widths: Array | float
    numbers: dict[tuple[int, ...], int]

    def cells(self, coordinates: Array) -> Array:
        """-1 for a frame in none of them."""
        corners = _corners(coordinates, self.periods, self.widths).tolist()
        return np.array([self.numbers.get(tuple(corner), -1) for corner in corners], int)


class Grid:
    """The cells that some frames occupy, and which of them touch.

    `coordinates` are (frames, variables). `periods` counts the cells around each periodic
    variable, and is 0 for any other.
    """

    def __init__(self, coordinates: Array, periods: Array, widths: Array | float = 1.0) -> None:
        whole = _corners(coordinates, periods, widths)
        self._periods, self._widths = periods, widths
        self._origin = np.where(periods > 0, 0, whole.min(axis=0))
        whole -= self._origin
        self.cells = number_rows(*whole.T)
        self.size = int(self.cells.max()) + 1
        self.corners = np.zeros((self.size, whole.shape[1]))
        self.corners[self.cells] = whole
        self._box = np.where(periods > 0, periods, 2 * whole.max(axis=0) + 4)
        tree = KDTree(self.corners, boxsize=self._box)
        self.edges: Array = tree.query_pairs(1.5, np.inf, output_type="ndarray")

    def chart(self) -> Chart:
        corners = (self.corners + self._origin).astype(int).tolist()
        numbers = {tuple(corner): number for number, corner in enumerate(corners)}
        return Chart(self._periods, self._widths, numbers)

    def sums(self, weights: Array | None = None) -> Array:
        return np.bincount(self.cells, weights, self.size)

    def free_energy(self, weights: Array | None = None) -> Array:
        """Of each cell, in kT."""
        return -np.log(np.maximum(self.sums(weights), 1e-300))

    def basins(
        self, energy: Array, apart: tuple[int, int] | None = None, depth: float = LEAST_DEPTH
    ) -> Array:
        """The basin of each cell, numbered from the deepest.

        As the level rises, two pools that meet become one unless both are deep and well sampled.
        The two cells `apart` stay in different basins, however low the ridge between them. They are
        known to last, so neither drains into a pool that is deeper than it by that much.
        """
        links = coo_array((np.ones(len(self.edges)), tuple(self.edges.T)), (self.size,) * 2)
        links = (links + links.T).tocsr()
        parent, frames = np.full(self.size, -1), self.sums()
        marks = np.zeros(self.size, int)
        if apart and apart[0] != apart[1]:
            marks[list(apart)] = 1, 2

        def root(cell: int) -> int:
            while parent[cell] != cell:
                parent[cell] = cell = parent[parent[cell]]
            return cell

        def join(shallow: int, deep: int) -> bool:
            if marks[shallow] | marks[deep] == 3:
                return False
            parent[shallow] = deep
            frames[deep] += frames[shallow]
            marks[deep] |= marks[shallow]
            return True

        for cell in np.argsort(energy, kind="stable").tolist():
            near = links.indices[links.indptr[cell] : links.indptr[cell + 1]]
            near = near[parent[near] >= 0]
            parent[cell] = cell
            pools = list(dict.fromkeys(map(root, near[np.argsort(energy[near], kind="stable")])))
            if not pools:
                continue
            join(cell, pools[0])
            for other in pools[1:]:
                deep, shallow = sorted((root(cell), root(other)), key=lambda c: (energy[c], c))
                low = energy[cell] - energy[shallow] < depth
                low = low or frames[shallow] < _FEWEST_FRAMES
                if apart and marks[shallow]:
                    low = low and energy[apart[marks[shallow] - 1]] - energy[deep] < depth
                if deep != shallow and low:
                    join(shallow, deep)
        roots = np.array([root(cell) for cell in range(self.size)])
        stray = (frames[roots] < _FEWEST_FRAMES) & (marks[roots] == 0)
        if stray.all():
            return np.zeros(self.size, int)
        nearest = KDTree(self.corners[~stray], boxsize=self._box).query(self.corners[stray])[1]
        roots[stray] = roots[~stray][nearest]
        unique, numbers = np.unique(roots, return_inverse=True)
        return np.argsort(np.argsort(energy[unique], kind="stable"))[numbers]

    def passes(self, energy: Array, basins: Array) -> Array:
        """(basins, basins): the lowest pass straight from one into another, or infinity."""
        heights = np.full((basins.max() + 1,) * 2, np.inf)
        first, second = basins[self.edges].T
        np.minimum.at(heights, (first, second), energy[self.edges].max(axis=1, initial=-np.inf))
        heights = np.minimum(heights, heights.T)
        np.fill_diagonal(heights, np.inf)
        return heights

    def log_odds(self, energy: Array, in_a: Array, in_b: Array, leaps: Array) -> Array:
        """ln(q/(1 - q)) for diffusion over the cells, and NaN where they do not join A to B.

        `leaps` are pairs of cells that a trajectory went between. They bridge the gaps that few
        frames leave, as if by a ridge as high as any cell.
        """
        first, second = np.concatenate([self.edges, leaps]).T
        heights = np.append(
            energy[self.edges].mean(axis=1), np.full(len(leaps), np.quantile(energy, 0.98))
        )
        steps = np.count_nonzero(self.corners[first] - self.corners[second], axis=1)
        flows = np.exp(-np.minimum(heights - energy.min(), 300)) / steps
        links = coo_array((flows, (first, second)), (self.size,) * 2)
        links = (links + links.T).tocsr()
        piece = csgraph.connected_components(links, directed=False)[1]
        joined = np.isin(piece, np.intersect1d(piece[in_a], piece[in_b]))
        odds = np.where(in_a, -np.inf, np.where(in_b, np.inf, np.nan))
        if (free := joined & ~in_a & ~in_b).any():
            hops = (diags_array(1 / links[free].sum(axis=1)) @ links[free]).tocsc()
            solver = splu((eye_array(hops.shape[0]) * (1 + 1e-14) - hops[:, free]).tocsc())
            a, b = (
                np.maximum(solver.solve(hops @ end.astype(float)), 1e-300) for end in (in_a, in_b)
            )
            odds[free] = np.log(b / a)
        return np.where(joined, odds, np.nan)

    def saddle(self, energy: Array, start: int, end: int) -> float:
        """The level to which the grid must be flooded to join two cells, or infinity."""
        heights = energy[self.edges].max(axis=1, initial=-np.inf) - energy.min() + 1
        tree = csgraph.minimum_spanning_tree(
            coo_array((heights, tuple(self.edges.T.astype(np.int32))), (self.size,) * 2)
        )
        before = csgraph.breadth_first_order(tree, start, directed=False)[1]
        level = energy[end]
        while end != start:
            if (end := before[end]) < 0:
                return np.inf
            level = max(level, energy[end])
        return float(level)


def number_rows(*columns: Array) -> Array:
    """Number the distinct rows of some columns of whole numbers, from 0."""
    numbers = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        shifted = column.astype(np.int64) - int(column.min())
        numbers = np.unique(numbers * (shifted.max() + 1) + shifted, return_inverse=True)[1]
    return numbers
