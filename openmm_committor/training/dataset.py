"""Frames in the form that the loss reads: scaled inputs, weights and metrics, in small chunks."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..descriptors import Descriptors
from ..model import Network
from .constraints import Constraints
from .metric import Metric, gradient_norms, identity_metric, make_metric, mobility_of

_CHUNK = 2048  # frames, so that a chunk's activations stay in the cache
_ENTRIES_AT_ONCE = 4_000_000
_MOST_LABELLED = 2000
_BLOCKS, _HELD_OUT_EVERY = 20, 5
_DEEP = 2.0  # kT
_BESIDE_A_STATE = 1.5  # in z


@dataclass(frozen=True)
class Chunk:
    inputs: Array
    weights: Array
    metric: Metric
    guide: Array | None = None
    depths: Array | None = None

    @cached_property
    def plateau(self) -> Array:
        """Which frames lie deep in an intermediate whose q is far from both 0 and 1."""
        if self.guide is None or self.depths is None:
            return np.zeros(len(self.weights), bool)
        return (self.depths > _DEEP) & (np.abs(self.guide) < _BESIDE_A_STATE)


def held_out_blocks(frames: int) -> Array:
    """Which frames of a walker are kept from training: a fifth, in four separate stretches."""
    return (np.arange(frames) * _BLOCKS // max(frames, 1)) % _HELD_OUT_EVERY == _HELD_OUT_EVERY // 2


def _evenly(array: Array, most: int) -> Array:
    return array[:: -(-len(array) // most)]


class Dataset:
    """Labelled frames of the two states, and weighted frames on which K is measured.

    `a` and `b` hold descriptor values, (frames, descriptors). `masses` are those of the whole
    system. `examples` are a few frames of both states, as `(positions, boxes)`: they set the
    scale of each input so that equal steps in any of them are equal mass-weighted displacements.
    Without them, all descriptors share one scale.

    `constraints` are the pairs of atoms that the dynamics keeps at a fixed distance. Positions are
    those of the whole system or of `atoms` alone: the descriptors' atoms, and any constrained to them.
    """

    def __init__(
        self,
        descriptors: Descriptors,
        masses: ArrayLike,
        a: Array,
        b: Array,
        examples: tuple[Array, Array | None] | None = None,
        dtype: Any = np.float32,
        constraints: ArrayLike = (),
    ) -> None:
        self.descriptors, self.dtype = descriptors, dtype
        self._mobility = mobility_of(descriptors, np.asarray(masses, float))
        self._constraints = Constraints(descriptors, np.asarray(masses, float), constraints)
        self.atoms = self._constraints.atoms
        norms, self._chunk = np.ones(len(descriptors)), _CHUNK
        if examples is not None:
            derivatives = descriptors.derivatives(self._own(examples[0]), examples[1])
            norms = gradient_norms(derivatives, self._mobility)
            norms = np.maximum(norms, 0.02 * norms.mean() + 1e-12)
            entries = max(1, len(derivatives.ends) // len(examples[0]), len(descriptors.atoms))
            entries += self._constraints.size
            self._chunk = int(np.clip(_ENTRIES_AT_ONCE // entries, 16, _CHUNK))
        self.center = (a.mean(axis=0) + b.mean(axis=0)) / 2
        spread = np.sqrt(sum(np.mean((state - self.center) ** 2, axis=0) for state in (a, b)) / 2)
        self.scale = norms * max((spread / norms).max(), 1e-12)
        self.a, self.b = (self.inputs(_evenly(state, _MOST_LABELLED)) for state in (a, b))
        self.fitted: list[Chunk] = []
        self.held_out: list[Chunk] = []
        # Held-out K is a ratio of two sums. Where the share of time held out is known, the lower
        # sum is better taken from all the frames, and this factor makes that change.
        self.held_out_balance = 1.0

    def balance(self) -> None:
        """Say that the held-out frames are those of `held_out_blocks`."""
        fitted, held = (sum(c.weights.sum() for c in part) for part in (self.fitted, self.held_out))
        self.held_out_balance = _HELD_OUT_EVERY * held / (fitted + held)

    def _own(self, positions: Array) -> Array:
        if positions.shape[1] == len(self.descriptors.atoms):
            return positions
        if positions.shape[1] == len(self.atoms):
            return self._constraints.own(positions)
        return self.descriptors.select(positions)

    def _measure(self, positions: Array, boxes: Array | None) -> tuple[Array, Metric]:
        derivatives = self.descriptors.derivatives(self._own(positions), boxes)
        whole = positions.shape[1] != len(self.atoms)
        forbidden = self._constraints.forbidden(positions[:, self.atoms] if whole else positions)
        metric = make_metric(derivatives, self._mobility, forbidden, self.scale, self.dtype)
        return derivatives.values, metric

    def inputs(self, values: Array) -> Array:
        return ((values - self.center) / self.scale).astype(self.dtype)

    def add(
        self,
        frames: Array,
        weights: Array,
        boxes: Array | None = None,
        held_out: Array | None = None,
        guide: Array | None = None,
        depths: Array | None = None,
    ) -> None:
        """Add consecutive frames of one walker, with their Boltzmann weights.

        `frames` holds positions or, as (frames, descriptors), values whose positions are not
        known. `held_out` marks the frames that only judge the fit; by default a fifth do.
        `guide` is a rough z for each frame, or NaN, on which the fit leans at first. `depths`
        say how many kT a frame of an intermediate lies below the lowest way out, and are otherwise 0.
        The first stage of a fit holds a deep one to the guide.
        """
        for chunks, part, values, metric in self._chunked(frames, boxes, held_out):
            more = (None if each is None else each[part] for each in (guide, depths))
            chunks.append(Chunk(self.inputs(values), weights[part], metric, *more))

    def add_between(self, frames: Array, weight: float, boxes: Array | None, seed: int) -> None:
        """Add points on the lines between random pairs of `frames`, with `weight` in all."""
        rng, each = np.random.default_rng(seed), weight / len(frames)
        for chunks, part, values, metric in self._chunked(frames, boxes, None):
            values = values + rng.random((len(part), 1)) * (rng.permutation(values) - values)
            chunks.append(Chunk(self.inputs(values), np.full(len(part), each), metric))

    def _chunked(
        self, frames: Array, boxes: Array | None, held_out: Array | None
    ) -> Iterator[tuple[list[Chunk], Array, Array, Metric]]:
        """The list that each chunk belongs in, the numbers of its frames, their values and metric."""
        if held_out is None:
            held_out = held_out_blocks(len(frames))
        for chunks, mask in ((self.fitted, ~held_out), (self.held_out, held_out)):
            chosen = np.flatnonzero(mask)
            count = -(-len(chosen) // self._chunk)
            for part in np.array_split(chosen, count) if count else ():
                if frames.ndim == 2:
                    metric = identity_metric(len(part), self.scale, self.dtype)
                    yield chunks, part, frames[part], metric
                else:
                    box = None if boxes is None else boxes[part]
                    yield chunks, part, *self._measure(frames[part], box)

    def scaled(self, network: Network) -> Network:
        """The same function, of the scaled inputs."""
        (weight, bias), *rest = network.layers
        return Network([(weight * self.scale, bias + weight @ self.center), *rest])

    def raw(self, network: Network) -> Network:
        (weight, bias), *rest = network.layers
        return Network([(weight / self.scale, bias - (weight / self.scale) @ self.center), *rest])
