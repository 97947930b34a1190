"""Creating a System by the settings, and holding it to them.

Each of OpenMM's builders ignores some of its arguments for some force fields. So a setting is
applied to the forces themselves, refused if none of them takes it, and read back for the record.
"""

import re
from typing import Any

import numpy as np
import openmm
from openmm import app, unit

from ...arrays import Array
from ...bias.effective import masses_of
from ...errors import SettingError
from ...settings.system import SystemSettings
from ...settings.units import in_md_units
from ..readers.naming import is_water, label
from ..readers.parameters import Parameters
from .bonding import Springs, chemical_bonds, symbols_of

PERIODIC = ("pme", "reaction_field")
_METHODS = {
    "nocutoff": app.NoCutoff,
    "cutoff": app.CutoffNonPeriodic,
    "reaction_field": app.CutoffPeriodic,
    "pme": app.PME,
}
_CONSTRAINTS = {"none": None, "hbonds": app.HBonds, "allbonds": app.AllBonds}
_IMPLICIT = {"hct": app.HCT, "obc1": app.OBC1, "obc2": app.OBC2, "gbn": app.GBn, "gbn2": app.GBn2}
_CUTOFF = 1.0  # nm
_LIGHTEST = 0.9  # amu


def with_method(settings: SystemSettings, method: str) -> SystemSettings:
    """The settings with `nonbonded`, and the defaults that the builder needs."""
    periodic = method in PERIODIC
    applies = {
        "cutoff": method != "nocutoff",
        "switch_distance": method != "nocutoff",
        "ewald_tolerance": method == "pme",
        "dispersion_correction": periodic,
        "solvate": periodic,
        "box": periodic,
        "implicit_solvent": not periodic,
    }
    for key, allowed in applies.items():
        if not allowed and getattr(settings, key) is not None:
            raise SettingError(f"system.{key}", f"this does not go with `nonbonded: {method}`")
    cutoff = settings.cutoff or (_CUTOFF if applies["cutoff"] else None)
    if cutoff and (settings.switch_distance or 0) >= cutoff:
        raise SettingError(
            "system.switch_distance", f"this must be under the cutoff, {cutoff:g} nm"
        )
    return settings.model_copy(
        update={
            "nonbonded": method,
            "cutoff": cutoff,
            "constraints": settings.constraints or "hbonds",
        }
    )


def refuse_drude(parts: list[Any], key: str) -> None:
    """`parts` are the forces of a System, or the generators of a force field."""
    if any(type(part).__name__.startswith("Drude") for part in parts):
        raise SettingError(
            key,
            "this is a Drude polarizable model. Its Drude particles need a cold thermostat of their "
            "own, and the Langevin dynamics used here would heat them: choose another force field",
        )


def create_system(
    parameters: Parameters, topology: app.Topology, settings: SystemSettings
) -> openmm.System:
    options: dict[str, Any] = {
        "nonbondedMethod": _METHODS[str(settings.nonbonded)],
        "constraints": _CONSTRAINTS[str(settings.constraints)],
        "removeCMMotion": False,
    }
    if settings.cutoff:
        options["nonbondedCutoff"] = settings.cutoff * unit.nanometer
    if settings.hydrogen_mass:
        options["hydrogenMass"] = settings.hydrogen_mass * unit.dalton
    if settings.implicit_solvent:
        options["implicitSolvent"] = _IMPLICIT[settings.implicit_solvent]
    first = [topology] if settings.forcefield else [parameters.charmm] if settings.charmm else []
    try:
        system = parameters.maker.createSystem(*first, **options)
    except ValueError as error:
        if settings.forcefield and "No template found" in str(error):
            hint = (
                "To have missing atoms built and buffer removed, set `repair: {}` under `system`. "
                "For a ligand, list its SDF or mol2 file under `molecules`"
            )
            raise ValueError(
                f"{str(error).split('For more information')[0][:300].strip()} {hint}"
            ) from error
        if not re.search("nonbonded ?method", str(error), re.I):
            raise
        raise SettingError(
            "system.nonbonded", f"the force field does not work with {settings.nonbonded}: {error}"
        ) from error
    # AMOEBA brings these whether they are needed or not, and each context would compile them.
    for index in reversed(range(system.getNumForces())):
        force = system.getForce(index)
        if isinstance(force, openmm.CustomCompoundBondForce) and not force.getNumBonds():
            system.removeForce(index)
    return system


def forces_with(system: openmm.System, method: str) -> list[Any]:
    return [force for force in system.getForces() if hasattr(force, method)]


def cut_off(system: openmm.System) -> list[Any]:
    """The nonbonded forces that have a cutoff."""
    forces = forces_with(system, "getNonbondedMethod")
    return [force for force in forces if force.getNonbondedMethod() != force.NoCutoff]


def ewald_sums(system: openmm.System) -> list[Any]:
    return [
        force
        for force in forces_with(system, "getEwaldErrorTolerance")
        if force.getNonbondedMethod()
        in (getattr(force, n, None) for n in ("PME", "Ewald", "LJPME"))
    ]


def dispersive(system: openmm.System) -> list[Any]:
    """The forces that hold van der Waals terms. With NBFIX, the NonbondedForce is not among them."""

    def holds(force: Any) -> bool:
        if isinstance(force, openmm.NonbondedForce):
            particles = map(force.getParticleParameters, range(force.getNumParticles()))
            return any(in_md_units(epsilon) for *_, epsilon in particles)
        if isinstance(force, openmm.CustomNonbondedForce):
            sixth_power = re.search(r"\^[\s(-]*6\b", force.getEnergyFunction())
            return bool(sixth_power) or force.getUseLongRangeCorrection()
        return isinstance(force, openmm.AmoebaVdwForce)

    return list(filter(holds, cut_off(system)))


def _correction(force: Any) -> str:
    custom = isinstance(force, openmm.CustomNonbondedForce)
    return "UseLongRangeCorrection" if custom else "UseDispersionCorrection"


def corrects_dispersion(system: openmm.System) -> bool:
    return any(getattr(force, "get" + _correction(force))() for force in dispersive(system))


def charges_of(system: openmm.System) -> Array | None:
    """In units of e, or None if no standard force holds them."""
    for force in system.getForces():
        if isinstance(force, openmm.NonbondedForce | openmm.HippoNonbondedForce):
            read = force.getParticleParameters
        elif isinstance(force, openmm.AmoebaMultipoleForce):
            read = force.getMultipoleParameters
        else:
            continue
        return np.array([in_md_units(read(i)[0]) for i in range(system.getNumParticles())])
    return None


def apply_nonbonded(
    system: openmm.System, settings: SystemSettings, given: SystemSettings
) -> SystemSettings:
    """Returns `settings` with what the System now has. `given` holds the user's own."""

    def refuse(key: str, lacking: str) -> SettingError:
        return SettingError(f"system.{key}", f"this would have no effect: {lacking}")

    periodic, sums = settings.nonbonded in PERIODIC, ewald_sums(system)
    update: dict[str, Any] = {}
    if settings.cutoff and not cut_off(system):
        raise refuse("nonbonded", "no force of this force field takes a cutoff")
    if system.usesPeriodicBoundaryConditions() != periodic:
        raise refuse("nonbonded", f"the force field is {'not' if periodic else 'always'} periodic")
    for force in cut_off(system):
        if not np.isclose(cutoff := in_md_units(force.getCutoffDistance()), settings.cutoff or 0):
            if given.cutoff or given.nonbonded == "nocutoff":
                key = "cutoff" if given.cutoff else "nonbonded"
                raise refuse(
                    key, f"the force field cuts its {force.getName()} off at {cutoff:g} nm"
                )
            update["cutoff"] = None
    if settings.nonbonded == "pme" and not sums:
        if given.nonbonded or given.ewald_tolerance:
            key = "nonbonded" if given.nonbonded else "ewald_tolerance"
            raise refuse(key, "no force of this force field takes an Ewald sum")
        update["nonbonded"] = "reaction_field"
    for force in sums:
        force.setEwaldErrorTolerance(settings.ewald_tolerance or force.getEwaldErrorTolerance())
        update["ewald_tolerance"] = force.getEwaldErrorTolerance()

    van_der_waals = dispersive(system)
    if settings.switch_distance:
        if not van_der_waals or not all(hasattr(f, "setSwitchingDistance") for f in van_der_waals):
            raise refuse("switch_distance", "the force field has no terms that can be switched off")
        for force in van_der_waals:
            force.setUseSwitchingFunction(True)
            force.setSwitchingDistance(settings.switch_distance)
    if settings.dispersion_correction and not van_der_waals:
        raise refuse("dispersion_correction", "the system has no Lennard-Jones terms")
    if settings.dispersion_correction is not None:
        for force in van_der_waals:
            getattr(force, "set" + _correction(force))(settings.dispersion_correction)
    if periodic:
        update["dispersion_correction"] = corrects_dispersion(system)
    return settings.model_copy(update=update)


def unconstrained(bonds: Array, springs: Springs) -> Array:
    fixed = set(map(frozenset, springs.pairs[np.isinf(springs.stiffness)].tolist()))
    return bonds[[frozenset(pair) not in fixed for pair in bonds.tolist()]]


def check_hydrogens(
    system: openmm.System, topology: app.Topology, springs: Springs, settings: SystemSettings
) -> None:
    """That `constraints` and `hydrogen_mass`, on which the time step rests, took effect."""
    atoms, masses = list(topology.atoms()), masses_of(system)
    bonds = chemical_bonds(topology, springs)
    bonds = bonds[[not any(map(system.isVirtualSite, pair)) for pair in bonds.tolist()]]
    hydrogen = np.array(symbols_of(topology)) == "H"
    to_hydrogen = bonds[hydrogen[bonds].any(axis=1)]
    asked = {"hbonds": to_hydrogen, "allbonds": bonds}.get(str(settings.constraints), bonds[:0])
    for i, j in unconstrained(asked, springs)[:1]:
        raise SettingError(
            "system.constraints",
            f"with {settings.constraints}, the force field still leaves the bond between "
            f"{label(atoms[i])} and {label(atoms[j])} free. Give that bond a length, or choose none",
        )
    if not settings.hydrogen_mass:
        return
    changed = hydrogen & np.isclose(masses, settings.hydrogen_mass)
    if not changed.any():
        raise SettingError(
            "system.hydrogen_mass", "this would have no effect: only rigid water has hydrogens here"
        )
    for index in np.unique(to_hydrogen):
        atom = atoms[index]
        if hydrogen[index] and not changed[index] and not is_water(atom.residue.name):
            raise SettingError("system.hydrogen_mass", f"OpenMM does not apply it to {label(atom)}")
        if masses[index] < min(_LIGHTEST, settings.hydrogen_mass):
            raise SettingError(
                "system.hydrogen_mass", f"this leaves {label(atom)} with {masses[index]:.2g} amu"
            )
