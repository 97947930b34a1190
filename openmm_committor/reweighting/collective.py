"""The few collective variables along which basins are looked for, and the cells that tile them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from sklearn.cluster import KMeans

from ..arrays import Array
from ..states.definition import Axis, embedded

_AXES = 3  # as many as the frames of a run can fill
_LAG = 10  # frames
_SLOW = 0.5  # the least autocorrelation of a collective motion after that lag
_SHRINKAGE = 0.05  # of the features' mean variance. It keeps TICA off tiny differences among them
_MOST_FRAMES = 20_000
_MOST_CELLS = 48
_Z_FOR_A_SPAN = 4.0


@dataclass(frozen=True)
class Projection:
    """From the features of frames to `axes`: some `columns`, then linear functions of the `pool`."""

    axes: tuple[Axis, ...]
    columns: list[int]
    pool: list[int]
    periods: Array
    matrix: Array  # of the embedded pool, with a last row of offsets

    def __call__(self, features: Array) -> Array:
        modes = embedded(features[:, self.pool], self.periods) @ self.matrix[:-1] + self.matrix[-1]
        return np.column_stack([features[:, self.columns], modes])


def find_projection(
    walks: Sequence[Array], axes: Sequence[Axis], pool: Sequence[int], periods: Array
) -> Projection:
    """`axes`, and the slowest motions of the features in `pool` that those leave unexplained.

    They are found by time-lagged independent component analysis (TICA), on the frames as they
    were sampled. `walks` hold the features, and `periods` has an entry for each of `pool`.
    """
    columns, pool, stride = [a.column for a in axes], list(pool), 1
    stride += sum(map(len, walks)) // _MOST_FRAMES
    pairs = [(walk[:-_LAG:stride], walk[_LAG::stride]) for walk in walks]
    both = np.concatenate([pair[side] for side in (0, 1) for pair in pairs]).astype(float)
    x = embedded(both[:, pool], periods)
    matrix = np.zeros((x.shape[1] + 1, 0))
    if pool and len(axes) < _AXES:
        mean = x.mean(axis=0)
        x -= mean
        known = embedded(both[:, columns], np.array([a.period for a in axes]))
        free = np.linalg.svd(known.T @ x)[2][known.shape[1] :].T  # uncorrelated with those
        now, later = np.split(x @ free, 2)
        same, lagged = now.T @ now + later.T @ later, now.T @ later + later.T @ now
        same += (_SHRINKAGE * np.mean(np.diag(same)) + 1e-12) * np.eye(len(same))
        memories, modes = eigh(lagged, same)
        modes = free @ modes[:, memories > _SLOW][:, ::-1][:, : _AXES - len(axes)]
        modes /= np.std(x @ modes, axis=0)
        matrix = np.vstack([modes, -mean @ modes])
    collective = [Axis(-1, 2.0)] * matrix.shape[1]
    return Projection((*axes, *collective), columns, pool, periods, matrix)


def find_cells(coordinates: Array, axes: Sequence[Axis], z: Array) -> Array:
    """Cells by k-means, few enough for a walk to visit each many times.

    They are thin along z, which is steep wherever the frames leave a gap, so none spans one.
    """
    scaled = [
        embedded(x[:, None], np.array([axis.period])) / min(axis.span, axis.period / 2 or np.inf)
        for x, axis in zip(coordinates.T, axes, strict=True)
    ]
    points = np.column_stack([*scaled, z / _Z_FOR_A_SPAN])
    count = min(_MOST_CELLS, max(2, int(np.sqrt(len(z)) / 3)))
    model = KMeans(count, n_init=1, max_iter=10, random_state=0)
    cells = model.fit(points[:: 1 + len(z) // _MOST_FRAMES]).predict(points)
    return np.unique(cells, return_inverse=True)[1]
