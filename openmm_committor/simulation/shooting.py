"""Short unbiased trajectories, each followed until it reaches A or B."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import openmm
from openmm import unit

from ..arrays import Array
from ..bias import Bias
from ..bias.fast_reads import POSITIONS, box_of, copy_vector
from ..descriptors.points import inverse_masses
from ..errors import UnstableError
from ..model import Committor
from ..settings.units import GAS_CONSTANT
from .engine import Engine
from .walker import PROCESS_LOCK, Parcel

_STRIDE = 20
_LOOKS_AT_ONCE = 8


@dataclass(frozen=True)
class Volley:
    """`pairs` pairs of shots from each frame. The two of a pair start with opposite velocities."""

    parcel: Parcel  # of an unbiased job
    committor: Committor
    umpire: Callable[[Array, Array | None], Array]  # of frames and boxes: 0 in A, 1 in B, else -1
    positions: Array
    boxes: Array | None
    pairs: int
    max_steps: int
    seed: int
    opposed: bool = True  # if not, each shot draws its own velocities


class Shots(NamedTuple):
    ends: Array  # (frames, pairs, 2): 0 for A, 1 for B, NaN for neither in time
    z_rates: Array  # (frames, pairs): dz/dt at the start of the first of each pair
    steps: int


def shoot(volley: Volley) -> Shots:
    with PROCESS_LOCK:
        engine = volley.parcel.engine()
        engine.reset(volley.seed)
        try:
            return _Range(engine, volley).fire()
        except openmm.OpenMMException as error:
            raise UnstableError(f"a shot failed: {error}") from error


class _Range:
    def __init__(self, engine: Engine, volley: Volley) -> None:
        self.engine, self.volley, self.steps = engine, volley, 0
        self.rng = np.random.default_rng(volley.seed)
        self.mobility = inverse_masses(engine.masses)[:, None]
        self.path = np.empty((_LOOKS_AT_ONCE, len(engine.masses), 3))
        self.boxes = np.empty((_LOOKS_AT_ONCE, 3, 3)) if engine.periodic else None
        scratch = openmm.System()  # takes the force, since z is only to be read
        for mass in engine.masses:
            scratch.addParticle(mass)
        self.read = Bias(scratch, volley.committor).read

    def fire(self) -> Shots:
        volley, engine = self.volley, self.engine
        ends = np.empty((len(volley.positions), volley.pairs, 2))
        z_rates = np.empty(ends.shape[:2])
        for f, stored in enumerate(volley.positions):
            box = None if volley.boxes is None else volley.boxes[f]
            engine.place(stored, box)
            engine.context.applyConstraints(1e-8)  # undo the rounding of the file
            state = engine.context.getState(positions=True, forces=True)
            start = np.array(
                state.getPositions(asNumpy=True).value_in_unit_system(unit.md_unit_system)
            )
            forces = state.getForces(asNumpy=True).value_in_unit_system(unit.md_unit_system)
            # The integrator holds its velocities half a step behind its positions.
            lag = 0.5 * engine.job.timestep * forces * self.mobility
            for p in range(volley.pairs):
                v = self._thermal(start, box)
                ahead, behind = (self.read(start + h * v, box).z for h in (1e-6, -1e-6))
                z_rates[f, p] = (ahead - behind) / 2e-6
                second = -v if volley.opposed else self._thermal(start, box)
                ends[f, p] = [
                    self._follow(start, box, velocities - lag) for velocities in (v, second)
                ]
        return Shots(ends, z_rates, self.steps)

    def _thermal(self, start: Array, box: Array | None) -> Array:
        engine = self.engine
        v = self.rng.normal(size=start.shape) * np.sqrt(
            GAS_CONSTANT * engine.job.temperature * self.mobility
        )
        if not engine.system.getNumConstraints():
            return v
        engine.place(start, box)
        engine.context.setVelocities(v)
        engine.context.applyVelocityConstraints(1e-8)
        constrained = engine.context.getState(velocities=True).getVelocities(asNumpy=True)
        return np.array(constrained.value_in_unit_system(unit.md_unit_system))

    def _follow(self, start: Array, box: Array | None, velocities: Array) -> float:
        engine = self.engine
        engine.place(start, box)
        engine.context.setVelocities(velocities)
        for _ in range(0, self.volley.max_steps, _STRIDE * _LOOKS_AT_ONCE):
            for look, positions in enumerate(self.path):
                engine.integrator.step(_STRIDE)
                state = engine.context.getState(positions=True)
                copy_vector(state, POSITIONS, positions)
                if self.boxes is not None:
                    self.boxes[look] = box_of(state)
            self.steps += _STRIDE * _LOOKS_AT_ONCE
            if not np.isfinite(self.path[-1]).all():
                break
            labels = self.volley.umpire(self.path, self.boxes)
            if len(reached := labels[labels >= 0]):
                return float(reached[0])
        return np.nan
