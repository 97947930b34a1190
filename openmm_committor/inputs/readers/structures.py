"""Reading structure files: positions, and whatever else their format holds."""

import io
import itertools
import logging
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from openmm import app

from ...arrays import Array
from ...bias.fast_reads import nanometers
from ...errors import CommittorError
from ...settings.input_files import InputFile, check_file, clean_copy, plain_name, read_filled
from .pdb_records import read_model, split_models

log = logging.getLogger(__name__)

MAX_MEGABYTES = 1000
_NO_CELL = 0.11  # nm. A cell of 1 Å means that there is none.
_CYSTINE = ("CYX", "CYS2")


@dataclass(frozen=True)
class Structure:
    path: Path
    key: str
    positions: Array
    box: Array | None = None
    topology: app.Topology | None = None  # where the file has names
    bonds: Array | None = None  # where the format has bonds and elements
    elements: Array | None = None  # symbols, empty where the file leaves them out
    charges: Array | None = None  # formal ones, 0 where the file leaves them out
    cystines: tuple[int, ...] = ()  # sulfurs whose residue is named as half of a disulfide
    crystal: bool = False  # whether the box is a cell with symmetry, which OpenMM cannot apply
    models: int = 1
    sequences: tuple[tuple[str, ...], ...] = ()  # of its chains, with the residues that it lacks
    parameters: dict[str, float] = field(default_factory=dict)  # the global ones of a State

    @cached_property
    def names(self) -> list[tuple[str, str]] | None:
        """Of each atom's residue, and its own."""
        return self.topology and [(a.residue.name, a.name) for a in self.topology.atoms()]

    def fault(self, cause: str) -> CommittorError:
        return InputFile(self.path, self.key).fault(cause)

    def as_pdb(self) -> str:
        """The text of a file, which does not depend on the date."""
        text = io.StringIO()
        app.PDBFile.writeFile(self.topology, 10 * self.positions, text, keepIds=True)
        return re.sub(r"^REMARK.*\n", "", text.getvalue(), flags=re.M)

    def reordered(self, order: Array, topology: app.Topology) -> "Structure":
        """With the atom that was number `order[i]` as atom `i` of `topology`."""
        new = np.argsort(order)
        return replace(
            self,
            topology=topology,
            positions=self.positions[order],
            bonds=None if self.bonds is None else new[self.bonds],
            elements=None if self.elements is None else self.elements[order],
            charges=None if self.charges is None else self.charges[order],
            cystines=tuple(new[list(self.cystines)].tolist()),
        )


def read_structure(source: InputFile, model: int | None = None) -> Structure:
    """One model, counted from 1, of a PDB, mmCIF, gro, Amber or CHARMM coordinate file."""
    with source.reading() as path:
        check_file(path, MAX_MEGABYTES)
        if (suffix := plain_name(path).suffix) not in _READERS:
            known = ", ".join(_READERS)
            raise source.fault(f"the format of {path} is not known: use one of {known}")
        structure = _READERS[suffix](source, model)
    if len(bad := np.flatnonzero(~np.isfinite(structure.positions).all(axis=1))):
        raise source.fault(f"in {path}, atom {bad[0]} (counting from 0) has no finite position")
    return structure


def pairs_of(topology: app.Topology) -> Array:
    return np.array([(a.index, b.index) for a, b in topology.bonds()], np.int64).reshape(-1, 2)


def _structure(source: InputFile, positions: Any, box: Any, **more: Any) -> Structure:
    vectors = None if box is None else nanometers(box)
    if vectors is not None and np.diag(vectors).min() <= _NO_CELL:
        vectors = None
    return Structure(source.path, source.key, nanometers(positions).reshape(-1, 3), vectors, **more)


def _frame(source: InputFile, model: int | None, models: int) -> int:
    if model and model > models:
        raise source.fault(f"model {model} was asked for, but {source} has {models}")
    return (model or 1) - 1


def _has_symmetry(space_group: str) -> bool:
    return re.sub(r"[\s'\"?.]", "", space_group).upper() not in ("", "P1")


def _sequences(rows: Iterable[tuple[str, str]]) -> tuple[tuple[str, ...], ...]:
    """From each residue's chain and name."""
    chains = itertools.groupby(rows, lambda row: row[0])
    return tuple(tuple(name for _, name in residues) for _, residues in chains)


def _polymer_rows(text: str) -> list[tuple[str, str]]:
    """Of an mmCIF file. Where a place has several residues, the first."""
    table = re.search(r"((?:^_entity_poly_seq\.\w+\s*\n)+)((?:^(?![#_]|loop_).*\n)+)", text, re.M)
    if not table:
        return []
    columns, words = re.findall(r"\.(\w+)", table[1]), table[2].split()
    if not {"entity_id", "num", "mon_id"} <= set(columns):
        return []
    entities, numbers, names = (
        words[columns.index(c) :: len(columns)] for c in ("entity_id", "num", "mon_id")
    )
    places: dict[tuple[str, str], str] = {}
    for entity, number, name in zip(entities, numbers, names, strict=False):
        places.setdefault((entity, number), name)
    return [(entity, name) for (entity, _), name in places.items()]


def _read_pdb(source: InputFile, model: int | None) -> Structure:
    text = read_filled(source.path, MAX_MEGABYTES)
    models = split_models(text, source.path, model is not None)
    chosen = models[_frame(source, model, len(models))]
    file, records = read_model(chosen, source.path)
    atoms = list(file.topology.atoms())
    return _structure(
        source,
        file.getPositions(True),
        file.topology.getPeriodicBoxVectors(),
        topology=file.topology,
        bonds=pairs_of(file.topology),
        elements=np.array(
            [
                atom.element.symbol
                if atom.element and atom.element.symbol.upper() == line[76:78].strip().upper()
                else ""
                for atom, line in zip(atoms, records, strict=True)
            ]
        ),
        charges=np.array([atom.formalCharge or 0 for atom in atoms]),
        cystines=tuple(
            index
            for index, line in enumerate(records)
            if line[17:21].strip() in _CYSTINE and line[12:16].strip() == "SG"
        ),
        crystal=_has_symmetry(chosen.cell[55:66]),
        models=len(models),
        sequences=_sequences(
            (line[11:12], name)
            for line in re.findall(r"^SEQRES.*", text, re.M)
            for name in line[19:70].split()
        ),
    )


def _one_model(text: str, source: InputFile, model: int | None) -> tuple[str, int | None]:
    """An mmCIF file without its other models, which may have other waters, and how many it had.

    That is None if its atoms are not one to a line, and then the text is as it was.
    """
    columns = re.findall(r"^_atom_site\.(\S+)", text, re.M)
    record = re.compile(r"^(?:ATOM|HETATM)\s.*\n", re.M)
    rows = [line.split() for line in record.findall(text)]
    if "pdbx_PDB_model_num" not in columns or {len(row) for row in rows} != {len(columns)}:
        return text, None
    column = columns.index("pdbx_PDB_model_num")
    numbers = list(dict.fromkeys(row[column] for row in rows))
    chosen = numbers[_frame(source, model, len(numbers))]
    return record.sub(lambda line: line[0] * (line[0].split()[column] == chosen), text), len(
        numbers
    )


def _read_mmcif(source: InputFile, model: int | None) -> Structure:
    text = read_filled(source.path, MAX_MEGABYTES)
    if "_atom_site." not in text:
        raise source.fault(f"{source} has no atom_site table")
    text, models = _one_model(text, source, model)
    file = app.PDBxFile(io.StringIO(text))
    topology, frames = file.topology, file.getNumFrames()
    positions = file.getPositions(True, _frame(source, model, frames) if models is None else 0)
    topology.createDisulfideBonds(positions)  # as OpenMM does for PDB files
    records = re.findall(r"^(?:ATOM|HETATM)\s.*", text, re.M)
    if (dropped := len(records) - frames * topology.getNumAtoms()) > 0:
        log.warning("%s: leaving out %d atom records as alternate locations", source, dropped)
    cystines = {line.split()[1] for line in records if re.search(r"\sSG\s.*\sCYX\s", line)}
    group = re.search(r"_symmetry\.space_group_name_H-M[ \t]+(.*)", text)
    return _structure(
        source,
        positions,
        topology.getPeriodicBoxVectors(),
        topology=topology,
        bonds=pairs_of(topology),
        elements=np.array([a.element.symbol if a.element else "" for a in topology.atoms()]),
        cystines=tuple(atom.index for atom in topology.atoms() if atom.id in cystines),
        crystal=_has_symmetry(group[1] if group else ""),
        models=models or frames,
        sequences=_sequences(_polymer_rows(text)),
    )


def _named(rows: Iterable[tuple[Any, str, str]]) -> app.Topology:
    """A topology of names alone, from each atom's residue number, residue name and name."""
    topology = app.Topology()
    chain = topology.addChain()
    for (number, name), atoms in itertools.groupby(rows, lambda row: row[:2]):
        residue = topology.addResidue(name, chain, str(number))
        for row in atoms:
            topology.addAtom(row[2], None, residue)
    return topology


def _read_gro(source: InputFile, model: int | None) -> Structure:
    with clean_copy(source.path, MAX_MEGABYTES) as copy:
        file = app.GromacsGroFile(copy)
    frame = _frame(source, model, file.getNumFrames())
    return _structure(
        source,
        file.getPositions(True, frame),
        file.getPeriodicBoxVectors(frame),
        topology=_named(zip(file.residueIds, file.residueNames, file.atomNames, strict=True)),
        models=file.getNumFrames(),
    )


def _read_restart(source: InputFile, model: int | None) -> Structure:
    """Amber and CHARMM use the same suffixes, so the contents decide."""
    _frame(source, model, 1)
    with source.path.open("rb") as binary:
        if binary.read(3) == b"CDF":
            file = app.AmberInpcrdFile(str(source.path))
            return _structure(source, file.positions, file.boxVectors)
    with clean_copy(source.path, MAX_MEGABYTES) as copy:
        text = Path(copy).read_text()
        if re.match(r"REST\s+\d", text):
            return _structure(source, app.CharmmRstFile(copy).positions, None)
        if not text.lstrip().startswith("*"):
            file = app.AmberInpcrdFile(copy)
            return _structure(source, file.positions, file.boxVectors)
        if all(line[:1] in "*" for line in map(str.strip, text.splitlines())):
            raise source.fault(f"{source} has a title and no atoms")  # OpenMM would never return
        file = app.CharmmCrdFile(copy)
    names = _named(zip(file.resno, file.resname, file.attype, strict=True))
    return _structure(source, file.positions, None, topology=names)


_READERS = {
    **dict.fromkeys((".pdb", ".ent"), _read_pdb),
    **dict.fromkeys((".cif", ".mmcif", ".pdbx"), _read_mmcif),
    ".gro": _read_gro,
    **dict.fromkeys(
        (".inpcrd", ".rst7", ".rst", ".restrt", ".ncrst", ".crd", ".cor"), _read_restart
    ),
}
