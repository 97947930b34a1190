"""The shots that a run or an analysis asks for, and all that `summary.json` says of them."""

import logging
import math
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from typing import Any

from threadpoolctl import threadpool_limits

from ..analysis.rates import ShootingTest
from ..arrays import Array
from ..errors import CommittorError, Interrupted
from ..results.basins import Basins
from ..storage.shots import Pair
from .calibration import Targets, committors_of, refined_model
from .rates import Kinetics, as_entry, attempt, describe_rates
from .shooter import Shooter, for_rates, for_test

log = logging.getLogger(__name__)

_SHARE_OF_RUN = 1 / 3
_FOR_RATES = 0.75  # of a budget. The rest tests q
# Of a small system: the steps that `analyze` adds by default, on a molecule and on a surface.
_MORE_STEPS = (3e6, 1e6)
# Pairs for the rates, frames for the test and shots from each: at most, in `run` and in `analyze`.
_MOST = (5000, 60, 50), (10_000, 100, 60)
_ON_A_SURFACE = 0.4  # of those, since its steps cost less than looking at them
_FOR_A_LARGE_SYSTEM = (100, 10, 10)


@dataclass(frozen=True)
class ShotCounts:
    """A count that is None gets a default that suits the system, and what its shots cost."""

    quick: bool = False  # as at the end of a run
    pairs: int | None = None
    frames: int | None = None
    shots: int | None = None


class ShootingAnalysis:
    def __init__(self, shooter: Shooter, counts: ShotCounts) -> None:
        self.shooter, self.run, self.counts = shooter, shooter.run, counts
        self._trouble = ""  # why shots that were asked for could not be fired

    def fire(self) -> None:
        if self.run.problem.runnable and self.run.variational_ensemble.crossed:
            try:
                with threadpool_limits(1):
                    self._fire()
            except Interrupted:
                raise
            except CommittorError as error:
                self._trouble = str(error)
                if self.shooter.fired.pairs:  # else the note on the rates says it
                    log.warning("No more shots could be fired: %s", error)

    def _fire(self) -> None:
        shooter, counts, reduced = (
            self.shooter,
            self.counts,
            self.run.problem.settings.system.reduced,
        )
        budget = math.inf
        pairs, frames, shots = (0, 0, 0) if counts.quick else _FOR_A_LARGE_SYSTEM
        if shooter.small:
            budget = _SHARE_OF_RUN * sum(r["steps"] for r in self.run.summary["iterations"])
            budget += 0 if counts.quick else _MORE_STEPS[reduced]
            pairs, frames, shots = _MOST[not counts.quick]
            pairs, frames = (int(n * (_ON_A_SURFACE if reduced else 1)) for n in (pairs, frames))
        if counts.pairs is None:
            shooter.fire(for_rates(pairs), _FOR_RATES * budget)
        else:
            shooter.fire(for_rates(counts.pairs))
        if counts.frames is None and counts.shots is None:
            if shooter.small:  # as many shots from each frame as there are frames, or more
                affordable = 2 * (1 - _FOR_RATES) * budget / shooter.steps_for_a_pair
                frames = min(frames, max(3, int(math.sqrt(affordable))))
            shooter.fire(for_test(frames, shots), budget)
        else:
            frames = frames if counts.frames is None else counts.frames
            shooter.fire(for_test(frames, counts.shots or shots))

    @property
    def _opposed(self) -> list[Pair]:
        return self.shooter.pairs(True)[: self.counts.pairs or None]

    @cached_property
    def _kinetics(self) -> Kinetics | str:
        pairs = self._opposed
        if not self.run.variational_ensemble.crossed:
            return "the frames do not join the two states"
        return (not pairs and self._trouble) or attempt(lambda: Kinetics(self.shooter, pairs))

    @property
    def kinetics(self) -> Kinetics | None:
        return None if isinstance(self._kinetics, str) else self._kinetics

    @cached_property
    def _committors(self) -> Array:
        return committors_of(self.run, self.kinetics)

    def test(self) -> ShootingTest:
        counts = self.counts
        pairs = [p for p in self.shooter.pairs(False) if p.aim.number < (counts.frames or math.inf)]
        if self._trouble and not pairs:
            raise CommittorError(self._trouble)
        return Targets(pairs, self._committors, counts.shots).test(self.run.model.network)

    @cached_property
    def basins(self) -> Basins:
        return Basins(self.run, self.kinetics.committor if self.kinetics else None)

    def conclude(self) -> None:
        """Refine the committor, and put the results into the run's summary."""
        run, summary = self.run, self.run.summary
        with threadpool_limits(1):
            summary["shooting"] = self._refine()
        if self._opposed or summary["rates"]["a_to_b"]["value"] is None:  # format 1 kept no shots
            for key in ("transition_time", "routes"):
                summary.pop(key, None)
            summary["rates"] = describe_rates(run, self._kinetics, len(self._opposed))
        try:
            basins, kinetics = self.basins, self.kinetics
        except CommittorError:
            return
        unit = run.problem.energy_unit
        summary["basins"] = [
            {"name": b.name, "free_energy": as_entry(b.free_energy, unit), "q": as_entry(b.q, "")}
            for b in basins.basins
        ]
        if kinetics:
            summary["transition_time"] = as_entry(kinetics.transit_time, run.problem.time_unit)
            summary["routes"] = [
                {
                    "through": [basins.name_of(place) for place in route],
                    "share": as_entry(share, ""),
                }
                for route, share in kinetics.routes.items()
            ]

    def _refine(self) -> dict[str, Any]:
        run, shooter = self.run, self.shooter
        found = attempt(lambda: Targets(shooter.pairs(False), self._committors))
        targets = None if isinstance(found, str) else found
        # Each iteration clears this entry, and each shot adds to its steps.
        if run.summary.get("shooting", {}).get("steps") != shooter.fired.steps:
            better = refined_model(shooter, self._committors)
            run.adopt(better or run.variational_model)
            if better and shooter.saving:
                better.save(run.last_stage.refined_model)
        errors = [targets and targets.error(m.network) for m in (run.model, run.variational_model)]
        return {
            "refined": run.model is not run.variational_model,
            "q_error": errors[0] and errors[0].value,
            "q_error_at_most": errors[0] and errors[0].at_most,
            "variational_q_error": errors[1] and errors[1].value,
            "test_shots": int(targets.shots.sum()) if targets else 0,
            "steps": shooter.fired.steps,
            "note": "" if errors[0] else self._why_untested(),
        }

    def _why_untested(self) -> str:
        last = self.run.summary["iterations"][-1]
        if not self.run.variational_ensemble.crossed or self._trouble:
            return ""  # the note on the rates says why
        if self.shooter.small:
            return "`openmm-committor analyze` tests it."
        pairs, frames, shots = _FOR_A_LARGE_SYSTEM
        steps = (pairs + frames * shots / 2) * self.shooter.steps_for_a_pair
        time = timedelta(minutes=math.ceil(steps * last["sampling_seconds"] / last["steps"] / 60))
        return (
            f"`openmm-committor analyze` tests it and gives the rates, for about {steps:.1g} steps: "
            f"{str(time)[:-3]} hours at this run's speed."
        )
