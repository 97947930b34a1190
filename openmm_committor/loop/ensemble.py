"""The biased frames of a run, weighted into one unbiased ensemble."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..analysis.free_energy import Estimate, delta_f
from ..analysis.weights import blocks_of, count_transitions, pool_basins, reweight, walker_shares
from ..arrays import Array
from ..descriptors import Descriptors
from ..inputs.problem import Problem
from ..model import Committor, dq_dz, q_of_z
from ..storage.folder import RunFolder, Stage
from ..storage.trajectory import Frames
from ..training.dataset import Dataset, held_out_blocks

_FEWEST_FRAMES = 20
_BATCH_FRAMES, _BATCH_BYTES = 4096, 50_000_000
_ENOUGH_TRANSITIONS = 10


@dataclass(frozen=True)
class Walk:
    """One walker of one iteration, without the `first` frames in which OPES was still filling."""

    stage: Stage
    iteration: int
    name: str
    first: int
    time: Array
    weights: Array  # with mean 1
    z: Array  # by the committor with which it was read, not the one that biased it
    transitions: int

    def pieces(self, atoms: Array | None, chosen: Array | None = None) -> Iterator[Frames]:
        """Its frames, or those where `chosen` is true, in batches of bounded size."""
        mask = np.append(
            np.zeros(self.first, bool), np.ones(len(self.z), bool) if chosen is None else chosen
        )
        at, batch = 0, []
        for frames in self.stage.frames(self.name, atoms):
            batch.append(frames[np.flatnonzero(mask[at : at + len(frames)])])
            at += len(frames)
            full = (
                sum(map(len, batch)) >= _BATCH_FRAMES
                or sum(f.positions.nbytes for f in batch) >= _BATCH_BYTES
            )
            if full or at >= len(mask):
                if joined := Frames.join(batch):
                    yield joined
                batch = []
            if at >= len(mask):
                return


def read_walks(
    folder: RunFolder,
    problem: Problem,
    iterations: Iterable[int],
    committor: Committor,
    levels: tuple[float, float],
) -> list[Walk]:
    walks, descriptors = [], committor.descriptors
    for iteration in iterations:
        stage = Stage(folder.stage(iteration))
        for name in stage.walkers():
            pieces = [
                (
                    f.time,
                    f.v_k + f.v_opes,
                    committor.network(descriptors.values(f.positions, f.boxes)),
                )
                for f in stage.frames(name, descriptors.atoms)
            ]
            if sum(len(piece[0]) for piece in pieces) < _FEWEST_FRAMES:
                continue
            time, bias, z = map(np.concatenate, zip(*pieces, strict=True))
            first = int(problem.settings.sampling.discard * len(z))
            weights, transitions = (
                reweight(bias[first:], problem.kt),
                count_transitions(z[first:], levels),
            )
            walks.append(
                Walk(stage, iteration, name, first, time[first:], weights, z[first:], transitions)
            )
    return walks


class Ensemble:
    """Arrays with one entry for each frame of the walks that count.

    `weights` add to 1. `blocks` and `walkers` number the stretches from which errors are
    estimated. If no walker made a round trip, `crossed` is false and all count alike: the weights
    then hold within each state, but not between the two.
    """

    def __init__(self, walks: list[Walk], kt: float, enough: int = 1) -> None:
        self.kt = kt
        shares = walker_shares(
            *([getattr(w, key) for w in walks] for key in ("weights", "z", "transitions"))
        )
        self.crossed = sum(w.transitions for w, s in zip(walks, shares, strict=True) if s) >= enough
        if not self.crossed:
            shares = np.array([len(walk.z) for walk in walks], float)
        self.walks = [walk for walk, share in zip(walks, shares, strict=True) if share]
        self.shares = shares[shares > 0] / shares.sum()
        self.round_trips = sum(walk.transitions // 2 for walk in self.walks)

    @cached_property
    def weights(self) -> Array:
        return np.concatenate(
            [w.weights * s / len(w.z) for w, s in zip(self.walks, self.shares, strict=True)]
        )

    @cached_property
    def surface_weights(self) -> Array:
        return pool_basins(self.weights, self.z, self.walkers)

    @cached_property
    def z(self) -> Array:
        return np.concatenate([walk.z for walk in self.walks])

    @cached_property
    def q(self) -> Array:
        return q_of_z(self.z)

    @cached_property
    def walkers(self) -> Array:
        return np.repeat(np.arange(len(self.walks)), [len(walk.z) for walk in self.walks])

    @cached_property
    def blocks(self) -> Array:
        own = np.concatenate([blocks_of(len(walk.z), walk.transitions) for walk in self.walks])
        return np.unique(self.walkers * (own.max() + 1) + own, return_inverse=True)[1]

    @property
    def least_error(self) -> float:
        """The floor on the relative error of anything that rests on the ratio of the two states.

        The blocks of a walk that seldom crossed can agree by chance.
        """
        return (2 * self.round_trips) ** -0.5 if self.round_trips else np.inf

    def delta_f(self) -> Estimate | None:
        if not self.crossed:
            return None
        value, error = delta_f(self.q, self.weights, self.kt, self.blocks, self.walkers)
        return Estimate(value, max(error, self.kt * self.least_error))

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

    def fill(self, data: Dataset, most: int, seed: int) -> Dataset:
        """Add about `most` frames to `data`, favouring those that K depends on.

        A frame kept with probability p has its weight divided by p, so K stays unbiased.
        """
        rng = np.random.default_rng(seed)
        for walk, share in zip(self.walks, self.shares, strict=True):
            flux = walk.weights * dq_dz(walk.z) ** 2 + 1e-300
            importance = (0.4 + 0.15 * walk.weights + 0.45 * flux / flux.mean()) / len(flux)
            chance = (
                np.ones(len(flux))
                if len(self.z) <= most
                else np.minimum(1.0, most * share * importance)
            )
            kept = rng.random(len(flux)) < chance
            weights, held_out = (
                (share * walk.weights / chance / len(flux))[kept],
                held_out_blocks(len(flux))[kept],
            )
            at = 0
            for frames in walk.pieces(data.descriptors.atoms, kept):
                part = slice(at, at := at + len(frames))
                data.add(frames.positions, weights[part], frames.boxes, held_out[part])
        data.balance()
        return data


def for_training(walks: list[Walk], kt: float) -> Ensemble:
    """Until there are enough transitions, even walkers that never crossed have much to teach."""
    return Ensemble(walks, kt, _ENOUGH_TRANSITIONS)


def for_estimates(walks: list[Walk], problem: Problem) -> Ensemble:
    """The first biased iteration follows a mere classifier. It counts only if no other can."""
    later = (
        Ensemble([w for w in walks if w.iteration > 1], problem.kt)
        if walks[-1].iteration > 1
        else None
    )
    if later and later.crossed and problem.initial_network is None:
        return later
    return Ensemble(walks, problem.kt)
