"""Concurrent metadynamics beside OPES: one bias on each of some further variables.

Kernels in many variables at once are too many, or too broad to flatten a barrier. A bias for each
variable has neither fault (Gil-Ley and Bussi, J. Chem. Theory Comput. 11, 1077, 2015). Each is a
short Fourier series, to whose coefficients a Gaussian hill simply adds. Hills are scaled so that
the variable comes to have a target distribution (White, Dama and Voth, ibid. 11, 2451, 2015).
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..jit import kernel
from .opes import CAPACITY, Opes, decay

TERMS = 11  # with the constant
POINTS = 64  # around the circle of a series, at which its target is known
BIAS_FACTOR = 12.0  # which leaves a kT or two of a torsion's barrier
_GAIN = 4.0  # kT
_ORDERS = np.arange(TERMS)
_HILL = np.exp(-3 * (_ORDERS / _ORDERS[-1]) ** 2)  # the narrowest Gaussian that so many resolve
_ANGLES = np.outer(_ORDERS, np.arange(POINTS)) * 2 * np.pi / POINTS
_COSINES, _SINES = np.cos(_ANGLES), np.sin(_ANGLES)


class Span(NamedTuple):
    """Where the bias on a variable acts. Beyond the ends it is level, unless it is `periodic`."""

    low: float
    high: float
    periodic: bool

    @property
    def scale(self) -> float:
        """From the variable to the angle of the series. Half a turn of cosines has level ends."""
        return np.pi * (1 + self.periodic) / (self.high - self.low)

    def _angles(self, values: Array) -> Array:
        return self.scale * (np.clip(values, self.low, self.high) - self.low)

    def energy(self, values: Array, coefficients: Array) -> Array:
        turns = np.exp(1j * self._angles(values))
        return np.polyval((coefficients @ [1, -1j])[::-1], turns).real

    def density(self, values: Array, weights: Array | None = None) -> Array:
        """At the `POINTS`, with mean 1. Without a period, the second half mirrors the first."""
        points = np.rint(self._angles(values) * POINTS / (2 * np.pi)).astype(int) % POINTS
        sums = np.bincount(points, weights, POINTS)
        sums = sums if self.periodic else sums + sums[-np.arange(POINTS)]
        return sums / sums.mean()


class Concurrent(Opes):
    """`update` takes the variables of OPES, and then one for each of `spans`.

    The target is a mixture. One part is `favoured`, a `density` times its share, and the rest is well
    tempered. Tempering costs effective frames, and the costs of several variables multiply. The
    first part can keep the bias all but level in the wells of the states, where the weights count.

    The mean height of a hill is 4 kT/`hills`, so that an error of the bias fades well within a doubling
    of the time. `hills` grows faster the more variables there are, since those that move together
    fill the same basin. `coefficients` is (spans, `TERMS`, 2).
    """

    def __init__(self, spans: Sequence[Span], **arguments: Any) -> None:
        super().__init__(**arguments)
        self.spans, self.hills = tuple(spans), np.ones(len(spans))
        self.favoured = np.zeros((len(spans), POINTS))
        # The forces read the series too, so they lie in the first column, below the kernels.
        first = self.table[0]
        self.table = np.zeros((1 + CAPACITY + 2 * TERMS * len(spans), len(first)), order="F")
        self.table[0] = first
        self._bounds = np.array([(*span[:2], span.scale, span.periodic) for span in spans], float)
        self._work = np.empty((2, POINTS))

    @property
    def coefficients(self) -> Array:
        return self.table[1 + CAPACITY :, 0].reshape(-1, TERMS, 2)

    def update(
        self, step: int, values: Sequence[float], energy: float | None = None
    ) -> Array | None:
        """A kernel is weighted by the energy of OPES alone, so that of the whole is of no use."""
        return super().update(step, values)

    def add(self, deposit: Array) -> None:
        super().add(deposit)
        _add_hills(
            self.table, self._bounds, self.favoured, self.hills, self.kt, deposit, self._work
        )

    def state(self) -> dict[str, Array]:
        series = np.column_stack([self.hills, self.coefficients.reshape(len(self.spans), -1)])
        return super().state() | {"series": series, "favoured": self.favoured.copy()}

    def restore(self, state: Mapping[str, Any]) -> None:
        super().restore(state)
        self.hills[:], self.favoured[:] = state["series"][:, 0], state["favoured"]
        self.coefficients[:] = state["series"][:, 1:].reshape(-1, TERMS, 2)


@kernel
def _aim(series: Array, favoured: Array, kt: float, work: Array) -> float:
    """Write the target density to `work[0]`. Returns c(t) of the series without its constant.

    That is kT ln⟨exp(V/kT)⟩ (Tiwary and Parrinello, J. Phys. Chem. B 119, 736, 2015). Where a
    variable cannot go, hills never make up for those elsewhere, so later weights would grow without it.
    """
    target, bias = work[0], work[1]
    bias[:] = 0.0
    for n in range(1, TERMS):
        a, b = series[2 * n] / kt, series[2 * n + 1] / kt
        for j in range(POINTS):
            bias[j] += a * _COSINES[n, j] + b * _SINES[n, j]
    top = total = mean = share = 0.0
    for j in range(POINTS):
        top = max(top, bias[j])
    for j in range(POINTS):
        target[j] = decay((top - bias[j]) / (BIAS_FACTOR - 1))
        total, share = total + target[j] / POINTS, share + favoured[j] / POINTS
    for j in range(POINTS):
        target[j] = favoured[j] + (1 - share) * target[j] / total
        mean += target[j] * decay(top - bias[j]) / POINTS
    return kt * (top + math.log(mean))


@kernel
def _add_hills(
    table: Array, bounds: Array, favoured: Array, hills: Array, kt: float, new: Array, work: Array
) -> None:
    """A hill is the lower, the more of the time its place is meant to have."""
    at = new[len(new) - len(hills) :]
    for i in range(len(at)):
        low, high, scale, periodic = bounds[i, 0], bounds[i, 1], bounds[i, 2], bounds[i, 3]
        angle = scale * (min(max(at[i], low), high) - low)
        series = table[1 + CAPACITY + 2 * TERMS * i :, 0]
        series[0] = -_aim(series, favoured[i], kt, work)
        hills[i] += (1 + len(at)) / 2
        height = _GAIN * kt / hills[i] / work[0, int(angle * POINTS / (2 * np.pi) + 0.5) % POINTS]
        for n in range(1, TERMS):
            series[2 * n] += 2 * height * _HILL[n] * math.cos(n * angle)
            series[2 * n + 1] += 2 * height * _HILL[n] * math.sin(n * angle) * periodic


def make_opes(arguments: Mapping[str, Any]) -> Opes:
    """From the arguments of `Opes`, among which there may be `spans`."""
    others = {key: value for key, value in arguments.items() if key != "spans"}
    return Concurrent(arguments["spans"], **others) if arguments.get("spans") else Opes(**others)
