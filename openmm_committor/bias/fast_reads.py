"""Fast reads from an OpenMM `State`. The only place that uses OpenMM's private calls."""

import ctypes
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np
import openmm

from ..arrays import Array

POSITIONS, VELOCITIES = openmm.State.Positions, openmm.State.Velocities
FORCES, ENERGY = openmm.State.Forces, openmm.State.Energy
ALL_GROUPS = -1


def nanometers(quantity: Any) -> Array:
    return np.array(quantity.value_in_unit(openmm.unit.nanometer), float)


def _public_vector(state: openmm.State, kind: int, out: Array) -> None:
    getter = {
        POSITIONS: state.getPositions,
        VELOCITIES: state.getVelocities,
        FORCES: state.getForces,
    }[kind]
    out[:] = getter(asNumpy=True).value_in_unit_system(openmm.unit.md_unit_system)


def _public_box(state: openmm.State) -> Any:
    return state.getPeriodicBoxVectors(asNumpy=True).value_in_unit(openmm.unit.nanometer)


def _public_energy(state: openmm.State) -> float:
    return state.getPotentialEnergy().value_in_unit(openmm.unit.kilojoule_per_mole)


_native = getattr(openmm, "_openmm", None)


def c_function(name: str) -> Any:
    """Of OpenMM's C API, or None where the Python module does not lead to it, as on Windows."""
    try:
        return getattr(ctypes.PyDLL(cast(Any, _native).__file__), f"OpenMM_{name}")
    except (AttributeError, OSError):
        return None


_copy: Any = getattr(_native, "State__getVectorAsNumpy", None)


def _private_vector(state: openmm.State, kind: int, out: Array) -> None:
    _copy(state.this, kind, out)  # SWIG takes five times as long to find `this` by itself


#: `copy_vector(state, POSITIONS, out)`. The public call costs as much as a step of a small molecule.
copy_vector = _private_vector if _copy else _public_vector
box_of: Callable[[openmm.State], Any] = getattr(_native, "State_getPeriodicBoxVectors", _public_box)
energy_of: Callable[[openmm.State], float] = getattr(
    _native, "State_getPotentialEnergy", _public_energy
)
_get_state: Any = getattr(_native, "Context_getState", None)


def state_of(
    context: openmm.Context, kinds: int, wrapped: bool = False, groups: int = ALL_GROUPS
) -> openmm.State:
    """`kinds` is like `POSITIONS | ENERGY`. The public call weighs a dozen options first."""
    if _get_state:
        return _get_state(context, kinds, wrapped, groups)
    flags = (bool(kinds & kind) for kind in (POSITIONS, VELOCITIES, FORCES, ENERGY))
    return context.getState(*flags, enforcePeriodicBox=wrapped, groups=groups)


def stepping_call(integrator: Any) -> Callable[[int], None]:
    """`step` of a `LangevinMiddleIntegrator`, for a tight loop."""
    step = getattr(_native, "LangevinMiddleIntegrator_step", None)
    return partial(step, integrator.this) if step else integrator.step


def force_callback(
    compute: Callable[[], float], positions: Array, box: Array | None, forces: Array
) -> Callable[[openmm.State], tuple[float, Array]]:
    """For a `PythonForce`. It runs at every biased step, so it makes the fewest calls."""
    copy, private, write_box = _copy or _public_vector, bool(_copy), None
    if box is not None and private and (write_box := c_function("State_getPeriodicBoxVectors")):
        write_box.restype = None
        first, second, third = (ctypes.byref(ctypes.c_double.from_buffer(side)) for side in box)

    def callback(state: openmm.State) -> tuple[float, Array]:
        copy(this := state.this if private else state, POSITIONS, positions)
        if write_box:
            write_box(ctypes.c_void_p(int(this)), first, second, third)
        elif box is not None:
            box[:] = box_of(state)
        return compute(), forces

    return callback
