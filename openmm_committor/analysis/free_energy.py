"""Free energies by reweighting, with errors from blocks of frames."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array


class Estimate(NamedTuple):
    value: float
    error: float


def _by_block(blocks: Array | None, frames: int) -> Array:
    if blocks is None:
        return np.arange(frames) * min(20, frames) // frames
    return np.unique(blocks, return_inverse=True)[1]


def log_ratio(
    above: Array, below: Array, blocks: Array | None = None, walkers: Array | None = None
) -> Estimate:
    """ln(Σ above / Σ below), with a block jackknife error.

    Given each frame's walker, the error grows to cover any disagreement between the walkers.
    """
    number = _by_block(blocks, len(above))
    top, bottom = np.bincount(number, above), np.bincount(number, below)
    with np.errstate(divide="ignore", invalid="ignore"):
        value = np.log(top.sum() / bottom.sum())
        shifts = np.log((top.sum() - top) / (bottom.sum() - bottom)) - value
        variance = (len(top) - 1) * shifts.var() if len(top) > 1 else np.nan
        if walkers is not None and len(np.unique(walkers)) > 2:
            variance = max(variance, log_ratio(above, below, walkers).error ** 2)
    return Estimate(float(value), float(np.sqrt(variance)))


def delta_f(
    q: Array,
    weights: Array,
    kt: float = 1.0,
    blocks: Array | None = None,
    walkers: Array | None = None,
) -> Estimate:
    """F_B - F_A = -kT ln(⟨q⟩/⟨1 - q⟩).

    `blocks` numbers stretches of frames that are longer than the correlation time. The default
    is 20 equal ones.

    >>> round(delta_f(np.tile([0.0, 1.0], 20), np.tile([np.e, 1.0], 20)).value, 6)
    1.0
    """
    value, error = log_ratio(weights * (1 - q), weights * q, blocks, walkers)
    return Estimate(kt * value, kt * error)


class Course(NamedTuple):
    time: Array
    value: Array
    error: Array


def delta_f_over_time(
    time: Array,
    q: Array,
    weights: Array,
    kt: float = 1.0,
    blocks: Array | None = None,
    points: int = 30,
) -> Course:
    """ΔF from the frames up to each of some times."""
    times, number = np.linspace(time.min(), time.max(), points + 1)[1:], _by_block(blocks, len(q))
    parts = (time <= until for until in times)
    estimates = np.array([delta_f(q[part], weights[part], kt, number[part]) for part in parts])
    return Course(times, *np.where(np.isfinite(estimates), estimates, np.nan).T)


def combine_replicas(courses: Sequence[Course]) -> Course:
    """The mean and the standard deviation of independent runs. One that has ended holds its value."""
    times = np.linspace(max(c.time[0] for c in courses), max(c.time[-1] for c in courses), 30)
    values = np.array([np.interp(times, course.time, course.value) for course in courses])
    return Course(times, values.mean(axis=0), values.std(axis=0, ddof=1))


class Surface(NamedTuple):
    """A free energy on a grid, 0 at its lowest and NaN where there are no frames."""

    centers: list[Array]
    free_energy: Array
    error: Array


def free_energy_surface(
    values: Array,
    weights: Array,
    kt: float = 1.0,
    bins: int | Sequence[Array] = 50,
    blocks: Array | None = None,
) -> Surface:
    """F along one variable, (frames,), or several, (frames, variables).

    `bins` is their number, or the edges for each variable. The error is that of each bin's
    probability, from blocks as in `delta_f`.
    """
    columns = np.reshape(values, (len(values), -1))
    total, edges = np.histogramdd(columns, bins, weights=weights)  # type: ignore[arg-type]
    number = _by_block(blocks, len(weights))
    count, squares = number.max() + 1, np.zeros_like(total)
    order = np.argsort(number, kind="stable")
    for part in np.split(order, np.cumsum(np.bincount(number))[:-1]):
        own = np.histogramdd(columns[part], edges, weights=weights[part])[0]  # type: ignore[arg-type]
        squares += (own - total * weights[part].sum() / weights.sum()) ** 2
    density = np.where(total > 0, total, np.nan)
    error = kt * np.sqrt(squares * count / max(count - 1, 1)) / density
    for axis, edge in enumerate(edges):
        density = density / np.diff(edge).reshape([-1] + [1] * (len(edges) - 1 - axis))
    free_energy = -kt * np.log(density / np.nanmax(density))
    return Surface([(edge[1:] + edge[:-1]) / 2 for edge in edges], free_energy, error)
