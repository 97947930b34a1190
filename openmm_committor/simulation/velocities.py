"""Velocities as `LangevinMiddleIntegrator` has them in equilibrium, at given positions.

It holds them half a step behind the positions. In step with the positions they are independent of
them, but colder than Maxwell's: a vibration of frequency ω has kT (1 - (ω dt/2)²). The half kick
between the two makes up the rest, so adding it to Maxwell's velocities would count that twice.
"""

import numpy as np

from ..arrays import Array
from ..bias.fast_reads import FORCES, VELOCITIES, copy_vector, state_of
from ..descriptors.points import inverse_masses
from ..settings.units import GAS_CONSTANT
from .engine import Engine

_SERIES = (1 / 2, 1 / 4, 1 / 2)  # √(1 - a) = 1 - a/2 - a²/8 - a³/16, each over the term before
_NEGLIGIBLE = 0.01
_NUDGE = 0.1  # of a step


class Velocities:
    """Uses the engine's context, and leaves other positions and velocities in it."""

    def __init__(self, engine: Engine, positions: Array, box: Array | None) -> None:
        self._engine, self._positions, self._box = engine, positions, box
        self._mobility = inverse_masses(engine.masses)[:, None]
        self._constrained = engine.system.getNumConstraints() > 0
        self._acceleration = self._acceleration_at(positions)

    def draw(self, rng: np.random.Generator) -> Array:
        """In step with the positions, where their opposite retraces the path."""
        engine, dt = self._engine, self._engine.job.timestep
        spread = np.sqrt(GAS_CONSTANT * engine.job.temperature * self._mobility)
        engine.place(self._positions, self._box)
        total = term = self._allowed(spread * rng.normal(size=self._positions.shape))
        size = self._norm(total)
        for number, factor in enumerate(_SERIES):
            if not (share := self._norm(term) / size) > _NEGLIGIBLE:
                break
            time = _NUDGE * dt / share
            change = self._acceleration_at(self._positions + time * term) - self._acceleration
            engine.place(self._positions, self._box)
            term = self._allowed(change) * (factor * dt**2 / 4 / time) * (-1 if number else 1)
            total = total + term
        return total

    def as_held(self, velocities: Array) -> Array:
        return velocities - 0.5 * self._engine.job.timestep * self._acceleration

    def _norm(self, velocities: Array) -> float:
        return float(np.sqrt(self._engine.masses @ np.square(velocities).sum(axis=1)))

    def _acceleration_at(self, positions: Array) -> Array:
        self._engine.place(positions, self._box)
        copy_vector(
            state_of(self._engine.context, FORCES), FORCES, forces := np.empty_like(positions)
        )
        return self._allowed(forces * self._mobility)

    def _allowed(self, vectors: Array) -> Array:
        """The part that keeps the constraints, at the context's positions."""
        if self._constrained:
            context = self._engine.context
            context.setVelocities(vectors)
            context.applyVelocityConstraints(1e-8)
            copy_vector(state_of(context, VELOCITIES), VELOCITIES, vectors)
        return vectors
