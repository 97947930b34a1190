"""What a System really holds, as a chemist would verify it, and what in that looks unmeant."""

import logging
from collections import Counter

import numpy as np
import openmm
from openmm import app

from ...arrays import Array
from ...bias.effective import masses_of
from ...settings.system import SystemSettings
from ...settings.units import in_md_units
from ..building.barostats import KINDS, barostats_of, pressures_of
from ..building.bonding import Springs, chemical_bonds, symbols_of
from ..building.interactions import (
    charges_of,
    corrects_dispersion,
    cut_off,
    dispersive,
    ewald_sums,
    unconstrained,
)
from ..building.periodicity import density, molecules_in
from ..readers.naming import label, some

log = logging.getLogger(__name__)

_DETAIL = {"detail": True}  # for `check` and the log file, but not for the opening of a run
_THIN = 0.5  # g/cm³, less than any liquid at room temperature
_LONGEST_FREE_STEP = 0.001  # ps, with light hydrogens on free bonds
_IMPLICIT = ("GBSAOBCForce", "CustomGBForce", "AmoebaGeneralizedKirkwoodForce")


def log_inventory(
    system: openmm.System,
    topology: app.Topology,
    springs: Springs,
    held: Array,
    box: Array | None,
    settings: SystemSettings,
) -> None:
    atoms, masses = list(topology.atoms()), masses_of(system)
    symbols, bonds = np.array(symbols_of(topology)), chemical_bonds(topology, springs)
    molecules = molecules_in(topology, held)
    kinds = [f"{n} × {name}" for name, n in Counter(map(_name, molecules)).items()]
    sites = sum(map(system.isVirtualSite, range(len(atoms))))
    extra = f", {sites} of them virtual sites" if sites else ""
    log.info("Molecules: %s (%d atoms%s)", some(kinds, 8), len(atoms), extra)
    _log_charge(system)
    _log_box(box, masses.sum())
    bridges = bonds[(symbols[bonds] == "S").all(axis=1)]
    names = [f"{label(atoms[i])} – {label(atoms[j])}" for i, j in bridges]
    log.info("Disulfides: %s", some(names, 20) or "none", extra={"detail": not names})
    log.info("Nonbonded: %s", _nonbonded(system), extra=_DETAIL)

    free = unconstrained(bonds, springs)
    hydrogens, free_hydrogens = (b[symbols[b] == "H"] for b in (bonds, free))
    weights = sorted({f"{mass:.3g}" for mass in masses[hydrogens]})
    log.info(
        "Constraints: %d, on %d of %d bonds to hydrogen and %d of %d other bonds%s",
        system.getNumConstraints(),
        len(hydrogens) - len(free_hydrogens),
        len(hydrogens),
        len(bonds) - len(hydrogens) - len(free) + len(free_hydrogens),
        len(bonds) - len(hydrogens),
        f"; hydrogens weigh {some(weights)} amu" if weights else "",
        extra=_DETAIL,
    )
    if settings.step > _LONGEST_FREE_STEP and any(0 < m < 2 for m in masses[free_hydrogens]):
        log.warning(
            "Bonds to hydrogen are free, and a step of %g fs is too long for them: set "
            "system.timestep to 1 fs or less",
            1000 * settings.step,
        )
    _warn_of_flexible_water(molecules, symbols, springs)
    log.info("Barostat: %s", _barostat(system), extra={"detail": not barostats_of(system)})


def _name(residues: list[app.topology.Residue]) -> str:
    names = [residue.name for residue in residues]
    return (
        "-".join(names) if len(names) <= 5 else f"{names[0]}…{names[-1]} of {len(names)} residues"
    )


def _warn_of_flexible_water(
    molecules: list[list[app.topology.Residue]], symbols: Array, springs: Springs
) -> None:
    """OpenMM knows water by its name alone."""
    for residue in {m[0].name: m[0] for m in molecules if len(m) == 1}.values():
        atoms = np.array([atom.index for atom in residue.atoms() if atom.element])
        if residue.name != "HOH" and len(atoms) == 3 and sorted(symbols[atoms]) == ["H", "H", "O"]:
            hydrogens = atoms[symbols[atoms] == "H"]
            if len(unconstrained(hydrogens[None], springs)):
                log.warning("The water %s is flexible. To make it rigid, name it HOH", residue.name)


def _log_charge(system: openmm.System) -> None:
    if (charges := charges_of(system)) is None:
        log.info("Net charge: no standard force holds charges", extra=_DETAIL)
        return
    total = round(charges.sum(), 2) + 0.0
    log.info("Net charge: %s e", f"{total:+g}" if total else "0", extra={"detail": not total})
    if abs(total - round(total)) > 0.05:
        log.warning("The net charge is not a whole number: are atoms or a terminal patch missing?")
    elif round(total) and ewald_sums(system):
        log.warning("The box is charged, and a uniform background offsets that: are ions missing?")


def _log_box(box: Array | None, mass: float) -> None:
    if box is None:
        log.info("Box: none, the system is not periodic", extra=_DETAIL)
        return
    sides = np.linalg.norm(box, axis=1)
    cosines = [box[i] @ box[j] / (sides[i] * sides[j]) for i, j in ((1, 2), (0, 2), (0, 1))]
    log.info(
        "Box: %s nm, angles %s, density %.3f g/cm³",
        " × ".join(f"{side:.3f}" for side in sides),
        ", ".join(f"{angle:.4g}°" for angle in np.degrees(np.arccos(cosines))),
        density(mass, box),
    )
    if density(mass, box) < _THIN:
        log.warning("The box is mostly empty. For a liquid, it is too large or lacks solvent")


def _nonbonded(system: openmm.System) -> str:
    cutoffs = sorted({f"{in_md_units(f.getCutoffDistance()):g}" for f in cut_off(system)})
    words = [f"cutoff {' and '.join(cutoffs)} nm" if cutoffs else "no cutoff"]
    words += [f"Ewald sum to {f.getEwaldErrorTolerance():g}" for f in ewald_sums(system)[:1]]
    words += [
        f"switched from {in_md_units(force.getSwitchingDistance()):g} nm"
        for force in dispersive(system)[:1]
        if hasattr(force, "getUseSwitchingFunction") and force.getUseSwitchingFunction()
    ]
    if system.usesPeriodicBoundaryConditions():
        words.append(f"dispersion correction {'on' if corrects_dispersion(system) else 'off'}")
    if any(type(force).__name__ in _IMPLICIT for force in system.getForces()):
        words.append("implicit solvent")
    return ", ".join(words)


def _barostat(system: openmm.System) -> str:
    for barostat in barostats_of(system):
        words = (
            f"{KINDS[type(barostat)]}, {', '.join(f'{p:g}' for p in pressures_of(barostat))} bar"
        )
        if isinstance(barostat, openmm.MonteCarloMembraneBarostat):
            tension = barostat.getDefaultSurfaceTension() / (
                openmm.unit.bar * openmm.unit.nanometer
            )
            words += f", surface tension {tension:g} bar nm"
        return words
    return "none"
