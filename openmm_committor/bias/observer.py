"""The OpenMM reporter that updates OPES and records frames."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import openmm
from openmm import app

from ..arrays import Array
from ..errors import CommittorError, UnstableError
from ..jit import kernel
from ..settings.units import in_md_units
from ..storage.trajectory import Frames
from .effective import Bias
from .fast_reads import POSITIONS, box_of, copy_vector

# No sound simulation gets this far from the origin, in nm.
_FARTHEST = 1e5
_NEGLIGIBLE = 1e-3  # kJ/mol


def _acts(bias: Bias, context: openmm.Context, state: openmm.State) -> bool:
    """Whether the context is seen to feel the bias. While that is zero, nothing can be seen."""
    if not context.getIntegrator().getIntegrationForceGroups() >> bias.force_group & 1:
        raise CommittorError(
            f"the bias never acts: the integrator leaves out its force group, {bias.force_group}"
        )
    positions = np.empty((context.getSystem().getNumParticles(), 3))
    copy_vector(state, POSITIONS, positions)
    reading = bias.read(positions, np.array(box_of(state)) if bias.periodic else None)
    expected = reading.v_k + reading.v_opes + reading.v_walls
    if not abs(expected) > _NEGLIGIBLE:
        return False
    felt = context.getState(energy=True, groups={bias.force_group}).getPotentialEnergy()
    # Loosely, since the force may work in single precision.
    if not in_md_units(felt) or abs(in_md_units(felt) - expected) > 1 + 0.05 * abs(expected):
        raise CommittorError(
            "the bias does not act in this simulation. Build the Bias on the System first, and "
            "the Simulation from that System afterwards"
        )
    return True


@kernel
def sum_of_squares(vectors: Array, weights: Array) -> float:
    """Σ w |v|². Between stretches of MD all code is cold, and each kind of NumPy call costs 10 µs."""
    total = 0.0
    for i in range(len(vectors)):
        total += weights[i] * (vectors[i, 0] ** 2 + vectors[i, 1] ** 2 + vectors[i, 2] ** 2)
    return total


@kernel
def _copy_rows(source: Array, rows: Array, out: Array) -> None:
    for i in range(len(rows)):
        for k in range(3):
            out[i, k] = source[rows[i], k]


class BiasReporter:
    """Updates the OPES of `bias`, and keeps a frame every `interval` steps if one is given.

    A frame carries the bias that acted on it: the one from before its own step's deposit.
    `take_frames` hands over what has been kept. `atoms` limits the positions in it.
    """

    def __init__(
        self,
        bias: Bias | None,
        interval: int | None = None,
        atoms: Sequence[int] | Array | None = None,
    ) -> None:
        self.bias = bias
        self.interval = interval
        self.deposits: list[Array] = []
        self._opes = bias.opes if bias else None
        self._strides = [n for n in (interval, self._opes and self._opes.stride) if n]
        self._atoms = slice(None) if atoms is None else np.array(atoms)
        self._stored = self._biased = np.zeros(0, int)
        self._positions: Array | None = None
        self._ones = np.ones(0)
        self._box = np.zeros((3, 3))
        self._periodic = False
        self._kept: list[tuple[Any, ...]] = []
        self._timestep = 0.0
        self._seen_acting = False
        self.keep_deposits = False

    def steps_to_next(self, step: int) -> int:
        least = 2**30
        for stride in self._strides:
            if stride - step % stride < least:
                least = stride - step % stride
        return least

    def describeNextReport(self, simulation: app.Simulation) -> dict[str, Any]:
        steps = self.steps_to_next(simulation.currentStep)
        return {"steps": steps, "periodic": None, "include": ["positions"]}

    def report(self, simulation: app.Simulation, state: openmm.State) -> None:
        if self._positions is None:
            self.attach(simulation.context)
        if self.bias and not self._seen_acting:
            self._seen_acting = _acts(self.bias, simulation.context, state)
        self.observe(simulation.currentStep, state)

    def attach(self, context: openmm.Context) -> None:
        system = context.getSystem()
        self._positions = np.empty((system.getNumParticles(), 3))
        self._ones = np.ones(system.getNumParticles())
        every = np.arange(system.getNumParticles())  # which checks the rows, as no kernel does
        self._stored, self._biased = every[self._atoms], every[self.bias.atoms if self.bias else []]
        self._periodic = system.usesPeriodicBoundaryConditions()
        self._timestep = context.getIntegrator().getStepSize().value_in_unit(openmm.unit.picosecond)

    def observe(
        self, step: int, state: openmm.State, energy: float = math.nan, multithermal: float = 0.0
    ) -> None:
        """`energy` is that of the System without the bias and the walls, if it is known.

        `multithermal` is the bias that stands for any tempering. A frame has it within `v_opes`.
        """
        positions = self._positions
        assert positions is not None
        copy_vector(state, POSITIONS, positions)
        if self._periodic:
            self._box[:] = box_of(state)
        if not sum_of_squares(positions, self._ones) < 3 * len(positions) * _FARTHEST**2:
            raise UnstableError(f"the positions became NaN or huge at step {step}")
        z, v_k, v_opes, variables = math.nan, 0.0, 0.0, []  # type: ignore[var-annotated]
        if self.bias:
            _copy_rows(positions, self._biased, (evaluator := self.bias.evaluator).positions)
            if self.bias.periodic:
                evaluator.box[:] = self._box
            z, v_k, v_opes, _, variables = evaluator.read()
            if not math.isfinite(z + v_k + v_opes):
                raise UnstableError(f"the bias became NaN at step {step}")
        if self.interval and step % self.interval == 0:
            stored = np.empty((len(self._stored), 3), np.float32)
            _copy_rows(positions, self._stored, stored)
            box = self._box.copy() if self._periodic else None
            self._kept.append((stored, box, step, z, v_k, v_opes + multithermal, energy))
        if self._opes and step % self._opes.stride == 0:
            deposit = self._opes.update(step, variables, v_opes)
            if deposit is not None and self.keep_deposits:
                self.deposits.append(np.append(step, deposit))

    def whole_frame(self) -> Frames:
        """The frame that was just kept, with all its atoms."""
        assert self._positions is not None
        return self._as_frames([(self._positions.astype(np.float32), *self._kept[-1][1:])])

    def take_frames(self) -> Frames | None:
        """The frames kept since the last call, or None if there are none."""
        kept, self._kept = self._kept, []
        return self._as_frames(kept) if kept else None

    def _as_frames(self, kept: list[tuple[Any, ...]]) -> Frames:
        positions, boxes, *columns = zip(*kept, strict=True)
        steps, *numbers = map(np.array, columns)
        every_box = np.array(boxes) if self._periodic else None
        return Frames(np.array(positions), every_box, steps * self._timestep, *numbers)
