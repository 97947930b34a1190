"""Advancing one walker for a short while: a function of its state, which any process can run.

The result does not depend on how a run is cut into such pieces, nor on where they run. That one
fact gives resuming, prompt stops, local workers and clusters.
"""

import hashlib
import math
import pickle
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace

import numpy as np
import openmm
from threadpoolctl import threadpool_limits

from ..arrays import Array
from ..bias import BiasReporter
from ..bias.fast_reads import (
    ENERGY,
    POSITIONS,
    VELOCITIES,
    copy_vector,
    energy_of,
    nanometers,
    state_of,
)
from ..bias.observer import sum_of_squares
from ..errors import UnstableError
from ..settings.units import GAS_CONSTANT
from ..storage.checkpoint import WalkerState
from ..storage.trajectory import Frames
from .assignment import current_assignment
from .diagnosis import rule_out_variables
from .engine import Engine, Job, seed_of
from .molecules import whole_by_contact
from .platforms import GPUS
from .signals import repeat_interrupt

# A barostat changes the size of its moves only after this many.
_BAROSTAT_MOVES = 10
# Calls to OpenMM grow to this many seconds: long for a GPU, and short for one who waits to stop.
_BRIEF_CALL = 0.03
# The temperature is checked at every frame, and at fewer for each so many atoms: their velocities
# are slow to fetch, and only a lasting fault can heat them all.
_ATOMS_PER_CHECK = 5000
_ATOMS_IN_A_PART = 400_000  # about 5 MB of frames

_WHOLE_EVERY = (5, 50)  # frames, at the barrier and elsewhere

# Reference has one random generator for the whole process, so one walker runs at a time in it.
PROCESS_LOCK = threading.Lock()
_engines: dict[tuple[str, int | None], Engine] = {}


def whole_frame_stride(z: Array) -> Array:
    """Of how many frames with this z one is kept with all its atoms. Shots start at the barrier."""
    return np.where(np.abs(z) < 1, *_WHOLE_EVERY)


@dataclass(frozen=True)
class Parcel:
    """A `Job`, packed once, and unpacked only by a process that has not yet seen it."""

    token: str
    packed: bytes

    @classmethod
    def of(cls, job: Job) -> "Parcel":
        packed = pickle.dumps(job)
        return cls(hashlib.sha256(packed).hexdigest(), packed)

    def engine(self) -> Engine:
        slot = current_assignment().slot
        if (self.token, slot) not in _engines:
            while len(_engines) >= 2:
                del _engines[next(iter(_engines))]
            _engines[self.token, slot] = Engine(pickle.loads(self.packed), slot)
        return _engines[self.token, slot]

    @contextmanager
    def running(self, when: str) -> Iterator[Engine]:
        """The engine, for this thread alone. A force that fails counts as unstable dynamics."""
        with PROCESS_LOCK:
            engine = self.engine()
            # Code in the System may have loaded a library that would take every core.
            with (
                threadpool_limits(engine.job.hardware.threads or 1)
                if engine.job.trusted
                else nullcontext()
            ):
                try:
                    yield engine
                except openmm.OpenMMException as error:
                    self.forget()
                    repeat_interrupt()
                    if "nan" in str(error).lower():
                        raise UnstableError(f"OpenMM found a NaN {when}") from error
                    if engine.job.trusted:
                        raise UnstableError(f"a force failed {when} ({error})") from error
                    raise

    def forget(self) -> None:
        """Drop this process's engine, with its context."""
        _engines.pop((self.token, current_assignment().slot), None)


@dataclass(frozen=True)
class Task:
    """Run until step `until`, or return early after about `seconds` or when it is recalled."""

    parcel: Parcel
    state: WalkerState
    until: int
    seconds: float = 1.0
    keep_deposits: bool = False


def advance(task: Task) -> tuple[WalkerState, Frames | None]:
    state, parts = _guarded(task, lambda part: part)
    return state, Frames.join(parts) if parts else None


def advance_in_parts(task: Task) -> tuple[WalkerState, list[Frames]]:
    """For an executor, which can then ship the frames while the walker runs."""
    return _guarded(task, current_assignment().send_ahead)


def _guarded(task: Task, send: Callable[[Frames], Frames]) -> tuple[WalkerState, list[Frames]]:
    def again(state: WalkerState, until: int) -> WalkerState:
        with task.parcel.running(f"after step {state.step}") as engine:
            return _advance(engine, Task(task.parcel, state, until, math.inf), lambda part: part)[0]

    try:
        with task.parcel.running(f"after step {task.state.step}") as engine:
            return _advance(engine, task, send)
    except UnstableError:
        if engine.biases:
            failed = max(task.state.step, engine.context.getStepCount()) + 1
            rule_out_variables(engine, again, task.state, min(failed, task.until))
        raise


def _advance(
    engine: Engine, task: Task, send: Callable[[Frames], Frames]
) -> tuple[WalkerState, list[Frames]]:
    job, state, until = engine.job, task.state, task.until
    if engine.opes:
        engine.opes.restore(state.opes)
    if engine.barostats and job.hardware.name == "Reference":
        until = min(until, _enter_with_new_barostat(engine, state))
    else:
        _enter(engine, state)
    engine.take_rung(rung := state.rung)
    if state.step < job.equilibration:
        until = min(until, job.equilibration)

    context, step, velocities = engine.context, state.step, np.empty((len(engine.masses), 3))
    opes, bias = engine.opes, engine.bias if job.committor or engine.opes else None
    reporter = BiasReporter(bias, job.interval, job.stored_atoms)
    reporter.keep_deposits = task.keep_deposits
    reporter.attach(context)
    calls_back = job.hardware.name in GPUS and job.hardware.carrier != "torchforce"
    checked = job.interval * (1 + len(engine.masses) // _ATOMS_PER_CHECK)
    in_a_part = job.interval * (1 + _ATOMS_IN_A_PART // len(engine.masses))
    parts, wraps = [], bool(job.interval) and engine.wraps()
    for step in _steps(engine, reporter, state.step, until, task.seconds):
        if step <= job.equilibration:
            continue
        framed = bool(job.interval) and step % job.interval == 0
        if not framed and not (opes and step % opes.stride == 0):
            continue
        if calls_back and not framed and bias and opes and step - state.step >= engine.stride:
            # OPES is served as well by the atoms that the force saw when it last acted, which spares
            # the GPU a download of all the others.
            variables = bias.evaluator.read().variables
            if not all(map(math.isfinite, variables)):
                raise UnstableError(f"the bias became NaN at step {step}")
            if (deposit := opes.update(step, variables)) is not None and task.keep_deposits:
                reporter.deposits.append(np.append(step, deposit))
            continue
        check = framed and step % checked == 0
        kinds = POSITIONS | VELOCITIES * check | ENERGY * framed
        now = state_of(context, kinds, wraps, engine.own_groups)
        energy, multithermal = energy_of(now) if framed else math.nan, 0.0
        if check:
            copy_vector(now, VELOCITIES, velocities)
            _check_temperature(engine, velocities, step)
        if job.ladder and math.isfinite(energy):
            rung, multithermal = engine.temper(rung, energy, seed_of(state.seed, step, 1) / 2**31)
        reporter.observe(step, now, energy, multithermal)
        if framed and job.keep_whole and (number := step // job.interval) % _WHOLE_EVERY[0] == 0:
            whole = reporter.whole_frame()
            if number % whole_frame_stride(whole.z)[0] == 0:
                parts.append(send(_mended(engine, whole)))
        if framed and step % in_a_part == 0 and (frames := reporter.take_frames()):
            parts.append(send(_mended(engine, frames)))
    if frames := reporter.take_frames():
        parts.append(_mended(engine, frames))

    final = context.getState(positions=True, velocities=True)
    copy_vector(final, VELOCITIES, velocities)
    if not np.isfinite(velocities).all():
        raise UnstableError(f"the velocities became NaN by step {step}")
    copy_vector(final, POSITIONS, positions := np.empty_like(velocities))
    box = nanometers(final.getPeriodicBoxVectors(asNumpy=True)) if engine.periodic else None
    state = replace(
        state,
        step=step,
        rung=rung,
        positions=positions,
        velocities=velocities,
        box=box,
        checkpoint=context.createCheckpoint(),
        signature=engine.signature,
        opes=engine.opes.state() if engine.opes else {},
    )
    if reporter.deposits:
        earlier = [] if state.deposits is None else list(state.deposits)
        state = replace(state, deposits=np.array(earlier + reporter.deposits))
    if step == job.equilibration:
        state = replace(state, settled_positions=positions, settled_box=box)
    return state, parts


def _mended(engine: Engine, frames: Frames) -> Frames:
    job = engine.job
    if job.contacts is None or frames.boxes is None or not engine.wraps():
        return frames
    (bonds, reach), atoms = job.contacts, job.stored_atoms
    if atoms is not None and frames.positions.shape[1] < len(reach):
        bonds, reach = (
            np.searchsorted(atoms, bonds[np.isin(bonds, atoms).all(axis=1)]),
            reach[atoms],
        )
    positions = whole_by_contact(frames.positions, frames.boxes, bonds, reach)
    return replace(frames, positions=positions.astype(np.float32))


def _steps(
    engine: Engine, reporter: BiasReporter, step: int, until: int, seconds: float
) -> Iterator[int]:
    """Run, and yield the step after each call to OpenMM. No call passes a step of the reporter's."""
    deadline, recalled = time.monotonic() + seconds, current_assignment().recalled
    at_once = max(10, 100_000 // len(engine.masses))
    while step < until:
        steps, began = min(reporter.steps_to_next(step), until - step, at_once), time.monotonic()
        engine.run(step, steps)
        step, ended = step + steps, time.monotonic()
        if steps == at_once and ended - began < _BRIEF_CALL:
            at_once *= 2
        yield step
        if ended > deadline or recalled():
            return


def _enter(engine: Engine, state: WalkerState) -> None:
    """Put the walker into the context: exactly if its checkpoint fits, else from plain arrays."""
    seed = seed_of(state.seed, state.step)
    if unused := engine.context is None:
        engine.reset(seed)
    if state.checkpoint and state.signature == engine.signature:
        try:
            engine.load(state.checkpoint)
            return
        except openmm.OpenMMException:
            unused = False
    if not unused:
        engine.reset(seed)
    engine.place(state.positions, state.box)
    engine.context.setStepCount(state.step)
    if state.velocities is not None:
        engine.context.setVelocities(state.velocities)
        return
    engine.context.applyConstraints(1e-6)
    if engine.job.minimize:
        engine.minimize(engine.job.minimize)
    engine.context.setVelocitiesToTemperature(engine.job.temperature, seed)


def _enter_with_new_barostat(engine: Engine, state: WalkerState) -> int:
    """Like `_enter`, but exact under a barostat. Returns the step up to which it stays so.

    No checkpoint holds a barostat's count of steps or the size of its moves. So take a new one,
    count it up with steps that are thrown away, and leave before that size can change.
    """
    engine.context = None
    _enter(engine, state)
    if engine.stride == 1 and (counted := state.step % engine.barostat_period):
        start = engine.context.createCheckpoint()
        engine.integrator.step(counted)
        engine.context.loadCheckpoint(start)
    stretch = _BAROSTAT_MOVES * engine.barostat_period
    return (state.step // stretch + 1) * stretch


def _check_temperature(engine: Engine, velocities: Array, step: int) -> None:
    """Forces too steep for the time step heat the system, and spoil weights, well before a NaN."""
    freedoms = 3 * len(engine.masses)
    heat = sum_of_squares(velocities, engine.masses) / (GAS_CONSTANT * engine.temperature)
    if not heat < 2 * freedoms + 80:  # which thermal motion never reaches
        how = "NaN" if math.isnan(heat) else f"{heat / freedoms:.2g} times too hot"
        raise UnstableError(f"the velocities became {how} by step {step}")
