"""Making the copy of a ready-made System what its author ran."""

import logging
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import openmm

from ...errors import SettingError
from ...simulation.bonds import forces_within
from ..readers.structures import Structure
from .barostats import barostats_of
from .interactions import forces_with
from .probing import quick_context

log = logging.getLogger(__name__)


def shared_parameters(a: Structure, b: Structure) -> dict[str, float]:
    """The global parameters that the `State`s of the two structures hold."""
    for name in sorted(a.parameters.keys() & b.parameters.keys()):
        if not np.isclose(a.parameters[name], b.parameters[name], rtol=1e-9, atol=0):
            raise b.fault(
                f"the parameter {name} is {b.parameters[name]:g} in this State, but "
                f"{a.parameters[name]:g} in that of A. Both states must be of one system"
            )
    return {**a.parameters, **b.parameters}


def set_parameters(system: openmm.System, parameters: dict[str, float], key: str) -> None:
    """Make these the defaults, which is what every walker's context begins with."""

    def differing() -> dict[str, float]:
        defaults = dict(quick_context(system, "Reference").getParameters())
        return {name: own for name, own in defaults.items() if parameters.get(name, own) != own}

    if not parameters or not (changed := differing()):
        return
    for force in _every_force(system.getForces()):
        if hasattr(force, "setGlobalParameterDefaultValue"):
            for index in range(force.getNumGlobalParameters()):
                if (name := force.getGlobalParameterName(index)) in changed:
                    force.setGlobalParameterDefaultValue(index, parameters[name])
        elif hasattr(force, "Temperature") and force.Temperature() in changed:
            force.setDefaultTemperature(parameters[force.Temperature()])
    for barostat in barostats_of(system):
        _set_pressure(barostat, parameters)
    for name in differing():
        raise SettingError(
            key,
            f"the States set the parameter {name} to {parameters[name]:g}, and its force has no way "
            "to keep that: build the force with this value",
        )
    for name, default in changed.items():
        log.info(
            "Taking %s = %g from the States, where the System has %g",
            name,
            parameters[name],
            default,
        )


def _every_force(forces: list[Any]) -> Iterator[Any]:
    for force in forces:
        yield force
        yield from _every_force(forces_within(force))


def _set_pressure(barostat: Any, parameters: dict[str, float]) -> None:
    if isinstance(barostat, openmm.MonteCarloAnisotropicBarostat):
        names = barostat.PressureX(), barostat.PressureY(), barostat.PressureZ()
        if parameters.keys() >= set(names):
            barostat.setDefaultPressure(openmm.Vec3(*(parameters[name] for name in names)))
    elif barostat.Pressure() in parameters:
        barostat.setDefaultPressure(parameters[barostat.Pressure()])
    if hasattr(barostat, "SurfaceTension") and barostat.SurfaceTension() in parameters:
        barostat.setDefaultSurfaceTension(parameters[barostat.SurfaceTension()])


def drop_idle_box(system: openmm.System, has_box: bool) -> bool:
    """Take the minimum image out of the restraints of a System that is not periodic otherwise.

    One such term makes OpenMM call the whole System periodic, and wrap molecules that interact with
    no images. Returns whether anything was changed.
    """
    periodic = [force for force in system.getForces() if force.usesPeriodicBoundaryConditions()]
    external = [force for force in periodic if isinstance(force, openmm.CustomExternalForce)]
    flagged = [f for f in periodic if isinstance(f, _BONDED) and not (has_box and _joins_pairs(f))]
    pair_forces = forces_with(system, "getNonbondedMethod")
    if not periodic or len(external) + len(flagged) < len(periodic):
        return False
    if not pair_forces and (has_box or flagged):
        return False
    for force in external:
        force.setEnergyFunction(_plain_distances(force.getEnergyFunction()))
    for force in flagged:
        force.setUsesPeriodicBoundaryConditions(False)
    log.info(
        "The System is not periodic but for its %s, which will take plain distances",
        " and ".join(dict.fromkeys(force.getName() for force in periodic)),
    )
    return True


_PAIRS = openmm.HarmonicBondForce, openmm.CustomBondForce
_BONDED = (
    *_PAIRS,
    openmm.HarmonicAngleForce,
    openmm.CustomAngleForce,
    openmm.PeriodicTorsionForce,
    openmm.CustomTorsionForce,
    openmm.CustomCompoundBondForce,
    openmm.CustomCentroidBondForce,
)


def _joins_pairs(force: Any) -> bool:
    """Several such terms may be a chain that is bonded to its own image."""
    return isinstance(force, _PAIRS) and force.getNumBonds() > 2


def _plain_distances(expression: str) -> str:
    """The same without a box. The tiny term keeps the slope finite at a distance of 0.

    >>> _plain_distances("k*periodicdistance(x, y, z, 0, y, max(a, b))^2")
    'k*sqrt(((x)-(0))^2+((y)-(y))^2+((z)-(max(a, b)))^2+1e-20)^2'
    """
    while call := re.search(r"periodicdistance\s*\(", expression):
        depth, arguments, begin = 0, [], call.end()
        for at in range(begin, len(expression)):
            depth += {"(": 1, ")": -1}.get(expression[at], 0)
            if depth < 0 or (depth == 0 and expression[at] == ","):
                arguments.append(expression[begin:at].strip())
                begin = at + 1
            if depth < 0:
                break
        squares = "+".join(
            f"(({a})-({b}))^2" for a, b in zip(arguments[:3], arguments[3:], strict=False)
        )
        expression = f"{expression[: call.start()]}sqrt({squares}+1e-20){expression[begin:]}"
    return expression
