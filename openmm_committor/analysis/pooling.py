"""One ensemble from many walks, each of which may have seen only a part of it.

Reweighting gives each walk's weights up to a factor, and only among the places that it went back
and forth between. So two questions are answered apart. The shape of a basin comes from every walk
that was in it (`pool_walks`). The populations of the basins come from the passages between them
(`Passages`).
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csgraph
from scipy.special import expit

from ..arrays import Array
from .basins import number_rows

_LIGHTEST = 1e-140  # so that a weight's square is still a number
# A frame taken while the bias was far from settled can outweigh a whole basin. So no walk may put
# more than e² times as much into a cell as the walks together do.
_OUTLIER = 2.0
_RIDGE = 1e-3  # what holds a basin that no passage joins to the others
_BACK = 0.02  # the share of each passage that also counts backward, so that no ratio is infinite


def effective_sizes(groups: Array, weights: Array, count: int = 0) -> tuple[Array, Array]:
    """The sum of the weights in each group, and Kish's effective number of frames in it."""
    weights = np.maximum(weights, _LIGHTEST)
    sums, squares = (np.bincount(groups, weights**n, count) for n in (1, 2))
    return sums, np.divide(sums**2, squares, out=np.zeros_like(sums), where=squares > 0)


def pool_walks(
    cells: Array, walks: Array, weights: Array, trust: float = _RIDGE, bottom: Array | None = None
) -> Array:
    """Weights that add to 1, from those of several walks over some numbered cells.

    Each walk's factor is fitted by least squares, so that the walks agree on the cells that they
    share. The factors that they come with count as much as `trust` frames. Within a cell, each walk
    then counts by its effective number of frames there.

    Within one basin, `bottom` marks the frames at its floor. A walk that got there also counts where
    it never was: no frame weighs more than its heaviest, so it would have had at least so many
    frames in a cell of a given weight. Otherwise a walk that grazed the basin could outweigh it.
    """
    cells, walks, pairs = number_rows(cells), number_rows(walks), number_rows(walks, cells)
    weights = np.maximum(weights / weights.max(), _LIGHTEST)
    sums, sizes = effective_sizes(pairs, weights)
    walk, cell = np.zeros((2, len(sums)), int)
    walk[pairs], cell[pairs] = walks, cells
    in_cell, logs = np.bincount(cell, sizes), np.log(sums)
    misses = (np.bincount(cell, sizes * logs) / in_cell)[cell] - logs
    overlap = coo_array((sizes / np.sqrt(in_cell[cell]), (walk, cell))).tocsr()
    stiffness = np.diag(np.bincount(walk, sizes) + trust) - (overlap @ overlap.T).toarray()
    shifts = np.linalg.solve(stiffness, np.bincount(walk, sizes * misses))
    fitted = logs + shifts[walk]
    excess = np.maximum(fitted - (np.bincount(cell, sizes * fitted) / in_cell)[cell] - _OUTLIER, 0)
    pooled = weights * (np.exp(shifts[walk] - shifts.max() - excess) * sizes / in_cell[cell])[pairs]
    if bottom is not None:
        totals, heaviest = np.bincount(cells, pooled), np.zeros(len(shifts))
        np.maximum.at(heaviest, walks, weights * np.exp(shifts - shifts.max())[walks])
        reached = np.isin(np.arange(len(shifts)), walks[bottom])
        per_weight = reached / np.maximum(heaviest, _LIGHTEST)
        absent = np.maximum(per_weight.sum() - np.bincount(cell, per_weight[walk]), 0.0)
        pooled = pooled * (in_cell / (in_cell + totals * absent))[cells]
    return pooled / pooled.sum()


@dataclass(frozen=True)
class Populations:
    """The logarithm of each basin's population, up to a constant."""

    logs: Array
    covariance: Array  # if the passages were independent events


class Passages:
    """The populations of basins, from how often each walk passed from one into another.

    Under any bias, the passages from i into j are expected in proportion to W_i/p_i, where W_i is
    the walk's summed weight in i, and p_i the true population. So each passage between the two is a
    toss of a coin whose odds depend on p_i/p_j, and the likelihood of all the tosses is maximised.
    One walk that went back and forth gives p_i/p_j = W_i/W_j, as plain reweighting does. A walk that
    never left its basin has no say, and one that left it once has little.

    The arrays have an entry for each frame. `settled` marks those at the bottom of their basin,
    and only a move from one bottom to another is a passage. `blocks` number stretches of the
    walks. `guess` holds the populations to fall back on. `credit` is how much a
    passage of each walk counts, if not fully.
    """

    def __init__(
        self,
        basins: Array,
        settled: Array,
        weights: Array,
        walks: Array,
        blocks: Array,
        guess: Array,
        credit: Array | None = None,
    ) -> None:
        count, self.blocks = len(guess), int(blocks.max()) + 1
        self._guess = np.log(np.maximum(guess, 1e-300))
        self.walk_of = np.zeros(self.blocks, int)
        self.walk_of[blocks] = walks
        self.sums = np.bincount(blocks * count + basins, weights, self.blocks * count)
        self.sums = self.sums.reshape(self.blocks, count)
        at = np.flatnonzero(settled)
        moved = (np.diff(basins[at]) != 0) & (np.diff(walks[at]) == 0)
        left, reached = basins[at[:-1][moved]], basins[at[1:][moved]]
        self._block, self._upward = blocks[at[1:][moved]], left < reached
        rows = np.column_stack(
            [self.walk_of[self._block], np.minimum(left, reached), np.maximum(left, reached)]
        )
        links, self._link, seen = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
        self._walk, self._low, self._high = links.T
        # Weights that rest on a few frames add to the variance of a ratio, which is 4/n otherwise.
        sizes = effective_sizes(walks * count + basins, weights, (walks.max() + 1) * count)[1]
        noise = sum(1 / sizes[self._walk * count + end] for end in (self._low, self._high))
        at_bottom = np.bincount(walks[at] * count + basins[at], minlength=len(sizes))
        self._sizes = np.minimum(sizes, at_bottom).reshape(-1, count)
        self._trust = (1.0 if credit is None else credit[self._walk]) / (1 + seen * noise / 4)
        ways = coo_array((np.ones(len(left)), (left, reached)), (count, count))
        #: Basins have the same number here if passages lead from each of them to every other.
        self.groups: Array = csgraph.connected_components(ways, connection="strong")[1]
        # Of a way that was taken in one direction only, plain reweighting is the best guess.
        self._back = np.where(self.groups[self._low] == self.groups[self._high], _BACK, 0.5)
        self._signs = np.eye(count)[self._high] - np.eye(count)[self._low]

    def factors(self, logs: Array) -> Array:
        """For each walk, what turns its weights into populations, by the basins that it knows best."""
        sums = np.zeros_like(self._sizes)
        np.add.at(sums, self.walk_of, self.sums)
        ratios = logs - np.log(np.maximum(sums, 1e-300))
        return np.exp(np.average(ratios, axis=1, weights=self._sizes**2 + 1e-6 * (sums > 0)))

    def solve(self, kept: Array | None = None, start: Array | None = None) -> Populations:
        """From all the blocks, or from those where `kept` is true."""
        kept = np.ones(self.blocks, bool) if kept is None else kept
        sums = np.zeros((self.walk_of.max() + 1, len(self._guess)))
        np.add.at(sums, self.walk_of[kept], self.sums[kept])
        low, high = sums[self._walk, self._low], sums[self._walk, self._high]
        trust = self._trust * ((low > 0) & (high > 0))
        seen, upward = (
            trust * np.bincount(self._link, kept[self._block] & which, len(trust))
            for which in (True, self._upward)
        )
        upward += self._back * (seen - 2 * upward)
        odds = np.log(np.maximum(low, 1e-300)) - np.log(np.maximum(high, 1e-300))
        logs = (self._guess if start is None else start).copy()
        for _ in range(200):
            chance = expit(odds + self._signs @ logs)
            slope = self._signs.T @ (upward - seen * chance) - _RIDGE * (logs - self._guess)
            curvature = (self._signs.T * (seen * chance * (1 - chance))) @ self._signs
            curvature += _RIDGE * np.eye(len(logs))
            step = np.linalg.solve(curvature, slope)
            logs += step / max(1.0, np.ptp(step))
            if np.abs(step).max() < 1e-7:
                break
        return Populations(logs, np.linalg.inv(curvature))
