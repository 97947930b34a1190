"""From the `system` and `states` sections to an OpenMM `System` and two starting points."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec

import numpy as np
import openmm
from openmm import app

from ..arrays import Array
from ..bias.effective import homes_in
from ..errors import SettingError
from ..settings.hardware import PlatformSettings
from ..settings.input_files import read_filled, reading
from ..settings.root import Source
from ..settings.system import SystemSettings
from ..settings.units import in_md_units
from ..simulation.bonds import Links, declare_bonds, links_of
from ..simulation.molecules import bonds_of, make_whole, whole_by_contact, winding
from ..simulation.platforms import Hardware, choose_hardware
from ..simulation.serialized import copy_of, deserialize_system
from .building.adopting import drop_idle_box, set_parameters, shared_parameters
from .building.barostats import barostats_of, couple
from .building.bonding import REACH, Springs, chemical_bonds, lengths, radii_of, symbols_of
from .building.chains import Chains, check_unfolding, folded_chains
from .building.density import relax_volume
from .building.gathering import bond_across_faces, out_of_box
from .building.interactions import (
    PERIODIC,
    apply_nonbonded,
    check_hydrogens,
    create_system,
    cut_off,
    refuse_drude,
    with_method,
)
from .building.periodicity import is_periodic, replaces_box, settle_boxes, with_boxes
from .building.solvation import choose_water, solvate
from .building.surface import read_potential, surface_energy, surface_system
from .checks.inventory import log_inventory
from .checks.matching import in_order_of
from .checks.one_system import check_fixed_atoms, check_stored_form
from .checks.reactions import loose_atoms, safe_step, with_lasting_bonds
from .checks.soundness import (
    check_bond_lengths,
    check_energies,
    check_ion_charges,
    check_same_chemistry,
)
from .checks.stereo import like_labels
from .readers.parameters import read_parameters
from .readers.structures import MAX_MEGABYTES, Structure, pairs_of, read_structure
from .readers.user_code import call_builder
from .repair.needs import needs_repair
from .repair.repairing import repaired
from .scripted import ScriptedSource

log = logging.getLogger(__name__)

#: How wide the solute will be, from its two structures and those of them that were repaired.
Room = Callable[[list[Structure], Sequence[Structure]], float]


@dataclass(frozen=True)
class Built:
    system: openmm.System
    topology: app.Topology
    positions: Array  # (2, atoms, 3), for A and B
    boxes: Array | None  # (2, 3, 3)
    settings: SystemSettings  # with the choices that were made here
    bonds: Array  # what keeps molecules together in the frames that OpenMM gives
    changing: Array  # the bonds that only one state has
    reach: Array | None = None  # for `touching`, if only contact shows the molecules of a frame
    chains: Chains | None = None  # if B is their unfolded ensemble
    own: int = 0  # how many atoms came from the user's files
    prepared: Sequence[Structure] = ()  # what those files became, if they were repaired
    templates: str = ""  # the force field that was made for `system.molecules`
    other_mouth: Array | None = None  # B once more, with the ligand beyond a funnel's second mouth


def build_system(source: Source, room: Room | None = None) -> Built:
    settings = source.settings.system
    if settings.reduced:
        return _build_surface(source)
    if isinstance(source, ScriptedSource):
        draft = _ready_made(source.system, "the System", _both(source.structures), settings)
    elif settings.scripted:
        raise SettingError("system.python", "these settings are of a Setup: run its script")
    elif settings.ready_made:
        make = _from_xml if settings.xml else _from_python
        draft = make(source, _both(_read_structures(source)))
    else:
        draft = _from_parameters(source, _both(_read_structures(source)), room)
    built = _finish(draft)
    return _with_chains(built) if source.settings.states.B.unfolded else built


def _both(structures: list[Structure]) -> list[Structure]:
    """Where B is an ensemble, it starts as A."""
    return [structures[0], structures[-1]]


def _with_chains(built: Built) -> Built:
    x, box = built.positions[0], None if built.boxes is None else built.boxes[0]
    chains = folded_chains(built.topology, bonds_of(built.system, built.topology), x)
    check_unfolding(chains, x, box, _cutoff(built.system))
    return replace(built, chains=chains)


def _cutoff(system: openmm.System) -> float:
    return max((in_md_units(force.getCutoffDistance()) for force in cut_off(system)), default=0.0)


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
    positions, none = np.pad(xy, [(0, 0), (0, 1)])[:, None], np.zeros((0, 2), np.int64)
    return Built(system, topology, positions, None, settings, none, none)


@dataclass(frozen=True)
class _Draft:
    """A System, and the two structures with their atoms in its order."""

    system: openmm.System
    topology: app.Topology
    origin: str  # the file that gave the topology
    structures: list[Structure]
    springs: Springs
    settings: SystemSettings
    own: int  # how many atoms came from the user's files
    prepared: Sequence[Structure] = ()
    templates: str = ""
    original: openmm.System | None = None  # the user's own, if `system` is a copy with its energy


def _read_structures(source: Source) -> list[Structure]:
    settings, structures = source.settings.system, []
    for label, state in source.settings.states:
        if state.ensemble:
            continue
        key = f"states.{label}.structure"
        structures.append(read_structure(source.files.require(state.structure, key), state.model))
        if structures[-1].models > 1 and state.model is None:
            log.info("%s has %d models: taking the first", state.structure, structures[-1].models)
    if settings.source in ("forcefield", "xml", "python") and structures[0].bonds is None:
        raise structures[0].fault(f"with `{settings.source}`, give a PDB or mmCIF file")
    return structures


def _from_xml(source: Source, structures: list[Structure]) -> _Draft:
    settings = source.settings.system
    with source.files.require(str(settings.xml), "system.xml").reading() as path:
        system = deserialize_system(read_filled(path, MAX_MEGABYTES), str(path))
    return _ready_made(system, str(path), structures, settings)


def _from_python(source: Source, structures: list[Structure]) -> _Draft:
    settings = source.settings.system
    file = source.files.require(str(settings.python), settings.key)
    system = call_builder(file, settings.function or "build", structures[0].topology)
    return _ready_made(system, f"the System of {file}", structures, settings)


def _copied(system: openmm.System, settings: SystemSettings) -> openmm.System:
    try:
        return copy_of(system)
    except openmm.OpenMMException as error:
        hint = " Define it at the top level, or as an object of a class there" * (
            "pickled" in str(error)
        )
        raise SettingError(settings.key, f"the System cannot be stored: {error}{hint}") from None


def _ready_made(
    given: openmm.System, name: str, structures: list[Structure], settings: SystemSettings
) -> _Draft:
    first, system = structures[0], _copied(given, settings)
    refuse_drude(system.getForces(), settings.key)
    counts = system.getNumParticles(), len(first.positions)
    if counts[0] != counts[1]:
        raise SettingError(
            settings.key,
            f"{name} has {counts[0]} particles, but {first.path} has {counts[1]} atoms: "
            f"atom {min(counts)} (counting from 0) has no partner",
        )
    with reading(name, settings.key):
        set_parameters(system, shared_parameters(*structures), settings.key)
    listed, default = (
        system.getDefaultPeriodicBoxVectors(),
        openmm.System().getDefaultPeriodicBoxVectors(),
    )
    cell = settings.scripted and first.topology and first.topology.getPeriodicBoxVectors()
    listed = cell if listed == default and cell else listed
    in_files = any(
        each.box is not None and not np.array_equal(each.box, 2 * np.eye(3)) for each in structures
    )
    altered = not settings.box and drop_idle_box(system, in_files or listed != default)
    if system.usesPeriodicBoundaryConditions():
        if listed == default and not settings.box and all(each.box is None for each in structures):
            log.warning(
                "The box is a cube of 2 nm, as in any System that was given none. If that is not "
                "meant, set system.box"
            )
    elif settings.box:
        raise SettingError("system.box", f"this would have no effect: {name} is not periodic")
    springs, as_read = Springs.of(system), structures
    if periodic := system.usesPeriodicBoundaryConditions():
        declare_bonds(system)
    structures = with_boxes(structures, settings, listed if periodic else None)
    structures = _matched(structures, first.topology, str(first.path), springs, settings)
    # A State has a box whether or not its System is periodic.
    if not settings.scripted and (not periodic or replaces_box(settings, as_read)):
        structures = _out_of_boxes(structures, as_read, bonds_of(system, first.topology))
    draft = _Draft(
        system, first.topology, str(first.path), structures, springs, settings, counts[0]
    )
    return draft if altered else replace(draft, original=given)


def _from_parameters(source: Source, structures: list[Structure], room: Room | None) -> _Draft:
    given = source.settings.system
    key, parameters = f"system.{given.source}", read_parameters(source, structures[0])
    topology, origin, maker = parameters.topology, parameters.origin, parameters.maker
    prepared: list[Structure] = []
    distinct, templates = 1 if source.settings.states.B.ensemble else 2, ""
    if given.molecules:
        structures, templates = _with_molecules(source, structures, maker)
        prepared, topology = structures[:distinct], structures[0].topology
    with reading(origin, key):
        if given.forcefield and needs_repair(structures, source.settings, maker):
            prepared, given = repaired(structures[:distinct], source.settings.states, maker, given)
            structures, topology = _both(prepared), prepared[0].topology
    own, as_read = topology.getNumAtoms(), structures
    structures = with_boxes(
        structures, given, topology.getPeriodicBoxVectors() if given.amber else None
    )
    if given.forcefield:
        refuse_drude(maker.getGenerators(), key)
        structures = _matched(structures, topology, origin, None, given)
        prepared = structures[: len(prepared)]  # before any water is added
    periodic = not given.nonbonded and is_periodic(given, topology, structures[0])
    settings = with_method(given, given.nonbonded or ("pme" if periodic else "nocutoff"))
    with reading(
        f"{origin} with {', '.join(given.forcefield)}" if given.forcefield else origin, key
    ):
        if settings.solvate:
            structures = _out_of_boxes(structures, as_read, pairs_of(topology))
            water = choose_water(maker, settings.solvate)
            settings = settings.model_copy(update={"solvate": water})
            width, x = room(structures, prepared) if room else 0.0, structures[0].positions
            if source.settings.states.B.unfolded:
                width = folded_chains(topology, pairs_of(topology), x).coil_width(x)
            structures = solvate(structures, maker, water, settings.cutoff or 0.0, width)
            topology = structures[0].topology
        if settings.nonbonded in PERIODIC:
            if (box := structures[0].box) is None:
                raise SettingError(
                    "system.box", f"{settings.nonbonded} needs a box, and no file gives one"
                )
            vectors = [openmm.Vec3(*side) for side in box] * openmm.unit.nanometer
            topology.setPeriodicBoxVectors(vectors)
            if settings.charmm:
                maker.box_vectors = vectors
        else:
            topology.setPeriodicBoxVectors(None)
        system = create_system(parameters, topology, settings)
    refuse_drude(system.getForces(), key)
    settings, springs = apply_nonbonded(system, settings, given), Springs.of(system)
    check_hydrogens(system, topology, springs, settings)
    if not given.forcefield:
        structures = _matched(structures, topology, origin, springs, given)
    if settings.nonbonded not in PERIODIC or replaces_box(settings, as_read):
        structures = _out_of_boxes(structures, as_read, bonds_of(system, topology))
    return _Draft(system, topology, origin, structures, springs, settings, own, prepared, templates)


def _with_molecules(
    source: Source, structures: list[Structure], forcefield: app.ForceField
) -> tuple[list[Structure], str]:
    if not find_spec("rdkit"):
        cause = "this needs RDKit: `pip install 'openmm-committor[molecules]'`"
        raise SettingError("system.molecules", cause)
    from .molecules.adding import add_molecules

    with reading("the molecules", "system.molecules"):
        return add_molecules(source, structures, forcefield)


def _out_of_boxes(
    structures: list[Structure], as_read: list[Structure], bonds: Array
) -> list[Structure]:
    """Where the run has another box or none, only that of a file tells what lies together in it."""
    moved = {}
    for structure, read in zip(structures, as_read, strict=True):
        if structure.key not in moved:
            own = replace(structure, box=read.box, crystal=read.crystal)
            moved[structure.key] = replace(structure, positions=out_of_box(own, bonds).positions)
    return [moved[structure.key] for structure in structures]


def _intact(system: openmm.System, positions: Array, boxes: Array | None) -> Links:
    """The links of the System, but for those that are broken in either state."""
    links = links_of(system)
    cells = [None, None] if boxes is None else boxes
    spans = [lengths(x, links.pairs, box) for x, box in zip(positions, cells, strict=True)]
    whole = ~links.breakable | (np.max(spans, axis=0) < 1.5 * links.rest)
    return Links(*(column[whole] for column in links))


def _enforced(topology: app.Topology, springs: Springs | None, settings: SystemSettings) -> Array:
    """The bonds that cannot break. A ready-made System may be reactive, whatever its topology lists."""
    return chemical_bonds(topology, springs, listed=not settings.ready_made)


def _matched(
    structures: list[Structure],
    topology: app.Topology,
    origin: str,
    springs: Springs | None,
    settings: SystemSettings,
) -> list[Structure]:
    bonds = _enforced(topology, springs, settings)
    a, b = (in_order_of(structure, topology, origin, bonds) for structure in structures)
    loose = np.zeros(topology.getNumAtoms(), bool)
    if springs and settings.ready_made:
        loose = loose_atoms(topology, springs)
    check_same_chemistry(a, b, topology, origin, chemical_bonds(topology, springs), loose)
    return [a, b]


def _finish(draft: _Draft) -> Built:
    system, topology, origin = draft.system, draft.topology, draft.origin
    settings = couple(system, draft.settings)
    positions, boxes = np.array([structure.positions for structure in draft.structures]), None
    periodic, changing = system.usesPeriodicBoundaryConditions(), np.zeros((0, 2), np.int64)
    if periodic:
        boxes = settle_boxes(draft.structures, _cutoff(system), bool(barostats_of(system)))
        system.setDefaultPeriodicBoxVectors(*boxes[0])
    if settings.ready_made:
        placed = draft.structures
        if boxes is not None:
            placed = [replace(each, box=box) for each, box in zip(placed, boxes, strict=True)]
        topology, changing = with_lasting_bonds(topology, placed, draft.springs, periodic)
        step = settings.timestep or safe_step(system, topology, draft.springs, changing)
        settings = settings.model_copy(update={"timestep": step})
    links = _intact(system, positions, boxes)
    every = bonds = bonds_of(system, topology, links)
    reach = None
    if boxes is not None:
        positions = make_whole(positions, boxes, bonds)
        if not settings.ready_made and winding(positions[0], boxes[0], bonds).any():
            bond_across_faces(system)
            links = _intact(system, positions, boxes)
        if settings.ready_made:
            # OpenMM wraps the atoms of a bond that it does not know of into the box one by one.
            homes = homes_in(system)
            held = np.equal(*homes[bonds].T)
            if len(changing) or not held.all():
                bonds, reach = bonds[held], REACH * radii_of(symbols_of(topology))
                positions = whole_by_contact(positions, boxes, every, reach)
    a, b = (
        replace(each, positions=positions[side], box=None if boxes is None else boxes[side])
        for side, each in enumerate(draft.structures)
    )
    for structure in (a, b):
        check_bond_lengths(structure, topology, origin, draft.springs, links)
        check_ion_charges(structure, system, topology)
    positions[1] = like_labels(a, b, topology, _enforced(topology, draft.springs, settings))
    with reading("the System", settings.key):
        states = [a] + [replace(b, positions=positions[1])] * (b.key != a.key)
        check_fixed_atoms(system, a, states[-1], topology, settings.kt)
        check_energies(system, states, origin, settings.minimize is not False, draft.own)
        check_stored_form(draft.original or system, a, settings, system, shared_parameters(a, b))
    prepared = [
        replace(s, positions=x[: draft.own])
        for s, x in zip(draft.prepared, positions, strict=False)
    ]
    log_inventory(system, topology, draft.springs, every, a.box, settings)
    return Built(
        system,
        topology,
        positions,
        boxes,
        settings,
        bonds,
        changing,
        reach,
        own=draft.own,
        prepared=prepared,
        templates=draft.templates,
    )


def with_relaxed_volume(built: Built, platform: PlatformSettings) -> Built:
    """Water that was added for a run at constant volume, at its own density. This takes a while."""
    settings = built.settings
    if not settings.solvate or settings.pressure or built.boxes is None:
        return built
    hardware = _local_hardware(platform, built.system.getNumParticles())
    positions, boxes = relax_volume(
        built.system, built.positions, built.boxes[0], built.bonds, built.own, settings, hardware
    )
    built.system.setDefaultPeriodicBoxVectors(*boxes[0])
    return replace(built, positions=positions, boxes=boxes)


def _local_hardware(platform: PlatformSettings, atoms: int) -> Hardware:
    """The platform of the run, unless only its workers have that."""
    try:
        return choose_hardware(platform, atoms, True)
    except SettingError:
        return choose_hardware(PlatformSettings(), atoms, True)
