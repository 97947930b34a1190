"""From the bias that acted on frames to their weights in the unbiased ensemble."""

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array

_FEWEST_BLOCKS, _MOST_BLOCKS = 4, 50
_TRANSITIONS_IN_A_BLOCK = 6


def reweight(bias: ArrayLike, kt: float) -> Array:
    """exp(bias/kT) for the frames of one walker, with mean 1. No bias is too large for it."""
    exponent = np.asarray(bias, float) / kt
    weights = np.exp(exponent - exponent.max())
    return weights / weights.mean()


def effective_size(weights: Array) -> float:
    """Kish's count of equally weighted frames that would be as good. It ignores correlation."""
    if not weights.max(initial=0) > 0:
        return 0.0
    relative = weights / weights.max()
    return float(relative.sum() ** 2 / (relative @ relative))


def kolmogorov_weights(weights: Array, squared_gradients: Array) -> Array:
    """w·|∇q|², adding to 1: the transition state ensemble."""
    product = weights * squared_gradients
    return product / (product.sum() or 1.0)


def draw(weights: Array, count: int, seed: int = 0, distinct: bool = False) -> Array:
    """The numbers of `count` frames drawn by weight, in random order."""
    rng = np.random.default_rng(seed)
    if distinct:
        possible = np.flatnonzero(weights > 0)
        keys = np.log(weights[possible]) + rng.gumbel(size=len(possible))
        return rng.permutation(possible[np.argsort(-keys)[:count]])
    return rng.choice(len(weights), count, p=weights / weights.sum())


def draw_in_turn(weights: Array, turns: Array, seed: int = 0) -> Array:
    """The frames that these turns of an endless draw by weight give, spread evenly over the weight."""
    marks = (np.random.default_rng(seed).random() + turns * (5**0.5 - 1) / 2) % 1
    sums = np.cumsum(weights)
    return np.searchsorted(sums, marks * sums[-1], "right")


def count_transitions(z: Array, levels: tuple[float, float] = (-2.0, 2.0)) -> int:
    """How often z goes all the way from one of the two levels to the other."""
    sides = np.sign(z[(z <= levels[0]) | (z >= levels[1])] - np.mean(levels))
    return int(np.count_nonzero(np.diff(sides)))


def blocks_of(frames: int, transitions: int) -> Array:
    """Number a walker's frames by block. Blocks span several round trips, its slowest motion."""
    count = np.clip(transitions // _TRANSITIONS_IN_A_BLOCK, _FEWEST_BLOCKS, _MOST_BLOCKS)
    return np.arange(frames) * count // frames
