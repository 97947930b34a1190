"""The rates of a run, its routes from A to B, and the time that a transition takes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..analysis.binding import STANDARD_VOLUME
from ..analysis.flux import FluxNetwork
from ..analysis.free_energy import Estimate
from ..analysis.rates import Rates, overdamped_rates
from ..analysis.weights import draw
from ..arrays import Array
from ..errors import CommittorError
from ..results.reader import Run
from ..reweighting.binding import unbound_state
from ..storage.shots import UNDECIDED, Pair
from .shooter import Shooter, for_rates

Made = TypeVar("Made")

_FEWEST_REACTIVE = 3
_NOTABLE_DOUBT, _ROUGH = 0.05, 0.3  # as shares of the flux
_OF_THE_WALLS = (
    "The funnel's walls close other ways out, and turn back some ligands that would have left. "
    "That lowers k_off and k_on by the same factor, and leaves K_d as it is. Of the rates between A "
    "and B, that of binding holds only at the concentration within the funnel."
)


class Kinetics:
    """What some opposed pairs of shots say. Its `network` is between the places of the ensemble.

    Its flux lies midway between the bounds that undecided pairs leave, and may be off by a share
    of `doubt`.
    """

    def __init__(self, shooter: Shooter, pairs: Sequence[Pair]) -> None:
        self._shooter, self._ensemble = shooter, shooter.run.variational_ensemble
        self._places = self._ensemble.frame_places
        if not pairs:
            raise CommittorError("no shots were fired. `openmm-committor analyze` fires them")
        self.pairs = [pair for pair in pairs if UNDECIDED not in pair.ends]
        names = "ends", "exposure", "duration", "frame"
        ends, exposures, *rest = (np.array([getattr(p, name) for p in pairs]) for name in names)
        exposures = np.maximum(
            exposures / (self._ensemble.weights @ shooter.points.density), 1e-100
        )
        undecided = (ends == UNDECIDED).any(axis=1)
        places = 2 + len(self._ensemble.intermediates)
        least = FluxNetwork(places, ends * ~undecided[:, None], exposures, *rest)
        more = least.most_added_by(undecided)
        if more > 1:
            raise CommittorError(
                f"{np.mean(ends == UNDECIDED):.0%} of the shots reached no known basin in time, and "
                "may hide most of the flux. There may be an intermediate that the run has not resolved"
            )
        if np.count_nonzero(least.weights) < _FEWEST_REACTIVE or not least.total:
            raise CommittorError("too few shots were reactive. Fire more with --shots")
        self.network = replace(least, exposures=exposures / (1 + more / 2))
        self.doubt = more / (2 + more)

    @cached_property
    def scatter(self) -> float:
        """The error that the number of pairs gives the flux, as a share of it."""
        return self.network.error_of(lambda network: network.total) / self.network.total

    def sides(self, network: FluxNetwork) -> Array:
        """The chance that each frame was last in B."""
        q = np.where(self._places > 1, network.committors[self._places], np.nan)
        return np.where(np.isfinite(q), q, self._ensemble.sides)

    @cached_property
    def rates(self) -> Rates:
        ensemble, network, found = self._ensemble, self.network, []
        density = self._shooter.points.density
        for state in (0, 1):

            def side(network: FluxNetwork, state: int = state) -> Array:
                return np.abs(1 - state - self.sides(network))

            def rate(network: FluxNetwork) -> float:
                return float(network.total / (ensemble.weights @ side(network)))

            value, relative = rate(network), ensemble.log_ratio(density, side(network)).error
            relative = math.hypot(relative, ensemble.basin_errors[state], self.doubt)
            found.append(Estimate(value, float(np.hypot(value * relative, network.error_of(rate)))))
        return Rates(*found)

    @cached_property
    def rate_of_binding(self) -> Estimate:
        """The reactive flux over the concentration of the unbound ligand, per M and ps."""
        ensemble, network = self._ensemble, self.network
        molarity = STANDARD_VOLUME * self._shooter.run.binding.density
        relative = ensemble.log_ratio(self._shooter.points.density, molarity).error
        relative = math.hypot(relative, self.scatter, self.doubt)
        value = float(network.total / mean) if (mean := ensemble.weights @ molarity) else np.nan
        return Estimate(value, float(value * relative))

    def committor(self, place: int) -> Estimate:
        network = self.network
        return Estimate(network.committors[place], network.error_of(lambda n: n.committors[place]))

    @cached_property
    def routes(self) -> dict[tuple[int, ...], Estimate]:
        return {
            route: Estimate(share, self.network.error_of(lambda n: n.routes.get(route, 0.0)))  # noqa: B023
            for route, share in self.network.routes.items()
        }

    @cached_property
    def transit_time(self) -> Estimate:
        """The mean time from last leaving A to reaching B, with any stays in intermediates."""
        ensemble, network = self._ensemble, self.network
        between = (self._places > 1) * ensemble.weights
        populations = np.bincount(np.maximum(self._places, 0), between, network.places)
        value = network.transit_time(populations)
        error = network.error_of(lambda n: n.transit_time(populations))
        if (waiting := value - network.transit_time(0 * populations)) > 0:
            q = self.sides(network)
            density = self._shooter.points.density
            relative = ensemble.log_ratio((self._places > 1) * q * (1 - q), density).error
            error = float(np.hypot(error, waiting * relative))
        return Estimate(value, error)

    def leg_time(self, first: int, second: int) -> Estimate:
        network = self.network
        error = network.error_of(lambda n: n.leg_time(first, second))
        return Estimate(network.leg_time(first, second), error)

    def paths(self, first: int, second: int, count: int) -> list[Pair]:
        """Up to `count` of the kept paths between two places, drawn as they would happen."""
        kept = [pair for pair in self.pairs if pair.path and set(pair.ends) == {first, second}]
        weights = np.array([1 / pair.exposure for pair in kept])
        return [kept[n] for n in draw(weights, count, distinct=True)]


def rates(run: Run, pairs: int = 2000) -> dict[str, Any]:
    """Both estimates of both rates, in the form that `summary.json` has them."""
    shooter = Shooter(run)

    def shoot() -> Kinetics:
        shooter.fire(for_rates(pairs))
        return Kinetics(shooter, shooter.pairs(True)[:pairs])

    kinetics = attempt(shoot) if run.ensemble.crossed else ""
    return describe_rates(run, kinetics, len(shooter.pairs(True)[:pairs]))


def attempt(make: Callable[[], Made]) -> Made | str:
    """What `make` returns, or the reason why it cannot."""
    try:
        return make()
    except CommittorError as error:
        return str(error)


def as_entry(estimate: Estimate | None, unit: str) -> dict[str, Any]:
    value, error = (float(x) if np.isfinite(x) else None for x in estimate or (np.nan, np.nan))
    return {"value": value, "error": error, "unit": unit}


def _overdamped(run: Run, kinetics: Kinetics | str) -> Rates:
    problem, ensemble, terms = run.problem, run.variational_ensemble, run.terms_of_k()
    sides = ensemble.sides if isinstance(kinetics, str) else kinetics.sides(kinetics.network)
    friction = problem.settings.system.friction or 0
    found = overdamped_rates(sides, terms, ensemble.weights, problem.kt, friction)
    errors = (ensemble.log_ratio(terms, side).error for side in (1 - sides, sides))
    return Rates(*(Estimate(k, k * error) for (k, _), error in zip(found, errors, strict=True)))


def _of_binding(run: Run, kinetics: Kinetics | str) -> dict[str, Any]:
    if (free := unbound_state(run.problem)) is None:
        return {}
    off = on = None
    if not isinstance(kinetics, str):
        per_ps = kinetics.rates[1 - free], kinetics.rate_of_binding
        off, on = (Estimate(1e12 * value, 1e12 * error) for value, error in per_ps)
    return {"k_off": as_entry(off, "1/s"), "k_on": as_entry(on, "1/(M s)")}


def describe_rates(run: Run, kinetics: Kinetics | str, pairs: int) -> dict[str, Any]:
    """`kinetics` may be the reason why the `pairs` of shots give none."""
    problem, ensemble = run.problem, run.variational_ensemble

    def entries(found: Rates | None) -> dict[str, Any]:
        both = zip(Rates._fields, found or (None, None), strict=True)
        return {key: as_entry(rate, f"1/{problem.time_unit}") for key, rate in both}

    if not ensemble.crossed:
        note = "Neither estimate applies, since the frames do not join the two states."
        return {**entries(None), **_of_binding(run, ""), "note": note}
    notes, overdamped = [], _overdamped(run, kinetics) if problem.boxes is None else None
    if not overdamped:
        notes.append(
            "The overdamped estimate does not apply: "
            "in explicit solvent the thermostat's friction is not the physical one."
        )
    if isinstance(kinetics, str):
        corrected = None
        notes.append(f"There is no corrected estimate: {kinetics}.")
    else:
        corrected = kinetics.rates
        if kinetics.scatter > _ROUGH:
            notes.append(
                "Few shots were reactive, so the rates give only an order of magnitude. Fast "
                "paths are seldom drawn but count most, so the truth is more likely higher. "
                "`openmm-committor analyze --shots N` fires more."
            )
        if kinetics.doubt > _NOTABLE_DOUBT:
            notes.append(
                f"Shots that reached no basin in time leave {kinetics.doubt:.0%} of doubt, which "
                "the errors include. The time of a transition leaves them out, and so is too short."
            )
        if overdamped and (ratio := overdamped.a_to_b.value / corrected.a_to_b.value) > 1.3:
            notes.append(
                f"The overdamped estimate does not apply at this friction: "
                f"it is {ratio:.1f} times the corrected one."
            )
    in_between = (np.abs(ensemble.q - 0.5) < 0.4) * (ensemble.depths == 0)
    if ensemble.weights @ in_between > 0.2 * ensemble.state_weights.min():
        notes.append(
            "The barrier is low, so ΔF and the rates depend on where the states are taken to end."
        )
    if unbound_state(problem) is not None:
        notes.append(_OF_THE_WALLS)
    return {
        **entries(corrected),
        **_of_binding(run, kinetics),
        "overdamped": entries(overdamped),
        "shot_pairs": pairs,
        "note": " ".join(notes),
    }
