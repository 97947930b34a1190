"""Setting up the walkers of an iteration: where they start, with which seeds, under which bias."""

import threading
from dataclasses import dataclass, replace

from ..bias import Opes
from ..display import Display
from ..inputs.problem import Problem
from ..model import Committor
from ..simulation.engine import Job, seed_of
from ..simulation.executors import Executor
from ..simulation.platforms import Hardware
from ..simulation.sampling import Pace, run_walkers
from ..simulation.walker import Parcel
from ..storage.checkpoint import Checkpoint, WalkerState
from ..storage.folder import RunFolder, Stage
from ..storage.topology import topology_to_json
from .schedule import Plan

_MINIMIZER_STEPS = 300


@dataclass(frozen=True)
class Team:
    problem: Problem
    folder: RunFolder
    hardware: Hardware
    executor: Executor
    display: Display
    stop: threading.Event

    def _seeds(self, iteration: int, attempt: int) -> dict[str, int]:
        settings = self.problem.settings
        return {
            f"{state}{number}": seed_of(settings.seed, iteration, attempt, side, number)
            for side, state in enumerate("AB")
            for number in range(settings.sampling.walkers)
        }

    def unbiased(self, attempt: int) -> Checkpoint:
        """From the two structures: minimise, equilibrate, then collect frames."""
        problem, settings = self.problem, self.problem.settings
        equilibration = max(1, settings.steps(settings.system.equilibration))
        jobs = {
            state: replace(
                problem.plain_job(self.hardware, state),
                interval=settings.steps(settings.sampling.unbiased_interval),
                minimize=_MINIMIZER_STEPS if settings.system.minimize else 0,
                equilibration=equilibration,
            )
            for state in "AB"
        }
        starts = {}
        for name, seed in self._seeds(0, attempt).items():
            side = "AB".index(name[0])
            starts[name] = WalkerState(
                seed,
                problem.positions[side],
                None if problem.boxes is None else problem.boxes[side],
            )
        return self._run(
            0, jobs, starts, equilibration + settings.steps(settings.sampling.unbiased_time)
        )

    def biased(
        self, iteration: int, attempt: int, plan: Plan, committor: Committor, damping: float
    ) -> Checkpoint:
        """From the equilibrated structures, each with an empty OPES."""
        job = self.problem.biased_job(self.hardware, committor, plan.barrier, damping)
        empty = Opes(**job.opes).state() if job.opes else {}
        settled, starts = Checkpoint.load(Stage(self.folder.stage(0)).checkpoint).walkers, {}
        for name, seed in self._seeds(iteration, attempt).items():
            positions = settled[name].settled_positions
            assert positions is not None
            starts[name] = WalkerState(seed, positions, settled[name].settled_box, opes=empty)
        return self._run(iteration, {"A": job, "B": job}, starts, plan.steps)

    def _run(
        self, iteration: int, jobs: dict[str, Job], starts: dict[str, WalkerState], steps: int
    ) -> Checkpoint:
        problem, settings = self.problem, self.problem.settings
        stage = Stage(
            self.folder.stage(iteration),
            topology_to_json(problem.stored_topology),
            problem.stored_atoms,
        )
        checkpoint = stage.resume() or Checkpoint(starts)
        checkpoint.planned_steps = steps = max(
            steps, *(state.step for state in checkpoint.walkers.values())
        )
        opes = settings.bias.opes
        share = opes.pace * opes.share_every if iteration and opes.share_every else None
        pace = Pace(steps, settings.steps(settings.sampling.checkpoint_interval), share)
        packed = {state: Parcel.of(job) for state, job in jobs.items()}
        parcels = {name: packed[name[0]] for name in starts}
        title = f"Iteration {iteration}: {'biased' if iteration else 'unbiased'} sampling"
        done = sum(state.step for state in checkpoint.walkers.values())
        with self.display.task(title, steps * len(starts), done) as progress:
            return run_walkers(
                stage, parcels, checkpoint, pace, jobs["A"].opes, self.executor, self.stop, progress
            )
