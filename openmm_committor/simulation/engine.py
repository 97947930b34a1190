"""A description of a simulation that can be sent to another process, and its live form there."""

import platform
import zlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import openmm

from ..arrays import Array
from ..bias import Bias, Kolmogorov, Opes, Wall
from ..bias.carriers import torchforce_problem
from ..bias.effective import Variable, masses_of
from ..errors import CommittorError
from ..model import Committor
from .devices import properties_of
from .minimizer import descend
from .platforms import GPUS, Hardware
from .serialized import deserialize_system

_FORCE_TOLERANCE = 10.0  # kJ/mol/nm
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
    opes: dict[str, Any] = field(default_factory=dict)  # the arguments of `Opes`
    variables: tuple[Variable, ...] = ()
    interval: int = 0
    stored_atoms: Array | None = None
    keep_whole: bool = False  # whether some frames are also kept with all their atoms, for shots
    minimize: int = 0  # the most steps of the minimiser
    equilibration: int = 0
    trusted: bool = False  # whether code in the System may run
    # The bonds that last and the reach of each atom, if only contact shows a frame's molecules.
    contacts: tuple[Array, Array] | None = None


def seed_of(*labels: int) -> int:
    """A seed for OpenMM, to which 0 means "pick one"."""
    return 1 + int(np.random.SeedSequence(labels).generate_state(1)[0]) % (2**31 - 2)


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
        self.opes = Opes(**job.opes) if job.opes else None
        self.bias = None
        if job.committor or job.walls or self.opes:
            self.bias = Bias(
                self.system,
                job.committor,
                job.kolmogorov,
                self.opes,
                variables=job.variables,
                walls=job.walls,
                force=job.hardware.carrier,
                platform=job.hardware.name,
                precision=job.hardware.precision,
            )
        forces = self.system.getForces()
        self.barostats = [f for f in forces if isinstance(f, _BAROSTATS) and f.getFrequency()]
        self.context: Any = None
        self.integrator: Any = None

    def reset(self, seed: int) -> None:
        """Make a new context, with random numbers that depend on `seed` alone."""
        job, self.context = self.job, None
        self.integrator = openmm.LangevinMiddleIntegrator(
            job.temperature, job.friction, job.timestep
        )
        self.integrator.setRandomNumberSeed(seed)
        for barostat in self.barostats:
            barostat.setRandomNumberSeed(seed)
        self.context = job.hardware.context(self.system, self.integrator, self._slot)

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
        context = self.context
        if self.job.trusted:  # OpenMM's first step is long enough to break an electronic structure
            descend(context, self.masses > 0, _FORCE_TOLERANCE, steps)
            return
        if self.job.hardware.name == "OpenCL":  # where the minimiser crashes some drivers
            context = Hardware("CPU", "compiled", threads=self.job.hardware.threads).context(
                self.system, openmm.VerletIntegrator(0.001)
            )
            start = self.context.getState(positions=True)
            context.setPeriodicBoxVectors(*start.getPeriodicBoxVectors())
            context.setPositions(start.getPositions())
        openmm.LocalEnergyMinimizer.minimize(context, _FORCE_TOLERANCE, steps)
        self.context.setPositions(context.getState(positions=True).getPositions())
