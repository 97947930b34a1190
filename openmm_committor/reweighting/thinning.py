"""The frames of an ensemble on which the committor is trained."""

import numpy as np
from scipy.special import logit

from ..arrays import Array
from ..model import STEEPNESS, Network, dq_dz
from ..training.dataset import Dataset, held_out_blocks
from .ensemble import Ensemble

_FRAMES_FOR_A_POINT = 10
_LIGHTEST = 0.02  # of the frames


def squared_slopes(ensemble: Ensemble, network: Network) -> Array:
    """|∇z|² by the descriptors, on every frame."""

    def of_walk(features: Array) -> Array:
        parts = np.array_split(features[:, : network.sizes[0]], 1 + len(features) // 4096)
        return np.concatenate([np.square(network.gradient(part)).sum(axis=1) for part in parts])

    return ensemble.of_features(of_walk)


def fill(
    data: Dataset,
    ensemble: Ensemble,
    most: int,
    seed: int,
    network: Network | None = None,
    committors: Array | None = None,
    power: float = 1.0,
) -> Dataset:
    """Add about `most` frames to `data`, favouring those that K depends on.

    A frame kept with probability p has its weight divided by p, so K stays unbiased.
    `network` is that of `z`. Its slopes tell a barrier from an intermediate with the same q.
    `committors` are those of the `places`, if shots have told them. A `power` below 1 takes the
    weights to a higher temperature.
    """
    boltzmann = ensemble.weights**power
    boltzmann /= boltzmann.sum()
    flux = boltzmann * dq_dz(ensemble.z) ** 2 + 1e-300
    terms = flux * squared_slopes(ensemble, network) if network and len(flux) > most else flux
    importance = 0.3 / len(flux) + 0.1 * boltzmann + 0.1 * flux / flux.sum()
    importance += 0.5 * terms / (terms.sum() + 1e-300)
    if len(ensemble.intermediates):
        # The step of q would hide on any ridge that the present network neglects.
        ridge = 1 + ensemble.landscape.ridges(ensemble.places)[ensemble.landscape.grid.cells]
        rooted = np.sqrt(boltzmann) + 1e-300
        importance += (
            0.4 / max(ridge.max(), 1) * (ridge > 0) * rooted / np.bincount(ridge, rooted)[ridge]
        )
    chance, scale = np.ones(len(flux)), float(most)
    for _ in range(6 * (len(flux) > most)):  # what the sure frames cannot use goes to the others
        chance = np.minimum(1.0, scale * importance)
        scale *= most / chance.sum()
    rng = np.random.default_rng(seed)
    kept = rng.random(len(flux)) < chance
    held_out = np.concatenate([held_out_blocks(len(walk.time)) for walk in ensemble.walks])
    numbers, weights = np.flatnonzero(kept), boltzmann / chance
    rough = ensemble.landscape.rough_z(boltzmann, ensemble.walkers)
    depths = np.zeros(len(rough))
    if committors is not None:
        depths, known = ensemble.depths, logit(committors)[ensemble.frame_places] / STEEPNESS
        rough = np.where(depths > 0, known, rough)
    step = max(1, 4_000_000 // len(data.atoms))
    for part in np.split(numbers, np.arange(step, len(numbers), step)):
        frames = ensemble.frames(part, data.atoms)
        more = held_out[part], rough[part], depths[part]
        data.add(frames.positions, weights[part], frames.boxes, *more)
    # Where the frames leave a gap, q could step unseen, and K would fall without end. So the gaps
    # get points too, as in a gradient penalty (Gulrajani and others, NeurIPS 2017). They weigh as
    # little as the lightest frames, and so count only while no frame has been in the gap.
    count = min(step, most // _FRAMES_FOR_A_POINT)
    frames = ensemble.frames(rng.choice(len(flux), count), data.atoms)
    lightest = np.sort(boltzmann)[: 1 + int(_LIGHTEST * len(flux))].sum()
    data.add_between(frames.positions, lightest, frames.boxes, seed)
    data.balance()
    return data
