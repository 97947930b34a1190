"""Finding a motion that is slower than the walkers' passages, and that the bias does not drive.

Such a motion, a side chain's turn for one, leaves each walk with its own answer. It shows as a
feature that has more than one well, and that remembers its value for much of a transition.
"""

from collections.abc import Collection

import numpy as np

from ..analysis.basins import number_rows
from ..arrays import Array
from ..states.definition import Axis
from ..states.labelling import Labeller
from .ensemble import Ensemble
from .landscape import make_grid

# The autocorrelation, after a third of the time of one transition, that makes a motion slow: if its
# second well matters to the answer, and if it only catches walkers.
_MEMORY, _MEMORY_OF_A_TRAP = 0.35, 0.55
_LEAST_SHARE = 0.02  # of a second well, in one state or at the barrier
_LEAST_TIME = 0.03  # of the frames, in a trap
_MOST_FRAMES = 40_000
_MOST_CANDIDATES = 300


def axis_of(labeller: Labeller, column: int) -> Axis:
    spread, period = labeller.states.spreads[column], labeller.features.periods[column]
    return Axis(column, 12 * spread, period)


def _memory(values: Array, strata: Array, walks: Array, lag: int) -> float:
    """The autocorrelation of (frames, components), beyond what the stratum of a frame explains."""
    sizes = np.bincount(strata)
    rest = np.column_stack([x - (np.bincount(strata, x) / sizes)[strata] for x in values.T])
    same = walks[lag:] == walks[:-lag]
    return float(np.mean(rest[lag:][same] * rest[:-lag][same]) / (np.mean(rest**2) + 1e-300))


def find_slow_motion(ensemble: Ensemble, labeller: Labeller, known: Collection[int]) -> int | None:
    """The column of the slowest such feature, other than the `known` ones and the order parameters."""
    features, passed = labeller.features, {*known, *labeller.states.order_parameters}
    candidates = [int(c) for c in features.independent[-_MOST_CANDIDATES:] if c not in passed]
    if not candidates:
        return None
    stride = 1 + len(ensemble.z) // _MOST_FRAMES
    chosen = np.arange(0, len(ensemble.z), stride)
    frames = ensemble.frames(chosen, features.all.atoms)
    values = features.all.values(frames.positions, frames.boxes)
    walks, basins = ensemble.walkers[chosen], ensemble.landscape.of_frames[chosen]
    strata = number_rows(basins, np.clip(ensemble.z[chosen], -3, 3) // 1)
    lag = len(chosen) // max(3 * ensemble.transitions, 1)
    lag = int(np.clip(lag, 1, np.bincount(walks).max() // 12 + 1))

    def memory(column: int) -> float:
        x = values[:, [column]]
        x = np.hstack([np.cos(x), np.sin(x)]) if features.periods[column] else x
        return _memory(x, strata, walks, lag)

    parts = [*ensemble.shares[:, chosen], np.abs(ensemble.q[chosen] - 0.5) < 0.4]
    weights, memories = ensemble.weights[chosen], {column: memory(column) for column in candidates}

    def has_two_wells(column: int, weights: Array, least: float) -> bool:
        grid = make_grid(values[weights > 0][:, [column]], [axis_of(labeller, column)])
        wells = grid.basins(grid.free_energy(own := weights[weights > 0]))[grid.cells]
        return bool(np.count_nonzero(np.bincount(wells, own) > least * own.sum()) > 1)

    for column in sorted(memories, key=lambda c: -memories[c]):
        if memories[column] < _MEMORY:
            break
        found = any(has_two_wells(column, weights * p, _LEAST_SHARE) for p in parts if weights @ p)
        if memories[column] > _MEMORY_OF_A_TRAP:
            found = found or has_two_wells(column, np.ones(len(chosen)), _LEAST_TIME)
        if found and features.variable(column):
            return column
    return None
