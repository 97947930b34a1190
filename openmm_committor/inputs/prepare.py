"""Reading and checking all the inputs of a run, before any long work."""

import hashlib
import logging
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import mdtraj
import numpy as np

from .. import __version__
from ..bias.effective import masses_of
from ..descriptors import Coordinates
from ..errors import SettingError
from ..settings.atoms import DescriptorSpec
from ..settings.input_files import reading
from ..settings.root import Settings, Source, parse_section, validate
from ..simulation.serialized import holds_code, serialize_system
from ..simulation.stride import choose_stride
from ..storage.topology import topology_to_json
from .builders import Built, build_system, with_relaxed_volume
from .building.probing import code_energies
from .defaults import fill_defaults, surface_timescale, with_value
from .pretrained import import_network
from .problem import Problem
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
    built = build_system(source)
    settings = _with_system(source, built)
    topology, masses = _mdtraj_topology(built), masses_of(built.system)
    selector = Selector(topology, masses, built.bonds, built.positions, built.boxes, source.files)
    selector.prepared = {each.path.resolve(): each for each in reversed(built.prepared)}
    selector.define_points(settings.frames, settings.points)
    objects, named = [], {}
    if isinstance(source, ScriptedSource):
        objects, named = source.descriptors, source.variables
    if settings.descriptors is None and not objects:
        settings = with_value(
            settings, "descriptors", _default_descriptors(selector, built, settings)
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
    if settings.funnel:
        variables |= selector.funnel_variables(settings.funnel)
    stored = set(selector.atoms(settings.sampling.store_atoms, "sampling.store_atoms"))
    stored.update(*(each.atoms.tolist() for each in (descriptors, *variables.values())))

    a, b = descriptors(built.positions, built.boxes)
    check_values(descriptors, variables, built.positions, built.boxes)
    ensemble = settings.states.B.ensemble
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
    )
    problem.opes_arguments(None)  # these three only to meet any fault now
    problem.walls("A")
    problem.walls("B")
    check_regions(problem.regions(), variables, built.positions, built.boxes, bool(ensemble))
    relaxed = with_relaxed_volume(built, settings.platform)  # last, since it is the longest work
    if relaxed is built or relaxed.boxes is None:
        return problem
    selector.box_width = relaxed.boxes[0].diagonal().min()
    selector.descriptors(descriptors.kinds, "descriptors")  # whose cutoffs must still fit
    for label, variable in variables.items():
        selector.kind(variable.kinds[0], f"variables.{label}")
    system = zlib.compress(serialize_system(relaxed.system).encode())
    return replace(problem, system=system, positions=relaxed.positions, boxes=relaxed.boxes)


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


def _mdtraj_topology(built: Built) -> mdtraj.Topology:
    topology = mdtraj.Topology.from_openmm(built.topology)
    for residue, original in zip(topology.residues, built.topology.residues(), strict=True):
        residue.resSeq = (
            int(original.id) if str(original.id).lstrip("-").isdecimal() else residue.index + 1
        )
    return topology


def _default_descriptors(selector: Selector, built: Built, settings: Settings) -> Any:
    specs: list[dict[str, Any]] = [{"type": "coordinates"}]
    if not settings.system.reduced:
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
