"""A description of a simulation that can be sent to another process, and its live form there."""

import math
import platform
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import openmm

from ..arrays import Array
from ..bias import Bias, Kolmogorov, Wall
from ..bias.carriers import torchforce_problem
from ..bias.concurrent import make_opes
from ..bias.effective import StridedBias, Variable, masses_of
from ..bias.fast_reads import (
    ALL_GROUPS,
    ENERGY,
    VELOCITIES,
    copy_vector,
    energy_of,
    nanometers,
    state_of,
    stepping_call,
)
from ..bias.impulse import impulse
from ..bias.tempering import Ladder
from ..descriptors import Descriptors
from ..errors import CommittorError
from ..model import Committor
from ..settings.units import GAS_CONSTANT
from .devices import properties_of
from .minimizer import descend
from .platforms import GPUS, Hardware
from .serialized import deserialize_system

_FORCE_TOLERANCE = 10.0  # kJ/mol/nm
# In kT, and relative. They allow for the rounding of a stored frame, and for another platform.
_SAME_ENERGY, _ROUNDING = 0.5, 1e-4
# They share no base class.
_BAROSTATS = (
    openmm.MonteCarloBarostat,
    openmm.MonteCarloAnisotropicBarostat,
    openmm.MonteCarloMembraneBarostat,
    openmm.MonteCarloFlexibleBarostat,
)


@dataclass(frozen=True)
class Job:
    system: bytes  # compressed XML
    temperature: float
    friction: float
    timestep: float
    hardware: Hardware
    walls: tuple[Wall, ...] = ()
    committor: Committor | None = None
    kolmogorov: Kolmogorov | None = None
    opes: dict[str, Any] = field(default_factory=dict)  # for `make_opes`
    variables: tuple[Variable, ...] = ()
    interval: int = 0
    stored_atoms: Array | None = None
    keep_whole: bool = False  # whether some frames are also kept with all their atoms, for shots
    minimize: int = 0  # the most steps of the minimiser
    equilibration: int = 0
    trusted: bool = False  # whether code in the System may run
    # The bonds that last and the reach of each atom, if only contact shows a frame's molecules.
    contacts: tuple[Array, Array] | None = None
    stride: int = 1  # steps between evaluations of the bias
    soft_walls: tuple[int, ...] = ()  # the numbers of those that need not act at every step
    series: tuple[Descriptors, ...] = ()  # a variable for each of the `spans` in `opes`
    native_wall: str = ""  # as the XML of an OpenMM force
    ladder: Ladder | None = None  # for simulated tempering, which needs `opes`


def seed_of(*labels: int) -> int:
    """A seed for OpenMM, to which 0 means "pick one"."""
    return 1 + int(np.random.SeedSequence(labels).generate_state(1)[0]) % (2**31 - 2)


def _all_groups_but(groups: Sequence[int]) -> int:
    """As the signed 32 bits that OpenMM takes."""
    return int(np.uint32(2**32 - 1 - sum(1 << group for group in groups)).view(np.int32))


class Engine:
    """The system of a `Job` with its bias, and a context that any of its walkers can use."""

    def __init__(self, job: Job, slot: int | None = None) -> None:
        self.job, self._slot = job, slot
        xml = zlib.decompress(job.system).decode()
        self.system = deserialize_system(xml, "the stored system", job.trusted)
        if "TorchForce" in xml and torchforce_problem(job.hardware.name):
            raise CommittorError(f"the System's TorchForce has no plugin for {job.hardware.name}")
        self.masses = masses_of(self.system)
        self.periodic = self.system.usesPeriodicBoundaryConditions()
        self.opes = make_opes(job.opes) if job.opes else None
        self.biases: list[Bias] = []  # all the forces that were added, walls included
        self.bias = self._add_bias()
        self.stride = job.stride if self.bias else 1
        added = [*(b.force_group for b in self.biases), *self._add_native_wall()]
        self.own_groups = _all_groups_but(added)
        self._wall_groups = ~_all_groups_but(
            [group for group in added if not self.bias or group != self.bias.force_group]
        )
        self.temperature = job.temperature  # of the thermostat
        self._between = _all_groups_but(
            [self.bias.force_group] if self.bias and self.stride > 1 else []
        )
        forces = self.system.getForces()
        self.barostats = [f for f in forces if isinstance(f, _BAROSTATS) and f.getFrequency()]
        # A move is judged by the forces that act in its step, so it must fall on a biased one.
        frequency = min((barostat.getFrequency() for barostat in self.barostats), default=0)
        self.barostat_period = -(-frequency // self.stride) * self.stride
        for barostat in self.barostats:
            barostat.setDefaultTemperature(job.temperature)
            if self.stride > 1:
                barostat.setFrequency(0)
        self.context: Any = None
        self.integrator: Any = None
        self._kick: Callable[[], float] | None = None
        self._wraps: bool | None = None

    def _add_native_wall(self) -> list[int]:
        """Returns its force group, if the job has one."""
        if not self.job.native_wall:
            return []
        wall = openmm.XmlSerializer.deserialize(self.job.native_wall)
        used = {force.getForceGroup() for force in self.system.getForces()}
        wall.setForceGroup(group := max(set(range(32)) - used))
        self.system.addForce(wall)
        return [group]

    def _add_bias(self) -> Bias | None:
        """Walls that need every step get a force of their own, if the rest has a stride."""
        job, hardware = self.job, self.job.hardware
        how: dict[str, Any] = {
            "force": hardware.carrier,
            "platform": hardware.name,
            "precision": hardware.precision,
        }
        soft = [job.stride == 1 or n in job.soft_walls for n in range(len(job.walls))]
        if stiff := [wall for wall, is_soft in zip(job.walls, soft, strict=True) if not is_soft]:
            self.biases.append(Bias(self.system, None, walls=stiff, **how))
        if not (job.committor or self.opes or any(soft)):
            return None
        terms = job.committor, job.kolmogorov, self.opes
        walls = list(compress(job.walls, soft))
        how |= {"variables": job.variables, "walls": walls, "series": job.series}
        self.biases.append(StridedBias(job.stride, self.system, *terms, **how))
        return self.biases[-1]

    def reset(self, seed: int) -> None:
        """Make a new context, with random numbers that depend on `seed` alone."""
        job, self.context, self._kick = self.job, None, None
        self.integrator = openmm.LangevinMiddleIntegrator(
            job.temperature, job.friction, job.timestep
        )
        self.integrator.setRandomNumberSeed(seed)
        self._take = stepping_call(self.integrator)
        for barostat in self.barostats:
            barostat.setRandomNumberSeed(seed)
        self.context = job.hardware.context(self.system, self.integrator, self._slot)
        if self.bias and self.stride > 1:
            self._kick = impulse(self.bias, self.context, self.masses)

    def renew(self, seed: int) -> None:
        """Like `reset`, but keeps the context, since a GPU takes a second to make one.

        Only Reference repeats its arithmetic, so only there do the random numbers start anew.
        Its one generator is seeded by any new context. A barostat's memory cannot be cleared.
        """
        on_reference = self.job.hardware.name == "Reference"
        if self.context is None or (on_reference and self.barostats):
            self.reset(seed)
        elif on_reference:
            atom, integrator = openmm.System(), openmm.LangevinMiddleIntegrator(1, 1, 1)
            atom.addParticle(1.0)
            integrator.setRandomNumberSeed(seed)
            openmm.Context(atom, integrator, self.context.getPlatform())
        self.context.setTime(0.0)

    def energy(self) -> float:
        """Of the System itself, without the bias and the walls."""
        return energy_of(state_of(self.context, ENERGY, groups=self.own_groups))

    def take_rung(self, rung: int) -> None:
        """Set the thermostat and the strength of the bias. The velocities stay as they are."""
        if (ladder := self.job.ladder) and self.opes:
            factor = ladder.kts[rung] / ladder.kts[0]
            self.temperature, self.opes.table[0, 2] = factor * self.job.temperature, factor - 1
            self.integrator.setTemperature(self.temperature)

    def temper(self, rung: int, energy: float, uniform: float) -> tuple[int, float]:
        """Go from `rung` to a new one. Returns that, and the multithermal bias in kJ/mol.

        `energy` is the System's own. Walls that are no part of the bias are heated along with it.
        """
        ladder, context, before = self.job.ladder, self.context, self.temperature
        assert ladder is not None
        if self._wall_groups:
            energy += energy_of(state_of(context, ENERGY, groups=self._wall_groups))
        if (drawn := ladder.draw(energy, uniform)) != rung:
            self.take_rung(drawn)
            velocities = np.empty((len(self.masses), 3))
            copy_vector(state_of(context, VELOCITIES), VELOCITIES, velocities)
            context.setVelocities(velocities * math.sqrt(self.temperature / before))
        return drawn, ladder.kts[0] * float(ladder.bias(energy))

    def same_energy(self, first: float, second: float) -> bool:
        allowed = _SAME_ENERGY * GAS_CONSTANT * self.job.temperature + _ROUNDING * abs(first)
        return abs(first - second) < allowed

    def wraps(self) -> bool:
        """Whether molecules may be moved into the box. Under a Cartesian restraint they may not.

        It is tried once, at the context's positions, by sending each to an image of its own.
        """
        if self._wraps is None and self.periodic:
            context, energy = self.context, self.energy()
            saved, state = context.createCheckpoint(), context.getState(positions=True)
            moved, box = (
                nanometers(get(asNumpy=True))
                for get in (state.getPositions, state.getPeriodicBoxVectors)
            )
            molecules, rng = context.getMolecules(), np.random.default_rng(0)
            shifts = rng.choice([-2, -1, 1, 2], (len(molecules), 3)) @ box
            moved[np.concatenate(molecules)] += np.repeat(shifts, list(map(len, molecules)), 0)
            context.setPositions(moved)
            self._wraps = False
            with suppress(openmm.OpenMMException):
                self._wraps = self.same_energy(energy, self.energy())
            context.loadCheckpoint(saved)
        return bool(self._wraps)

    def load(self, checkpoint: bytes) -> None:
        """A checkpoint holds the barostat's temperature, which may be that of another job."""
        self.context.loadCheckpoint(checkpoint)
        for barostat in self.barostats:
            self.context.setParameter(barostat.Temperature(), self.job.temperature)

    def run(self, step: int, steps: int) -> None:
        """Take `steps` steps, of which the first starts from number `step`.

        The bias acts as an impulse, where that number is a multiple of the stride (Ferrarotti and
        others, J. Chem. Theory Comput. 11, 139, 2015). OpenMM skips it in the steps between.
        """
        stride, period, end = self.stride, self.barostat_period, step + steps
        if stride == 1:
            self.integrator.step(steps)
            return
        take, kick = self._take, self._kick
        self.integrator.setIntegrationForceGroups(self._between)
        take(min(-step % stride, steps))
        for biased in range(step + -step % stride, end, stride):
            these = stride if biased + stride <= end else end - biased
            if kick is None:
                self._step_with_bias(bool(period) and biased % period == 0)
                take(these - 1)
            else:
                kick()
                take(these)

    def _step_with_bias(self, with_barostat: bool) -> None:
        """A barostat's own count of steps is in no checkpoint, but it reads its frequency anew."""
        barostats = self.barostats if with_barostat else []
        self.integrator.setIntegrationForceGroups(ALL_GROUPS)
        for barostat in barostats:
            barostat.setFrequency(1)
        try:
            self._take(1)
        finally:
            self.integrator.setIntegrationForceGroups(self._between)
            for barostat in barostats:
                barostat.setFrequency(0)

    @cached_property
    def signature(self) -> str:
        """What two contexts must have in common for one to load the other's checkpoint.

        OpenMM sizes its random state by the threads or the device, and loads another's unchecked:
        that crashes, or correlates the thermostat's noise. The size is part of the signature, since
        devices of one name can differ in it, as the slices of a partitioned GPU do.
        """
        hardware, actual = self.job.hardware, properties_of(self.context)
        parts = [hardware.name, hardware.precision, actual.get("Threads")]
        parts += [openmm.__version__, platform.machine()]
        if hardware.name in GPUS:
            parts += [actual["DeviceName"], str(len(self.context.createCheckpoint()))]
        return " ".join(map(str, parts))

    def place(self, positions: Array, box: Array | None) -> None:
        if box is not None:
            self.context.setPeriodicBoxVectors(*box)
        self.context.setPositions(np.asarray(positions, float))
        self.context.computeVirtualSites()

    def minimize(self, steps: int) -> None:
        """Without a bias that has a stride, whose forces are not the slope of its energy."""
        context = self.context
        self.integrator.setIntegrationForceGroups(self._between)
        if self.job.trusted:  # OpenMM's first step is long enough to break an electronic structure
            descend(context, self.masses > 0, _FORCE_TOLERANCE, steps)
            return
        if self.job.hardware.name == "OpenCL":  # where the minimiser crashes some drivers
            context = Hardware("CPU", "compiled", threads=self.job.hardware.threads).context(
                self.system, openmm.VerletIntegrator(0.001)
            )
            context.getIntegrator().setIntegrationForceGroups(self._between)
            start = self.context.getState(positions=True)
            context.setPeriodicBoxVectors(*start.getPeriodicBoxVectors())
            context.setPositions(start.getPositions())
        openmm.LocalEnergyMinimizer.minimize(context, _FORCE_TOLERANCE, steps)
        self.context.setPositions(context.getState(positions=True).getPositions())
