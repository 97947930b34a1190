"""Correcting a committor by the outcomes of unbiased shots.

K gives the committor of overdamped motion, and shots give that of the real dynamics, but each shot
says little. So only a few things are learnt from them, by maximum likelihood: an offset and a factor
for z, and a small term that is linear in the descriptors. Cross-validation sets how small.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ..arrays import Array
from ..model import STEEPNESS, Network

_FOLDS = 5
_STIFFNESS = (1e8, 1e4, 2e3, 400.0, 80.0)  # 1/variance of a descriptor's part in ln(q/(1 - q))
_REACH = 1.5  # in z. Far from the frames that were shot from, the linear term levels off at this.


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


def _solve(columns: Array, z: Array, reached_b: Array, shots: Array, stiffness: float) -> Array:
    prior = np.r_[1.0, 1.0, np.full(columns.shape[1] - 2, stiffness)]
    found = np.zeros(len(prior))
    for _ in range(30):
        q = expit(STEEPNESS * z + columns @ found)
        curvature = (columns.T * (shots * q * (1 - q))) @ columns + np.diag(prior)
        step = np.linalg.solve(curvature, columns.T @ (shots * (reached_b - q)) - prior * found)
        found += step / max(1.0, 3 * np.abs(step).max())
        if np.abs(step).max() < 1e-3:
            break
    return found


def refine(network: Network, data: Outcomes, scale: Array) -> tuple[Network, float]:
    """The corrected network, and the log-likelihood that it gains on shots left out of its fit.

    `scale` is the size of an equal displacement in each descriptor.
    """
    z, shot = network(data.values), data.groups >= 0
    centre, spread = data.values[shot].mean(axis=0), data.values[shot].std(axis=0)
    spread = np.maximum(spread, 0.2 * scale * np.median(spread / scale)) + 1e-12
    linear = (data.values - centre) / spread * shot[:, None]
    columns = np.column_stack([np.ones(len(z)), STEEPNESS * z, linear])
    folds = np.where(shot, data.groups % _FOLDS, -1)

    def solve(kept: Array, stiffness: float) -> Array:
        return _solve(columns[kept], z[kept], data.reached_b[kept], data.shots[kept], stiffness)

    def gain(stiffness: float) -> float:
        unseen = z.copy()
        for fold in range(_FOLDS):
            unseen[folds == fold] += (
                columns[folds == fold] @ solve(folds != fold, stiffness) / STEEPNESS
            )
        return float(np.sum(data.misfit(z) - data.misfit(unseen)))

    best, stiffness = max((gain(stiffness), stiffness) for stiffness in _STIFFNESS)
    offset, factor, *slopes = solve(np.ones(len(z), bool), stiffness)
    *hidden, (weight, bias) = network.times(1 + factor).layers
    shifted = Network([*hidden, (weight, bias + offset / STEEPNESS)])
    slope = np.array(slopes) / spread / STEEPNESS
    return _with_linear_term(shifted, slope, -slope @ centre), best


def _with_linear_term(network: Network, slope: Array, constant: float) -> Network:
    """One more unit in each hidden layer carries the term to the output."""
    (first, first_bias), *rest = network.layers
    if not rest:
        return Network([(first + slope, first_bias + constant)])
    layers = [(np.vstack([first, slope / _REACH]), np.append(first_bias, constant / _REACH))]
    for weight, bias in rest[:-1]:
        wider = np.pad(weight, (0, 1))
        wider[-1, -1] = 1.0
        layers.append((wider, np.append(bias, 0.0)))
    weight, bias = rest[-1]
    return Network([*layers, (np.append(weight, [[_REACH]], axis=1), bias)])
