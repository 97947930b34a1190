"""Which frames of the unbiased runs stand for their state."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.spatial.distance import cdist

from ..arrays import Array
from ..errors import CommittorError

FEWEST_FRAMES = 20
_EARLY_SHARE = 0.1
_MOST_REFERENCES = 500
_STAY = 5


class StatesOverlap(CommittorError):
    """The first frames of the two states cannot be told apart."""


@dataclass(frozen=True)
class Labels:
    """For one walker: how many frames came before it left its state, and which form the core."""

    stayed: int
    core: Array


def _nearest(values: Array, references: Array) -> Array:
    blocks = np.array_split(values, 1 + len(values) // 4096)
    return np.concatenate([cdist(block, references).min(axis=1) for block in blocks])


def find_cores(runs: dict[str, Array], fraction: float) -> dict[str, Labels]:
    """Label the runs of the walkers `A0`, `B0` and so on, given as scaled descriptor values.

    A state is what its runs look like early on, while they are still near the user's structure.
    A run has left once it stays among the early frames of the other state. The core is what lies
    as near to the middle of the early frames as `fraction` of them do, which keeps out visits to
    intermediates.
    """
    early = {}
    for state in "AB":
        starts = [
            v[: max(FEWEST_FRAMES, int(_EARLY_SHARE * len(v)))]
            for n, v in runs.items()
            if n[0] == state
        ]
        joined = np.concatenate(starts)
        early[state] = joined[:: -(-len(joined) // _MOST_REFERENCES)]

    reach, middle, radius = {}, {}, {}
    for state, frames in early.items():
        # The two halves are far apart in time, so their distance is not that of mere neighbours.
        first, second = np.array_split(frames, 2)
        reach[state] = 1.5 * np.quantile(
            np.append(_nearest(first, second), _nearest(second, first)), 0.8
        )
        middle[state] = np.median(frames, axis=0)
        radius[state] = np.quantile(np.linalg.norm(frames - middle[state], axis=1), fraction)

    def in_other(values: Array, own: Array, other: str) -> Array:
        to_other = _nearest(values, early[other])
        return (to_other <= reach[other]) & (to_other <= _nearest(values, own))

    confused = [
        np.mean(in_other(half, rest, other))
        for state, other in ("AB", "BA")
        for half, rest in (np.array_split(early[state], 2), np.array_split(early[state], 2)[::-1])
    ]
    if np.mean(confused) > 0.2:
        raise StatesOverlap(
            f"{np.mean(confused):.0%} of their first frames lie among those of the other"
        )

    labels = {}
    for name, values in runs.items():
        state, other = name[0], "B" if name[0] == "A" else "A"
        away = uniform_filter1d(in_other(values, early[state], other).astype(float), _STAY) > 0.5
        stayed = max(0, int(np.argmax(away)) - _STAY) if away.any() else len(values)
        near = np.linalg.norm(values[:stayed] - middle[state], axis=1) <= radius[state]
        labels[name] = Labels(stayed, np.flatnonzero(near | (fraction == 1)))
    return labels
