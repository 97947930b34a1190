"""A strided bias as a change of the velocities, made by compiled code through OpenMM's C API.

A Langevin step starts by adding dt F/m to the velocities, so this is what the force would do. For a
small molecule on Reference, calling back into Python costs more than the bias itself. The steps
are still taken from Python: they can raise, and compiled code cannot catch that.
"""

import ctypes
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numba
import numpy as np
import openmm
from llvmlite import ir
from numba import extending

from ..arrays import Array
from ..descriptors.calls import borrowed, call
from ..jit import Handle, entry_point, kernel_with_arrays, make_handle
from .effective import Bias
from .fast_reads import POSITIONS, VELOCITIES, c_function
from .kernel import CompiledBias

intrinsic: Any = extending.intrinsic  # whose annotations miscount the arguments


class _Api(NamedTuple):
    """The addresses of `OpenMM_` + each name."""

    Context_getState: int
    Context_setVelocities: int
    State_getPositions: int
    State_getVelocities: int
    State_destroy: int
    Vec3Array_get: int


@cache
def _api() -> _Api | None:
    functions = [c_function(name) for name in _Api._fields]
    if not all(functions) or vars(numba.config)["DISABLE_JIT"]:
        return None
    return _Api(*(ctypes.cast(function, ctypes.c_void_p).value or 0 for function in functions))


@intrinsic
def _c(typing: Any, address: Any, arguments: Any) -> Any:
    """Calls a C function whose arguments and result are pointers or small integers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = ir.IntType(64)
        shape = ir.FunctionType(word, [word] * len(arguments))
        given = [builder.extract_value(values[1], i) for i in range(len(arguments))]
        return builder.call(builder.inttoptr(values[0], shape.as_pointer()), given)

    return numba.int64(numba.int64, numba.types.UniTuple(numba.int64, len(arguments))), generate


@intrinsic
def _doubles_at(typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], ir.DoubleType().as_pointer())

    return numba.types.CPointer(numba.float64)(numba.int64), generate


@kernel_with_arrays
def _kick(handle: Handle) -> float:
    """An array of Vec3 is one of doubles, and those of a State are its own copies."""
    api, context, atoms, rates, positions, forces, (address, plan) = borrowed(handle.contents)
    state = _c(api.Context_getState, (context, POSITIONS | VELOCITIES, 0))
    x = _doubles_at(_c(api.Vec3Array_get, (_c(api.State_getPositions, (state,)), 0)))
    velocities = _c(api.State_getVelocities, (state,))
    v = _doubles_at(_c(api.Vec3Array_get, (velocities, 0)))
    for i in range(len(atoms)):
        for k in range(3):
            positions[i, k] = x[3 * atoms[i] + k]
    energy = call(address, np.float64, (plan,))
    for i in range(len(atoms)):
        for k in range(3):
            v[3 * atoms[i] + k] += rates[i] * forces[i, k]
    _c(api.Context_setVelocities, (context, velocities))
    _c(api.State_destroy, (state,))
    return energy


def impulse(bias: Bias, context: openmm.Context, masses: Array) -> Callable[[], float] | None:
    """What to call just before a step in place of the bias's force, or None if that is needed.

    It is needed for a box, for a virtual site, and wherever the velocities are not on the host.
    """
    api, evaluator, moved = _api(), bias.evaluator, masses[bias.atoms]
    if api is None or bias.carrier != "compiled" or context.getPlatform().getName() != "Reference":
        return None
    if context.getSystem().usesPeriodicBoundaryConditions() or not moved.all():
        return None
    assert isinstance(evaluator, CompiledBias)
    timestep = context.getIntegrator().getStepSize().value_in_unit(openmm.unit.picosecond)
    arrays = bias.atoms, timestep / moved, evaluator.positions, evaluator.forces
    handle = make_handle((api, int(context.this), *arrays, evaluator.code))
    handle.owner = context  # which must outlive the pointer to it
    return partial(entry_point(_kick, handle), handle)
