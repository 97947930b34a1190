"""From the atoms and points that a YAML file names to descriptors and variables."""

import itertools
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import mdtraj
import numpy as np
import torch

from ...arrays import Array
from ...descriptors import (
    Angles,
    AxisOffset,
    Center,
    Contacts,
    Coordinates,
    Coordination,
    Descriptors,
    Distances,
    Frame,
    FramePoint,
    Gyration,
    Moments,
    Rmsd,
    Sorted,
    Steinhardt,
    TorchDescriptor,
    Torsions,
)
from ...descriptors.base import Kind
from ...descriptors.points import Point, atoms_of
from ...errors import SettingError
from ...settings import atoms as written
from ...settings.fields import suggest
from ...settings.funnel import Funnel
from ...settings.input_files import Finder, InputFile, check_file
from ...simulation.molecules import close_pairs, make_whole
from ..building.gathering import joined, molecules_in_box, out_of_box
from ..readers.naming import some
from ..readers.structures import MAX_MEGABYTES, Structure, read_structure
from ..readers.user_code import run_file

# The usual native contact: heavy atoms within this many nm, and this many residues apart or more.
_CONTACT_CUTOFF, _CONTACT_SEPARATION = 0.45, 4
_MAX_CLOSE_PAIRS = 1_000_000


def atom_names(topology: mdtraj.Topology) -> list[str]:
    """Names such as `TYR2:CZ`, with the chain in front where it is needed to tell them apart."""
    solute = [r for r in topology.residues if not r.is_water]
    clash = len({(r.name, r.resSeq) for r in solute}) < len(solute)
    return [
        (f"{a.residue.chain.chain_id or a.residue.chain.index}/" if clash else "")
        + f"{a.residue.name}{a.residue.resSeq}:{a.name}"
        for a in topology.atoms
    ]


def _quote_names(selection: str) -> str:
    """MDTraj reads names such as O4', C1* and Na+ only in quotes."""

    def quote(word: re.Match[str]) -> str:
        return f'"{word[0]}"' if word[1] else word[0]

    return re.sub(r""""[^"]*"|'[^']*'|\w+((?:'+\d?|[*+-]+)(?![\w'.]))?""", quote, selection)


class Selector:
    """Resolves references to the atoms of one system. Indices count from 0.

    `positions` and `boxes` are those of the two states. Of a run, only the `stored` atoms are known.
    """

    def __init__(
        self,
        topology: mdtraj.Topology,
        masses: Array,
        bonds: Array,
        positions: Array,
        boxes: Array | None,
        files: Finder,
        stored: Array | None = None,
    ) -> None:
        self.topology, self.masses, self.bonds, self.files = topology, masses, bonds, files
        self.molecules, self.box_width = None, math.inf
        if boxes is not None:
            known = masses if stored is None else masses * np.isin(np.arange(len(masses)), stored)
            self.molecules = molecules_in_box(bonds, known, positions, boxes)
            self.box_width = boxes.diagonal(axis1=1, axis2=2).min()
        self.names = atom_names(topology)
        self.points: dict[str, Center | FramePoint] = {}
        self.prepared: dict[Path, Structure] = {}  # what stands for a file that was repaired

    def group(self, refs: Iterable[str], key: str) -> list[Point]:
        return list(dict.fromkeys(point for ref in refs for point in self._resolve(ref, key)))

    def atoms(self, refs: Iterable[str], key: str) -> tuple[int, ...]:
        group = self.group(refs, key)
        for point in group:
            if not isinstance(point, int):
                raise SettingError(key, f"{point.name} is a point, but this takes atoms only")
        return tuple(point for point in group if isinstance(point, int))

    def point(self, ref: str, key: str) -> Point:
        found = self._resolve(ref, key)
        if len(found) != 1:
            listed = ", ".join(self.names[i] for i in found[:3] if isinstance(i, int))
            raise SettingError(
                key, f"{ref!r} must match one atom, but matches {len(found)}: {listed}"
            )
        return found[0]

    def _resolve(self, ref: str, key: str) -> Sequence[Point]:
        if ref in self.points:
            return [self.points[ref]]
        count = self.topology.n_atoms
        if ref.removeprefix("-").isdecimal():
            if not 0 <= int(ref) < count:
                raise SettingError(
                    key, f"there is no atom {ref}: indices count from 0, so the last is {count - 1}"
                )
            return [int(ref)]
        try:
            found = self.topology.select(_quote_names(ref)).tolist()
        except Exception:
            hint = f". {suggest(ref, self.points)}" if self.points else ""
            raise SettingError(
                key, f"{ref!r} is not an atom index, a point or an MDTraj selection{hint}"
            ) from None
        if not found:
            raise SettingError(key, f"the selection {ref!r} matches no atom")
        return found

    def _rows(self, rows: Iterable[Sequence[str]], key: str) -> Any:
        result = []
        for number, row in enumerate(rows):
            result.append(tuple(self.point(ref, f"{key}.{number}") for ref in row))
            if len(set(result[-1])) < len(row):
                raise SettingError(f"{key}.{number}", f"[{', '.join(row)}] names one atom twice")
        return tuple(result)

    def define_points(
        self, frames: dict[str, written.FrameSpec], points: dict[str, written.PointSpec]
    ) -> None:
        fitted = {}
        for name, spec in frames.items():
            file = self.files.require(spec.template, f"frames.{name}.template")
            atoms = self.atoms(spec.atoms, f"frames.{name}.atoms")
            template = self._read(file).positions
            if len(template) > len(atoms) or len(template) == self.topology.n_atoms:
                template = self._reference(file, atoms)[0]
            with file.reading():
                fitted[name] = _checked(Frame, file.key, atoms, template.tolist())
        for name, point in points.items():
            key = f"points.{name}"
            if point.center:
                atoms = self.atoms(point.center, f"{key}.center")
                weights = self._weights(atoms, key) if point.mass_weighted else None
                self.points[name] = Center(atoms, weights, name)
            elif point.position and point.frame in fitted:
                self.points[name] = FramePoint(fitted[str(point.frame)], point.position, name)
            else:
                raise SettingError(
                    f"{key}.frame", f"there is no frame {point.frame} under `frames`"
                )

    def _weights(self, atoms: Sequence[int], key: str) -> tuple[float, ...]:
        if not self.masses[list(atoms)].any():
            raise SettingError(
                f"{key}.mass_weighted",
                f"{some([self.names[atom] for atom in atoms])} have no mass, as they are frozen or "
                "virtual sites, and so no centre of mass. Leave this key out",
            )
        return tuple(self.masses[list(atoms)])

    def kind(
        self, spec: written.DescriptorSpec | Kind, key: str, as_variable: bool = False
    ) -> Kind:
        match spec:
            case Torsions() if as_variable:
                return self._given(replace(spec, as_angle=True), key)
            case Kind():
                return self._given(spec, key)
            case written.DistancesSpec():
                distances = self._distances(spec, key)
                if not spec.sorted:
                    return distances
                return _checked(Sorted, f"{key}.group_size", distances, spec.group_size or 0)
            case written.AnglesSpec():
                return Angles(self._rows(spec.atoms, f"{key}.atoms"))
            case written.TorsionsSpec():
                return Torsions(self._rows(spec.atoms, f"{key}.atoms"), as_angle=as_variable)
            case written.CoordinatesSpec():
                if self.molecules is not None:
                    raise SettingError(key, "coordinates have no meaning in a periodic system")
                atom = self.atoms([spec.atom], f"{key}.atom")
                self.point(spec.atom, f"{key}.atom")
                return Coordinates(atom[0], spec.axes)
            case written.CoordinationSpec():
                counts = self._coordination(spec, key)
                if spec.moments:
                    return _checked(Moments, f"{key}.moments", counts, spec.moments)
                if not spec.sorted:
                    return counts
                return _checked(Sorted, f"{key}.group_size", counts, spec.group_size or 0)
            case written.SteinhardtSpec():
                self._check_cutoff(spec.cutoff, key)
                atoms = self.atoms(spec.atoms, f"{key}.atoms")
                return _checked(Steinhardt, key, atoms, spec.inner, spec.cutoff, spec.degree)
            case written.AxisSpec():
                point, origin, toward = self._rows([(spec.point, spec.origin, spec.toward)], key)[0]
                return AxisOffset(point, origin, toward, spec.component, mirrored=spec.mirrored)
            case written.ContactsSpec():
                return self._contacts(spec, key)
            case written.RmsdSpec():
                atoms = self.atoms(spec.atoms, f"{key}.atoms")
                file = self.files.require(spec.structure, f"{key}.structure")
                template = self._reference(file, atoms)[0]
                return _checked(Rmsd, f"{key}.atoms", atoms, template.tolist())
            case written.GyrationSpec():
                atoms = self.atoms(spec.atoms, f"{key}.atoms")
                weights = self._weights(atoms, key) if spec.mass_weighted else None
                return _checked(Gyration, f"{key}.atoms", atoms, weights)
            case written.TorchSpec():
                file = self.files.require(spec.file, f"{key}.file")
                return _user_module(file, spec, self.atoms(spec.atoms, f"{key}.atoms"), key)

    def _given(self, kind: Kind, key: str) -> Kind:
        """An object from a script, checked against this system."""
        self.atoms((str(atom) for point in kind.points() for atom in atoms_of(point)), key)
        counts = kind.source if isinstance(kind, Sorted | Moments) else kind
        if isinstance(counts, Coordination | Steinhardt):
            self._check_cutoff(counts.cutoff, key)
        if isinstance(kind, Coordinates) and self.molecules is not None:
            raise SettingError(key, "coordinates have no meaning in a periodic system")
        return kind

    def _distances(self, spec: written.DistancesSpec, key: str) -> Distances:
        if spec.minimum_image and self.molecules is None:
            raise SettingError(f"{key}.minimum_image", "the system is not periodic")
        if spec.pairs:
            return Distances(self._rows(spec.pairs, f"{key}.pairs"), spec.minimum_image)
        group = self.group(spec.among or (), f"{key}.among")
        if len(group) < 2:
            raise SettingError(f"{key}.among", "this matches only one atom")
        _check_count(math.comb(len(group), 2), f"{key}.among")
        return Distances(tuple(itertools.combinations(group, 2)), spec.minimum_image)

    def _check_cutoff(self, cutoff: float, key: str) -> None:
        if 2 * cutoff > self.box_width:
            cause = f"this must be under half the box's width, {self.box_width:.3f} nm"
            raise SettingError(f"{key}.cutoff", cause)

    def _coordination(self, spec: written.CoordinationSpec, key: str) -> Coordination:
        self._check_cutoff(spec.cutoff, key)
        sites = self.group(spec.sites, f"{key}.sites")
        _check_count(len(sites), f"{key}.sites")
        neighbors = self.atoms(spec.neighbors, f"{key}.neighbors")
        shape = (spec.r0, spec.cutoff, spec.n, spec.m, spec.offset)
        return _checked(Coordination, key, sites, neighbors, *shape)

    def _read(self, file: InputFile) -> Structure:
        return self.prepared.get(file.path.resolve()) or read_structure(file)

    def _reference(self, file: InputFile, atoms: Sequence[int]) -> tuple[Array, Array | None]:
        """Where a file puts `atoms`, in one piece, and its box if that is the system's.

        The file holds just those atoms, or the system's from the first on: it may lack the solvent.
        """
        structure = self._read(file)
        x, box, total = structure.positions, structure.box, self.topology.n_atoms
        rows = list(range(len(x)) if len(x) == len(atoms) < total else atoms)
        if not max(rows) < len(x) <= total:
            raise file.fault(
                f"{file} has {len(x)} atoms. It needs the {len(atoms)} that are named, "
                f"or the system's {total}"
            )
        for row, atom in zip(rows, map(self.topology.atom, atoms), strict=True):
            name = structure.names[row][1] if structure.names else atom.name
            # Programs rename atoms freely, so only the first letter must agree.
            if len({each.lstrip("0123456789")[:1].upper() for each in (name, atom.name)}) > 1:
                raise file.fault(
                    f"in {file}, atom {row} (counting from 0) is {name}, "
                    f"where {self.names[atom.index]} is expected"
                )
        if box is not None and self.molecules is not None and len(x) == total:
            return joined(make_whole(x[None], box, self.bonds)[0], box, self.molecules, rows), box
        listed = np.array(atoms) if len(x) == len(atoms) < total else np.arange(len(x))
        places = np.full(total, -1)
        places[listed] = np.arange(len(x))
        bonds = places[self.bonds]
        return out_of_box(structure, bonds[(bonds >= 0).all(axis=1)]).positions[rows], None

    def _contacts(self, spec: written.ContactsSpec, key: str) -> Kind:
        file = self.files.require(spec.structure, f"{key}.structure")
        pairs = self._rows(spec.pairs or (), f"{key}.pairs")
        named = spec.among or [ref for pair in spec.pairs or () for ref in pair]
        atoms = sorted(self.atoms(named, f"{key}.{'among' if spec.among else 'pairs'}"))
        x, box = self._reference(file, atoms)
        cutoff = spec.cutoff or _CONTACT_CUTOFF
        apart = _CONTACT_SEPARATION if spec.separation is None else spec.separation
        if spec.among:
            residues = [self.topology.atom(atom).residue for atom in atoms]
            pairs = [
                (atoms[i], atoms[j])
                for i, j in _close_pairs(x, box, cutoff, f"{key}.cutoff")
                if residues[i].chain is not residues[j].chain
                or abs(residues[i].index - residues[j].index) >= apart
            ]
        lengths = np.zeros(0)
        if pairs:
            measure = Descriptors([Distances(pairs)], None if box is None else self.molecules)
            lengths = measure.values(x[None, np.searchsorted(atoms, measure.atoms)], box)[0]
        if spec.among:  # a molecule has no contacts with its own images
            pairs, lengths = (
                list(itertools.compress(pairs, lengths <= cutoff)),
                lengths[lengths <= cutoff],
            )
        if not pairs:
            raise SettingError(
                f"{key}.among",
                f"in {file}, no two of these atoms are within {cutoff:g} nm and {apart} or more "
                "residues apart: raise `cutoff`, or lower `separation`",
            )
        return Contacts(tuple(pairs), tuple(lengths), spec.stretch, spec.width)

    def bind(self, *kinds: Kind) -> Descriptors:
        return Descriptors(kinds, self.molecules, self.names)

    def descriptors(self, specs: Sequence[written.DescriptorSpec | Kind], key: str) -> Descriptors:
        kinds, count = [], 0
        for number, spec in enumerate(specs):
            kinds.append(self.kind(spec, f"{key}.{number}"))
            _check_count(count := count + kinds[-1].size, key)
        return self.bind(*kinds)

    def variable(self, spec: written.DescriptorSpec | Kind, key: str) -> Descriptors:
        kind = self.kind(spec, key, as_variable=True)
        if kind.size != 1:
            raise SettingError(key, f"a variable must have one value, but this has {kind.size}")
        return self.bind(kind)

    def funnel_variables(self, funnel: Funnel) -> dict[str, Descriptors]:
        point, origin, toward = self._rows(
            [(funnel.ligand, funnel.origin, funnel.toward)], "funnel"
        )[0]
        h, both = AxisOffset(point, origin, toward), funnel.mouths == 2
        r = replace(h, component="radial")
        kinds = {"funnel_h": h, "funnel_r": r}
        kinds["funnel_x"] = replace(r, slope=funnel.slope, neck=funnel.neck, mirrored=both)
        kinds |= {"funnel_d": replace(h, mirrored=True)} if both else {}
        return {name: self.bind(kind) for name, kind in kinds.items()}

    def joined(self, point: Point, positions: Array, box: Array | None) -> Array:
        """The positions of a point's atoms, in the images that descriptors take them in."""
        atoms = list(atoms_of(point))
        if box is None or self.molecules is None:
            return positions[atoms]
        return joined(positions, box, self.molecules, atoms)


def _close_pairs(x: Array, box: Array | None, cutoff: float, key: str) -> list[list[int]]:
    try:
        return close_pairs(x, box, cutoff, _MAX_CLOSE_PAIRS)[0].tolist()
    except OverflowError:
        raise SettingError(key, f"over {_MAX_CLOSE_PAIRS} pairs of atoms are this close") from None


def _checked(kind: Any, key: str, *arguments: Any) -> Any:
    try:
        return kind(*arguments)
    except ValueError as error:
        cause = error.errors()[0]["msg"] if hasattr(error, "errors") else str(error)
        raise SettingError(key, cause.removeprefix("Value error, ")) from None


def _check_count(count: int, key: str) -> None:
    if count > written.MAX_DESCRIPTORS:
        raise SettingError(
            key, f"this makes {count} descriptors, over the limit of {written.MAX_DESCRIPTORS}"
        )


def _user_module(
    file: InputFile, spec: written.TorchSpec, atoms: tuple[int, ...], key: str
) -> Kind:
    """Load code that the user has named: a TorchScript file, or an object of a Python file."""
    options: dict[str, Any] = {
        "atoms": atoms,
        "uses_box": spec.uses_box,
        "name": spec.object or file.path.stem,
    }
    if (file.path.suffix.lower() == ".py") != (spec.object is not None):
        raise SettingError(f"{key}.object", "give this for a Python file, and only for one")
    with file.reading() as path:
        check_file(path, MAX_MEGABYTES)
        if spec.object is None:
            return TorchDescriptor.from_script(path.read_bytes(), **options)
        module = getattr(run_file(path, "descriptor"), spec.object)
        given = TorchDescriptor(
            module if isinstance(module, torch.nn.Module) else module(), **options
        )
        return TorchDescriptor.from_script(given.script(), **options)
