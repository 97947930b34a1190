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

_BEYOND_CHANCE, _MATTERS = 2.5, 0.2  # standard errors, and kT
_PRESSING = 0.02  # of the bound state. A ligand that fills the cone evenly has about 0.1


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

    @property
    def heights(self) -> Array:
        """`h`, with two like mouths folded onto one."""
        return np.abs(self.h) if self.funnel.symmetric else self.h

    @cached_property
    def passages(self) -> Array:
        """How often a walker went between the site and the solvent, through each mouth."""
        known = np.flatnonzero(self.bound | self._unbound.any(axis=0))
        same_walk = np.diff(self.ensemble.walkers[known]) == 0
        changes = np.diff(self._unbound[:, known], axis=1) & np.diff(self.bound[known])
        return (changes & same_walk).sum(axis=1)

    @cached_property
    def _between_mouths(self) -> Estimate | None:
        """The logarithm of the ratio of the densities beyond two unlike mouths, if both were taken."""
        if self.funnel.symmetric or np.count_nonzero(self.passages) < 2:
            return None
        return self.ensemble.log_ratio(*(1.0 * self._unbound))

    @cached_property
    def density(self) -> Array:
        """For each frame, a term whose mean is that of the unbound ligand, per nm³.

        Unlike mouths are two measurements of it. Their logarithms are averaged with the weights that
        give the least variance, since a plain mean would follow whichever errs upward. Like mouths
        count the same, since the bound frames are then shared between them as well.
        """
        if self._between_mouths:
            gap, error = self._between_mouths
            first, second = (
                self.ensemble.log_ratio(1.0 * mouth, 1.0 * self.bound).error
                for mouth in self._unbound
            )
            share = np.clip(0.5 + (second**2 - first**2) / (2 * error**2), 0, 1)
            factors = np.array([share, 1 - share]) * np.exp(gap * np.array([share - 1, share]))
        else:
            taken = np.sign(self.passages if self.passages.any() else self._unbound.sum(axis=1))
            taken = np.ones(len(taken)) if self.funnel.symmetric or not taken.any() else taken
            factors = taken / taken.sum()
        low, high = self.funnel.unbound
        return factors @ self._unbound / (self.area * (high - low))

    @cached_property
    def free_energy(self) -> Estimate | None:
        """At 1 M. There is none unless the frames join the bound to the unbound.

        Its error grows by as many times as the mouths differ more than chance allows.
        """
        value, error = self.ensemble.log_ratio(self.density * STANDARD_VOLUME, 1.0 * self.bound)
        if gap := self._between_mouths:
            error *= max(abs(gap.value) / (_BEYOND_CHANCE * gap.error), 1.0)
        known = self.ensemble.crossed and math.isfinite(value + error)
        return Estimate(self.ensemble.kt * value, self.ensemble.kt * error) if known else None

    def warnings(self) -> list[str]:
        """Each assumption of ΔG° that the frames speak against."""
        if not self.free_energy:
            return []
        funnel, found, unbound = self.funnel, [], self._unbound.any(axis=0)
        inner = np.abs(self.h) < np.mean(funnel.unbound)
        if gap := self._difference(self.density * inner, self.density * ~inner):
            found.append(
                f"The profile is not flat where the ligand is taken as unbound: its two halves differ "
                f"by {gap}. Move funnel.unbound further out, in a larger box if need be"
            )
        if len(self.passages) == 2 and not funnel.symmetric:
            if not self.passages.all() and self.passages.any():
                found.append(
                    f"No walker has taken the mouth at {'negative' if self.passages[0] else 'positive'} "
                    "h, so any pose that lies behind it is missing"
                )
            elif gap := self._difference(unbound & (self.h > 0), unbound & (self.h < 0)):
                found.append(
                    f"The unbound ligand differs by {gap} between the two mouths, where it should be "
                    "the same. Run for longer, or move funnel.unbound further out"
                )
        if (share := self._share_at_walls()) > _PRESSING:
            found.append(
                f"The funnel's wall presses on the bound ligand {share:.0%} of the time, and so cuts "
                "off a part of the bound state. Raise funnel.slope, or lower funnel.floor"
            )
        return found

    def _difference(self, first: Array, second: Array) -> str:
        """In free energy, if it is both beyond chance and large enough to matter."""
        value, error = self.ensemble.log_ratio(1.0 * first, 1.0 * second)
        clear = abs(value) > max(_BEYOND_CHANCE * error, _MATTERS)
        return f"{abs(value):.2f} ± {error:.2f} kT" if clear else ""

    def _share_at_walls(self) -> float:
        pressed = np.zeros(len(self.h), bool)
        for name in ("funnel_h", "funnel_x"):
            values = self.h if name == "funnel_h" else self.values(name)
            for wall in self.problem.walls():
                if wall.variable is self.problem.variables[name]:
                    pressed |= (values < wall.below) | (values > wall.above)
        return float(np.average(pressed, weights=self.ensemble.weights * self.bound))


def unbound_state(problem: Problem) -> int | None:
    """The number of the state whose ligand is past the funnel's neck, if just one is."""
    if (funnel := problem.funnel) is None:
        return None
    out = problem.variables[funnel.outward](problem.positions, problem.boxes)[:, 0] >= funnel.neck
    return int(out.argmax()) if out.sum() == 1 else None


def _within(values: Array, low: float, high: float) -> Array:
    return (values > low) & (values < high)
