"""Reading structure files, and checking them against each other and against a topology."""

import io
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from openmm import app

from ..arrays import Array
from ..bias.fast_reads import nanometers
from ..errors import SettingError
from ..settings.input_files import InputFile, check_file, read_text

MAX_MEGABYTES = 1000
_PDB, _CIF = (".pdb", ".ent"), (".cif", ".mmcif", ".pdbx")
_AMBER = (".inpcrd", ".rst7", ".rst", ".ncrst")


@dataclass(frozen=True)
class Structure:
    path: Path
    key: str
    positions: Array
    box: Array | None
    names: list[tuple[str, str]] | None  # residue and atom, where the file has them
    topology: app.Topology | None
    models: int = 1


@contextmanager
def clean_copy(path: Path) -> Iterator[str]:
    """The file in the default encoding, for readers that take only a name."""

    def include(match: re.Match[str]) -> str:  # GROMACS looks beside the original
        beside = path.resolve().parent / match[1]
        return f'#include "{beside}"' if beside.exists() else match[0]

    text = re.sub(r'#include\s+"([^"\n]+)"', include, read_text(path, MAX_MEGABYTES))
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / f"copy{path.suffix.lower()}"
        copy.write_text(text.rstrip() + "\n", errors="replace")
        yield str(copy)


def read_structure(source: InputFile, model: int | None = None) -> Structure:
    """One model, counted from 1, of a PDB, mmCIF, gro, Amber or CHARMM coordinate file."""
    key, suffix, topology, names = source.key, source.path.suffix.lower(), None, None
    with source.reading() as path:
        check_file(path, MAX_MEGABYTES)
        if suffix in _PDB + _CIF:
            text = read_text(path, MAX_MEGABYTES)
            if suffix in _PDB and "ATOM" not in text and "HETATM" not in text:
                raise SettingError(key, f"{path} has no ATOM or HETATM records")
            file = (app.PDBFile if suffix in _PDB else app.PDBxFile)(io.StringIO(text))
            topology, models = file.topology, file.getNumFrames()
            positions = file.getPositions(True, _frame(path, key, model, models))
            box = topology.getPeriodicBoxVectors()
            names = [(atom.residue.name, atom.name) for atom in topology.atoms()]
        elif suffix == ".gro":
            with clean_copy(path) as copy:
                file = app.GromacsGroFile(copy)
            frame = _frame(path, key, model, models := file.getNumFrames())
            positions, box = file.getPositions(True, frame), file.getPeriodicBoxVectors(frame)
            names = list(zip(file.residueNames, file.atomNames, strict=True))
        elif suffix in (*_AMBER, ".crd"):
            _frame(path, key, model, models := 1)
            positions, box, names = _read_restart(path)
        else:
            known = ", ".join((*_PDB, *_CIF, ".gro", *_AMBER, ".crd"))
            raise SettingError(key, f"the format of {path} is not known: use one of {known}")
        coordinates = nanometers(positions).reshape(-1, 3)
        vectors = None if box is None else nanometers(box)
    if len(bad := np.flatnonzero(~np.isfinite(coordinates).all(axis=1))):
        raise SettingError(
            key, f"in {path}, atom {bad[0]} (counting from 0) has no finite position"
        )
    if vectors is not None and np.diag(vectors).min() <= 0.11:  # the 1 Å cell that means "none"
        vectors = None
    return Structure(path, key, coordinates, vectors, names, topology, models)


def _frame(path: Path, key: str, model: int | None, models: int) -> int:
    if model and model > models:
        raise SettingError(key, f"model {model} was asked for, but {path} has {models}")
    return (model or 1) - 1


def _read_restart(path: Path) -> tuple[Any, Any, list[tuple[str, str]] | None]:
    if path.read_bytes().startswith(b"CDF"):
        file = app.AmberInpcrdFile(str(path))
        return file.positions, file.boxVectors, None
    with clean_copy(path) as copy:
        if Path(copy).read_text().startswith("*"):
            file = app.CharmmCrdFile(copy)
            return file.positions, None, list(zip(file.resname, file.attype, strict=True))
        file = app.AmberInpcrdFile(copy)
    return file.positions, file.boxVectors, None


def check_same_atoms(a: Structure, b: Structure) -> None:
    if a.names and b.names and a.path.suffix.lower() == b.path.suffix.lower():
        _compare(b, b.names, a.names, str(a.path), exact=True)


def check_against_topology(structure: Structure, topology: app.Topology, origin: str) -> None:
    """Programs rename atoms freely, so only the first letter of each name must agree."""
    expected = [(atom.residue.name, atom.name if atom.element else "") for atom in topology.atoms()]
    names = structure.names or [("?", "")] * len(structure.positions)
    _compare(structure, names, expected, origin, exact=False)


def _compare(
    structure: Structure,
    names: list[tuple[str, str]],
    expected: list[tuple[str, str]],
    origin: str,
    exact: bool,
) -> None:
    def initial(name: str) -> str:
        return name.lstrip("0123456789")[:1].upper()

    where = f"{structure.path} does not match {origin}"
    for index, (mine, theirs) in enumerate(zip(names, expected, strict=False)):
        unknown = not mine[1] or not theirs[1]
        if mine != theirs and (exact or not (unknown or initial(mine[1]) == initial(theirs[1]))):
            raise SettingError(
                structure.key,
                f"{where}: atom {index} (counting from 0) is {':'.join(mine)}, "
                f"where {':'.join(theirs)} is expected",
            )
    if len(names) != len(expected):
        index = min(len(names), len(expected))
        extra = ":".join(max(names, expected, key=len)[index])
        raise SettingError(
            structure.key,
            f"{where}: it has {len(names)} atoms, not {len(expected)}. The first without a "
            f"partner is atom {index} (counting from 0), {extra}",
        )
