"""Reading and checking all the inputs of a run, before any long work."""

import hashlib
import logging
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from typing import Any

import mdtraj
import numpy as np
from openmm import app

from .. import __version__
from ..arrays import Array
from ..bias.effective import masses_of
from ..descriptors import Coordinates
from ..errors import SettingError
from ..settings.atoms import DescriptorSpec
from ..settings.input_files import reading
from ..settings.root import Settings, Source, parse_section, validate
from ..settings.units import in_md_units
from ..simulation.serialized import holds_code, serialize_system
from ..simulation.stride import choose_stride
from ..storage.topology import topology_to_json
from .binding.funnels import room_for
from .binding.slips import check_described, check_walls
from .binding.study import Study, check_study, plan_study, unbound_structures, with_study
from .builders import Built, build_system, with_relaxed_volume
from .building.barostats import barostats_of
from .building.probing import code_energies
from .checks.drifting import warn_of_drifting
from .defaults import fill_defaults, surface_timescale, with_value
from .pretrained import import_network
from .problem import Problem
from .readers.structures import Structure, pairs_of
from .scripted import ScriptedSource
from .variables.automatic import choose_descriptors
from .variables.regions import check_regions
from .variables.selection import Selector
from .variables.soundness import check_values
from .variables.virtual_sites import on_real_atoms

log = logging.getLogger(__name__)

_FILE_KEYS = {"structure", "template", "file", "initial_model", "potential", "forcefield"}
_FILE_KEYS |= {"parameters", "gromacs", "amber", "charmm", "xml", "python"}


def prepare(source: Source) -> Problem:
    binding = source.settings.ligand or source.settings.funnel
    built = as_built = build_system(source, partial(_room_to_leave, source) if binding else None)
    settings, masses = _with_system(source, built), masses_of(built.system)
    if settings.asks_for_heat and barostats_of(built.system):
        raise SettingError("sampling.max_temperature", "tempering needs a constant volume")
    selector = _selector(source, built.topology, masses, built.bonds, built.positions, built.boxes)
    topology, study = selector.topology, None
    _define_points(selector, settings, built.prepared)
    if binding:
        study = plan_study(settings, selector, built.positions, built.boxes)
        built = _with_states(built, study, settings, selector)
        settings = with_study(settings, study, selector, built.positions, built.boxes)
    objects, named = [], {}
    if isinstance(source, ScriptedSource):
        objects, named = source.descriptors, source.variables
    if settings.descriptors is None and not objects:
        settings = with_value(
            settings, "descriptors", _default_descriptors(selector, built, settings, study)
        )
    written = list(settings.descriptors or ())
    in_order = [kind or written.pop(0) for kind in objects if kind or written]
    descriptors = selector.descriptors([*in_order, *written], "descriptors")
    descriptors = on_real_atoms(descriptors, built.system, "descriptors")

    variables = {}
    if settings.system.reduced:
        variables = {
            "x": selector.bind(Coordinates(axes=("x",))),
            "y": selector.bind(Coordinates(axes=("y",))),
        }
    for label, spec in (named | settings.variables).items():
        variables[label] = selector.variable(spec, f"variables.{label}")
    if study:
        variables |= selector.funnel_variables(study.funnel)
        check_described(descriptors, np.flatnonzero(study.axis.bound.moving))
    stored = set(selector.atoms(settings.sampling.store_atoms, "sampling.store_atoms"))
    stored.update(*(each.atoms.tolist() for each in (descriptors, *variables.values())))

    a, b = descriptors(built.positions, built.boxes)
    check_values(descriptors, variables, built.positions, built.boxes)
    ensemble = settings.states.B.unfolded
    if not ensemble and np.allclose(a, b, rtol=0, atol=1e-6 if settings.system.reduced else 2e-3):
        listed = source.settings.descriptors or objects
        raise SettingError(
            "descriptors" if listed else "states",
            "the descriptors cannot tell the two states apart: they have the same values in both. "
            "Check the two structures, or add descriptors that change. Mirror images have equal "
            "distances, and need torsions"
            + ("" if listed else ". The default descriptors take equivalent atoms as alike"),
        )
    network = None
    if name := settings.training.initial_model:
        with source.files.require(name, "training.initial_model").reading() as path:
            network = import_network(path, descriptors, np.array([a, b]))
    with reading("the System", settings.system.key):
        xml = serialize_system(built.system)
        code = bool(settings.system.python) and holds_code(xml)
        energies = code_energies(built.system, built.positions, built.boxes) if code else None
    stride = settings.bias.stride
    if not (code or settings.system.reduced):  # whose fastest motions are not known
        seen, step = [descriptors, *variables.values()], settings.system.step
        stride = choose_stride(stride, built.system, built.positions, built.boxes, seen, step)
    settings = with_value(settings, "bias.stride", stride or 1)

    problem = Problem(
        fill_defaults(settings, len(masses), built.boxes is not None, len(descriptors)),
        source.settings.as_data(),
        file_hashes(source),
        zlib.compress(xml.encode()),
        topology_to_json(topology),
        masses,
        built.bonds,
        built.positions,
        built.boxes,
        np.array(sorted(stored)),
        descriptors,
        variables,
        selector.points,
        network,
        {"openmm-committor": __version__}
        | {name: version(name) for name in ("openmm", "torch", "numba", "numpy", "mdtraj")},
        energies,
        trusted=code,
        reach=built.reach,
        prepared=[structure.as_pdb() for structure in built.prepared],
        templates=built.templates,
        other_mouth=built.other_mouth,
    )
    problem.opes_arguments(None)  # these three only to meet any fault now
    problem.walls("A")
    problem.walls("B")
    check_regions(problem.regions(), variables, built.positions, built.boxes, ensemble)
    walls = problem.walls()[: len(settings.walls)]
    if study:
        box = None if built.boxes is None else built.boxes[study.side]
        check_walls(study.funnel, study.axis, walls, box, problem.kt)
    else:
        own = built.system if settings.system.ready_made else None
        warn_of_drifting(own, problem.skeleton, descriptors, walls, built.positions, built.boxes)
    relaxed = with_relaxed_volume(as_built, settings.platform)  # last, as it is the longest work
    if relaxed is as_built or relaxed.boxes is None:
        return problem
    selector.box_width = relaxed.boxes[0].diagonal().min()
    if study:
        relaxed = _with_states(relaxed, study, settings, selector)
    selector.descriptors(descriptors.kinds, "descriptors")  # whose cutoffs must still fit
    for label, variable in variables.items():
        selector.kind(variable.kinds[0], f"variables.{label}")
    system = zlib.compress(serialize_system(relaxed.system).encode())
    problem = replace(problem, system=system, positions=relaxed.positions, boxes=relaxed.boxes)
    return replace(problem, other_mouth=relaxed.other_mouth)


def _with_system(source: Source, built: Built) -> Settings:
    """The settings with the builder's choices, and with a time step that suits the system."""
    system = built.settings
    data = source.document.data  # read anew with the step, since lengths may be given in steps
    if system.ready_made and system.timestep != source.settings.system.timestep:
        anew = validate(data | {"system": data["system"] | {"timestep": f"{system.step} ps"}})
        system = system.model_copy(update={"equilibration": anew.system.equilibration})
        return with_value(anew, "system", system)
    if not system.reduced or np.array_equal(*built.positions):
        return with_value(source.settings, "system", system)
    factor = surface_timescale(built.system, built.positions, system)
    chosen = {"mass": system.mass, "friction": system.friction or 10 / factor}
    chosen["timestep"] = system.timestep or 0.005 * factor
    return validate(data | {"system": data["system"] | chosen})


def _selector(
    source: Source,
    given: app.Topology,
    masses: Array,
    bonds: Array,
    positions: Array,
    boxes: Array | None,
) -> Selector:
    topology = mdtraj.Topology.from_openmm(given)
    for residue, original in zip(topology.residues, given.residues(), strict=True):
        residue.resSeq = (
            int(original.id) if str(original.id).lstrip("-").isdecimal() else residue.index + 1
        )
    return Selector(topology, masses, bonds, positions, boxes, source.files)


def _define_points(selector: Selector, settings: Settings, prepared: Sequence[Structure]) -> None:
    selector.prepared = {each.path.resolve(): each for each in reversed(prepared)}
    selector.define_points(settings.frames, settings.points)


def _room_to_leave(
    source: Source, structures: list[Structure], prepared: Sequence[Structure]
) -> float:
    """The width that the funnel needs, judged before any water is added."""
    settings, topology = source.settings, structures[0].topology
    assert settings.system.solvate and topology
    masses = np.array([in_md_units(a.element.mass) if a.element else 0 for a in topology.atoms()])
    positions = np.array([structure.positions for structure in structures])
    selector = _selector(source, topology, masses, pairs_of(topology), positions, None)
    _define_points(selector, settings, prepared)
    study = plan_study(settings, selector, positions, None)
    return room_for(study.funnel, study.axis, settings.system.kt, settings.system.solvate.padding)


def _with_states(built: Built, study: Study, settings: Settings, selector: Selector) -> Built:
    """With its funnel checked, and with state B made if it is `unbound`."""
    check_study(study, selector, built.positions, built.boxes, settings.system.kt)
    if not settings.states.B.unbound:
        return built
    if settings.system.minimize is False and len(selector.topology.select("water")):
        cause = "water is pushed aside for the unbound ligand, and must then be relaxed"
        raise SettingError("system.minimize", cause)
    b, *others = unbound_structures(study, built.positions, built.boxes)
    positions = np.array([built.positions[0], b])
    return replace(built, positions=positions, other_mouth=others[0] if others else None)


def _default_descriptors(
    selector: Selector, built: Built, settings: Settings, study: Study | None
) -> Any:
    specs: list[dict[str, Any]] = [{"type": "coordinates"}]
    if study and (study.has_receptor or settings.ligand):
        specs = study.descriptors(selector.box_width)
    elif not settings.system.reduced:
        specs = choose_descriptors(selector, built)
    if not specs:
        raise SettingError("descriptors", "there is no solute to derive these from: list them")
    parsed = parse_section(tuple[DescriptorSpec, ...], specs, settings.scales, "descriptors")
    # q can be 0 and 1 throughout the regions only if it sees what defines them.
    defining = {name for _, state in settings.states for name in state.region or ()}
    parsed += tuple(
        spec
        for name, spec in settings.variables.items()
        if name in defining and spec.type not in ("torsions", "torch")
    )
    counts = Counter[str]()
    for spec in parsed:
        kind = selector.kind(spec, "descriptors")
        each = 2 if spec.type == "torsions" else 1
        counts["sorted " * (kind.type == "sorted") + spec.type] += kind.size // each
    log.info("Chose descriptors: %s", ", ".join(f"{n} {name}" for name, n in counts.items()))
    return parsed


def named_files(data: Any, key: str = "", is_file: bool = False) -> Iterator[tuple[str, str]]:
    """The keys of settings that may name a file, with their values."""
    if isinstance(data, dict):
        for name, value in data.items():
            yield from named_files(value, f"{key}.{name}" if key else name, name in _FILE_KEYS)
    elif isinstance(data, list):
        for number, value in enumerate(data):
            yield from named_files(value, f"{key}.{number}", is_file)
    elif is_file and isinstance(data, str):
        yield key, data


def file_hashes(source: Source) -> dict[str, str]:
    """The SHA-256 of each input file that is there."""
    hashes = {}
    for key, name in named_files(source.settings.as_data()):
        if (path := source.files.find(name)) and path.is_file():
            with path.open("rb") as file:
                hashes[key] = hashlib.file_digest(file, "sha256").hexdigest()
    return hashes
