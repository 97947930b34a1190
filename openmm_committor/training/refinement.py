"""Correcting a committor by the outcomes of unbiased shots.

K gives the committor of overdamped motion, and shots give that of the real dynamics, but each shot
says little. So only a few things are learnt from them, by maximum likelihood: a smooth function of
z, and a small term that is linear in the descriptors. Cross-validation sets how small.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ..arrays import Array
from ..model import STEEPNESS, Network

_FOLDS = 5
_STIFFNESS = (1e8, 1e4, 2e3, 400.0, 80.0)  # 1/variance of a descriptor's part in ln(q/(1 - q))
_REACH = 0.5  # in z. Far from the frames that were shot from, the linear term levels off at this.
_KNOTS = np.array(
    [-3.0, -1.5, 0.0, 1.5, 3.0]
)  # in z. The function is a constant, and a tanh at each
_SMOOTH = 1 + len(_KNOTS)
_PASSING = 1e-3  # a tanh passes a number on unchanged if it is scaled by this


@dataclass(frozen=True)
class Outcomes:
    """Frames, the mean outcome of the shots from each, and how many shots each frame is worth.

    Frames with the same number in `groups` share their shots. A negative one is never held out.
    """

    values: Array
    reached_b: Array
    shots: Array
    groups: Array

    def misfit(self, z: Array) -> Array:
        """Minus the log-likelihood, for each frame."""
        odds = STEEPNESS * z
        return self.shots * (np.logaddexp(0, odds) - self.reached_b * odds)

    def gains(self, before: Array, after: Array) -> Array:
        """In log-likelihood, from one z to another, for each group that can be held out."""
        shot = self.groups >= 0
        groups = np.unique(self.groups[shot], return_inverse=True)[1]
        return np.bincount(groups, (self.misfit(before) - self.misfit(after))[shot])


def _solve(columns: Array, z: Array, data: Outcomes, kept: Array, stiffness: float) -> Array:
    """What each column adds to ln(q/(1 - q)), by Newton's method on the `kept` frames."""
    columns, z, reached_b, shots = (x[kept] for x in (columns, z, data.reached_b, data.shots))
    prior = np.r_[np.ones(_SMOOTH), np.full(columns.shape[1] - _SMOOTH, stiffness)]
    found = np.zeros(len(prior))
    for _ in range(50):
        q = expit(STEEPNESS * z + columns @ found)
        curvature = (columns.T * (shots * q * (1 - q))) @ columns + np.diag(prior)
        step = np.linalg.solve(curvature, columns.T @ (shots * (reached_b - q)) - prior * found)
        found += step / max(1.0, 2 * np.abs(step).max())
        if np.abs(step).max() < 1e-3:
            break
    return found


def refine(network: Network, data: Outcomes, scale: Array) -> tuple[Network, Array]:
    """The corrected network, and for each group its gain in log-likelihood while it was left out.

    `scale` is the size of an equal displacement in each descriptor.
    """
    z, shot = network(data.values), data.groups >= 0
    centre, spread = data.values[shot].mean(axis=0), data.values[shot].std(axis=0)
    spread = np.maximum(spread, 0.2 * scale * np.median(spread / scale)) + 1e-12
    smooth = np.column_stack([np.ones(len(z)), np.tanh(z[:, None] - _KNOTS)])
    columns = np.hstack([smooth, (data.values - centre) / spread * shot[:, None]])
    folds, every = np.where(shot, data.groups % _FOLDS, -1), np.ones(len(z), bool)

    def gains(stiffness: float) -> Array:
        unseen = z.copy()
        for out in (folds == fold for fold in range(_FOLDS)):
            unseen[out] += columns[out] @ _solve(columns, z, data, ~out, stiffness) / STEEPNESS
        return data.gains(z, unseen)

    stiffness, best = max(((s, gains(s)) for s in _STIFFNESS), key=lambda each: each[1].sum())
    slope = _solve(columns, z, data, every, stiffness)[_SMOOTH:] / spread / STEEPNESS
    # With the linear term as it will be, the function of z can hold the basins in place.
    linear = _REACH * np.tanh((data.values - centre) @ slope / _REACH)
    heights = _solve(smooth, z + linear, data, every, stiffness) / STEEPNESS
    return _corrected(network, slope, -slope @ centre, heights), best


def _corrected(network: Network, slope: Array, constant: float, heights: Array) -> Network:
    """One more unit in each layer carries the linear term, and one more layer adds the tanhs."""
    (first, first_bias), *rest = network.layers
    layers = [(np.vstack([first, slope / _REACH]), np.append(first_bias, constant / _REACH))]
    for number, (weight, bias) in enumerate(rest):
        wider = np.pad(weight, (0, 1))
        wider[-1, -1] = 1.0 if number else _PASSING
        layers.append((wider, np.append(bias, 0.0)))
    # The last layer now gives z and the linear term. Make of z a unit that passes it, and the tanhs.
    weight, bias = layers.pop()
    rows, factors = [0] * _SMOOTH + [1], np.r_[_PASSING, np.ones(_SMOOTH)]
    layers.append((weight[rows] * factors[:, None], bias[rows] * factors - np.r_[0, _KNOTS, 0]))
    output = np.r_[1 / _PASSING, heights[1:], _REACH / (_PASSING if rest else 1.0)]
    return Network([*layers, (output[None], heights[:1])])
