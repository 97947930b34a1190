"""Setting up the walkers of an iteration: where they start, with which seeds, under which bias."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from ..display import Display
from ..inputs.problem import Problem
from ..model import Committor
from ..reweighting.ensemble import Ensemble
from ..reweighting.run_data import RunData
from ..simulation.engine import Job, seed_of
from ..simulation.executors import Executor
from ..simulation.platforms import Hardware
from ..simulation.sampling import Pace, run_walkers
from ..simulation.walker import Parcel
from ..states.features import Features
from ..states.labelling import Labeller
from ..storage.checkpoint import Checkpoint, WalkerState
from ..storage.folder import RunFolder, Stage
from ..storage.plan import Plan
from ..storage.topology import topology_to_json
from .record import Record
from .seeding import opening, planned_job
from .starts import carried_over, in_their_states

_MINIMIZER_STEPS = 300


@dataclass(frozen=True)
class Sampler:
    problem: Problem
    folder: RunFolder
    hardware: Hardware
    executor: Executor
    display: Display
    stop: threading.Event

    def _seeds(self, iteration: int, attempt: int, *more: str) -> dict[str, int]:
        """By the names of the walkers, with `more` after those of the settings."""
        settings = self.problem.settings
        names = [f"{state}{n}" for state in "AB" for n in range(settings.sampling.walkers)]
        return {
            name: seed_of(settings.seed, iteration, attempt, "AB".index(name[0]), int(name[1:]))
            for name in (*names, *more)
        }

    def unbiased(self, attempt: int, brevity: int = 1) -> Checkpoint:
        """From the two structures: minimise, equilibrate, then go on until the states are known.

        `brevity` divides every length, to see a state that does not last.
        """
        problem, settings = self.problem, self.problem.settings
        equilibration = max(1, settings.steps(settings.system.equilibration) // brevity**2)
        jobs = {
            state: replace(
                problem.plain_job(self.hardware, state),
                interval=max(1, settings.steps(settings.sampling.unbiased_interval) // brevity),
                minimize=_MINIMIZER_STEPS if settings.system.minimize else 0,
                equilibration=equilibration,
            )
            for state in "AB"
        }
        if settings.states.B.unfolded:
            jobs["B"] = replace(
                jobs["B"], walls=jobs["B"].walls + Features(problem).unfolding_walls()
            )
        # Without a walker beyond a second mouth, the first z would take that solvent for state A.
        beyond, starts = problem.other_mouth, {}
        more = {} if beyond is None else {problem.walker_at_other_mouth: beyond}
        for name, seed in self._seeds(0, attempt, *more).items():
            side = "AB".index(name[0])
            starts[name] = WalkerState(
                seed,
                more.get(name, problem.positions[side]),
                None if problem.boxes is None else problem.boxes[side],
            )
        least, most = (
            settings.steps(time) // brevity
            for time in (settings.sampling.unbiased_time, settings.sampling.max_unbiased_time)
        )
        legs = sorted({equilibration + min(least * 2**n, most) for n in range(12)})
        return self._run(0, jobs, starts, legs, lambda stage: Labeller(problem, stage).is_settled())

    def biased(
        self,
        run_data: RunData,
        records: Sequence[Record],
        attempt: int,
        committor: Committor,
        damping: float,
        ensemble: Ensemble | None,
    ) -> Checkpoint:
        """Under `committor`. `ensemble` holds the earlier frames."""
        settings, iteration, labeller = self.problem.settings, len(records), run_data.labeller
        stage = run_data.stage(iteration)
        job_for = partial(planned_job, labeller, self.hardware, committor, damping)
        starts = {}
        if not stage.checkpoint.exists():
            flattened = ensemble and ensemble.flattened(committor.network)
            plan, opes = opening(run_data, records, ensemble, flattened, job_for)
            if flattened and settings.sampling.carry_over and not attempt:
                places = carried_over(run_data, records, flattened)
            else:
                places = in_their_states(run_data)
            seeds = self._seeds(iteration, attempt).items()
            starts = {name: WalkerState(seed, *places[name], opes=opes) for name, seed in seeds}
        elif stage.plan.exists():
            plan = Plan.load(stage.plan)
        else:  # format 1 stored no plans
            barrier = records[-1]["barrier"] or settings.bias.opes.barrier
            plan = Plan(Checkpoint.load(stage.checkpoint).planned_steps, barrier)
        plan.save(stage.plan)
        job, steps = job_for(plan), max(plan.steps, settings.steps(settings.sampling.time))
        return self._run(iteration, {"A": job, "B": job}, starts, [steps], lambda _: True)

    def _run(
        self,
        iteration: int,
        jobs: dict[str, Job],
        starts: dict[str, WalkerState],
        legs: list[int],
        is_over: Callable[[Stage], bool],
    ) -> Checkpoint:
        """Run to each of `legs` in turn, until `is_over`. A resumed walk stops where it would have."""
        problem, settings = self.problem, self.problem.settings
        stage = Stage(
            self.folder.stage(iteration),
            topology_to_json(problem.stored_topology),
            problem.stored_atoms,
            problem.topology_json,
        )
        checkpoint = stage.resume() or Checkpoint(starts)
        names, reached = list(checkpoint.walkers), [s.step for s in checkpoint.walkers.values()]
        legs = [leg for leg in legs if leg >= max(reached)] or [max(reached)]
        checkpoint.planned_steps = legs[-1]
        opes = settings.bias.opes
        share = (
            opes.pace * opes.share_every if iteration and opes.pace and opes.share_every else None
        )
        if share and not any(reached):
            checkpoint.shared = checkpoint.walkers[names[0]].opes
        packed = {state: Parcel.of(job) for state, job in jobs.items()}
        parcels = {name: packed[name[0]] for name in names}
        title = f"Iteration {iteration}: {'biased' if iteration else 'unbiased'} sampling"
        for steps in legs:
            done = sum(state.step for state in checkpoint.walkers.values())
            pace = Pace(steps, settings.steps(settings.sampling.checkpoint_interval), share)
            length = f"{title}, to {steps:,} steps for each walker"
            with self.display.task(length, steps * len(names), done) as progress:
                how = jobs["A"].opes, self.executor, self.stop, progress
                run_walkers(stage, parcels, checkpoint, pace, *how)
            if steps == legs[-1] or is_over(stage):
                break
        return checkpoint
