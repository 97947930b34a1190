"""Why the walkers of an iteration did not cross, as their frames tell it."""

from typing import Literal

import numpy as np

from ..arrays import Array
from ..reweighting.ensemble import Ensemble
from ..reweighting.walks import count_passages
from ..states.definition import NEITHER, Cloud, offsets

Obstacle = Literal["wall", "hidden motion", "narrow state", "diffusion"]

#: For each obstacle, what the log says of it and of the remedy.
EXPLANATIONS: dict[Obstacle, str] = {
    "wall": "the free energy was still rising where they turned back. The barrier of OPES and its "
    "kernels will follow that slope",
    "hidden motion": "they met, but differ in a motion that the bias does not drive. It now will",
    "narrow state": "they went from basin to basin, but seldom into the states themselves. The bias "
    "will give the states more of the time",
    "diffusion": "nothing bars their way, and they are only slow. They go on from the barrier, with "
    "less friction and no higher a bias",
}
_FRONTIER = 0.02  # of the frames of one side
_EMPTY = 0.005  # of the frames, in a tenth of the way
_UPHILL = 1.0  # kT


def last_labels(ensemble: Ensemble) -> Array:
    """For each frame, the state that its walker was last in, or else the one that it belongs to."""
    found = np.empty(len(ensemble.z), int)
    latest: dict[str, int] = {}
    for number, walk in enumerate(ensemble.walks):
        labels = np.r_[latest.get(walk.name, "AB".index(walk.name[0])), walk.labels]
        seen = np.maximum.accumulate(np.arange(len(labels)) * (labels != NEITHER))
        found[ensemble.walkers == number], latest[walk.name] = labels[seen][1:], labels[seen[-1]]
    return found


def height_reached(ensemble: Ensemble, weights: Array) -> float:
    """In kT, how far below its basin's the `weights` are where each side comes nearest the other."""
    sides, heights = last_labels(ensemble), [0.0]
    for side in np.unique(sides):
        onward, own = (1 - 2 * side) * ensemble.z[sides == side], weights[sides == side]
        frontier = own[onward >= np.quantile(onward, 1 - _FRONTIER)]
        heights.append(np.log(np.quantile(own, 1 - _FRONTIER) / np.median(frontier)))
    return float(max(heights))


def progress(ensemble: Ensemble, values: Array, period: float) -> tuple[Array, float]:
    """A variable scaled to 0 in A and 1 in B, and that scale. An angle may go either way round."""
    periods, ends = np.array([period]), []
    for state in (0, 1):  # by the frames last in a state, if none lies in it
        inside = ensemble.labels == state
        inside = inside if inside.any() else last_labels(ensemble) == state
        ends.append(Cloud.of(values[inside, None], periods).centre[0] if inside.any() else 0.0)
    way, gap = (
        offsets(values, ends[0], period),
        offsets(np.array(ends[1]), ends[0], period)[()] or 1.0,
    )
    return np.abs(way / gap) if period else way / gap, abs(float(gap))


def _leave_a_gap(way: Array) -> bool:
    counts = np.trim_zeros(np.histogram(np.clip(way, 0, 1), 10, (0, 1))[0])
    return bool(counts[1:-1].min(initial=len(way)) < _EMPTY * len(way))


def diagnose(ensemble: Ensemble, iteration: int) -> Obstacle:
    """Of walkers in which no hidden motion was found. A wall is a gap in all the frames so far."""
    newest = [n for n, walk in enumerate(ensemble.walks) if walk.iteration == iteration]
    coordinates = ensemble.of_features(ensemble.projection)
    for values, axis in zip(coordinates.T, ensemble.axes, strict=True):
        if axis.column >= 0 and _leave_a_gap(progress(ensemble, values, axis.period)[0]):
            return "wall" if height_reached(ensemble, ensemble.weights) > _UPHILL else "diffusion"
    landscape = ensemble.landscape
    bottoms = np.where(landscape.settled, ensemble.owners[landscape.of_frames], NEITHER)
    between = sum(count_passages(bottoms[ensemble.walkers == number]) for number in newest)
    return "narrow state" if between >= 4 else "diffusion"
