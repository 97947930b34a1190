"""Finding a motion that is slower than the walkers' passages, and that the bias does not drive.

Such a motion, a side chain's turn for one, leaves each walk with its own answer. It shows as a
feature that has more than one well, and that remembers its value for much of a transition.
"""

from collections.abc import Collection, Iterator

import numpy as np

from ..arrays import Array
from ..states.definition import Axis, embedded
from ..states.labelling import Labeller
from .ensemble import Ensemble
from .landscape import make_grid

_MEMORY = 0.35  # the autocorrelation, after a third of the time of one transition, of a slow motion
_LEAST_SHARE = 0.02  # of a second well: in one state, at the barrier, or of the walkers' time
_MOST_FRAMES = 40_000
_MOST_CANDIDATES = 300


def axis_of(labeller: Labeller, column: int) -> Axis:
    spread, period = labeller.states.spreads[column], labeller.features.periods[column]
    return Axis(column, 12 * spread, period)


def _residuals(values: Array, period: float, cells: Array) -> Array:
    """(frames, components): what the cell of a frame leaves unexplained, with a mean square of 1."""
    sizes, parts = np.maximum(np.bincount(cells), 1), embedded(values[:, None], np.array([period]))
    rest = np.column_stack([x - (np.bincount(cells, x) / sizes)[cells] for x in parts.T])
    return rest / np.sqrt(np.mean(rest**2) + 1e-300)


def find_slow_motions(
    ensemble: Ensemble, labeller: Labeller, known: Collection[int], stuck: bool
) -> Iterator[int]:
    """The columns of such features, slowest first, other than `known` ones and order parameters.

    What the cells of the frames explain is left out of their memory, unless walkers are `stuck`:
    then the hidden motion may be just what keeps them in their cells. It must then be slower than
    all that the bias drives, or it merely follows those.
    """
    features, passed = labeller.features, {*known, *labeller.states.order_parameters}
    candidates = [int(c) for c in features.independent[-_MOST_CANDIDATES:] if c not in passed]
    chosen = np.arange(0, len(ensemble.z), 1 + len(ensemble.z) // _MOST_FRAMES)
    values, walks = ensemble.features(chosen), ensemble.walkers[chosen]
    lag = len(chosen) // max(3 * ensemble.transitions, 1)
    lag = int(np.clip(lag, 1, np.bincount(walks).max() // 12 + 1))
    same = walks[lag:] == walks[:-lag]
    cells = ensemble.cells[chosen] * (not stuck)

    def memory(column: int) -> float:
        rest = _residuals(values[:, column], features.periods[column], cells)
        return float(np.mean(rest[lag:][same] * rest[:-lag][same]))

    def has_two_wells(column: int, weights: Array) -> bool:
        grid = make_grid(values[weights > 0][:, [column]], [axis_of(labeller, column)])
        wells = grid.basins(grid.free_energy(own := weights[weights > 0]))[grid.cells]
        return bool(np.count_nonzero(np.bincount(wells, own) > _LEAST_SHARE * own.sum()) > 1)

    parts = np.array([*ensemble.shares, np.abs(ensemble.q - 0.5) < 0.4]) * ensemble.weights
    views = [view for view in (*parts[:, chosen], np.ones(len(chosen))) if view.any()]
    memories = {column: memory(column) for column in candidates}
    least = max([_MEMORY, *(memory(column) for column in passed if stuck)])
    for column in sorted(memories, key=lambda c: -memories[c]):
        if memories[column] <= least:
            break
        if any(has_two_wells(column, view) for view in views) and features.variable(column):
            yield column


def what_walks_differ_in(ensemble: Ensemble, labeller: Labeller) -> str | None:
    """The feature or variable that is most nearly constant within each walk, if any is near that."""
    features, walks, found = labeller.features, ensemble.walkers, {}
    columns = {
        features.names[c]: (ensemble.column(c), features.periods[c])
        for c in features.independent[-_MOST_CANDIDATES:]
    }
    for name, variable in labeller.problem.variables.items():
        columns[name] = ensemble.values(variable)[:, 0], variable.kinds[0].period
    for name, (values, period) in columns.items():
        rest = _residuals(values, period, ensemble.cells)
        found[name] = np.mean(
            [(np.bincount(walks, x) / np.bincount(walks))[walks] ** 2 for x in rest.T]
        )
    best = max(found, key=lambda name: found[name], default=None)
    return best if best and found[best] > _MEMORY else None
