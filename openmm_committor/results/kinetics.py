"""Rates and the shooting test for a run: choosing the frames, firing the shots, judging them."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..analysis.free_energy import Estimate
from ..analysis.rates import (
    Rates,
    ShootingTest,
    compare_with_shots,
    overdamped_rates,
    reactive_flux_rates,
    surface_density,
)
from ..analysis.weights import draw
from ..arrays import Array
from ..display import Display
from ..errors import CommittorError
from ..loop.ensemble import Ensemble
from ..model import dq_dz
from ..simulation.engine import seed_of
from ..simulation.executors import Executor
from ..simulation.platforms import SMALL_SYSTEM, Hardware, choose_hardware
from ..simulation.shooting import Shots, Volley, shoot
from ..simulation.walker import Parcel
from .reader import Run

_UNDECIDED_LIMIT = 0.05
_VOLLEYS_AT_ONCE = 8


@dataclass(frozen=True)
class Shooter:
    """Fires unbiased shots from the frames of a run."""

    run: Run
    hardware: Hardware | None = None
    executor: Executor = Executor()
    display: Display = Display(quiet=True)

    @property
    def small(self) -> bool:
        return len(self.run.problem.masses) <= SMALL_SYSTEM

    def fire(self, frames: Array, pairs: int, opposed: bool) -> Iterator[Shots]:
        """The shots from these frames of the ensemble, a few frames at a time and in order."""
        run, problem = self.run, self.run.problem
        if len(problem.stored_atoms) < len(problem.masses):
            raise CommittorError("shots need every atom, and sampling.store_atoms kept only some")
        hardware = self.hardware or choose_hardware(
            problem.settings.platform, len(problem.masses), problem.compilable
        )
        parcel, starts = Parcel.of(problem.plain_job(hardware)), run.ensemble.frames(frames)
        each, limit = max(1, (50 if self.small else 2) // pairs), 40_000 if self.small else 500_000
        volleys = [
            Volley(
                parcel,
                run.model,
                run.evidence.labeller.umpire,
                part.positions,
                part.boxes,
                pairs,
                limit,
                seed,
                opposed,
            )
            for at in range(0, len(frames), each)
            for part, seed in [
                (starts[at : at + each], seed_of(problem.settings.seed, at, opposed, 2**20))
            ]
        ]
        with self.display.task(
            "Shooting for the rates" if opposed else "Shooting to test q", len(volleys)
        ) as progress:
            for at in range(0, len(volleys), _VOLLEYS_AT_ONCE):
                batch = self.executor.map(
                    shoot, volleys[at : at + _VOLLEYS_AT_ONCE], threading.Event()
                )
                for number, shots in enumerate(batch, at + 1):
                    progress(number)
                    yield shots

    def rates(self, pairs: int, budget: float = np.inf) -> tuple[Rates, int, float]:
        """The corrected rates, the pairs of shots used, and the share of shots that reached no state.

        Shooting ends early once it has taken `budget` steps.
        """
        run, ensemble = self.run, self.run.ensemble
        norms = np.sqrt(run.squared_z_gradients)
        density = surface_density(ensemble.z, norms)
        if not (ensemble.weights * density).any():
            raise CommittorError("no frame lies on the dividing surface z = 0")
        chosen, fired = draw(ensemble.weights * density, pairs, run.problem.settings.seed), []
        for shots in self.fire(chosen, 1, opposed=True):
            fired.append(shots)
            if sum(each.steps for each in fired) > budget:
                break
        ends, z_rates = (np.concatenate([each[i][:, 0] for each in fired]) for i in (0, 1))  # type: ignore[index]
        speeds, (forward, backward) = (
            z_rates / norms[chosen[: len(ends)]],
            np.nan_to_num(ends, nan=0.5).T,
        )
        rates = reactive_flux_rates(
            ensemble.sides, density, ensemble.weights, speeds, forward, backward
        )
        currents = speeds * (forward - backward)
        noise = currents.std() / np.sqrt(len(currents)) / max(currents.mean(), 1e-300)
        return (
            _with_errors(rates, ensemble, density, noise),
            len(ends),
            float(np.isnan(ends).mean()),
        )

    def test(self, frames: int, shots: int) -> ShootingTest:
        """Observed against predicted q, for frames of the transition state ensemble."""
        ensemble, weights = self.run.ensemble, self.run.weights_near_barrier(0.45)
        chosen = draw(weights, frames, self.run.problem.settings.seed, distinct=True)
        ends = np.concatenate(
            [each.ends for each in self.fire(chosen, -(-shots // 2), opposed=False)]
        )
        ends = ends.reshape(len(chosen), -1)[:, :shots]
        decided = np.isfinite(ends).sum(axis=1)
        if not (some := decided > 0).any():
            raise CommittorError("no shot reached a state in time")
        return compare_with_shots(
            ensemble.q[chosen][some], np.nansum(ends, axis=1)[some], decided[some]
        )


def _with_errors(rates: Rates, ensemble: Ensemble, flux: Array, noise: float = 0.0) -> Rates:
    """The errors that the ensemble gives for a flux over each population, with a relative `noise`."""
    errors = (ensemble.log_ratio(flux, side).error for side in (1 - ensemble.sides, ensemble.sides))
    return Rates(
        *(Estimate(k, k * np.hypot(e, noise)) for (k, _), e in zip(rates, errors, strict=True))
    )


def shooting_test(run: Run, frames: int = 40, shots: int = 50) -> ShootingTest:
    """Shoot from `frames` transition-state frames, `shots` times each, and compare with q."""
    return Shooter(run).test(frames, shots)


def rates(run: Run, pairs: int = 2000) -> dict[str, Any]:
    """Both estimates of both rates, in the form that `summary.json` has them."""
    return describe_rates(Shooter(run), pairs)


def describe_rates(shooter: Shooter, pairs: int, budget: float = np.inf) -> dict[str, Any]:
    run, problem, ensemble = shooter.run, shooter.run.problem, shooter.run.ensemble

    def entries(found: Rates | None) -> dict[str, Any]:
        known = [
            (e.value, e.error) if e and np.isfinite(e.value) else (None, None)
            for e in found or (None, None)
        ]
        unit = f"1/{problem.time_unit}"
        return {
            k: {"value": v, "error": e, "unit": unit}
            for k, (v, e) in zip(Rates._fields, known, strict=True)
        }

    if not ensemble.crossed:
        return {
            **entries(None),
            "note": "Neither estimate applies, since no walker has made a round trip.",
        }
    notes, overdamped, corrected, used = [], None, None, 0
    if problem.boxes is None:
        squares, friction = (
            dq_dz(ensemble.z) ** 2 * run.squared_z_gradients,
            problem.settings.system.friction or 0,
        )
        overdamped = overdamped_rates(
            ensemble.sides, squares, ensemble.weights, problem.kt, friction
        )
        overdamped = _with_errors(overdamped, ensemble, squares)
    else:
        notes.append(
            "The overdamped estimate does not apply: "
            "in explicit solvent the thermostat's friction is not the physical one."
        )
    try:
        if not pairs:
            raise CommittorError("no shots were fired. `openmm-committor analyze` fires them")
        corrected, used, undecided = shooter.rates(pairs, budget)
        if undecided > _UNDECIDED_LIMIT:
            raise CommittorError(
                f"{undecided:.0%} of the shots reached neither state in time, "
                "so a long-lived intermediate is likely"
            )
        if not np.isfinite(corrected.a_to_b.value):
            raise CommittorError("too few shots were reactive. Fire more with --shots")
    except CommittorError as error:
        corrected = None
        notes.append(f"There is no corrected estimate: {error}.")
    if (
        corrected
        and overdamped
        and (ratio := overdamped.a_to_b.value / corrected.a_to_b.value) > 1.3
    ):
        notes.append(
            f"The overdamped estimate does not apply at this friction: "
            f"it is {ratio:.1f} times the corrected one."
        )
    populations = ensemble.weights @ ensemble.q, ensemble.weights @ (1 - ensemble.q)
    if ensemble.weights @ (np.abs(ensemble.q - 0.5) < 0.4) > 0.2 * min(populations):
        notes.append(
            "The barrier is low, so the rates depend on where the states are taken to end."
        )
    if problem.settings.funnel:
        notes.append(
            "The rate of binding holds at the concentration within the funnel, not at 1 M."
        )
    return {
        **entries(corrected),
        "overdamped": entries(overdamped),
        "shot_pairs": used,
        "note": " ".join(notes),
    }
