"""The checks of `selftest`. Each runs the code of a real run, and compares with a known answer."""

import tempfile
import threading
import time
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from openmm import unit

from ..analysis import delta_f, reweight
from ..arrays import Array
from ..bias.fast_reads import FORCES, POSITIONS, VELOCITIES, copy_vector, nanometers, state_of
from ..model import q_of_z
from ..settings.units import GAS_CONSTANT
from ..storage.checkpoint import Checkpoint, WalkerState
from ..storage.folder import Stage
from ..storage.trajectory import Frames
from . import toys
from .engine import Engine
from .executors import Executor
from .platforms import Hardware
from .sampling import Pace, run_walkers
from .walker import Parcel, Task, advance

_SORTED = 300  # steps, by which a GPU has put the molecules into an order of its own
_TOTAL_STEPS, _TOTAL_SECONDS = (40, 20_000), 3.0  # at least and at most; in between, for so long
_DIMER_STEPS = 100_000


class Finding(NamedTuple):
    what: str
    deviation: float
    limit: float
    note: str = ""

    @property
    def passed(self) -> bool:
        return self.deviation <= self.limit  # which NaN is not


def _walk(parcel: Parcel, state: WalkerState, steps: int) -> WalkerState:
    until = state.step + steps
    while state.step < until:
        state = advance(Task(parcel, state, until))[0]
    return state


def _through_a_file(state: WalkerState) -> WalkerState:
    with tempfile.TemporaryDirectory() as folder:
        Checkpoint({"A0": state}).save(path := Path(folder) / "checkpoint.npz")
        return Checkpoint.load(path).walkers["A0"]


def _felt(engine: Engine) -> tuple[float, Array, Array]:
    """The energy and the forces of the bias, and the forces of all else."""
    assert engine.bias
    own = {engine.bias.force_group}
    bias = engine.context.getState(energy=True, forces=True, groups=own)
    rest = engine.context.getState(forces=True, groups=set(range(32)) - own)
    forces = (
        s.getForces(asNumpy=True).value_in_unit_system(unit.md_unit_system) for s in (bias, rest)
    )
    return bias.getPotentialEnergy() / unit.kilojoule_per_mole, next(forces), next(forces)


def _relative(found: Array, expected: Array) -> float:
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def check_forces(hardware: Hardware) -> list[Finding]:
    """Against another carrier on Reference, so that the two sides share no arithmetic."""
    job, start = toys.water(hardware)
    parcel, carrier = Parcel.of(job), hardware.carrier
    end = _walk(parcel, start, _SORTED)
    found = _felt(parcel.engine())
    other = Hardware("Reference", "torch" if carrier == "compiled" else "compiled")
    reference = Engine(replace(job, hardware=other))
    assert reference.opes
    reference.opes.restore(end.opes)
    reference.reset(1)
    reference.place(end.positions, end.box)
    expected = _felt(reference)
    return [
        Finding(f"{carrier}: bias energy, kT", abs(found[0] - expected[0]) / toys.KT, 0.01),
        Finding(f"{carrier}: bias forces, relative", _relative(found[1], expected[1]), 1e-3),
        # Platforms may round the grid of PME differently.
        Finding(f"{carrier}: other forces, relative", _relative(found[2], expected[2]), 5e-3),
    ]


def check_total_force(hardware: Hardware, stride: int) -> list[Finding]:
    """The force that each step applies, against the force field alone plus the bias on the host.

    PME and the bias add to one buffer, perhaps at once. A term that is lost now and then shows
    only in the whole force, and only in many steps. Without friction, that force is m Δv/Δt.
    """
    job, start = toys.water(hardware, free=True)
    parcel = Parcel.of(replace(job, stride=stride, soft_walls=(0,)))
    state, engine = _walk(parcel, start, 1), parcel.engine()
    plain = Engine(replace(job, hardware=Hardware("Reference", "compiled"))).bias
    assert plain and plain.opes and engine.opes
    z = plain.read(state.positions, state.box).z
    for opes in (plain.opes, engine.opes):
        opes.add(np.array([z + 0.3, 0.5, 0.5, 0.0]))
    x, before, after, expected = np.empty((4, *state.positions.shape))
    deadline, errors, sizes = time.monotonic() + _TOTAL_SECONDS, [], []
    for step in range(state.step, state.step + _TOTAL_STEPS[1]):
        now = state_of(engine.context, POSITIONS | VELOCITIES | FORCES, groups=engine.own_groups)
        for kind, into in ((POSITIONS, x), (VELOCITIES, before), (FORCES, expected)):
            copy_vector(now, kind, into)
        plain.read(x, state.box)
        expected[plain.atoms] += stride * (step % stride == 0) * plain.evaluator.forces
        engine.run(step, 1)
        copy_vector(state_of(engine.context, VELOCITIES), VELOCITIES, after)
        applied = engine.masses[:, None] * (after - before) / job.timestep
        errors.append(np.abs(applied - expected).max())
        sizes.append(np.abs(plain.evaluator.forces).max())
        if len(errors) >= max(_TOTAL_STEPS[0], 2 * stride) and time.monotonic() > deadline:
            break
    note = f"at worst in {len(errors)} steps, at stride {stride}"
    worst = float(np.max(errors) / np.mean(sizes))
    return [Finding(f"{hardware.carrier}: total force, relative", worst, 0.01, note)]


def check_resuming(hardware: Hardware) -> list[Finding]:
    """A new context must take the steps that the old one does, with the same random numbers."""
    job, start = toys.water(hardware)
    parcel, steps = Parcel.of(job), 20  # too few for rounding to grow, or for OPES to change
    saved = _through_a_file(_walk(parcel, start, job.opes["pace"]))
    parcel.engine().integrator.step(steps)
    unbroken = nanometers(parcel.engine().context.getState(positions=True).getPositions(True))
    parcel.forget()
    resumed, reseeded = (
        float(np.std(_walk(parcel, state, steps).positions - unbroken))
        for state in (saved, replace(saved, checkpoint=b""))
    )
    note = f"new random numbers give {reseeded:.1e}"
    return [Finding("resumed against unbroken, nm", resumed, reseeded / 100, note)]


def check_thermostat(hardware: Hardware) -> list[Finding]:
    """Through many checkpoints. The limit is five standard errors."""
    job, state, masses = toys.cold_gas(hardware)
    parcel, freedoms, temperatures = Parcel.of(job), 3 * len(masses) - 3, []
    for _ in range(20):
        state = _through_a_file(_walk(parcel, state, 40))
        assert state.velocities is not None
        temperatures.append((masses @ state.velocities**2).sum() / (freedoms * GAS_CONSTANT))
    found = float(np.mean(temperatures))
    limit = 5 * toys.TEMPERATURE * (2 / (freedoms * len(temperatures))) ** 0.5
    note = f"{found:.1f} for {toys.TEMPERATURE:.0f}"
    return [Finding("temperature, K", abs(found - toys.TEMPERATURE), limit, note)]


def check_free_energy(hardware: Hardware, seed: int = 1) -> list[Finding]:
    """The limit is five times the scatter between seeds on Reference."""
    job, walkers = toys.dimer(hardware, seed)
    parcels, pace = dict.fromkeys(walkers, Parcel.of(job)), Pace(_DIMER_STEPS, _DIMER_STEPS // 4)
    with tempfile.TemporaryDirectory() as folder:
        stage, never = Stage(Path(folder), "{}", np.arange(2)), threading.Event()
        run_walkers(
            stage, parcels, Checkpoint(walkers), pace, job.opes, Executor(), never, lambda _: None
        )
        walks = [Frames.join(list(stage.frames(name))) for name in walkers]
    walks = [walk[len(walk) // 10 :] for walk in walks]  # OPES is still filling the wells
    weights = np.concatenate([reweight(walk.v_k + walk.v_opes, toys.KT) for walk in walks])
    found, exact = delta_f(q_of_z(Frames.join(walks).z), weights), toys.dimer_free_energy()
    note = f"{found.value:.2f} ± {found.error:.2f} for {exact:.2f}"
    return [Finding("free energy, kT", abs(found.value - exact), 0.25, note)]
