"""The biased frames of a run, weighted into one unbiased ensemble."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy.special import logit

from ..analysis.basins import number_rows
from ..analysis.free_energy import Course, Estimate
from ..analysis.pooling import Passages, pool_walks
from ..analysis.weights import blocks_of
from ..arrays import Array
from ..descriptors import Descriptors
from ..model import STEEPNESS, Network, dq_dz, q_of_z
from ..states.definition import NEITHER, Axis
from ..storage.trajectory import Frames
from ..training.dataset import Dataset, held_out_blocks
from .landscape import Landscape, make_grid
from .walks import Walk

# A walk that only grazed a basin shares little of it with others, and must keep its own scale there.
_TRUST = 5.0
# An OPES that starts empty changes so fast during about this many transitions that they are skewed.
_UNSETTLED = 10
_SHUNNED_FOR = 10  # transitions
_Z_STEP, _HEIGHT_STEP = 0.5, 2.0  # of the strata in which walks are pooled; the second is in kT


class Ensemble:
    """Arrays with one entry for each frame of the walks.

    `weights` add to 1. `blocks` and `walkers` number the stretches from which errors are
    estimated. If no walker made a round trip, `crossed` is false: the weights then hold within each
    basin, but not between the two states.
    """

    def __init__(self, walks: list[Walk], axes: Sequence[Axis], kt: float) -> None:
        self.walks, self.axes, self.kt = walks, axes, kt
        self.transitions = sum(walk.transitions for walk in walks)
        self.round_trips = sum(walk.transitions // 2 for walk in walks)
        self.crossed = self.round_trips > 0
        self.z, self.labels, own = map(self._column, ("z", "labels", "weights"))
        self.walkers = np.repeat(np.arange(len(walks)), [len(walk.z) for walk in walks])
        self.blocks = number_rows(
            self.walkers, np.concatenate([blocks_of(len(w.z), w.transitions) for w in walks])
        )
        grid = make_grid(self._column("coordinates"), axes)
        rough = pool_walks(grid.cells, self.walkers, own)
        self.landscape = landscape = Landscape(grid, rough, self.labels)
        basins = landscape.of_frames
        credit = np.array(
            [
                1 if w.seeded else (w.transitions + 2) / (w.transitions + 2 + _UNSETTLED)
                for w in walks
            ]
        )
        self._passages = Passages(
            basins,
            landscape.settled,
            own,
            self.walkers,
            self.blocks,
            np.bincount(basins, rough),
            credit,
        )
        self._populations = self._passages.solve()
        logs = self._populations.logs - np.logaddexp.reduce(self._populations.logs)
        scaled = own * self._passages.factors(logs)[self.walkers]
        strata = number_rows(self.z // _Z_STEP, landscape.heights // _HEIGHT_STEP)
        self.weights = np.exp(logs)[basins]
        for inside in (basins == basin for basin in range(landscape.count)):
            self.weights[inside] *= pool_walks(
                strata[inside],
                self.walkers[inside],
                scaled[inside],
                _TRUST,
                landscape.heights[inside] < 1,
            )

    def _column(self, name: str) -> Array:
        return np.concatenate([getattr(walk, name) for walk in self.walks])

    @cached_property
    def q(self) -> Array:
        return q_of_z(self.z)

    def with_z(self, z: Array) -> "Ensemble":
        """The same weights, basins and free energies, read by another committor."""
        other = copy.copy(self)
        other.shares, other.z, other.q = self.shares, z, q_of_z(z)
        return other

    @cached_property
    def joined(self) -> Array:
        """Which basins the walkers have both entered and left, on their way from and to a state."""
        groups = self._passages.groups
        return np.isin(groups, groups[self.landscape.homes])

    @cached_property
    def owners(self) -> Array:
        """For each basin, 0 if it is a part of A, 1 if of B, and `NEITHER` for an intermediate."""
        return np.where(
            self.joined, self.landscape.owners(self.weights, self._column("loose_labels")), NEITHER
        )

    @cached_property
    def shares(self) -> Array:
        """(2, frames): how much each frame counts for A, and for B."""
        return self.landscape.shares(self.weights, self.owners, self.z)

    @cached_property
    def sides(self) -> Array:
        """The chance that each frame was last in B, by which rates divide the whole ensemble."""
        return np.where(self.shares.any(axis=0), self.shares[1], self.q)

    @cached_property
    def intermediates(self) -> Array:
        """The basins of neither state that hold much of the weight, or of the walkers' time."""
        basins, least = self.landscape.of_frames, self.state_weights.min()
        heavy = np.bincount(basins, self.weights) > 0.05 * least
        return np.flatnonzero(
            (self.owners == NEITHER) & (heavy | (np.bincount(basins) > 0.05 * len(basins)))
        )

    @cached_property
    def places(self) -> Array:
        """For each basin: 0 in A, 1 in B, 2 and up for the intermediates in turn, else `NEITHER`."""
        places = self.owners.copy()
        places[self.intermediates] = 2 + np.arange(len(self.intermediates))
        return places

    @cached_property
    def frame_places(self) -> Array:
        return self.places[self.landscape.of_frames]

    @cached_property
    def state_weights(self) -> Array:
        """Of A and of B."""
        return self.shares @ self.weights

    @cached_property
    def depths(self) -> Array:
        """For a frame of an intermediate, how many kT it lies below the way out. Otherwise 0."""
        between = np.isin(self.landscape.of_frames, self.intermediates)
        return self.landscape.depths(self.weights) * between

    @cached_property
    def notable(self) -> Array:
        """The basins that matter to the answer: intermediates, and the main parts of each state."""
        parts = np.array(
            [np.bincount(self.landscape.of_frames, self.weights * s) for s in self.shares]
        )
        main = (parts > 0.03 * parts.sum(axis=1, keepdims=True)).any(axis=0)
        return np.union1d(np.flatnonzero(main), self.intermediates)

    @cached_property
    def weights_to_fill(self) -> Array:
        """`weights`, but a basin that the walkers have ceased to reach outweighs neither state.

        A bias that fills a basin too little draws walkers in, and is corrected. One that fills it
        too much keeps them out, so that the error would stay for good.
        """
        basins, settled = self.landscape.of_frames, self.landscape.settled
        iterations, made = np.array([(walk.iteration, walk.transitions) for walk in self.walks]).T
        reached = np.zeros(self.landscape.count, int)
        np.maximum.at(reached, basins[settled], iterations[self.walkers[settled]])
        shunned = (iterations > reached[:, None]) @ made >= _SHUNNED_FOR
        totals, most = np.bincount(basins, self.weights), self.state_weights.min()
        lowered = np.divide(most, totals, out=np.ones(len(totals)), where=shunned & (totals > most))
        return self.weights * lowered[basins]

    @cached_property
    def _without(self) -> tuple[Array, Array]:
        """How the logarithms of the populations move when a block is left out, and when a walk is."""
        passages, logs = self._passages, self._populations.logs
        by_block, by_walk = (
            np.array([passages.solve(groups != g, logs).logs - logs for g in np.unique(groups)])
            for groups in (np.arange(passages.blocks), passages.walk_of)
        )
        return by_block, by_walk

    def log_ratio(self, above: Array, below: Array) -> Estimate:
        """ln(⟨above⟩/⟨below⟩), with an error that covers the basins' shapes and their populations.

        The error comes from leaving out blocks. It grows if whole walks disagree by more than their
        blocks explain, and is never below that of counting the passages as random events.
        """
        means = self.weights @ above, self.weights @ below
        if not min(means) > 0:
            return Estimate(np.nan, np.nan)
        passages, count = self._passages, self.landscape.count
        terms = self.weights * (above / means[0] - below / means[1])
        by_block = np.bincount(
            self.blocks * count + self.landscape.of_frames, terms, passages.sums.size
        )
        by_block = by_block.reshape(-1, count)
        pulls, walk_of = by_block.sum(axis=0), passages.walk_of
        same_walk = walk_of[:, None] == np.arange(len(self.walks))
        own_terms, own_sums = (same_walk.T @ each for each in (by_block, passages.sums))
        expected = own_terms[walk_of] * passages.sums / np.maximum(own_sums[walk_of], 1e-300)
        shape, blocks = (by_block - expected).sum(axis=1), np.bincount(walk_of)[walk_of]
        without_block, without_walk = (shifts @ pulls for shifts in self._without)
        jackknife = np.sqrt((blocks - 1) / blocks)
        variance = np.sum((without_block * jackknife - shape / jackknife) ** 2)
        # A walk that alone joins two basins cannot be left out.
        sure = np.abs(without_walk) < 1
        between = without_walk[sure] @ without_walk[sure] * (1 - 1 / len(sure))
        counting = pulls @ self._populations.covariance @ pulls
        error = np.sqrt(max(variance, between - variance, counting))
        return Estimate(float(np.log(means[0] / means[1])), float(error))

    def delta_f(self) -> Estimate | None:
        """F of the basin of B less that of A. There is none without a round trip."""
        if not self.crossed:
            return None
        value, error = self.log_ratio(*self.shares)
        return Estimate(self.kt * value, self.kt * error)

    def delta_f_over_time(self, points: int = 30) -> Course:
        """ΔF from the passages up to each of some times, which are summed over all the walkers."""
        times = np.concatenate(
            [
                sum(w.time[-1] for w in self.walks if w.iteration < walk.iteration)
                + sum(w.iteration == walk.iteration for w in self.walks) * walk.time
                for walk in self.walks
            ]
        )
        ends = np.zeros(self._passages.blocks)
        np.maximum.at(ends, self.blocks, times)
        final, logs = self.log_ratio(*self.shares), self._populations.logs
        parts = np.array(
            [np.bincount(self.landscape.of_frames, self.weights * s) for s in self.shares]
        )
        pulls = np.subtract(*(parts / parts.sum(axis=1, keepdims=True)))
        untils, rows = np.linspace(0, ends.max(), points + 1)[1:], []
        for until in untils:
            found = self._passages.solve(ends <= until)
            a, b = parts @ np.exp(found.logs - logs)
            growth = (pulls @ found.covariance @ pulls) / (
                pulls @ self._populations.covariance @ pulls
            )
            error = final.error * np.sqrt(growth)
            known = error < 3 or until == untils[-1]
            rows.append((np.log(a / b), error) if known else (np.nan, np.nan))
        return Course(untils, *(self.kt * np.array(rows).T))

    def each(self, function: Callable[[Frames], Array], atoms: Array | None) -> Array:
        """`function` of all the frames, which are read a batch at a time."""
        return np.concatenate(
            [function(frames) for walk in self.walks for frames in walk.pieces(atoms)]
        )

    def values(self, descriptors: Descriptors) -> Array:
        """(frames, descriptors)."""
        return self.each(lambda f: descriptors.values(f.positions, f.boxes), descriptors.atoms)

    def frames(self, indices: Array, atoms: Array | None = None) -> Frames:
        """The frames with these numbers in the ensemble, in this order."""
        unique, order = np.unique(indices, return_inverse=True)
        chosen = np.zeros(len(self.z), bool)
        chosen[unique] = True
        masks = [chosen[self.walkers == number] for number in range(len(self.walks))]
        pieces = [
            f for w, m in zip(self.walks, masks, strict=True) if m.any() for f in w.pieces(atoms, m)
        ]
        return Frames.join(pieces)[order]

    def labelled(self, state: int, most: int, atoms: Array) -> Frames | None:
        """Frames that lie in a state, evenly spread over the walks."""
        inside = np.flatnonzero(self.labels == state)
        return self.frames(inside[:: 1 + len(inside) // most], atoms) if len(inside) else None

    def fill(
        self,
        data: Dataset,
        most: int,
        seed: int,
        network: Network | None = None,
        committors: Array | None = None,
    ) -> Dataset:
        """Add about `most` frames to `data`, favouring those that K depends on.

        A frame kept with probability p has its weight divided by p, so K stays unbiased.
        `network` is that of `z`. Its slopes tell a barrier from an intermediate with the same q.
        `committors` are those of the `places`, if shots have told them.
        """
        flux = self.weights * dq_dz(self.z) ** 2 + 1e-300
        terms, own = flux, data.descriptors
        if network and len(flux) > most:
            terms = flux * self.each(
                lambda f: np.square(network.gradient(own.values(f.positions, f.boxes))).sum(axis=1),
                own.atoms,
            )
        importance = 0.3 / len(flux) + 0.1 * self.weights + 0.1 * flux / flux.sum()
        importance += 0.5 * terms / (terms.sum() + 1e-300)
        if len(self.intermediates):
            # The step of q would hide on any ridge that the present network neglects.
            ridge = 1 + self.landscape.ridges(self.places)[self.landscape.grid.cells]
            rooted = np.sqrt(self.weights) + 1e-300
            importance += (
                0.4 / max(ridge.max(), 1) * (ridge > 0) * rooted / np.bincount(ridge, rooted)[ridge]
            )
        chance, scale = np.ones(len(flux)), float(most)
        for _ in range(
            6 * (len(flux) > most)
        ):  # what the sure frames cannot use goes to the others
            chance = np.minimum(1.0, scale * importance)
            scale *= most / chance.sum()
        kept = np.random.default_rng(seed).random(len(flux)) < chance
        held_out = np.concatenate([held_out_blocks(len(walk.z)) for walk in self.walks])
        numbers, weights = np.flatnonzero(kept), self.weights / chance
        rough = self.landscape.rough_z(self.weights, self.walkers)
        if committors is not None:
            known = logit(committors)[self.frame_places] / STEEPNESS
            rough = np.where(self.depths > 0, known, rough)
        step = max(1, 4_000_000 // len(data.descriptors.atoms))
        for part in np.split(numbers, np.arange(step, len(numbers), step)):
            frames = self.frames(part, data.descriptors.atoms)
            more = held_out[part], rough[part], self.depths[part]
            data.add(frames.positions, weights[part], frames.boxes, *more)
        data.balance()
        return data
