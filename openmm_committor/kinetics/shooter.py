"""Firing the shots of a run: from which frames, how many at a time, and keeping what they give."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..analysis.weights import draw_in_turn
from ..arrays import Array
from ..display import Display
from ..errors import CommittorError
from ..results.reader import Run
from ..reweighting.whole import WholeFrames
from ..simulation.executors import Executor
from ..simulation.platforms import SMALL_SYSTEM, Hardware, choose_hardware
from ..simulation.shooting import PATH_FRAMES, ShotBatch, Start, shoot
from ..simulation.signals import stop_on_signals
from ..simulation.walker import Parcel
from ..states.definition import NEITHER
from ..storage.shots import Aim, Pair, load_batches, save_batch
from ..training.metric import mobility_of, squared_gradient
from .shooting_points import ShootingPoints

_Z_PER_LOOK = 0.35  # at a thermal speed, so that no shot crosses the barrier unseen
# For a large system and a small one. Reading the positions stalls a GPU.
_STRIDES, _LOOKS_AT_ONCE, _LEAST_LIMIT = ((10, 50), (1, 20)), (2, 6), (500_000, 40_000)
_PASSAGES_IN_A_LIMIT = 8
_STEPS_IN_A_BATCH, _PAIRS_IN_A_BATCH = 30_000, 50
_BATCHES_IN_A_FILE = (8, 64)  # under a budget, and without
_ROOM = 4  # what a batch may take of a budget, over what it should
_SECONDS_BETWEEN_SAVES = 5.0
_BYTES_OF_PATHS, _PAIRS_WITH_PATHS = 50e6, (10, 200)


@dataclass
class Fired:
    pairs: dict[Aim, Pair] = field(default_factory=dict)
    steps: int = 0

    def add(self, pairs: Sequence[Pair], steps: int) -> None:
        self.pairs |= {pair.aim: pair for pair in pairs}
        self.steps += steps


@dataclass
class Shooter:
    """Shots that the folder holds are not fired again. With `saving`, it gets the new ones too."""

    run: Run
    hardware: Hardware | None = None
    executor: Executor = field(default_factory=Executor)
    display: Display = field(default_factory=lambda: Display(quiet=True))
    saving: bool = False

    @property
    def small(self) -> bool:
        return len(self.run.problem.masses) <= SMALL_SYSTEM

    @cached_property
    def points(self) -> ShootingPoints:
        """Of the shots for the rates, which are in proportion to the mean of the density."""
        return ShootingPoints.of(self.run)

    @cached_property
    def _at_barrier(self) -> Array:
        return self.points.at_barrier(self.run)

    @cached_property
    def fired(self) -> Fired:
        fired = Fired()
        for pairs, steps, about in load_batches(self.run.last_stage.shots):
            own = self.points.about
            if all(math.isclose(about.get(k, -1), v, rel_tol=1e-5) for k, v in own.items()):
                fired.add(pairs, steps)
        return fired

    def pairs(self, opposed: bool) -> list[Pair]:
        return [pair for aim, pair in sorted(self.fired.pairs.items()) if aim.opposed == opposed]

    @cached_property
    def _passage(self) -> float:
        """The usual steps from one state to the other under the bias, less any wait on the way.

        Shots may have more friction than the walks had, and are then slower by as much at worst.
        """
        ensemble, settings = self.run.variational_ensemble, self.run.problem.settings
        moving = np.cumsum(~np.isin(ensemble.landscape.of_frames, ensemble.intermediates))
        inside = np.flatnonzero(ensemble.labels != NEITHER)
        crossed = (np.diff(ensemble.labels[inside]) != 0) & (np.diff(ensemble.walkers[inside]) == 0)
        frames = np.median(np.diff(moving[inside])[crossed]) if crossed.any() else 1
        real, walked = settings.system.friction, settings.sampling.min_friction
        slower = max(1.0, real / walked) if real and walked else 1.0
        return float(slower * frames * settings.steps(settings.sampling.frame_interval))

    @property
    def steps_for_a_pair(self) -> float:
        fired = self.fired
        return fired.steps / len(fired.pairs) if fired.pairs else self._passage

    @cached_property
    def _whole(self) -> WholeFrames:
        return WholeFrames(self.run.variational_ensemble, self.run.problem)

    def _frames(self, aims: Sequence[Aim]) -> Array:
        opposed = aims[0].opposed
        density = self.points.density if opposed else self._at_barrier
        weights = self.run.variational_ensemble.weights * density * self._whole.boosts
        if not weights.any():
            raise CommittorError("no frame with all its atoms lies in the transition state")
        numbers = np.array([aim.number for aim in aims])
        return draw_in_turn(weights, numbers, self.run.problem.settings.seed + opposed)

    @cached_property
    def _stride(self) -> int:
        run, model = self.run, self.run.variational_model
        chosen = draw_in_turn(run.variational_ensemble.weights * self.points.density, np.arange(50))
        frames = run.variational_ensemble.frames(chosen, model.descriptors.atoms)
        mobility = mobility_of(model.descriptors, run.problem.masses)
        squares = squared_gradient(model, mobility, frames.positions, frames.boxes)
        z_per_step = np.sqrt(run.problem.kt * squares.mean()) * run.problem.settings.system.step
        return int(np.clip(_Z_PER_LOOK / (z_per_step + 1e-9), *_STRIDES[self.small]))

    @cached_property
    def _parcel(self) -> Parcel:
        problem = self.run.problem
        hardware = self.hardware or choose_hardware(
            problem.settings.platform, len(problem.masses), problem.compilable
        )
        return Parcel.of(problem.plain_job(hardware))

    def _next_batches(self, aims: Sequence[Aim], room: float) -> list[ShotBatch]:
        """For the first few of `aims`. Together they cannot take more than `room` steps."""
        problem, each = self.run.problem, self.steps_for_a_pair
        size = int(np.clip(_STEPS_IN_A_BATCH / each, 1, _PAIRS_IN_A_BATCH))
        count = min(len(aims), size * _BATCHES_IN_A_FILE[math.isinf(room)])
        if not math.isinf(room):  # what a pair costs is not known until some are fired
            count = min(count, max(2, len(self.fired.pairs)), int(room / (_ROOM * each)))
        if count < 1:
            return []
        numbers = self._frames(aims := aims[:count])
        frames = self._whole.read(numbers)
        with_paths = _BYTES_OF_PATHS / (6 * PATH_FRAMES * len(problem.stored_atoms))
        with_paths = np.clip(with_paths, *_PAIRS_WITH_PATHS)
        starts = [
            Start(
                aim,
                int(numbers[n]),
                frames.positions[n],
                None if frames.boxes is None else frames.boxes[n],
                aim.opposed and aim.number < with_paths,
                float(frames.energy[n]),
            )
            for n, aim in enumerate(aims)
        ]
        size = min(size, -(-count // _BATCHES_IN_A_FILE[0]))
        limit = int(max(_LEAST_LIMIT[self.small], _PASSAGES_IN_A_LIMIT * self._passage))
        how = problem.settings.seed, self._stride, _LOOKS_AT_ONCE[self.small], limit
        parts = (starts[at : at + size] for at in range(0, count, size))
        rule = self.points.rule
        return [ShotBatch(self._parcel, rule, p, *how, room * len(p) / count) for p in parts]

    def fire(self, aims: Sequence[Aim], budget: float = math.inf) -> None:
        """Fire those that are missing, in order, while all the shots stay within `budget` steps.

        Ctrl-C or SIGTERM gives up the pairs that are under way, and raises `Interrupted`.
        """
        fired = self.fired
        if not (missing := [aim for aim in aims if aim not in fired.pairs]):
            return
        title = "Shooting for the rates" if aims[0].opposed else "Shooting to test q"
        wanted, before = len(missing), fired.steps
        with self.display.task(title, 1.0) as progress, stop_on_signals() as stop:
            while missing and not stop.is_set():
                if not (batches := self._next_batches(missing, budget - fired.steps)):
                    break
                new, saved = Fired(), time.monotonic()
                for pairs, steps in self.executor.map(shoot, batches, stop):
                    for record in (fired, new):
                        record.add(pairs, steps)
                    missing = [aim for aim in missing if aim not in fired.pairs]
                    progress(
                        max(1 - len(missing) / wanted, (fired.steps - before) / (budget - before))
                    )
                    # A budget shapes the files, so a resumed run must find only whole ones.
                    if math.isinf(budget) and time.monotonic() - saved > _SECONDS_BETWEEN_SAVES:
                        self._save(new)
                        new, saved = Fired(), time.monotonic()
                if math.isinf(budget) or not stop.is_set():
                    self._save(new)

    def _save(self, new: Fired) -> None:
        if self.saving and new.steps:
            save_batch(
                self.run.last_stage.shots, list(new.pairs.values()), new.steps, self.points.about
            )


def for_rates(pairs: int) -> list[Aim]:
    return [Aim(True, number) for number in range(pairs)]


def for_test(frames: int, shots: int) -> list[Aim]:
    """Every frame gets a pair before any gets another."""
    return [Aim(False, n, repeat) for repeat in range(-(-shots // 2)) for n in range(frames)]
