"""The method's loop: sample, train, reweight, until the evidence says stop."""

import logging
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from ..analysis.weights import effective_size
from ..display import Display
from ..errors import CommittorError, UnstableError
from ..inputs.problem import Problem
from ..model import Committor, Network
from ..simulation.engine import seed_of
from ..storage.checkpoint import Checkpoint
from ..storage.files import read_arrays
from ..storage.folder import RunFolder, Stage
from ..training import Fit, train
from ..training.trainer import STRONGEST
from .ensemble import Walk, for_estimates, for_training, read_walks
from .labelling import Cores, LeftState, label_states
from .schedule import Plan, Record, judge, plan_next
from .summary import write_summary
from .team import Team

log = logging.getLogger(__name__)

_RETRIES = 3
_DAMPING = 0.7


class Workflow:
    def __init__(self, problem: Problem, folder: RunFolder, team: Team, display: Display) -> None:
        self.problem, self.settings, self.folder = problem, problem.settings, folder
        self.team, self.display = team, display
        self.records: list[Record] = folder.records()

    def run(self) -> None:
        """Go on from wherever the folder has got to."""
        while not judge(self.records, self.settings).finished:
            iteration, plan = len(self.records), plan_next(self.records, self.settings)
            if plan.note:
                log.warning("%s", plan.note)
            sampled = self._sample(iteration, plan)
            started = time.monotonic()
            fit = self._train(iteration)
            fit.committor.save(Stage(self.folder.stage(iteration)).model)
            training_seconds = time.monotonic() - started
            self.records.append(self._reweight(iteration, plan, sampled, fit, training_seconds))
            write_summary(self.folder, self.problem, self.records)
            self.display.iteration(self.records[-1], self.problem.energy_unit)

    def _sample(self, iteration: int, plan: Plan) -> Checkpoint:
        """Run the walkers. If they blow up or stray, set that attempt aside and make another."""
        for retries_left in range(_RETRIES, -1, -1):
            attempt = self.folder.failures(iteration)
            try:
                if iteration == 0:
                    sampled = self.team.unbiased(attempt)
                    label_states(self.problem, Stage(self.folder.stage(0))).save(self.folder.cores)
                    return sampled
                damping = _DAMPING ** min(attempt, _RETRIES)
                committor = (
                    self._smoother(iteration, attempt, damping)
                    if attempt
                    else self._model(iteration - 1)
                )
                return self.team.biased(iteration, attempt, plan, committor, damping)
            except (UnstableError, LeftState) as error:
                self.folder.stage(iteration).mkdir(exist_ok=True)
                self.folder.stage(iteration).rename(self.folder.stage(iteration, attempt + 1))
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
                )
                log.warning("Iteration %d: %s. %s", iteration, str(error).split(". ")[0], remedy)
        raise AssertionError

    def _model(self, iteration: int) -> Committor:
        return self._read(Stage(self.folder.stage(iteration)).model)

    def _read(self, path: Path) -> Committor:
        return Committor(self.problem.descriptors, Network.from_arrays(read_arrays(path)[1]))

    def _smoother(self, iteration: int, attempt: int, damping: float) -> Committor:
        """The last committor, retrained under a much stronger decay and with a gentler z."""
        path = Stage(self.folder.stage(iteration)).bias_model
        if not path.exists():
            network = self._model(iteration - 1).network
            if iteration > 1 and self.settings.training.optimizer == "lbfgs":
                decay = STRONGEST * 4 ** min(attempt, _RETRIES)
                network = self._fit(iteration - 1, network, regularization=decay).committor.network
            Committor(self.problem.descriptors, network.times(damping)).save(path)
        return self._read(path)

    def _train(self, iteration: int) -> Fit:
        start = self._model(iteration - 1).network if iteration else self.problem.initial_network
        # A given model is not retrained on unbiased frames, which know less than it does.
        fit = self._fit(
            iteration, start, **({"optimizer": "none"} if start and not iteration else {})
        )
        if fit.regularization:
            log.info("Chose regularization %.2g and alpha %.2g", fit.regularization, fit.alpha)
        return fit

    def _fit(self, iteration: int, start: Network | None, **changes: object) -> Fit:
        options, seed = (
            self.settings.training.model_copy(update=changes),
            seed_of(self.settings.seed, iteration),
        )
        cores = Cores.load(self.folder.cores)
        with threadpool_limits(1):  # or the last bits would depend on the number of cores
            data, keep_smooth = cores.dataset(self.problem), False
            if iteration:
                assert start is not None and options.max_frames is not None
                recent = range(max(1, iteration + 1 - options.history), iteration + 1)
                ensemble = for_training(self._walks(recent, start), self.problem.kt)
                ensemble.fill(data, options.max_frames, seed)
                # A few crossings, or those under a mere classifier, may have missed a channel. A sharp
                # model would put a cliff in that gap, and its bias would keep all later walkers out.
                classified = iteration == 1 and self.problem.initial_network is None
                keep_smooth = classified or not ensemble.crossed
            else:
                cores.fill_unbiased(data, Stage(self.folder.stage(0)))
        with self.display.task(f"Iteration {iteration}: training", 1.0) as progress:
            return train(
                data,
                options,
                start,
                seed,
                only_classify=not iteration,
                regularization=self.records[-1]["regularization"] if self.records else None,
                keep_smooth=keep_smooth,
                stop=self.team.stop,
                progress=progress,
            )

    def _walks(self, iterations: range, network: Network) -> list[Walk]:
        levels = Cores.load(self.folder.cores).levels(network)
        return read_walks(
            self.folder,
            self.problem,
            iterations,
            Committor(self.problem.descriptors, network),
            levels,
        )

    def _reweight(
        self, iteration: int, plan: Plan, sampled: Checkpoint, fit: Fit, seconds: float
    ) -> Record:
        walks = self._walks(range(1, iteration + 1), fit.committor.network)
        newest = [walk for walk in walks if walk.iteration == iteration]
        ensemble = for_estimates(walks, self.problem) if walks else None
        estimate = ensemble.delta_f() if ensemble else None
        value, error = (x if np.isfinite(x) else None for x in estimate or (np.nan, np.nan))
        steps = [state.step for state in sampled.walkers.values()]
        return {
            "iteration": iteration,
            "k": fit.k,
            "k_before": fit.k_before,
            "k_change_error": fit.k_change_error,
            "transitions": sum(walk.transitions for walk in newest),
            "round_trips": ensemble.round_trips if ensemble else 0,
            "effective_sample_size": sum(effective_size(walk.weights) for walk in newest),
            "kolmogorov_sample_size": fit.effective_size,
            "delta_f": {"value": value, "error": error},
            "steps": sum(steps),
            "walker_steps": max(steps),
            "barrier": plan.barrier if iteration else None,
            "regularization": fit.regularization,
            "alpha": fit.alpha,
            "boundary_loss": fit.boundary,
            "failed_attempts": self.folder.failures(iteration),
            "sampling_seconds": sampled.seconds,
            "training_seconds": seconds,
        }
