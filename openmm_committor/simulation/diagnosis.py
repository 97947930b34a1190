"""Whether a walker blew up because of its time step, or because of a descriptor or a wall.

The walker's last piece is run again, and its last sound steps one at a time. A variable is at
fault if it is NaN, or makes the energy of the bias jump, while the dynamics is still sound.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..arrays import Array
from ..bias import Bias
from ..descriptors import Descriptors
from ..errors import CommittorError, UnstableError
from ..settings.units import GAS_CONSTANT
from ..storage.checkpoint import WalkerState
from .assignment import current_assignment
from .engine import Engine

_STRETCHES, _SHORTEST_STRETCH = 500, 50  # of the first pass: how many at most, and their steps
_WILD = 100.0  # kT, as m v² of one atom
_JUMP = 5.0  # kT
_HALVINGS = 30

Advance = Callable[[WalkerState, int], WalkerState]


def rule_out_variables(engine: Engine, advance: Advance, start: WalkerState, end: int) -> None:
    """Raise an error that names the one at fault, if there is one. The walker failed by `end`."""
    kt = GAS_CONSTANT * engine.job.temperature

    def sound_after(state: WalkerState, steps: int) -> WalkerState | None:
        with suppress(UnstableError):
            state = advance(state, min(state.step + steps, end))
            assert state.velocities is not None
            if (engine.masses * np.square(state.velocities).sum(axis=1)).max() < _WILD * kt:
                return None if current_assignment().recalled() else state
        return None

    for bias in engine.biases:
        _check_finite(bias, start)
    stretch, earlier, state = max(_SHORTEST_STRETCH, (end - start.step) // _STRETCHES), start, start
    while state.step < end and (later := sound_after(state, stretch)):
        earlier, state = state, later
    state, last = earlier, min(end, state.step + stretch)
    while state.step < last and (later := sound_after(state, 1)):
        for bias in engine.biases:
            _check_finite(bias, later)
            if state.velocities is not None:  # else it has been minimised since
                _check_continuous(bias, state, later, _JUMP * kt)
        state = later


def _energy(bias: Bias, positions: Array, box: Array | None) -> float:
    reading = bias.read(positions, box)
    return reading.v_k + reading.v_opes + reading.v_walls


def _name(bias: Bias, column: int) -> str:
    terms = bias.terms
    if column in terms.wall_columns:
        return f"the variable of the wall on {terms.features.names[column]}"
    kind = "OPES variable" if column in terms.opes_columns else "descriptor"
    return f"the {kind} {terms.features.names[column]}"


def _check_finite(bias: Bias, state: WalkerState) -> None:
    energy, features = _energy(bias, state.positions, state.box), bias.terms.features
    if np.isfinite(energy + bias.evaluator.forces.sum()):
        return
    found = features.derivatives(features.select(state.positions[None]), state.box)
    # Autograd spreads one NaN slope to the other values, so each kind is taken by itself.
    slopes = [
        np.isfinite(alone.derivatives(alone.select(state.positions[None]), state.box).vectors).all()
        for kind in features.kinds
        for alone in [Descriptors([kind], features.molecules)] * kind.size
    ]
    for sound, what in ((np.isfinite(found.values[0]), ""), (np.array(slopes), "the slope of ")):
        if not sound.all():
            raise CommittorError(
                f"{what}{_name(bias, int(sound.argmin()))} is NaN or infinite at step {state.step}, "
                "in a sound structure. No time step will help: define it so that it is finite "
                "and smooth wherever the system can go"
            )


def _check_continuous(bias: Bias, before: WalkerState, after: WalkerState, least: float) -> None:
    """Halving a step halves a smooth change of the energy, and leaves a jump as it is."""

    def at(share: float) -> tuple[Array, Array | None]:
        box = before.box
        if box is not None and after.box is not None:
            box = box + share * (after.box - box)
        return before.positions + share * (after.positions - before.positions), box

    low, high = ((share, _energy(bias, *at(share))) for share in (0.0, 1.0))
    for _ in range(_HALVINGS):
        if not abs(high[1] - low[1]) > least:
            return
        middle = (share := (low[0] + high[0]) / 2), _energy(bias, *at(share))
        in_first_half = abs(middle[1] - low[1]) > abs(high[1] - middle[1])
        low, high = (low, middle) if in_first_half else (middle, high)
    features = bias.terms.features
    first, second = (features(x[None], box)[0] for x, box in map(at, (low[0], high[0])))
    column = int(np.abs(second - first).argmax())
    raise CommittorError(
        f"{_name(bias, column)} jumps from {first[column]:.3g} to {second[column]:.3g} at step "
        f"{after.step}, and the energy with it. No time step will help: define it so that it is "
        "continuous wherever the system can go, or keep the system away from there"
    )
