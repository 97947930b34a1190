"""Temperature and pressure: one thermostat, which is the integrator's, and at most one barostat."""

import logging
from typing import Any

import numpy as np
import openmm

from ...errors import SettingError
from ...settings.system import SystemSettings
from ...settings.units import in_md_units

log = logging.getLogger(__name__)

KINDS = {
    openmm.MonteCarloBarostat: "isotropic",
    openmm.MonteCarloAnisotropicBarostat: "anisotropic",
    openmm.MonteCarloMembraneBarostat: "membrane",
    openmm.MonteCarloFlexibleBarostat: "flexible",
}


def barostats_of(system: openmm.System) -> list[Any]:
    return [force for force in system.getForces() if type(force) in KINDS]


def pressures_of(barostat: Any) -> list[float]:
    """In bar: one, or one for each axis where they differ."""
    values = np.atleast_1d(barostat.getDefaultPressure().value_in_unit(openmm.unit.bar)).tolist()
    return values if len(set(values)) > 1 else values[:1]


def couple(system: openmm.System, settings: SystemSettings) -> SystemSettings:
    """Give the System the barostat that the settings ask for, or fit its own to them."""
    key = settings.key
    for index in reversed(range(system.getNumForces())):
        force = system.getForce(index)
        name = type(force).__name__
        if name in ("AndersenThermostat", "CMMotionRemover"):
            log.info("Leaving out the %s: Langevin dynamics takes its place", name)
            system.removeForce(index)
        elif type(force) in KINDS and force.getFrequency() == 0:
            log.info("Leaving out the %s, which is switched off", name)
            system.removeForce(index)
        elif "Barostat" in name and type(force) not in KINDS:
            raise SettingError(key, f"its {name} does not go with Langevin dynamics")
    own = barostats_of(system)
    if len(own) > 1:
        raise SettingError(key, f"the System has {len(own)} barostats: keep one")
    if (own or settings.pressure) and not system.usesPeriodicBoundaryConditions():
        raise SettingError(key if own else "system.pressure", "a barostat needs a periodic system")
    if own:
        return _adopt(own[0], settings)
    if settings.pressure:
        system.addForce(_make(settings.barostat, settings.pressure, settings.temperature))
    elif settings.barostat:
        raise SettingError("system.barostat", "this needs a `pressure`")
    return settings


def _make(kind: str | None, pressure: float, temperature: float | None) -> openmm.Force:
    if kind == "anisotropic":
        return openmm.MonteCarloAnisotropicBarostat(openmm.Vec3(*[pressure] * 3), temperature)
    if kind == "membrane":
        membrane = openmm.MonteCarloMembraneBarostat
        return membrane(pressure, 0.0, temperature, membrane.XYIsotropic, membrane.ZFree)
    return openmm.MonteCarloBarostat(pressure, temperature)


def _adopt(barostat: Any, settings: SystemSettings) -> SystemSettings:
    kind, pressures = KINDS[type(barostat)], pressures_of(barostat)
    if settings.barostat not in (None, kind):
        raise SettingError("system.barostat", f"the System's own barostat is {kind}")
    if (own := in_md_units(barostat.getDefaultTemperature())) != settings.temperature:
        log.warning("The barostat was at %g K, and is set to system.temperature", own)
        barostat.setDefaultTemperature(settings.temperature)
    if settings.pressure is None:
        one = len(pressures) == 1 and pressures[0] > 0
        return settings.model_copy(update={"pressure": pressures[0] if one else None})
    if len(pressures) > 1:
        raise SettingError(
            "system.pressure", "the System's barostat has a pressure for each axis: leave this out"
        )
    if not np.isclose(pressures[0], settings.pressure):
        log.warning("The barostat was at %g bar, and is set to system.pressure", pressures[0])
        pressure = settings.pressure
        barostat.setDefaultPressure(
            openmm.Vec3(*[pressure] * 3) if kind == "anisotropic" else pressure
        )
    return settings
