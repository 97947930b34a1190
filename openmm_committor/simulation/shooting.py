"""Short unbiased trajectories, each followed until it reaches a state or an intermediate."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..bias.fast_reads import POSITIONS, box_of, copy_vector, state_of
from ..errors import CommittorError, UnstableError
from ..storage.shots import UNDECIDED, Aim, Pair, unbiased_frames
from ..storage.trajectory import Frames
from .assignment import current_assignment
from .engine import Engine, seed_of
from .velocities import Velocities
from .walker import Parcel

_SAMPLES = 12
PATH_FRAMES = 64  # a kept shot has from half as many up to this


class Observation(NamedTuple):
    """What is seen of some frames."""

    places: Array  # where each has arrived, or `UNDECIDED`
    density: Array  # by which starting frames are drawn. It is 0 wherever a shot ends
    values: Array  # (frames, descriptors)


class Start(NamedTuple):
    aim: Aim
    frame: int
    positions: Array
    box: Array | None
    keep_path: bool = False
    energy: float = np.nan  # that was recorded with the frame


@dataclass(frozen=True)
class ShotBatch:
    """A pair of shots from each start. A pair that would overrun `allowance` is given up."""

    parcel: Parcel  # of an unbiased job
    watch: Callable[[Array, Array | None], Observation]  # of frames and their boxes
    starts: Sequence[Start]
    seed: int
    stride: int  # steps between looks
    looks_at_once: int
    max_steps: int  # of one shot
    allowance: float = np.inf  # steps for the whole batch


class _GivenUp(Exception):
    pass


def shoot(batch: ShotBatch) -> tuple[list[Pair], int]:
    """The pairs that were finished, and the steps that were spent."""
    shots, pairs = _ShotRunner(batch), []
    with suppress(_GivenUp):
        for start in batch.starts:
            pairs.append(shots.fire(start))
    return pairs, shots.steps


class _Trace:
    """What is kept of a pair as it runs, in bounded memory.

    Any frame of an opposed pair might have been its start, with a chance that goes with the
    density there. So `samples` are drawn that way, and the pair's outcomes hold for each.
    """

    def __init__(self, first: Observation, rng: np.random.Generator) -> None:
        self.total, self._rng = float(first.density[0]) + 1e-300, rng
        self.samples = np.repeat(first.values, _SAMPLES, axis=0)

    def add(self, density: Array, values: Array) -> None:
        if (more := float(density.sum())) > 0:
            self.total += more
            marks = self._rng.random(_SAMPLES) * self.total
            chosen = np.searchsorted(np.cumsum(density), marks)
            self.samples[chosen < len(density)] = values[chosen[chosen < len(density)]]


class _Shot(NamedTuple):
    end: int
    looks: int
    kept: list[tuple[int, Array, Array | None]]  # the number of a look, its positions and its box


class _ShotRunner:
    engine: Engine

    def __init__(self, batch: ShotBatch) -> None:
        self.batch, self.steps = batch, 0

    def fire(self, start: Start) -> Pair:
        """A pair in which the dynamics fails reaches nothing."""
        first = self.batch.watch(
            start.positions[None], None if start.box is None else start.box[None]
        )
        try:
            with self.batch.parcel.running("in a shot") as self.engine:
                self._prepare()
                return self._fire(start, first)
        except UnstableError:
            samples = np.repeat(first.values, _SAMPLES, axis=0)
            return Pair(start.aim, start.frame, (UNDECIDED, UNDECIDED), 0.0, 0.0, samples)

    def _prepare(self) -> None:
        engine, looks = self.engine, self.batch.looks_at_once
        self.seen = np.empty((looks, len(engine.masses), 3))
        self.boxes = np.empty((looks, 3, 3)) if engine.periodic else None
        stored = engine.job.stored_atoms
        self.stored = np.arange(len(engine.masses)) if stored is None else stored

    def _fire(self, start: Start, observation: Observation) -> Pair:
        engine, batch, box = self.engine, self.batch, start.box
        engine.renew(seed := seed_of(batch.seed, 2**20, *start.aim))
        rng = np.random.default_rng(seed)
        engine.place(start.positions, box)
        _check_start(engine, start)
        engine.context.applyConstraints(1e-8)  # undo the rounding of the file
        origin = np.empty_like(self.seen[0])
        copy_vector(state_of(engine.context, POSITIONS), POSITIONS, origin)
        velocities = Velocities(engine, origin, box)
        first = velocities.draw(rng)
        second = -first if start.aim.opposed else velocities.draw(rng)
        trace = _Trace(observation, rng)
        back, ahead = (
            self._follow(origin, box, v, trace if start.aim.opposed else None, start.keep_path)
            for v in map(velocities.as_held, (first, second))
        )
        interval, path = batch.stride * engine.job.timestep, None
        if start.keep_path and back.end != ahead.end and UNDECIDED not in (back.end, ahead.end):
            path = _joined(back, ahead, interval)
        duration = interval * (back.looks + ahead.looks - 1)
        ends = back.end, ahead.end
        samples = trace.samples.astype(np.float32)
        return Pair(start.aim, start.frame, ends, interval * trace.total, duration, samples, path)

    def _advance(self) -> None:
        batch, engine = self.batch, self.engine
        more = batch.stride * batch.looks_at_once
        if self.steps + more > batch.allowance or current_assignment().recalled():
            raise _GivenUp
        self.steps += more
        for look, positions in enumerate(self.seen):
            engine.integrator.step(batch.stride)
            state = state_of(engine.context, POSITIONS)
            copy_vector(state, POSITIONS, positions)
            if self.boxes is not None:
                self.boxes[look] = box_of(state)

    def _follow(
        self, origin: Array, box: Array | None, velocities: Array, trace: _Trace | None, keep: bool
    ) -> _Shot:
        self.engine.place(origin, box)
        self.engine.context.setVelocities(velocities)
        looks, every, kept = 0, 1, [(0, origin[self.stored].astype(np.float32), box)]
        while looks * self.batch.stride < self.batch.max_steps:
            self._advance()
            if not np.isfinite(self.seen[-1]).all():
                self.batch.parcel.forget()
                break
            places, density, values = self.batch.watch(self.seen, self.boxes)
            arrived = np.flatnonzero(places != UNDECIDED)
            count = int(arrived[0]) + 1 if len(arrived) else len(places)
            if trace:
                trace.add(density[:count], values[:count])
            for n in range(count * keep):
                if (looks + n + 1) % every == 0 or places[n] != UNDECIDED:
                    own = None if self.boxes is None else self.boxes[n].copy()
                    kept.append((looks + n + 1, self.seen[n, self.stored].astype(np.float32), own))
            looks += count
            if len(arrived):
                return _Shot(int(places[arrived[0]]), looks, kept)
            if len(kept) > PATH_FRAMES:
                every *= 2
                kept = [each for each in kept if each[0] % every == 0]
        return _Shot(UNDECIDED, looks, [])


def _check_start(engine: Engine, start: Start) -> None:
    """That the frame, which the context holds, is the configuration that the walker was in."""
    if np.isnan(start.energy):
        if engine.periodic and not engine.wraps():
            raise CommittorError(
                "shots cannot start from these frames: an earlier release stored them wrapped into "
                "the box, and this System's energy depends on a molecule's image, as under a "
                "Cartesian restraint. A new run stores them as they were"
            )
    elif not engine.same_energy(start.energy, energy := engine.energy()):
        raise CommittorError(
            f"a shot would not start where its frame was: the potential energy of frame "
            f"{start.frame} is {energy:.6g}, but was {start.energy:.6g} when it was sampled. "
            "The System's energy must depend on the positions and the box alone"
        )


def _joined(back: _Shot, ahead: _Shot, interval: float) -> Frames:
    """One shot run backward and the other forward are one trajectory, here evenly thinned."""
    kept = [(-look, *rest) for look, *rest in back.kept[:0:-1]] + ahead.kept
    looks, positions, boxes = map(np.array, zip(*kept, strict=True))
    wanted = np.linspace(looks[0], looks[-1], PATH_FRAMES)
    chosen = np.unique(np.abs(looks - wanted[:, None]).argmin(axis=1))
    time = interval * (looks[chosen] - looks[0])
    return unbiased_frames(positions[chosen], None if boxes[0] is None else boxes[chosen], time)
