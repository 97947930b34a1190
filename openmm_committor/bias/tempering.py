"""Simulated tempering beside the bias, so that walkers leave traps which no variable describes.

A walker draws its temperature from a ladder, given its energy U (Chodera and Shirts, J. Chem. Phys.
135, 194110, 2011). The bias V is scaled with the temperature, so that V/kT stays as it is. Frames
are then distributed as at the lowest temperature under one more bias, which depends on U alone: the
multithermal one of Invernizzi, Piaggi and Parrinello (Phys. Rev. X 10, 041034, 2020).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array

# Between two rungs, the mean energy rises by about so many of its standard deviations.
_SPACING = 1.4


class Ladder(NamedTuple):
    """`kts` rise from that of the system. Each of `offsets` is the logarithm of a rung's weight."""

    kts: tuple[float, ...]
    offsets: tuple[float, ...]

    @classmethod
    def of(cls, stored: Sequence[Sequence[float]]) -> "Ladder | None":
        """From the `ladder` of a plan, which is empty without tempering."""
        return cls(*map(tuple, stored)) if stored else None

    @classmethod
    def guessed(cls, kt: float, highest: float, energy: float, capacity: float) -> "Ladder":
        """From the mean energy at `kt`, and a constant heat capacity in units of k."""
        steps = math.ceil(math.log(highest / kt) * math.sqrt(capacity) / _SPACING - 1e-6)
        kts = np.geomspace(kt, highest, 1 + max(steps, 1))
        offsets = (energy - capacity * kt) * (1 / kts - 1 / kt) - capacity * np.log(kts / kt)
        return cls(tuple(kts.tolist()), tuple(offsets.tolist()))

    def _logs(self, energies: Array | float) -> Array:
        betas = 1 / np.array(self.kts)
        return self.offsets + np.multiply.outer(energies, betas[0] - betas)

    def bias(self, energies: Array | float) -> Array:
        """In units of the lowest kT."""
        return math.log(len(self.kts)) - np.logaddexp.reduce(self._logs(energies), axis=-1)

    def draw(self, energy: float, uniform: float) -> int:
        """The rung that a random number from 0 to 1 picks."""
        sums = np.logaddexp.accumulate(self._logs(energy))
        return int(np.exp(sums[:-1] - sums[-1]).searchsorted(uniform))

    def balanced(self, energies: Array, biases: Array) -> "Ladder":
        """With equal time on each rung, by frames that were sampled under these ladders' `biases`."""
        logs = np.logaddexp.reduce(self._logs(energies) + biases[:, None], axis=0)
        return self._replace(offsets=tuple((self.offsets - logs + logs[0]).tolist()))
