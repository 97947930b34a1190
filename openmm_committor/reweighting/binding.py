"""The standard free energy of binding from the frames of a run in a funnel, and what it assumes.

The binding constant is the weight of the bound frames over the number density of the unbound
ligand, which is the same beyond either mouth. ΔG° is -kT ln of that constant times 1 M.
"""

import math
from functools import cached_property

import numpy as np

from ..analysis.binding import STANDARD_VOLUME, cylinder_area
from ..analysis.free_energy import Estimate
from ..arrays import Array
from ..errors import CommittorError
from ..inputs.problem import Problem
from .ensemble import Ensemble


class Binding:
    """`h` is the ligand's height in each frame, and `bound` says which frames are."""

    def __init__(self, ensemble: Ensemble, problem: Problem) -> None:
        if (funnel := problem.funnel) is None:
            raise CommittorError("a binding free energy needs a `ligand` or a `funnel`")
        self.ensemble, self.problem, self.funnel = ensemble, problem, funnel
        self.h = self.values("funnel_h")
        self.bound = _within(self.h, *funnel.bound)
        self._unbound = np.array([_within(side * self.h, *funnel.unbound) for side in funnel.sides])
        self.area = cylinder_area(funnel.radius, funnel.stiffness, ensemble.kt)

    def values(self, name: str) -> Array:
        variable = self.problem.variables[name]
        return self.ensemble.each(
            lambda frames: variable.values(frames.positions, frames.boxes)[:, 0], variable.atoms
        )

    @cached_property
    def passages(self) -> Array:
        """How often a walker went between the site and the solvent, through each mouth."""
        known = np.flatnonzero(self.bound | self._unbound.any(axis=0))
        same_walk = np.diff(self.ensemble.walkers[known]) == 0
        changes = np.diff(self._unbound[:, known], axis=1) & np.diff(self.bound[known])
        return (changes & same_walk).sum(axis=1)

    @cached_property
    def density(self) -> Array:
        """For each frame, a term whose mean is that of the unbound ligand, per nm³.

        Mouths count by their passages, so one that no walker took cannot dilute the other. Like
        mouths count the same, since the bound frames are then shared between them as well.
        """
        say = self.passages if self.passages.any() else np.sign(self._unbound.sum(axis=1))
        if self.funnel.symmetric or not say.any():
            say = np.ones(len(say))
        low, high = self.funnel.unbound
        return say / say.sum() @ self._unbound / (self.area * (high - low))

    @cached_property
    def free_energy(self) -> Estimate | None:
        """At 1 M. There is none unless the frames join the bound to the unbound."""
        value, error = self.ensemble.log_ratio(self.density * STANDARD_VOLUME, 1.0 * self.bound)
        known = self.ensemble.crossed and math.isfinite(value + error)
        return Estimate(self.ensemble.kt * value, self.ensemble.kt * error) if known else None


def _within(values: Array, low: float, high: float) -> Array:
    return (values > low) & (values < high)
