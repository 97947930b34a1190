"""The biased frames of a run, weighted into one unbiased ensemble."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array

from ..analysis.basins import number_rows
from ..analysis.free_energy import Course, Estimate, Surface, free_energy_surface
from ..analysis.weights import blocks_of
from ..arrays import Array
from ..descriptors import Descriptors
from ..model import STEEPNESS, Network, q_of_z
from ..states.definition import NEITHER
from ..storage.trajectory import Frames
from .collective import Projection, find_cells
from .dham import Dham
from .landscape import Landscape, make_grid
from .uncertainty import Variances, variances
from .walks import Walk

MANY_TRANSITIONS = 50  # by which the way between the states is known
_BURN_IN = 0.25  # of the frames. An iteration that ends within it counts less
_OTHER_THRESHOLDS = (0.8, 1.25)  # times those by which basins are drawn
_DOUBT_OF_Z = np.log(2) / STEEPNESS  # a factor of 2 in the odds of q


class Ensemble:
    """Arrays with one entry for each frame of the walks. `z` is by the latest committor.

    `weights` add to 1. `blocks` and `walkers` number the stretches from which errors are estimated.
    If the frames do not join the two states, `crossed` is false: the weights then hold on each
    side, and the sides are given equal weight.

    `multithermal` is the bias of any tempering on each frame, in kT. The walks are joined under it,
    where hot frames count too, and only then is it removed. `hills` is that of the last concurrent
    metadynamics. If it is `two_state`, basins have no say in ΔF: a frame that meets the definition
    of a state counts for that, and q divides the rest.
    """

    def __init__(
        self,
        walks: list[Walk],
        z: Array,
        projection: Projection,
        kt: float,
        multithermal: Array,
        hills: Array,
        two_state: bool = False,
    ) -> None:
        self._multithermal, self._hills, self.two_state = multithermal, hills, two_state
        self.walks, self.z, self.projection, self.kt = walks, z, projection, kt
        self.tempered = bool(multithermal.any())
        self.transitions = sum(walk.transitions for walk in walks)
        self.round_trips = sum(walk.transitions // 2 for walk in walks)
        self.labels, self.axes = self._joined_up("labels"), projection.axes
        self.walkers = np.repeat(np.arange(len(walks)), [len(walk.time) for walk in walks])
        self.blocks = number_rows(
            self.walkers, np.concatenate([blocks_of(len(w.time), w.transitions) for w in walks])
        )
        coordinates = self.of_features(projection)
        # A walk that never met a trap has no say in its cell, so each trap would weigh as if every
        # walk had met it. The collective motions of a fold pick out just those that one walk met.
        tiled = [n for n, axis in enumerate(self.axes) if axis.column >= 0 or not two_state]
        self.cells = find_cells(coordinates[:, tiled], [self.axes[n] for n in tiled], z)
        self.estimator = self._estimator_on(np.arange(len(z)))
        self._grid = make_grid(coordinates, self.axes)
        self._unweighted = dict(vars(self))  # what `flattened` shares
        self._weigh(multithermal)

    def _weigh(self, removed: Array) -> None:
        weights, groups = (
            _without(self.estimator.weights, removed),
            self.estimator.groups[self.cells],
        )
        held = [np.bincount(groups, self.labels == state) for state in (0, 1)]
        a, b = (groups == each.argmax() for each in held)
        self._connected = a | b
        weights *= np.where(b, (weights @ a) / (weights @ b), 1.0)
        self.weights = weights / weights.sum()
        self.landscape = Landscape(self._grid, self.weights, self.labels)
        overlap = np.isfinite(self.landscape.barrier(self.weights)) or self.round_trips > 0
        owned = self.two_state or np.isin((0, 1), self.owners).all()
        self.crossed = bool(overlap and (a & b).any() and owned)

    def flattened(self, network: Network) -> "Ensemble":
        """The ensemble under `multithermal` and `hills`, read by the network that is to bias it."""
        other = object.__new__(Ensemble)
        vars(other).update(self._unweighted, z=self.z_of(network))
        other._weigh(-self._hills)
        return other

    def _estimator_on(self, kept: Array) -> Dham:
        """The first walks had a bias far from settled, which skews weights. So they fade out."""
        iterations = np.array([walk.iteration for walk in self.walks])
        elapsed = np.cumsum(np.bincount(iterations[self.walkers[kept]], None, iterations.max() + 1))
        credit = np.minimum(elapsed / (_BURN_IN * len(kept)), 1.0)[iterations] ** 2
        cells, blocks = (number_rows(x[kept]) for x in (self.cells, self.blocks))
        weights = _without(self._joined_up("weights"), -self._multithermal)
        return Dham(cells, self.walkers[kept], blocks, weights[kept], credit)

    def _joined_up(self, name: str) -> Array:
        return np.concatenate([getattr(walk, name) for walk in self.walks])

    def of_features(self, function: Callable[[Array], Array]) -> Array:
        """`function` of the features of all the frames, (frames, columns), a walk at a time."""
        return np.concatenate([function(walk.features) for walk in self.walks])

    def z_of(self, network: Network) -> Array:
        return self.of_features(lambda features: network(features[:, : network.sizes[0]]))

    def column(self, number: int) -> Array:
        """One feature of all the frames."""
        return self.of_features(lambda features: features[:, number])

    def features(self, numbers: Array) -> Array:
        """Of the frames with these numbers in the ensemble."""
        starts, found = np.searchsorted(self.walkers, self.walkers[numbers]), []
        for walk, row in zip(self.walkers[numbers], numbers - starts, strict=True):
            found.append(self.walks[walk].features[row])
        return np.array(found, float)

    @cached_property
    def q(self) -> Array:
        return q_of_z(self.z)

    def with_z(self, z: Array) -> "Ensemble":
        """The same weights, basins and free energies, read by another committor."""
        other = copy.copy(self)
        other.shares, other.other_shares = self.shares, self.other_shares
        other.z, other.q = z, q_of_z(z)
        return other

    @cached_property
    def lineages(self) -> Array:
        """For each walk, the number of its walker, which goes on from one iteration to the next."""
        return np.unique([walk.name for walk in self.walks], return_inverse=True)[1]

    def _joined(self, landscape: Landscape) -> Array:
        return np.bincount(landscape.of_frames, self.weights * (self._connected - 0.5)) > 0

    def _owners(self, landscape: Landscape, reach: float = 1.0) -> Array:
        owners = landscape.owners(self.weights, self._joined_up("loose_labels"), reach)
        return np.where(self._joined(landscape), owners, NEITHER)

    @cached_property
    def joined(self) -> Array:
        """Which basins the walkers have both entered and left, on their way from and to a state."""
        return self._joined(self.landscape)

    @cached_property
    def owners(self) -> Array:
        """For each basin, 0 if it is a part of A, 1 if of B, and `NEITHER` for an intermediate."""
        return self._owners(self.landscape)

    @cached_property
    def shares(self) -> Array:
        """(2, frames): how much each frame counts for A, and for B."""
        if self.two_state:
            return self._divided_by(self.z)
        return self.landscape.shares(self.weights, self.owners, self.z)

    def _divided_by(self, z: Array) -> Array:
        labels = self._joined_up("loose_labels")
        for_b = np.where(labels == NEITHER, q_of_z(z), labels)
        return np.array([1 - for_b, for_b])

    @cached_property
    def other_shares(self) -> list[Array]:
        """The same, had one threshold of the basins been a little other, or q a little off."""
        if self.two_state:
            return [self._divided_by(self.z + shift) for shift in (-_DOUBT_OF_Z, _DOUBT_OF_Z)]
        grid, weights = self.landscape.grid, self.weights
        others = [
            (Landscape(grid, weights, self.labels, scale), 1.0) for scale in _OTHER_THRESHOLDS
        ]
        others += [(self.landscape, reach) for reach in _OTHER_THRESHOLDS]
        return [each.shares(weights, self._owners(each, reach), self.z) for each, reach in others]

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

    def _variances(self, estimator: Dham, parts: Array | coo_array) -> Variances:
        walks = estimator.walk_of
        return variances(estimator.influences(coo_array(parts)), (walks, self.lineages[walks]))

    def variance_of_log_ratio(self, above: Array, below: Array) -> Variances:
        parts = _shares_of_ratio(self.weights, above, below)
        return self._variances(self.estimator, parts)

    def log_ratio(self, above: Array, below: Array) -> Estimate:
        """ln(⟨above⟩/⟨below⟩), with the error of sampling and of any disagreement among walkers."""
        means = self.weights @ above, self.weights @ below
        if not min(means) > 0:
            return Estimate(np.nan, np.nan)
        error = self.variance_of_log_ratio(above, below).error[0]
        return Estimate(float(np.log(means[0] / means[1])), float(error))

    @cached_property
    def basin_errors(self) -> Array:
        """By how much the logarithm of the weight of A, of B and of their ratio depends on basins."""
        logs = np.log(np.array([self.shares, *self.other_shares]) @ self.weights + 1e-300)
        return np.abs((logs[1:] - logs[0]) @ [[1, 0, 1], [0, 1, -1]]).max(axis=0)

    def delta_f(self) -> Estimate | None:
        """F of the basins of B less that of A's. There is none unless the frames join them."""
        if not self.crossed:
            return None
        value, error = self.log_ratio(*self.shares)
        return Estimate(self.kt * value, self.kt * float(np.hypot(error, self.basin_errors[2])))

    def free_energy(self, values: Array, bins: int | Sequence[Array]) -> Surface:
        """Along (frames, variables). The error is that of each bin's share of the whole weight."""
        surface = free_energy_surface(values, self.weights, self.kt, bins)
        edges = np.histogramdd(values, bins)[1]  # type: ignore[arg-type]
        inside = np.all(
            [(x >= e[0]) & (x <= e[-1]) for x, e in zip(values.T, edges, strict=True)], 0
        )
        rows = [
            e[1:-1].searchsorted(x[inside], "right") for x, e in zip(values.T, edges, strict=True)
        ]
        found, own = np.unique(np.ravel_multi_index(rows, surface.error.shape), return_inverse=True)
        shares = self.weights[inside] / np.bincount(own, self.weights[inside])[own]
        parts = coo_array((shares, (np.flatnonzero(inside), own)), (len(inside), len(found)))
        error = np.full(surface.error.size, np.nan)
        error[found] = self._variances(self.estimator, parts).error
        return surface._replace(error=self.kt * error.reshape(surface.error.shape))

    def delta_f_over_time(self, points: int = 30) -> Course:
        """ΔF from the frames up to each of some times, which are summed over all the walkers."""
        times = np.concatenate(
            [
                sum(w.time[-1] for w in self.walks if w.iteration < walk.iteration)
                + sum(w.iteration == walk.iteration for w in self.walks) * walk.time
                for walk in self.walks
            ]
        )
        untils, rows = np.linspace(0, times.max(), points + 1)[1:], np.full((points, 2), np.nan)
        for row, until in zip(rows, untils, strict=True):
            kept = np.flatnonzero(times <= until)
            shares = self.shares[:, kept]
            if not shares.any(axis=1).all():
                continue
            part = self._estimator_on(kept)
            weights = _without(part.weights, self._multithermal[kept])
            ratio = _shares_of_ratio(weights, *shares)
            error = self._variances(part, ratio).error[0]
            if error < 3 or until == untils[-1]:
                row[:] = -np.diff(np.log(shares @ weights))[0], error
        return Course(untils, *(self.kt * rows.T))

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


def _without(weights: Array, bias: Array) -> Array:
    return weights * np.exp(bias - bias.max())


def _shares_of_ratio(weights: Array, above: Array, below: Array) -> Array:
    return (weights * (above / (weights @ above) - below / (weights @ below)))[:, None]
