"""Finding the two states from their unbiased runs.

Where a few features change between separate wells, as torsions do in a small molecule, the bounds
are on those, and every other torsion is free. Where many features change a little, as in folding,
they are on the share of features that are as in A, or as in B. That holds for a state too broad for
any run to cover.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..analysis.basins import Grid
from ..arrays import Array
from ..errors import CommittorError
from .definition import Axis, Bound, Cloud, States, offsets

FEWEST_FRAMES = 20

_EARLY_SHARE = 0.1
_STAY = 5  # frames
_MOST_ORDER_PARAMETERS = 6
# Beyond this, the few torsions that two short runs keep apart do not define a fold.
_MOST_TORSIONS = 24
_MANY_HOPS = 4
_FARTHEST = 0.4  # how much of the way to the other state a state may reach


class StatesOverlap(CommittorError):
    """The first frames of the two states cannot be told apart."""


def _early(run: Array) -> Array:
    return run[: max(FEWEST_FRAMES, int(_EARLY_SHARE * len(run)))]


def _clouds(runs: Mapping[str, Array], periods: Array) -> list[Cloud]:
    frames = (np.concatenate([v for name, v in runs.items() if name[0] == s]) for s in "AB")
    return [Cloud.of(values, periods) for values in frames]


def frames_before_leaving(at_home: Array) -> int:
    away = uniform_filter1d((~at_home).astype(float), _STAY) > 0.7
    return max(0, int(np.argmax(away)) - _STAY) if away.any() else len(at_home)


def find_states(
    runs: Mapping[str, Array],
    fraction: float,
    periods: Array | None = None,
    independent: Array | None = None,
) -> tuple[States, dict[str, Array]]:
    """The states, and for each run which of its frames are still in the basin where it began.

    `runs` holds the features, (frames, columns), of the walkers `A0`, `B0` and so on. About
    `fraction` of a state's frames lie within its bounds. `independent` names the columns that may
    be order parameters.
    """
    columns = next(iter(runs.values())).shape[1]
    periods = np.zeros(columns) if periods is None else periods
    independent = np.arange(columns) if independent is None else independent
    if np.count_nonzero(periods[independent]) <= _MOST_TORSIONS:
        found = _by_order_parameters(runs, fraction, periods, independent)
        if found:
            return found
    if found := _by_similarity(runs, fraction, periods):
        return found
    return _by_order_parameters(runs, fraction, periods, independent, True) or _by_direction(
        runs, fraction, periods
    )


def _wells(
    runs: Mapping[str, Array], column: int, period: float, a: Cloud, b: Cloud
) -> tuple[dict[str, Array], int] | None:
    """For an order parameter: which frames of each run are in its state's well, and how often they hop."""
    gap = abs(float(offsets(b.centre[column], a.centre[column], period)))
    if gap < 2 * (a.spread[column] + b.spread[column]):
        return None
    width = max(min(a.spread[column], b.spread[column]), gap / 30)
    around = round(period / width)
    values = np.concatenate(
        [a.centre[[column]], b.centre[[column]], *(v[:, column] for v in runs.values())]
    )
    grid = Grid(values[:, None] / (period / around if period else width), np.array([around]))
    wells = grid.basins(grid.free_energy())[grid.cells]
    if wells[0] == wells[1]:
        return None
    parts = np.split(wells[2:], np.cumsum([len(v) for v in runs.values()])[:-1])
    home = {
        name: part == wells["AB".index(name[0])] for name, part in zip(runs, parts, strict=True)
    }
    settled = (uniform_filter1d(each.astype(float), _STAY) > 0.5 for each in home.values())
    return home, sum(int(np.count_nonzero(np.diff(each))) for each in settled)


def _by_order_parameters(
    runs: Mapping[str, Array],
    fraction: float,
    periods: Array,
    candidates: Array,
    any_number: bool = False,
) -> tuple[States, dict[str, Array]] | None:
    early = _clouds({name: _early(run) for name, run in runs.items()}, periods)
    found = {int(c): w for c in candidates if (w := _wells(runs, c, periods[c], *early))}
    # What the runs go back and forth in by themselves is not the rare event.
    found = {c: w for c, w in found.items() if w[1] < _MANY_HOPS} or found
    if not found or (len(found) > _MOST_ORDER_PARAMETERS and not any_number):
        return None
    clarity = np.abs(offsets(early[1].centre, early[0].centre, periods)) / (
        early[0].spread + early[1].spread
    )
    found = {
        c: found[c]
        for c in sorted(found, key=lambda c: (found[c][1], -clarity[c]))[:_MOST_ORDER_PARAMETERS]
    }
    home = {name: np.all([w[0][name] for w in found.values()], axis=0) for name in runs}
    own = {name: run[home[name]] for name, run in runs.items()}
    if any(sum(len(v) for n, v in own.items() if n[0] == s) < FEWEST_FRAMES for s in "AB"):
        return None
    clouds = a, b = _clouds(own, periods)
    gaps = np.abs(offsets(b.centre, a.centre, periods))
    order_parameters = sorted(found, key=lambda c: -gaps[c] / (a.spread[c] + b.spread[c]))
    others = [int(c) for c in candidates if c not in found and not periods[c]]
    unusual = np.sqrt(2 * np.log(100 * max(1, len(others))))  # deviations, for one frame in 100
    bounds = []
    for state, cloud in zip("AB", clouds, strict=True):
        frames = np.concatenate([v for name, v in own.items() if name[0] == state])
        away = np.abs(offsets(frames, cloud.centre, periods)) / cloud.spread
        reach = np.quantile(away[:, order_parameters].max(axis=1), fraction) * cloud.spread
        reach = np.minimum(reach, _FARTHEST * gaps)
        reach[others] = unusual * cloud.deviation[others]
        low, high = cloud.centre - reach, cloud.centre + reach
        bounds.append(
            tuple(
                Bound(c, low[c], high[c], periods[c], c in found) for c in order_parameters + others
            )
        )
    axes = tuple(Axis(c, gaps[c], periods[c]) for c in order_parameters)
    return States(
        tuple(bounds), axes, tuple(order_parameters), np.minimum(a.spread, b.spread)
    ), home


def _unlike(values: Array, cloud: Cloud, periods: Array) -> Array:
    """For each feature, near 0 within three spreads of the cloud and near 1 beyond."""
    power = np.square(np.square(offsets(values, cloud.centre, periods) / (3 * cloud.spread)))
    return power / (1 + power)


def _similarity(values: Array, clouds: Sequence[Cloud], periods: Array, votes: Array) -> Array:
    """Columns: how unlike A, how unlike B, their difference, and the handedness as A's and B's."""
    unlike = [_unlike(values, cloud, periods) @ votes for cloud in clouds]
    angles = periods > 0
    handed = [np.sin(values[:, angles]) @ np.sin(cloud.centre[angles]) for cloud in clouds]
    return np.column_stack([*unlike, unlike[0] - unlike[1], *handed])


def _fit_similarity(runs: Mapping[str, Array], periods: Array) -> Callable[[Array], Array]:
    """A feature's vote is how often it shows that a frame of one state is not of the other."""
    clouds, votes = _clouds(runs, periods), np.zeros(len(periods))
    for name, run in runs.items():
        own = "AB".index(name[0])
        shown = _unlike(run, clouds[1 - own], periods) - _unlike(run, clouds[own], periods)
        votes += shown.sum(axis=0)
    votes = np.maximum(votes, 0.0) ** 2 + 1e-300
    return partial(_similarity, clouds=clouds, periods=periods, votes=votes / votes.sum())


def _by_similarity(
    runs: Mapping[str, Array], fraction: float, periods: Array
) -> tuple[States, dict[str, Array]] | None:
    early = {name: _early(run) for name, run in runs.items()}
    rough = _fit_similarity(early, periods)
    ends = [
        cloud.centre[2] for cloud in _clouds({n: rough(v) for n, v in early.items()}, np.zeros(5))
    ]
    if ends[1] - ends[0] < 0.3:
        return None
    home = {}
    for name, run in runs.items():
        own = "AB".index(name[0])
        way = (rough(run)[:, 2] - ends[own]) / (ends[1 - own] - ends[own])
        home[name] = np.arange(len(run)) < frames_before_leaving(way < 1 - _FARTHEST)
    kept = {name: run[home[name]] for name, run in runs.items()}
    # Any two short stretches differ in something. Only the frames after them can show that it lasts.
    lasted = {n[0] for n, v in kept.items() if len(v) >= min(2.5 * len(early[n]), len(runs[n]))}
    if len(lasted) < 2:
        return None
    derive, first = _fit_similarity(kept, periods), len(periods)
    scores = [derive(np.concatenate([v for n, v in kept.items() if n[0] == s])) for s in "AB"]
    gap = float(np.median(scores[1][:, 2]) - np.median(scores[0][:, 2]))
    if np.quantile(scores[0][:, 2], 0.95) + 0.2 * gap >= np.quantile(scores[1][:, 2], 0.05):
        return None
    bounds = []
    for own, score in enumerate(scores):
        near, far = (
            np.quantile(score[:, own], fraction),
            np.quantile(score[:, 1 - own], 1 - fraction**2),
        )
        slack = 0.005 * gap
        limits = [
            Bound(first + own, -np.inf, near + slack),
            Bound(first + 1 - own, far - slack, np.inf),
        ]
        if score[:, 3 + own].min() > 0:  # its mirror image has the same distances, and is not it
            limits.append(Bound(first + 3 + own, 0.0, np.inf))
        bounds.append(tuple(limits))
    spreads = np.minimum(*(cloud.spread for cloud in _clouds(kept, periods)))
    return States(tuple(bounds), (Axis(first + 2, gap),), (), spreads, derive), home


def _project(values: Array, direction: Array) -> Array:
    return values @ direction


def _by_direction(
    runs: Mapping[str, Array], fraction: float, periods: Array
) -> tuple[States, dict[str, Array]]:
    """States that overlap in every feature may still part along Fisher's discriminant."""
    plain = periods == 0
    a, b = (np.concatenate([v[: len(v) // 2] for n, v in runs.items() if n[0] == s]) for s in "AB")
    scatter = np.atleast_2d(np.cov(a[:, plain].T) + np.cov(b[:, plain].T))
    scatter += np.diag(np.diag(scatter) * plain.sum() / len(a) ** 1.5 + 1e-18)
    direction = np.zeros((len(periods), 1))
    direction[plain, 0] = np.linalg.solve(scatter, (b.mean(axis=0) - a.mean(axis=0))[plain])
    derive = partial(_project, direction=direction)
    wider = {name: np.column_stack([run, derive(run)]) for name, run in runs.items()}
    found = _by_order_parameters(wider, fraction, np.append(periods, 0.0), np.array([len(periods)]))
    # Some direction parts any two sets of frames. The second halves show whether this one is real.
    if not found or any(np.mean(home[len(home) // 2 :]) < 0.8 for home in found[1].values()):
        raise StatesOverlap("their unbiased runs cover the same ground")
    return replace(
        found[0], order_parameters=(), spreads=found[0].spreads[:-1], derive=derive
    ), found[1]


def with_regions(
    runs: Mapping[str, Array],
    regions: Sequence[tuple[Bound, ...]],
    periods: Array,
    found: States | None,
) -> States:
    """The states that the user drew. `found` supplies a state that has no region."""
    if found:
        return replace(
            found, bounds=tuple(r or b for r, b in zip(regions, found.bounds, strict=True))
        )
    a, b = _clouds({name: _early(run) for name, run in runs.items()}, periods)
    gaps = np.maximum(np.abs(offsets(b.centre, a.centre, periods)), 3 * (a.spread + b.spread))
    columns = tuple(dict.fromkeys(bound.column for region in regions for bound in region))
    axes = tuple(Axis(c, gaps[c], periods[c]) for c in columns)
    return States(tuple(regions), axes, columns, np.minimum(a.spread, b.spread))
