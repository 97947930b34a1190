"""A state as bounds on the features of a frame. The committor has no say in it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..inputs.variables.regions import within

NEITHER = -1


def offsets(values: Array, centre: Array | float, periods: Array | float) -> Array:
    """values - centre, the short way round where there is a period."""
    plain, length = values - centre, np.where(np.greater(periods, 0), periods, 1.0)
    return plain - periods * np.rint(plain / length)


def embedded(values: Array, periods: Array) -> Array:
    """(frames, columns), with each angle as its cosine and its sine."""
    angles = values[:, periods > 0]
    return np.hstack([values[:, periods == 0], np.cos(angles), np.sin(angles)])


@dataclass(frozen=True)
class Bound:
    """A periodic feature runs upward from `low` to `high`.

    A bound that is not `defining` keeps labels off frames unlike any that were seen in the state.
    Such frames may still lie in the state's basin.
    """

    column: int
    low: float
    high: float
    period: float = 0.0
    defining: bool = True

    def holds(self, values: Array) -> Array:
        return within(values[:, self.column], self.low, self.high, self.period)


@dataclass(frozen=True)
class Axis:
    """A column along which basins are looked for. `span` is the scale of the transition on it."""

    column: int
    span: float
    period: float = 0.0


@dataclass(frozen=True)
class States:
    """`derive` makes further columns from the features, and bounds and axes may be on those.

    Basins are also looked for along the slowest collective motions of the features in `pool`.
    """

    bounds: tuple[tuple[Bound, ...], ...]  # of A and of B
    axes: tuple[Axis, ...]
    order_parameters: tuple[int, ...]  # the features that define the states, the clearest first
    spreads: Array  # of each feature, in the state where it is narrower
    spans: Array  # how far apart the states lie in each
    derive: Callable[[Array], Array] | None = None
    pool: tuple[int, ...] = ()

    def expand(self, values: Array) -> Array:
        return np.column_stack([values, self.derive(values)]) if self.derive else values

    def label(self, expanded: Array, only_defining: bool = False) -> Array:
        """0 for each frame in A, 1 in B, and otherwise `NEITHER`."""
        a, b = (
            np.all([b.holds(expanded) for b in own if b.defining or not only_defining], axis=0)
            for own in self.bounds
        )
        return np.where(a == b, NEITHER, b).astype(np.int8)


@dataclass(frozen=True)
class Cloud:
    """Where some frames lie: their middle, and two measures of their spread about it."""

    centre: Array
    spread: Array  # which ignores an excursion
    deviation: Array

    @classmethod
    def of(cls, values: Array, periods: Array) -> "Cloud":
        turns = 2 * np.pi / np.where(periods > 0, periods, np.inf)
        mean = np.angle(np.exp(1j * turns * values).mean(axis=0)) * periods / (2 * np.pi)
        centre = mean + np.median(offsets(values, mean, periods), axis=0)
        away = np.abs(offsets(values, centre, periods))
        spread, deviation = np.quantile(away, 0.68, axis=0), np.sqrt(np.mean(away**2, axis=0))
        return cls(centre, np.maximum(spread, 1e-9), np.maximum(deviation, 1e-9))
