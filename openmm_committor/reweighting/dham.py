"""One ensemble from many biased walks, by dynamic histogram analysis with detailed balance.

This is DHAMed (Stelzl, Kells, Rosta and Hummer, J. Chem. Theory Comput. 13, 6328, 2017). Frames are
put into cells, with unbiased populations p. Under any bias, walk k is expected to jump from cell i
to cell j in proportion to W_ki/p_i, where W_ki is the sum of its weights in i, times a rate that
is the same both ways. With those rates profiled out, the log-likelihood of the counts N is

    Σ_k Σ_ij N_kij ln[(W_ki/p_i) / (W_ki/p_i + W_kj/p_j)].

A walk needs no equilibrium beyond each cell, and no bias but its own. One that went back and forth
gives p ∝ W, as plain reweighting does. Walks that only overlap are joined through their shared cells.

W_ki is itself noisy, most of all at a barrier, where few frames carry it. Taken as exact, that noise
would pass into the ratio of the basins on either side. So each ln W_ki has a Gaussian random effect, as
in a generalised linear mixed model, with the variance that its effective number of frames implies.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csgraph
from scipy.special import expit

from ..arrays import Array

_LIGHTEST = 1e-140  # so that a weight's square is still a number
_RIDGE = 1e-6  # what holds a cell that no jump joins to the others
_CORRELATED = 5  # successive frames, that count as one


@dataclass(frozen=True)
class Influences:
    """How some estimates respond to the data. Each array has a column for each estimate."""

    of_blocks: Array  # the part of each block in its deviation, to first order
    leverages: Array  # the larger share that each block has in either of its two sums
    counting: Array  # its variance if jumps were independent events


class Dham:
    """The arguments have an entry for each frame, in order of time within each of the `walks`.

    `weights` undo the bias that acted on a frame. `blocks` number stretches of the walks.
    `credit` has an entry for each walk: how much it counts, if not fully. The
    attribute `weights` adds to 1, and `groups` gives two cells the same number if jumps lead from
    each to the other. Only within a group are the populations known.
    """

    def __init__(
        self, cells: Array, walks: Array, blocks: Array, weights: Array, credit: Array | None = None
    ) -> None:
        self.cells, self._blocks, count = cells, blocks, int(cells.max()) + 1
        weights = np.maximum(weights, _LIGHTEST)
        sums, squares = (_table(walks, cells, weights**n) for n in (1, 2))
        self.walk_of = np.zeros(blocks.max() + 1, int)
        self.walk_of[blocks] = walks
        self._shares = _table(blocks, cells, weights) / np.maximum(sums[self.walk_of], 1e-300)

        at = np.flatnonzero((np.diff(cells) != 0) & (np.diff(walks) == 0))
        left, reached = cells[at], cells[at + 1]
        ways = coo_array((np.ones(len(at)), (left, reached)), (count, count))
        self.groups: Array = csgraph.connected_components(ways, connection="strong")[1]
        keys = (walks[at] * count + np.minimum(left, reached)) * count + np.maximum(left, reached)
        links, self._link = np.unique(keys, return_inverse=True)
        self._walk, low, high = np.unravel_index(links, (len(sums), count, count))
        # Between groups the likelihood has no maximum. There a jump counts half each way, which
        # gives the ratio of plain reweighting.
        self._upward = np.where(self.groups[left] == self.groups[reached], left < reached, 0.5)
        credit = np.ones(len(sums)) if credit is None else credit[: len(sums)]
        self._jump_block, self._credit = blocks[at], credit[walks[at]]
        logs = np.log(np.maximum(sums, 1e-300))
        self._ends, self._odds = (low, high), logs[self._walk, low] - logs[self._walk, high]
        effective = np.maximum(sums**2 / np.maximum(squares, 1e-300), 1.0)
        self._precision = effective * credit[:, None] / _CORRELATED
        self.logs = self._maximise(np.logaddexp.reduce(logs))

        # Within a cell, a walk counts by its effective number of frames. One that only grazed the
        # cell keeps the scale that it has elsewhere, or its frames on the rim would fill the cell.
        scales, jumps = logs - self.logs, np.zeros_like(sums)
        np.add.at(jumps, (walks[at], left), 1.0)
        usual = np.average(scales, 1, jumps + 1e-9 * (sums > 0) + 1e-300, keepdims=True)
        factors = sums / np.maximum(squares, 1e-300) * np.exp(np.clip(scales - usual, -300, 0))
        within = weights * credit[walks] * factors[walks, cells] + 1e-300
        self.weights: Array = within * (np.exp(self.logs) / np.bincount(cells, within))[cells]

    def _maximise(self, guess: Array) -> Array:
        """ln p by Newton's method, with the random effects eliminated walk by walk. It is concave."""
        seen, upward = (
            np.bincount(self._link, each, len(self._odds))
            for each in (self._credit, self._credit * self._upward)
        )
        logs, shifts = guess.copy(), np.zeros_like(self._precision)
        walk, (low, high), unit = self._walk, self._ends, np.eye(len(guess))
        for _ in range(300):
            self._shifted = shifts[walk, high] - shifts[walk, low]
            self._chance = chance = expit(self._odds + logs[high] - logs[low] + self._shifted)
            links = np.zeros((len(shifts), *unit.shape))
            links[walk, low, high] = links[walk, high, low] = seen * chance * (1 - chance)
            self._curvatures = curvatures = links.sum(axis=2)[:, :, None] * unit - links
            pulls = -self._precision * shifts
            for ends, sign in ((high, 1), (low, -1)):
                np.add.at(pulls, (walk, ends), sign * (upward - seen * chance))
            # How far a walk's effects yield to a pull, and what part of it they pass on to ln p.
            yields = np.linalg.inv(curvatures + self._precision[:, :, None] * unit)
            self._passed = passed = self._precision[:, :, None] * yields
            self._covariance = np.linalg.inv((passed @ curvatures).sum(axis=0) + _RIDGE * unit)
            total = np.einsum("kij,kj->i", passed, pulls) + (self._precision * shifts).sum(axis=0)
            step = self._covariance @ (total - _RIDGE * (logs - guess))
            own = np.einsum("kij,kj->ki", yields, pulls - curvatures @ step)
            most = np.max(np.abs((step + own)[walk, high] - (step + own)[walk, low]), initial=1.0)
            logs += step / most
            shifts += own / most
            if max(np.abs(step).max(), np.abs(own).max()) < 1e-6:
                break
        return np.maximum(logs - np.logaddexp.reduce(logs), -600)

    @property
    def uncertainties(self) -> Array:
        """The likelihood's own error of each ln p, relative to the other cells of its group."""
        together = (self.groups[:, None] == self.groups) * np.bincount(self.cells)
        contrasts = np.eye(len(together)) - together / together.sum(axis=1, keepdims=True)
        return np.sqrt(np.abs(np.einsum("ij,jk,ik->i", contrasts, self._covariance, contrasts)))

    def influences(self, parts: coo_array) -> Influences:
        """Of the logarithms of some sums of the weights, or of differences between such.

        `parts` is (frames, estimates): each frame's share of the sum, less its share of any other
        that it is divided by.
        """
        frames, columns = parts.coords
        count, blocks = len(self.logs), len(self.walk_of)
        by_cell = coo_array((parts.data, (self.cells[frames], columns)), (count, parts.shape[1]))
        by_block, unsigned = (
            coo_array((shares, (self._blocks[frames], columns)), (blocks, parts.shape[1])).toarray()
            for shares in (parts.data, np.abs(parts.data))
        )
        within = _table(self._blocks, self.cells, self.weights) / np.exp(self.logs)
        unshifted = self._chance * (1 - (1 - self._chance) * self._shifted)
        misses = self._credit * (self._upward - unshifted[self._link])
        scores = np.zeros((blocks, count))
        for ends, sign in zip(self._ends, (-1, 1), strict=True):
            np.add.at(scores, (self._jump_block, ends[self._link]), sign * misses)
        for walk in np.unique(self._walk):
            own = self.walk_of == walk
            scores[own] += self._shares[own] @ self._curvatures[walk]
            scores[own] = scores[own] @ self._passed[walk].T
        pulls = by_cell.toarray()
        of_shapes = by_block - within @ pulls
        pulls -= np.outer(np.exp(self.logs), pulls.sum(axis=0))  # since the weights add to 1
        moved, leverages = self._covariance @ pulls, (unsigned + np.abs(by_block)) / 2
        return Influences(scores @ moved + of_shapes, leverages, np.sum(pulls * moved, axis=0))


def _table(rows: Array, columns: Array, values: Array) -> Array:
    return coo_array((values, (rows, columns))).toarray()
