"""Finding the two states from their unbiased runs.

Where features change between separate wells, as torsions do in a small molecule, those are the
order parameters: the bounds are on them, and every other torsion is free. A disordered state is
bounded by the native contacts and the RMSD of the other.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..analysis.basins import Grid
from ..arrays import Array
from ..errors import CommittorError
from .definition import Axis, Bound, Cloud, States, embedded, offsets
from .folds import FEW_CONTACTS, Fold

FEWEST_FRAMES = 20

_EARLY_SHARE = 0.1
_STAY = 5  # frames
_MOST_AXES = 3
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
    candidates: Array | None = None,
) -> tuple[States, dict[str, Array]]:
    """The states, and for each run which of its frames are still in the basin where it began.

    `runs` holds the features, (frames, columns), of the walkers `A0`, `B0` and so on. About
    `fraction` of a state's frames lie within its bounds. `candidates` are the columns that may be
    order parameters.
    """
    columns = next(iter(runs.values())).shape[1]
    periods = np.zeros(columns) if periods is None else periods
    candidates = np.arange(columns) if candidates is None else candidates
    found = _by_order_parameters(runs, fraction, periods, candidates)
    return found or _by_direction(runs, fraction, periods)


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
) -> tuple[States, dict[str, Array]] | None:
    early = _clouds({name: _early(run) for name, run in runs.items()}, periods)
    found = {int(c): w for c in candidates if (w := _wells(runs, c, periods[c], *early))}
    # What the runs go back and forth in by themselves is not the rare event.
    found = {c: w for c, w in found.items() if w[1] < _MANY_HOPS} or found
    if not found:
        return None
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
    states = States(
        tuple(bounds), axes, tuple(order_parameters), np.minimum(a.spread, b.spread), gaps
    )
    if len(axes) > _MOST_AXES:  # they move together, so the line from A to B is the first axis
        ends = np.array([a.centre, b.centre])[:, order_parameters]
        line = np.diff(embedded(ends, periods[order_parameters]), axis=0).T
        derive = partial(
            _project, order_parameters, periods[order_parameters], line / (line**2).sum()
        )
        axes, pool = (Axis(len(periods), 1.0),), tuple(order_parameters)
        states = replace(states, axes=axes, derive=derive, pool=pool)
    return states, home


def _project(columns: Sequence[int], periods: Array, direction: Array, values: Array) -> Array:
    return embedded(values[:, columns], periods) @ direction


def with_disorder(
    runs: Mapping[str, Array], fraction: float, periods: Array, fold: Fold, columns: Sequence[int]
) -> tuple[States, dict[str, Array]]:
    """As `find_states`, for a fold and the unfolded ensemble. `columns` hold its variables."""
    (q, rmsd), folded = columns, "BA"[fold.disordered or 0]
    native = np.median(np.concatenate([_early(v)[:, q] for n, v in runs.items() if n[0] == folded]))
    home = {name: (run[:, q] > native / 2) == (name[0] == folded) for name, run in runs.items()}
    own = np.concatenate([run[home[name]] for name, run in runs.items() if name[0] == folded])
    least, most = np.quantile(own[:, q], (1 - fraction) / 2), np.quantile(own[:, rmsd], fraction)
    bounds = (
        (Bound(q, least, np.inf), Bound(rmsd, -np.inf, most)),
        # A compact coil keeps some contacts by chance. It carries no label, but is of this state.
        (Bound(q, -np.inf, FEW_CONTACTS * native, 0, False), Bound(rmsd, fold.unrelated, np.inf)),
    )
    a, b = _clouds(runs, periods)
    scales = np.minimum(a.spread, b.spread), np.abs(offsets(a.centre, b.centre, periods))
    ordered = bounds if folded == "A" else bounds[::-1]
    return States(ordered, (Axis(q, float(native)),), (q, rmsd), *scales), home


def _by_direction(
    runs: Mapping[str, Array], fraction: float, periods: Array
) -> tuple[States, dict[str, Array]]:
    """States that overlap in every feature may still part along Fisher's discriminant."""
    plain = periods == 0
    a, b = (np.concatenate([v[: len(v) // 2] for n, v in runs.items() if n[0] == s]) for s in "AB")
    scatter = np.atleast_2d(np.cov(a[:, plain].T) + np.cov(b[:, plain].T))
    scatter += np.diag(np.diag(scatter) * plain.sum() / len(a) ** 1.5 + 1e-18)
    direction = np.linalg.solve(scatter, (b.mean(axis=0) - a.mean(axis=0))[plain])[:, None]
    derive = partial(_project, np.flatnonzero(plain).tolist(), periods[plain], direction)
    wider = {name: np.column_stack([run, derive(run)]) for name, run in runs.items()}
    found = _by_order_parameters(wider, fraction, np.append(periods, 0.0), np.array([len(periods)]))
    # Some direction parts any two sets of frames. The second halves show whether this one is real.
    if not found or any(np.mean(home[len(home) // 2 :]) < 0.8 for home in found[1].values()):
        raise StatesOverlap("their unbiased runs cover the same ground")
    return replace(
        found[0], order_parameters=(), spreads=found[0].spreads[:-1], derive=derive
    ), found[1]


def with_core_of_a(states: States, runs: Mapping[str, Array], fraction: float) -> States:
    """Each finite end of A's bounds is drawn in to its unbiased frames, of which `fraction` stay.

    A region that is guessed from one structure reaches up the side of its basin. A walker that only
    grazed it would count as a transition, and errors would seem to rest on more events than they do.
    """
    frames = np.concatenate([run for name, run in runs.items() if name[0] == "A"])
    frames, tail = frames[states.label(frames) == 0], (1 - fraction) / 2
    if len(frames) < FEWEST_FRAMES:
        return states
    core = []
    for bound in states.bounds[0]:
        ends = bound.low, bound.high
        inner = np.quantile(frames[:, bound.column], (tail, 1 - tail))
        low, high = np.where(np.isfinite(ends), inner, ends)
        core.append(replace(bound, low=low, high=high))
    return replace(states, bounds=(tuple(core), states.bounds[1]))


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
    return States(tuple(regions), axes, columns, np.minimum(a.spread, b.spread), gaps)
