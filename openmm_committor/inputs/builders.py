"""From the `system` and `states` sections to an OpenMM `System` and two starting points."""

import logging
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import app, unit

from ..arrays import Array
from ..bias.fast_reads import nanometers
from ..errors import SettingError
from ..settings.input_files import read_text, reading
from ..settings.root import Source
from ..settings.system import SystemSettings
from ..simulation.molecules import bonds_of, label_molecules, make_whole
from ..simulation.serialized import deserialize_system
from .solvation import solvate
from .structures import (
    MAX_MEGABYTES,
    Structure,
    check_against_topology,
    check_same_atoms,
    clean_copy,
    read_structure,
)
from .surface import read_potential, surface_energy, surface_system

log = logging.getLogger(__name__)

_LONGEST_BOND = 0.4
_METHODS = {
    "nocutoff": app.NoCutoff,
    "cutoff": app.CutoffNonPeriodic,
    "reaction_field": app.CutoffPeriodic,
    "pme": app.PME,
}
_CONSTRAINTS = {"none": None, "hbonds": app.HBonds, "allbonds": app.AllBonds}
_IMPLICIT = {"hct": app.HCT, "obc1": app.OBC1, "obc2": app.OBC2, "gbn": app.GBn, "gbn2": app.GBn2}


@dataclass(frozen=True)
class Built:
    system: openmm.System
    topology: app.Topology
    positions: Array  # (2, atoms, 3), for A and B
    boxes: Array | None  # (2, 3, 3)
    settings: SystemSettings  # with the choices that were made here


def build_system(source: Source) -> Built:
    return _build_surface(source) if source.settings.system.reduced else _build_molecule(source)


def _build_surface(source: Source) -> Built:
    settings = source.settings.system
    settings = settings.model_copy(update={"mass": settings.mass or 1.0})
    xy = np.array([state.position for _, state in source.settings.states])
    with reading("the expression", "system.potential"):
        system, topology = surface_system(read_potential(source), settings.mass or 1.0)
        energies = surface_energy(system, xy)
    for label, energy in zip("AB", energies, strict=True):
        if not np.isfinite(energy):
            raise SettingError(f"states.{label}.position", "the potential is not finite here")
    return Built(system, topology, np.pad(xy, [(0, 0), (0, 1)])[:, None], None, settings)


def _build_molecule(source: Source) -> Built:
    settings, structures = source.settings.system, []
    for label, state in source.settings.states:
        key = f"states.{label}.structure"
        structures.append(read_structure(source.files.require(state.structure, key), state.model))
        if structures[-1].models > 1 and state.model is None:
            log.info("%s has %d models: taking the first", state.structure, structures[-1].models)
    check_same_atoms(*structures)
    key = f"system.{settings.source}"
    if settings.source in ("forcefield", "xml") and structures[0].topology is None:
        raise SettingError(structures[0].key, f"with `{settings.source}`, give PDB or mmCIF files")

    if settings.xml:
        with source.files.require(settings.xml, key).reading() as path:
            system = _without_thermostats(
                deserialize_system(read_text(path, MAX_MEGABYTES), str(path))
            )
        topology, origin = structures[0].topology, str(structures[0].path)
        if system.getNumParticles() != len(structures[0].positions):
            raise SettingError(key, _count_mismatch(str(path), system, structures[0]))
    else:
        maker, topology, origin = _read_topology(source, structures[0])
        settings = _choose_nonbonded(settings, topology, structures[0].box is not None)
    for structure in structures:
        check_against_topology(structure, topology, origin)
    if not settings.xml:
        with reading(origin, key):
            if settings.solvate:
                if structures[1].topology is None:
                    raise SettingError(
                        structures[1].key, "to be solvated, give a PDB or mmCIF file"
                    )
                structures = solvate(structures, maker, settings.solvate, settings.cutoff or 1.0)
                topology = structures[0].topology
            system = _create_system(maker, topology, settings)

    boxes = _boxes(system, structures, settings)
    positions, bonds = np.array([s.positions for s in structures]), bonds_of(system, topology)
    if boxes is not None:
        system.setDefaultPeriodicBoxVectors(*boxes[0])
        positions = make_whole(positions, boxes, bonds)
    for structure, whole in zip(structures, positions, strict=True):
        _check_bonds(structure, whole, topology)
    if settings.pressure:
        if boxes is None:
            raise SettingError("system.pressure", "a barostat needs a periodic system")
        system.addForce(openmm.MonteCarloBarostat(settings.pressure, settings.temperature))
    return Built(system, topology, positions, boxes, settings)


def _count_mismatch(name: str, system: openmm.System, structure: Structure) -> str:
    counts = system.getNumParticles(), len(structure.positions)
    return (
        f"{name} has {counts[0]} particles, but {structure.path} has {counts[1]} atoms: "
        f"atom {min(counts)} (counting from 0) has no partner"
    )


def _without_thermostats(system: openmm.System) -> openmm.System:
    """Temperature and pressure come from the YAML file, and from nowhere else."""
    for index in reversed(range(system.getNumForces())):
        name = type(system.getForce(index)).__name__
        if "Barostat" in name:
            raise SettingError("system.xml", f"remove its {name}, and set `system.pressure`")
        if name in ("AndersenThermostat", "CMMotionRemover"):
            log.info("Leaving out the %s: Langevin dynamics takes its place", name)
            system.removeForce(index)
    return system


def _read_topology(source: Source, first: Structure) -> tuple[Any, app.Topology, str]:
    """Something with `createSystem`, its topology, and the name of the file that gave that."""
    settings = source.settings.system
    key = f"system.{settings.source}"
    if settings.forcefield:
        with reading(", ".join(settings.forcefield), key):
            files = [str(source.files.find(name) or name) for name in settings.forcefield]
            return app.ForceField(*files), first.topology, str(first.path)
    file = source.files.require(getattr(settings, settings.source), key)
    box = None if first.box is None else [openmm.Vec3(*side) for side in first.box] * unit.nanometer
    with file.reading() as path, ExitStack() as copies:
        copy = copies.enter_context(clean_copy(path))
        if settings.gromacs:
            extra = settings.include_dir and str(
                source.files.require(settings.include_dir, "system.include_dir")
            )
            maker = app.GromacsTopFile(copy, periodicBoxVectors=box, includeDir=extra)
        elif settings.amber:
            maker = app.AmberPrmtopFile(copy, periodicBoxVectors=box)
        else:
            maker = app.CharmmPsfFile(copy, periodicBoxVectors=box)
            files = [
                str(source.files.require(n, "system.parameters")) for n in settings.parameters or ()
            ]
            with reading(", ".join(files), "system.parameters"):
                maker.parameters = app.CharmmParameterSet(
                    *(copies.enter_context(clean_copy(Path(f))) for f in files)
                )
    return maker, maker.topology, str(path)


def _choose_nonbonded(
    settings: SystemSettings, topology: app.Topology, has_box: bool
) -> SystemSettings:
    # A crystal's cell, or the box of a gro file, does not make a dry molecule periodic.
    wet = any(residue.name in ("HOH", "SOL", "WAT", "TIP3") for residue in topology.residues())
    molecules = len(set(_chains_of_bonds(topology)))
    filled = has_box and (wet or molecules > 20) and not settings.implicit_solvent
    method = settings.nonbonded or ("pme" if filled or settings.solvate else "nocutoff")
    periodic = method in ("pme", "reaction_field")
    if periodic and not (has_box or settings.solvate):
        raise SettingError("system.nonbonded", f"{method} needs a box, and the structure has none")
    applies = {
        "cutoff": method != "nocutoff",
        "switch_distance": method != "nocutoff",
        "ewald_tolerance": method == "pme",
        "dispersion_correction": periodic,
        "solvate": periodic,
        "implicit_solvent": not periodic,
    }
    for key, allowed in applies.items():
        if not allowed and getattr(settings, key) is not None:
            raise SettingError(f"system.{key}", f"this does not go with `nonbonded: {method}`")
    chosen = {"cutoff": 1.0, "ewald_tolerance": 5e-4, "dispersion_correction": True}
    update = {k: v for k, v in chosen.items() if applies[k] and getattr(settings, k) is None}
    return settings.model_copy(
        update={**update, "nonbonded": method, "constraints": settings.constraints or "hbonds"}
    )


def _chains_of_bonds(topology: app.Topology) -> Array:
    return label_molecules(bonds_of(openmm.System(), topology), topology.getNumAtoms())


def _create_system(maker: Any, topology: app.Topology, settings: SystemSettings) -> openmm.System:
    options: dict[str, Any] = {
        "nonbondedMethod": _METHODS[str(settings.nonbonded)],
        "constraints": _CONSTRAINTS[str(settings.constraints)],
        "removeCMMotion": False,
    }
    if settings.cutoff:
        options["nonbondedCutoff"] = settings.cutoff * unit.nanometer
    if settings.switch_distance:
        options["switchDistance"] = settings.switch_distance * unit.nanometer
    if settings.hydrogen_mass:
        options["hydrogenMass"] = settings.hydrogen_mass * unit.dalton
    if settings.implicit_solvent:
        options["implicitSolvent"] = _IMPLICIT[settings.implicit_solvent]
    first = [topology] if settings.forcefield else [maker.parameters] if settings.charmm else []
    system = maker.createSystem(*first, **options)
    for force in system.getForces():
        if isinstance(force, openmm.NonbondedForce):
            force.setUseDispersionCorrection(bool(settings.dispersion_correction))
            if settings.ewald_tolerance:
                force.setEwaldErrorTolerance(settings.ewald_tolerance)
        elif isinstance(force, openmm.CustomNonbondedForce) and not settings.dispersion_correction:
            force.setUseLongRangeCorrection(False)
    return system


def _boxes(
    system: openmm.System, structures: list[Structure], settings: SystemSettings
) -> Array | None:
    if not system.usesPeriodicBoundaryConditions():
        return None
    default = np.array([nanometers(side) for side in system.getDefaultPeriodicBoxVectors()])
    given = [default if s.box is None else s.box for s in structures]
    boxes = np.array(
        [
            nanometers(
                app.internal.unitcell.reducePeriodicBoxVectors([openmm.Vec3(*side) for side in box])
            )
            for box in given
        ]
    )
    if not settings.pressure:
        if not np.allclose(boxes[0], boxes[1], atol=2e-3):
            raise SettingError(
                structures[1].key,
                f"the box of {structures[1].path} differs from that of {structures[0].path}. "
                "At constant volume both states need the same box; or set `system.pressure`",
            )
        boxes[1] = boxes[0]
    width = boxes.diagonal(axis1=1, axis2=2).min()
    if settings.cutoff and 2 * settings.cutoff > width:
        raise SettingError(
            "system.cutoff", f"this must be under half the box's width, {width:.3f} nm"
        )
    return boxes


def _check_bonds(structure: Structure, positions: Array, topology: app.Topology) -> None:
    for a, b in topology.bonds():
        if (length := np.linalg.norm(positions[a.index] - positions[b.index])) > _LONGEST_BOND:
            raise SettingError(
                structure.key,
                f"in {structure.path}, the bonded atoms {a.index} ({a.residue.name}:{a.name}) and "
                f"{b.index} ({b.residue.name}:{b.name}), counting from 0, are {length:.2f} nm "
                "apart. Are the atoms in the order of the topology?",
            )
