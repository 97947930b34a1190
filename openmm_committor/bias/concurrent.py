"""Concurrent well-tempered metadynamics beside OPES: one bias on each of some further variables.

Kernels in many variables at once are too many, or too broad to flatten a barrier. A bias for each
variable has neither fault (Gil-Ley and Bussi, J. Chem. Theory Comput. 11, 1077, 2015). Each is a
short Fourier series, to whose coefficients a Gaussian hill simply adds.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from .opes import CAPACITY, Opes

TERMS = 10
# Enough to bring a torsion's barrier down to a few kT. Each flattening costs effective frames, and
# those costs multiply.
HILL_BIAS_FACTOR = 4.0
_ORDERS = 1 + np.arange(TERMS)
_HILL = np.exp(-3 * (_ORDERS / TERMS) ** 2)  # the narrowest Gaussian that so many terms resolve


class Span(NamedTuple):
    """Where the bias on a variable acts. Beyond the ends it is level, unless it is `periodic`."""

    low: float
    high: float
    periodic: bool

    @property
    def scale(self) -> float:
        """From the variable to the angle of the series. Half a turn of cosines has level ends."""
        return np.pi * (1 + self.periodic) / (self.high - self.low)

    def waves(self, values: Array) -> Array:
        """(values, `TERMS`, 2): the cosine and the sine of each order."""
        angles = np.outer(self.scale * (np.clip(values, self.low, self.high) - self.low), _ORDERS)
        return np.stack([np.cos(angles), np.sin(angles) * self.periodic], axis=2)

    def energy(self, values: Array, coefficients: Array) -> Array:
        return np.tensordot(self.waves(values), coefficients)


class Concurrent(Opes):
    """`update` takes the variables of OPES, and then one for each of `spans`.

    The n-th hill on a variable has 2 kT/n for its mean, which is enough for the error of the broad
    terms to fall as 1/√n. `hills` is n, and `coefficients` is (spans, `TERMS`, 2).
    """

    def __init__(self, spans: Sequence[Span], **arguments: Any) -> None:
        super().__init__(**arguments)
        self.spans, self.hills = tuple(spans), np.ones(len(spans))
        # The forces read the series too, so they lie in the first column, below the kernels.
        first = self.table[0]
        self.table = np.zeros((1 + CAPACITY + 2 * TERMS * len(spans), len(first)), order="F")
        self.table[0] = first
        self._low, self._high, self._periodic = np.array(spans, float).T
        self._scales = np.array([span.scale for span in spans])

    @property
    def coefficients(self) -> Array:
        return self.table[1 + CAPACITY :, 0].reshape(-1, TERMS, 2)

    def update(
        self, step: int, values: Sequence[float], energy: float | None = None
    ) -> Array | None:
        """A kernel is weighted by the energy of OPES alone, so that of the whole is of no use."""
        deposit = super().update(step, values[: self.dimension])
        if deposit is None:
            return None
        self._add_hills(others := np.array(values[self.dimension :]))
        return np.concatenate([deposit, others])

    def add(self, deposit: Array) -> None:
        super().add(deposit[: -len(self.spans)])
        self._add_hills(deposit[-len(self.spans) :])

    def _add_hills(self, values: Array) -> None:
        angles = self._scales * (np.minimum(np.maximum(values, self._low), self._high) - self._low)
        waves = np.exp(1j * angles[:, None] * _ORDERS).view(float).reshape(-1, TERMS, 2)
        waves[:, :, 1] *= self._periodic[:, None]
        coefficients = self.coefficients
        energies = (coefficients * waves).sum(axis=(1, 2))
        tempering = np.exp(energies / (self.kt * (1 - HILL_BIAS_FACTOR)))
        self.hills += 1
        coefficients += (
            (4 * self.kt * tempering / self.hills)[:, None, None] * _HILL[:, None] * waves
        )

    def state(self) -> dict[str, Array]:
        series = np.column_stack([self.hills, self.coefficients.reshape(len(self.spans), -1)])
        return super().state() | {"series": series}

    def restore(self, state: Mapping[str, Any]) -> None:
        super().restore(state)
        self.hills = state["series"][:, 0].copy()
        self.coefficients[:] = state["series"][:, 1:].reshape(-1, TERMS, 2)


def make_opes(arguments: Mapping[str, Any]) -> Opes:
    """From the arguments of `Opes`, among which there may be `spans`."""
    others = {key: value for key, value in arguments.items() if key != "spans"}
    return Concurrent(arguments["spans"], **others) if arguments.get("spans") else Opes(**others)
