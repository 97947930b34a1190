"""One model of a PDB file, with every atom that it lists.

OpenMM's reader drops atoms whose names repeat within a residue, gives all models the last box,
and fails on hybrid-36 numbers. So it is handed one model, with plain numbers and distinct names,
and the file's own are put back afterwards.
"""

import io
import itertools
import logging
import re
import string
from dataclasses import dataclass, field
from pathlib import Path

from openmm import app

from ...errors import CommittorError
from .naming import is_water

log = logging.getLogger(__name__)

_ATOM = re.compile(r"ATOM[ \d\t]|HETATM")
_DAMAGED_ATOM = re.compile(r"(?!REMARK|#)\S{0,8}(ATOM|HETATM).*(\d\.\d.*){3}", re.I)
_DIGITS = string.digits + string.ascii_uppercase


@dataclass
class Model:
    records: list[str] = field(default_factory=list)  # ATOM, HETATM, TER and CONECT
    cell: str = ""  # the CRYST1 record
    bare: bool = True  # not opened by a MODEL record

    def atoms(self) -> list[str]:
        return [line for line in self.records if _ATOM.match(line)]


def split_models(text: str, path: Path, asked: bool) -> list[Model]:
    """`asked` says that the user expects models, which END alone may then separate."""
    models: list[Model] = []
    cell, closed, opened = "", True, False
    for number, line in enumerate(map(str.lstrip, text.split("\n")), 1):
        if _ATOM.match(line):
            if closed:
                models.append(Model([], cell, not opened))
                closed = False
            models[-1].records.append(_checked(line, f"{path}, line {number}"))
        elif _DAMAGED_ATOM.match(line):
            raise CommittorError(f"{path}, line {number}: this must begin with ATOM or HETATM")
        elif line.startswith("CRYST1"):
            cell = line
            if models and not closed:
                models[-1].cell = cell
        elif line.startswith(("MODEL", "END")):
            closed, opened = True, line.startswith("MODEL")
        elif models and (line.startswith("CONECT") or re.match(r"TER(\s|$)", line)):
            models[-1].records.append(line)
    if not models:
        raise CommittorError(f"{path} has no ATOM or HETATM records")
    if len(models) > 1 and all(model.bare for model in models):
        if len({tuple(line[12:27] for line in model.atoms()) for model in models}) > 1:
            # Files that were joined end to end.
            records = [line for model in models for line in (*model.records, "TER")]
            models = [Model(records, next((m.cell for m in models if m.cell), ""))]
        elif not asked:
            raise CommittorError(
                f"{path} lists the same atoms {len(models)} times, with END between. If these "
                "are frames, choose one with `model`; if molecules, remove the END records"
            )
    bonds = [line for model in models for line in model.records if line.startswith("CONECT")]
    for model in models:
        model.cell = model.cell or cell
        if not any(line.startswith("CONECT") for line in model.records):
            model.records += dict.fromkeys(bonds)
    return models


def _checked(line: str, where: str) -> str:
    try:
        for start in (30, 38, 46):
            float(line[start : start + 8])
        whole = len(line.rstrip()) >= 54 or "." in line[46:51]
    except ValueError:
        whole = False
    if not whole:
        raise CommittorError(f"{where}: columns 31 to 54 do not hold three coordinates")
    return line.ljust(80)


def _residues(records: list[str]) -> list[list[str]]:
    """The atom records of each residue. Any other record is a list of its own."""
    groups: list[list[str]] = []
    for line in records:
        first = groups[-1][0] if groups else ""
        same = bool(_ATOM.match(line) and _ATOM.match(first))
        same = same and (line[21:27], line[72:76]) == (first[21:27], first[72:76])
        if same and line[16] == " ":
            name, residue = line[12:16].strip(), line[17:21].strip()
            # Past the last number that fits, some programs give all waters and ions the same one.
            again = line[12:17] == first[12:17] and (is_water(residue) or name == residue)
            same = line[17:21] == first[17:21] and not again
        if same:
            groups[-1].append(line)
        else:
            groups.append([line])
    return groups


def _first_locations(residue: list[str]) -> list[str]:
    location: dict[str, str] = {}
    return [
        line
        for line in residue
        if line[17:21] == residue[0][17:21]
        and location.setdefault(line[12:16].strip(), line[16]) == line[16]
    ]


def _distinct_names(residue: list[str]) -> list[str]:
    """A repeated name keeps its first letters, from which OpenMM may have to guess the element."""
    names, taken = [], {line[12:16].strip() for line in residue}
    seen = set()
    for line in residue:
        name = line[12:16]
        if name.strip() in seen:
            stem = name.strip().lstrip(string.digits)[:2].ljust(2, "~")
            spare = (stem + a + b for a, b in itertools.product(_DIGITS, repeat=2))
            taken.add(name := next(each for each in spare if each not in taken))
        seen.add(name.strip())
        names.append(name)
    return names


def residue_number(text: str, hybrid_36: bool) -> str:
    """Numbers past 9999 go on from A000, in base 36 or, as OpenMM writes them, in base 16.

    >>> residue_number("A010", True), residue_number("A010", False), residue_number("  -3", True)
    ('10036', '10016', '-3')
    """
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]{3}", text):
        return str(int(text)) if re.fullmatch(r" *-?\d+ *", text) else text.strip()
    base = 36 if hybrid_36 else 16
    lower = 26 * 36**3 if hybrid_36 and text[0].islower() else 0
    return str(int(text, base) - 10 * base**3 + 10_000 + lower)


def read_model(model: Model, path: Path) -> tuple[app.PDBFile, list[str]]:
    """OpenMM's reading of the model, and the record of each atom in it."""
    groups, links = _residues(model.records), []
    kept: list[str] = []
    latest: dict[str, int] = {}
    serials: dict[int, int] = {}  # only atoms in CONECT records need one
    for group in groups:
        if _ATOM.match(group[0]):
            group[:] = _first_locations(group)
            for line in group:
                latest[line[4:11].removeprefix("TM").strip()] = len(kept)
                kept.append(line)
        elif group[0].startswith("CONECT"):
            first, *others = (group[0][at : at + 5].strip() for at in range(6, 31, 5))
            for other in others:
                if first in latest and other and other in latest:
                    pair = latest[first], latest[other]
                    links.append([serials.setdefault(atom, len(serials) + 1) for atom in pair])
    if dropped := len(model.atoms()) - len(kept):
        log.warning("%s: leaving out %d alternate locations, and taking the first", path, dropped)

    lines, numbers = [model.cell], []
    names: list[str | None] = []  # the file's own, where OpenMM is given another
    for group in groups:
        if _ATOM.match(group[0]):
            numbers.append(group[0][22:26])
            for line, name in zip(group, _distinct_names(group), strict=True):
                serial, number = serials.get(len(names), 0), len(numbers) % 10_000
                lines.append(f"ATOM  {serial:5} {name} {line[17:22]}{number:4}{line[26:]}")
                names.append(None if name == line[12:16] else line[12:16].strip())
        elif group[0].startswith("TER"):
            lines.append("TER")
    lines += [f"CONECT{a:5}{b:5}" for a, b in links]
    file = app.PDBFile(io.StringIO("\n".join(lines) + "\n"))
    for atom, own in zip(file.topology.atoms(), names, strict=True):
        atom.name, atom.id = own or atom.name, str(atom.index + 1)
    hybrid_36 = bool(re.search("[G-Zg-z]", "".join([*numbers, *latest])))
    for residue, text in zip(file.topology.residues(), numbers, strict=True):
        residue.id = residue_number(text, hybrid_36)
    return file, kept
