"""The long-lived basins of a run, what sets each apart, and the passes between them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..analysis.free_energy import Estimate
from ..arrays import Array
from ..errors import CommittorError
from ..model import q_of_z
from ..states.definition import NEITHER, Cloud, offsets
from .reader import Run
from .traits import Trait, locate

_MOST_TRAITS = 3
_CLEAR = 2.0  # a gap between two basins, over the sum of their spreads
_DETOUR = 5.0  # kT. A pass that lies so far above another way round carries under 1% of the flux.


@dataclass(frozen=True)
class Basin:
    name: str
    free_energy: Estimate  # above the whole of A, and NaN if the walkers have not linked the two
    q: Estimate  # by the shots, or else by diffusion over the grid and without an error
    network_q: float
    frame: int  # a typical one, by its number in the ensemble
    traits: tuple[Trait, ...]


@dataclass(frozen=True)
class Pass:
    """The lowest way between two basins. `heights` are above the floor of each."""

    ends: tuple[Basin, Basin]
    heights: tuple[float, float]
    frame: int

    @property
    def name(self) -> str:
        return "–".join(end.name for end in self.ends)


class Basins:
    """`basins` runs from A through the intermediates I1, I2, … by rising q to B.

    A state with several main basins is listed as A1, A2, …, the heaviest first. Its minor basins
    count with the first, so the parts of a state add up to the whole. `by_shots` gives the q
    of an intermediate.
    """

    def __init__(self, run: Run, by_shots: Callable[[int], Estimate] | None = None) -> None:
        self._run, self._ensemble, self._by_shots = run, run.ensemble, by_shots
        ensemble, landscape = run.ensemble, run.ensemble.landscape
        self._features = run.data.labeller.features
        self._q = q_of_z(landscape.rough_z(ensemble.weights, ensemble.walkers))
        totals, owners = np.bincount(landscape.of_frames, ensemble.weights), ensemble.owners
        heaviest = sorted(ensemble.notable.tolist(), key=lambda basin: -totals[basin])
        a, b = ([basin for basin in heaviest if owners[basin] == state] for state in (0, 1))
        if not (a and b):
            raise CommittorError("the biased walkers have not yet settled in both states")
        between = sorted(ensemble.intermediates.tolist(), key=lambda i: self._committor(i).value)
        self._numbers = [*a, *between, *b]
        self._names = [
            f"{letter}{n}" if letter == "I" or len(group) > 1 else letter
            for letter, group in zip("AIB", (a, between, b), strict=True)
            for n in range(1, len(group) + 1)
        ]
        self._merged = np.select([owners == 0, owners == 1], [a[0], b[0]], np.arange(len(owners)))
        self._merged[self._numbers] = self._numbers

    def name_of(self, place: int) -> str:
        """Of A, B or an intermediate, as the ensemble numbers them."""
        if place < 2:
            return "AB"[place]
        return self._names[self._numbers.index(self._ensemble.intermediates[place - 2])]

    def _committor(self, basin: int) -> Estimate:
        place = self._ensemble.places[basin]
        if place < 2:
            return Estimate(float(place), 0.0)
        shot = self._by_shots(place) if self._by_shots else None
        known = shot and np.isfinite(shot.value)
        return shot if shot and known else Estimate(self._mean(self._q, basin), np.nan)

    def _bottom(self, basin: int) -> Array:
        """Weights that keep to the floor of a basin, if it has frames there."""
        landscape = self._ensemble.landscape
        weights = (self._ensemble.weights + 1e-300) * (landscape.of_frames == basin)
        return weights * landscape.settled if weights @ landscape.settled else weights

    def _mean(self, values: Array, basin: int) -> float:
        weights = self._bottom(basin) * np.isfinite(values)
        return float(weights @ np.nan_to_num(values) / weights.sum()) if weights.any() else np.nan

    def _free_energy(self, basin: int) -> Estimate:
        ensemble, owner = self._ensemble, self._ensemble.owners[basin]
        if not (ensemble.crossed and ensemble.joined[basin]):
            return Estimate(np.nan, np.nan)
        part = self._merged[ensemble.landscape.of_frames]
        if owner == NEITHER:
            inside = 1.0 * (part == basin)
        elif basin == next(n for n in self._numbers if ensemble.owners[n] == owner):
            others = [n for n in self._numbers if n != basin and ensemble.owners[n] == owner]
            inside = ensemble.shares[owner] * ~np.isin(part, others)
        else:
            inside = ensemble.shares[owner] * (part == basin)
        value, error = ensemble.log_ratio(ensemble.shares[0], inside)
        return Estimate(ensemble.kt * value, ensemble.kt * error)

    def _traits(self, own: Cloud, others: list[Cloud]) -> tuple[Trait, ...]:
        """The feature that best parts a basin from each other one, and then any that is clear.

        Torsions go first if they are clear, because a distance mixes several motions.
        """
        features, best, clear = self._features, [], []
        for other in others:
            gaps = np.abs(offsets(own.centre, other.centre, features.periods))
            scores, pool = gaps / (own.spread + other.spread), features.independent
            if not np.any(scores[pool] > _CLEAR):
                pool = np.arange(len(scores))
            ranked = pool[np.argsort(-scores[pool])].tolist()
            best.append(ranked[0])
            clear += [column for column in ranked if scores[column] > _CLEAR]
        chosen = sorted(list(dict.fromkeys(best + clear))[:_MOST_TRAITS])
        return tuple(Trait.of(self._run, own, column) for column in chosen)

    @cached_property
    def basins(self) -> list[Basin]:
        located = [locate(self._run, self._bottom(number)) for number in self._numbers]
        return [
            Basin(
                name,
                self._free_energy(number),
                self._committor(number),
                self._mean(self._ensemble.q, number),
                frame,
                self._traits(cloud, [other for other, _ in located if other is not cloud]),
            )
            for name, number, (cloud, frame) in zip(
                self._names, self._numbers, located, strict=True
            )
        ]

    @cached_property
    def passes(self) -> list[Pass]:
        """Those that matter, between basins whose free energies are known."""
        ensemble, grid = self._ensemble, self._ensemble.landscape.grid
        energy, of_cells = grid.free_energy(ensemble.weights), np.zeros(grid.size, int)
        of_cells[grid.cells] = self._merged[ensemble.landscape.of_frames]
        levels = grid.passes(energy, of_cells)
        levels = _by_way_of(levels, np.setdiff1d(np.arange(len(levels)), self._numbers))
        lowest = _by_way_of(levels, np.array(self._numbers))
        found = []
        for first, second in zip(*np.triu_indices(len(self._numbers), 1), strict=True):
            ends = self.basins[first], self.basins[second]
            i, j = self._numbers[first], self._numbers[second]
            known = all(np.isfinite(end.free_energy.value) for end in ends)
            if known and levels[i, j] < lowest[i, j] + _DETOUR:
                up, down = (
                    ensemble.kt * (levels[i, j] - energy[of_cells == n].min()) for n in (i, j)
                )
                on_top = (energy == levels[i, j])[grid.cells]
                found.append(Pass(ends, (up, down), locate(self._run, 1.0 * on_top)[1]))
        return found


def _by_way_of(levels: Array, stops: Array) -> Array:
    """The lowest level that joins each pair of basins, if the way may lead through `stops`."""
    for stop in stops:
        levels = np.minimum(levels, np.maximum.outer(levels[:, stop], levels[stop]))
    return levels
