"""Setting up the walkers of an iteration: where they start, with which seeds, under which bias."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from ..arrays import Array
from ..display import Display
from ..inputs.problem import Problem
from ..model import Committor
from ..reweighting.ensemble import Ensemble
from ..reweighting.run_data import RunData
from ..reweighting.walks import Tally
from ..settings.root import Settings
from ..simulation.engine import Job, seed_of
from ..simulation.executors import Executor
from ..simulation.platforms import Hardware
from ..simulation.sampling import Pace, run_walkers
from ..simulation.walker import Parcel
from ..states.definition import NEITHER
from ..states.labelling import Labeller
from ..storage.checkpoint import Checkpoint, WalkerState
from ..storage.folder import RunFolder, Stage
from ..storage.plan import Plan
from ..storage.topology import topology_to_json
from .record import Record
from .schedule import plan_next
from .seeding import opening, planned_job

_MINIMIZER_STEPS = 300


@dataclass(frozen=True)
class Sampler:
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
        starts = {}
        for name, seed in self._seeds(0, attempt).items():
            side = "AB".index(name[0])
            starts[name] = WalkerState(
                seed,
                problem.positions[side],
                None if problem.boxes is None else problem.boxes[side],
            )
        least, most = (
            settings.steps(time) // brevity
            for time in (settings.sampling.unbiased_time, settings.sampling.max_unbiased_time)
        )
        legs = sorted({equilibration + min(least * 2**n, most) for n in range(12)})
        return self._run(
            0, jobs, starts, legs, lambda stage, _: Labeller(problem, stage).is_settled()
        )

    def biased(
        self,
        run_data: RunData,
        records: Sequence[Record],
        attempt: int,
        committor: Committor,
        damping: float,
        known: Ensemble | None = None,
    ) -> Checkpoint:
        """Under `committor`, for as long as the transitions that they make are worth the steps.

        `known` holds the earlier frames as `committor` reads them, if they have been read.
        """
        settings, iteration, labeller = self.problem.settings, len(records), run_data.labeller
        stage, slow = run_data.stage(iteration), records[-1].get("slow_motions", [])

        job_for = partial(planned_job, labeller, self.hardware, committor, damping)
        starts = {}
        if stage.checkpoint.exists():
            plan = (
                Plan.load(stage.plan)
                if stage.plan.exists()
                else _of_format_1(stage, records, settings)
            )
        else:
            ensemble = known or run_data.ensemble(range(1, iteration), committor.network, slow)
            plan, opes = opening(run_data, records, ensemble, job_for)
            going_on = ensemble and settings.sampling.carry_over and not attempt
            sound = _sound_walkers(ensemble, iteration - 1) if ensemble and going_on else set()
            starts = self._starts(run_data, iteration, attempt, opes, sound)
        plan.save(stage.plan)
        tally = Tally(labeller)

        def is_over(stage: Stage, steps: int) -> bool:
            made, astray = tally.update(stage)
            if astray or plan.is_over(steps, made):
                return True
            # An error that a few early walks have swollen can fall faster than the plan foresaw.
            if not (plan.for_error and steps in legs[3::2]):
                return False
            so_far = run_data.ensemble(range(1, iteration + 1), committor.network, slow)
            found = so_far.delta_f() if so_far else None
            return bool(found and found.error <= (settings.convergence.delta_f_error or 0))

        least = settings.steps(settings.sampling.time)
        legs = plan.legs(least, settings.steps(settings.sampling.frame_interval))
        job = job_for(plan)
        return self._run(iteration, {"A": job, "B": job}, starts, legs, is_over)

    def _starts(
        self,
        run_data: RunData,
        iteration: int,
        attempt: int,
        opes: dict[str, Array],
        sound: set[str],
    ) -> dict[str, WalkerState]:
        """The `sound` walkers go on from where they were, and the others from their own state."""
        home, last = (
            Checkpoint.load(run_data.stage(i).checkpoint).walkers for i in (0, iteration - 1)
        )
        starts = {}
        for name, seed in self._seeds(iteration, attempt).items():
            positions, box = home[name].settled_positions, home[name].settled_box
            if name in sound:
                positions, box = last[name].positions, last[name].box
            assert positions is not None
            starts[name] = WalkerState(seed, positions, box, opes=opes)
        return starts

    def _run(
        self,
        iteration: int,
        jobs: dict[str, Job],
        starts: dict[str, WalkerState],
        legs: list[int],
        is_over: Callable[[Stage, int], bool],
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
        total = (legs[-1] if iteration else legs[0]) * len(names)
        with self.display.task(title, total, min(sum(reached), total)) as progress:
            for steps in legs:
                pace = Pace(steps, settings.steps(settings.sampling.checkpoint_interval), share)
                run_walkers(
                    stage,
                    parcels,
                    checkpoint,
                    pace,
                    jobs["A"].opes,
                    self.executor,
                    self.stop,
                    progress,
                )
                if steps == legs[-1] or is_over(stage, steps):
                    break
        return checkpoint


def _sound_walkers(ensemble: Ensemble, iteration: int) -> set[str]:
    """Those that are not lost, nor caught in a basin that none has left, nor in the other state."""
    sound = set()
    for number, walk in enumerate(ensemble.walks):
        lately = set(walk.labels[3 * len(walk.labels) // 4 :]) - {NEITHER}
        moving = "AB".index(walk.name[0]) in lately or (lately and walk.transitions > 2)
        basins = ensemble.landscape.of_frames[
            (ensemble.walkers == number) & ensemble.landscape.settled
        ]
        if (
            walk.iteration == iteration
            and moving
            and not walk.astray
            and ensemble.joined[basins[-1:]].all()
        ):
            sound.add(walk.name)
    return sound


def _of_format_1(stage: Stage, records: Sequence[Record], settings: Settings) -> Plan:
    """The plan of an iteration that was begun before plans were stored."""
    barrier = plan_next(records, settings)[0].barrier
    return Plan(Checkpoint.load(stage.checkpoint).planned_steps, barrier)
