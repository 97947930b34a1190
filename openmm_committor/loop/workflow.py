"""The method's loop: sample, train, reweight, until the evidence says stop."""

import logging
import time
from itertools import islice

import numpy as np
from threadpoolctl import threadpool_limits

from ..analysis.weights import effective_size
from ..display import Display
from ..errors import CommittorError, UnstableError
from ..inputs.problem import Problem
from ..model import Committor, Network
from ..reweighting.binding import Binding, unbound_state
from ..reweighting.ensemble import Ensemble
from ..reweighting.run_data import RunData
from ..reweighting.slow import find_slow_motions, what_walks_differ_in
from ..states.labelling import Labeller, LeftState
from ..storage.checkpoint import Checkpoint
from ..storage.folder import RunFolder
from ..storage.lock import confirm_held
from ..storage.plan import Plan
from ..training import Fit
from .learning import Learner
from .obstacles import EXPLANATIONS, Obstacle, diagnose
from .record import Record
from .sampler import Sampler
from .schedule import describe_disagreement, judge
from .summary import write_summary

log = logging.getLogger(__name__)

_RETRIES = 3
_DAMPING = 0.7
_BREVITY = (1, 5, 25, 1)  # of the unbiased runs, after so many that left their state
_LEAST_ROOM = 3  # for slow motions, which then take the place of order parameters in the bias
_ENOUGH_FOR_SLOW_MOTIONS = 30  # transitions. Over fewer, any loose part seems to remember its place


class Workflow:
    def __init__(
        self, problem: Problem, folder: RunFolder, sampler: Sampler, display: Display
    ) -> None:
        self.problem, self.settings, self.folder = problem, problem.settings, folder
        self.sampler, self.display, self.data = sampler, display, RunData(folder, problem)
        self.records: list[Record] = folder.records()
        self._reweighted: Ensemble | None = None  # the frames so far, read by the last committor

    def run(self) -> None:
        """Go on from wherever the folder has got to."""
        with threadpool_limits(1):  # or the last bits would depend on the number of cores
            while not judge(self.records, self.settings).finished:
                iteration = len(self.records)
                sampled = self._sample(iteration)
                started = time.monotonic()
                fit = self._train(iteration)
                fit.committor.save(self.data.stage(iteration).model)
                seconds = time.monotonic() - started
                with self.display.task(f"Iteration {iteration}: reweighting", 1.0):
                    self.records.append(self._reweight(iteration, sampled, fit, seconds))
                confirm_held()
                write_summary(self.folder, self.problem, self.records)
                self.display.iteration(self.records[-1], self.problem.energy_unit)
                self._explain(self.records[-1])

    def _explain(self, record: Record) -> None:
        if obstacle := record.get("obstacle"):
            log.warning("The walkers did not cross and return: %s", EXPLANATIONS[obstacle])
        if record.get("disagreement") is not None:
            log.warning("So far %s", describe_disagreement(record))

    def _sample(self, iteration: int) -> Checkpoint:
        """Run the walkers. If they blow up or stray, set that attempt aside and make another."""
        for retries_left in range(_RETRIES, -1, -1):
            attempt = self.folder.failures(iteration)
            try:
                if iteration == 0:
                    return self._unbiased(attempt)
                return self._biased(iteration, attempt)
            except (UnstableError, LeftState) as error:
                self.folder.set_aside(iteration, str(error), isinstance(error, LeftState))
                if isinstance(error, LeftState) and not retries_left:
                    raise
                if not retries_left:
                    raise CommittorError(
                        f"the dynamics of iteration {iteration} is unstable: {error}. The finished "
                        "iterations are saved, and the same command tries again. If that fails too, "
                        "start anew with a shorter system.timestep"
                        + (
                            " or a lower bias.kolmogorov.strength"
                            if iteration
                            else ", and check the structures"
                        )
                    ) from error
                remedy = (
                    "Falling back to a smoother model"
                    if iteration
                    else "Trying again with new velocities"
                    + (", and shorter runs" if self._brevity > 1 else "")
                )
                log.warning("Iteration %d: %s. %s", iteration, str(error).split(". ")[0], remedy)
        raise AssertionError

    @property
    def _brevity(self) -> int:
        return _BREVITY[self.folder.failures(0, only_left=True) % len(_BREVITY)]

    def _unbiased(self, attempt: int) -> Checkpoint:
        """A state that is not where its structure is may have been missed, so look sooner first."""
        sampled = self.sampler.unbiased(attempt, self._brevity)
        labeller = self.data.labeller = Labeller(self.problem, self.data.stage(0))
        if attempt < _RETRIES and (away := labeller.displaced()):
            raise LeftState(f"the unbiased run in {away[0]} has moved far from its structure")
        labeller.log()
        return sampled

    def _biased(self, iteration: int, attempt: int) -> Checkpoint:
        """After a blow-up, the driver has a gentler z."""
        stage, retries = self.data.stage(iteration), min(attempt, _RETRIES)
        known, self._reweighted = self._reweighted, None
        if iteration > 1 and not (known or stage.checkpoint.exists()):
            network = self.data.model(iteration - 1).network
            known = self._ensemble(range(1, iteration), network, self._slow_motions)
        driver, damping = self.data.driver(iteration - 1), _DAMPING**retries
        if attempt and not stage.bias_model.exists():
            Committor(driver.descriptors, driver.network.times(damping)).save(stage.bias_model)
        driver = self.data.read_model(stage.bias_model) if attempt else driver
        return self.sampler.biased(self.data, self.records, attempt, driver, damping, known)

    def _train(self, iteration: int) -> Fit:
        with self.display.task(f"Iteration {iteration}: training", 1.0) as progress:
            learner = Learner(self.data, iteration, self.sampler.stop, progress)
            if not iteration:
                return learner.classifier()
            first = max(1, iteration + 1 - (self.settings.training.history or iteration))
            start = self.data.model(iteration - 1).network
            ensemble = self._ensemble(range(first, iteration + 1), start, self._slow_motions)
            return learner.both(ensemble, start, self.records)

    @property
    def _slow_motions(self) -> list[str]:
        return self.records[-1].get("slow_motions", []) if self.records else []

    def _ensemble(self, iterations: range, network: Network, slow: list[str]) -> Ensemble:
        ensemble = self.data.ensemble(iterations, network, slow)
        assert ensemble is not None
        return ensemble

    def _new_slow_motions(self, ensemble: Ensemble, stuck: bool) -> list[str]:
        """One that many transitions show, or that keeps walkers from ever crossing and returning.

        A fold that has not yet changed remembers everything, so nothing stands out in it. Heat moves
        every slow motion already, and hills add to its cost. So they go only where walkers disagree.
        """
        labeller, slow = self.data.labeller, self._slow_motions
        stuck &= self.records[-1].get("obstacle") not in (None, "wall")
        stuck &= sum(walk.every_transition for walk in ensemble.walks) < 2
        stuck &= not labeller.features.fold
        room = (self.settings.bias.opes.further or 0) - len(labeller.states.order_parameters)
        room = max(max(room, _LEAST_ROOM) - len(slow), 0)
        most = min(room, stuck or ensemble.transitions >= _ENOUGH_FOR_SLOW_MOTIONS)
        names = labeller.features.names
        known = [names.index(name) for name in slow]
        found = (names[column] for column in find_slow_motions(ensemble, labeller, known, stuck))
        if ensemble.tempered and not stuck:
            found = (name for name in found if name == self.records[-1].get("disagreement"))
        return list(islice(found, most))

    def _reweight(self, iteration: int, sampled: Checkpoint, fit: Fit, seconds: float) -> Record:
        ensemble, slow, plan, newest = None, self._slow_motions, Plan(0, None), []
        obstacle: Obstacle | None = None
        if iteration:
            so_far, network = range(1, iteration + 1), fit.committor.network
            ensemble = self._ensemble(so_far, network, slow)
            newest = [walk for walk in ensemble.walks if walk.iteration == iteration]
            stuck = sum(walk.every_transition for walk in newest) < 2
            if found := self._new_slow_motions(ensemble, stuck):
                for name in found:
                    log.warning("Found a slow motion that z does not drive: %s", name)
                ensemble = self._ensemble(so_far, network, slow := [*slow, *found])
            if stuck:
                obstacle = (
                    "hidden motion"
                    if found
                    else diagnose(
                        ensemble.flattened(self.data.driver(iteration).network), iteration
                    )
                )
            plan, self._reweighted = Plan.load(self.data.stage(iteration).plan), ensemble
        estimate = ensemble.delta_f() if ensemble else None
        value, error = (x if np.isfinite(x) else None for x in estimate or (np.nan, np.nan))
        basin_error, disagreement = 0.0, None
        if ensemble and value is not None:
            basin_error = ensemble.kt * float(ensemble.basin_errors[2])
            if ensemble.variance_of_log_ratio(*ensemble.shares).disagreement[0] > 0:
                disagreement = what_walks_differ_in(ensemble, self.data.labeller) or ""
        steps = [state.step for state in sampled.walkers.values()]
        record: Record = {
            "iteration": iteration,
            "k": fit.k,
            "k_before": fit.k_before,
            "k_change_error": fit.k_change_error,
            "transitions": sum(walk.every_transition for walk in newest),
            "round_trips": ensemble.round_trips if ensemble else 0,
            "effective_sample_size": sum(effective_size(walk.weights) for walk in newest),
            "kolmogorov_sample_size": fit.effective_size,
            "delta_f": {"value": value, "error": error},
            "basin_error": basin_error,
            "two_state": self.data.labeller.two_state,
            "disagreement": disagreement,
            "obstacle": obstacle,
            "steps": sum(steps) + self.folder.failed_steps(iteration),
            "walker_steps": max(steps),
            "barrier": plan.barrier,
            "further_variables": list(dict.fromkeys([*plan.further, *plan.series])),
            "slow_motions": slow,
            "intermediates": len(ensemble.intermediates) if ensemble else 0,
            "regularization": fit.regularization,
            "alpha": fit.alpha,
            "boundary_loss": fit.boundary,
            "failed_attempts": self.folder.failures(iteration),
            "sampling_seconds": sampled.seconds,
            "training_seconds": seconds,
        }
        if ensemble and unbound_state(self.problem) is not None:
            binding = Binding(ensemble, self.problem)
            value, error = binding.free_energy or (None, None)
            record["binding_free_energy"] = {"value": value, "error": error}
            for text in binding.warnings():
                log.warning("%s", text)
        return record
