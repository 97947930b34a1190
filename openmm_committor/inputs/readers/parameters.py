"""Reading what gives a molecule its forces: OpenMM force fields, or GROMACS, Amber or CHARMM files."""

import io
import logging
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from openmm import app

from ...errors import CommittorError, SettingError
from ...settings.input_files import (
    InputFile,
    clean_copy,
    explain,
    plain_name,
    read_filled,
    read_text,
    reading,
)
from ...settings.root import Source
from .beads import ADVICE, charged_beads, other_exclusions
from .structures import MAX_MEGABYTES, Structure

log = logging.getLogger(__name__)

# Sections of a GROMACS topology that OpenMM passes over without a word.
_UNREAD = {"intermolecular_interactions", "polarization", "water_polarization", "pairs_nb"}
_UNREAD |= {"thole_polarization", "virtual_sites1", "virtual_sites4", "virtual_sitesn"}
_CHARMM_SUFFIXES = (".rtf", ".top", ".par", ".prm", ".str")


@dataclass(frozen=True)
class Parameters:
    maker: Any  # anything with `createSystem`
    topology: app.Topology
    origin: str  # the file that gave the topology
    charmm: app.CharmmParameterSet | None = None


def read_parameters(source: Source, first: Structure) -> Parameters:
    settings = source.settings.system
    key = f"system.{settings.source}"
    if settings.forcefield:
        with reading(", ".join(settings.forcefield), key):
            files = [source.files.find(name) or name for name in settings.forcefield]
            return Parameters(_read_force_field(files), first.topology, str(first.path))
    file = source.files.require(getattr(settings, settings.source), key)
    with file.reading() as path:
        if settings.gromacs:
            read_filled(path, MAX_MEGABYTES)
            extra = settings.include_dir and str(
                source.files.require(settings.include_dir, "system.include_dir")
            )
            maker = _GromacsTopology(str(path), includeDir=extra)
            maker.check_model(file)
        else:
            with clean_copy(path, MAX_MEGABYTES) as copy:
                maker = (app.AmberPrmtopFile if settings.amber else app.CharmmPsfFile)(copy)
        if not maker.topology.getNumAtoms():
            raise file.fault(f"{file} lists no atoms")
    if not settings.charmm:
        return Parameters(maker, maker.topology, str(path))
    named = [source.files.require(n, "system.parameters") for n in settings.parameters or ()]
    with reading(", ".join(map(str, named)), "system.parameters"):
        parameters = _read_charmm(named)
        maker.loadParameters(parameters)
    # Until now they were guessed from the masses, which misleads for heavy hydrogens.
    for atom, typed in zip(maker.topology.atoms(), maker.atom_list, strict=True):
        number = typed.type.atomic_number
        atom.element = app.Element.getByAtomicNumber(number) if number else None
    return Parameters(maker, maker.topology, str(path), parameters)


def _read_force_field(files: list[Path | str]) -> app.ForceField:
    """Paths are the user's files, which are cleaned like any other. Names are OpenMM's own."""
    queue = list(files)
    sources: dict[Path | str, io.StringIO | str] = {}
    for file in queue:
        if isinstance(file, str):
            sources[file] = file
        elif file.resolve() not in sources:
            try:
                root = ElementTree.fromstring(read_filled(file, MAX_MEGABYTES).lstrip())
            except ElementTree.ParseError as error:
                raise CommittorError(f"{file} is not valid XML: {error}") from None
            if root.tag == "System":
                raise CommittorError(f"{file} is a serialized System: name it under `xml`")
            for include in root.findall("Include"):
                beside = file.parent / include.attrib["file"]
                queue.append(beside if beside.is_file() else include.attrib["file"])
                root.remove(include)
            sources[file.resolve()] = io.StringIO(ElementTree.tostring(root, "unicode"))
    return app.ForceField(*sources.values())


def _read_charmm(files: list[InputFile]) -> app.CharmmParameterSet:
    for file in files:
        name = plain_name(file.path)
        told = name.suffix == ".inp" and ("par" in name.stem or "top" in name.stem)
        if not (told or name.suffix in _CHARMM_SUFFIXES):
            raise file.fault(
                f"the name of {file} does not say what it holds: end it in "
                f"{', '.join(_CHARMM_SUFFIXES)}, or in .inp with `par` or `top` before that"
            )
    with ExitStack() as copies:
        return app.CharmmParameterSet(
            *(copies.enter_context(clean_copy(file.path, MAX_MEGABYTES)) for file in files)
        )


class _GromacsTopology(app.GromacsTopFile):
    """Reads each file where it lies, in any encoding, and says in which line a fault is."""

    def check_model(self, file: InputFile) -> None:
        used = [
            self._moleculeTypes[name] for name in {n: 0 for n, count in self._molecules if count}
        ]
        faults = [charged_beads(used, self._atomTypes), *map(other_exclusions, used)]
        if any(faults):
            raise file.fault(f"in {file}, {'; and '.join([*filter(None, faults)][:2])}. {ADVICE}")

    def _processFile(self, file: str) -> None:
        begun, warned = "", set()
        for number, line in enumerate(read_text(Path(file), MAX_MEGABYTES).split("\n"), 1):
            if line.rstrip().endswith("\\"):
                begun += " " + line.rstrip()[:-1]
                continue
            line, begun = f"{begun} {line}\n", ""
            try:
                self._processLine(line, file)
            except CommittorError:
                raise
            except RecursionError:
                raise CommittorError(f"{file} includes itself") from None
            except Exception as error:
                hint = ". Name its folder in `include_dir`" * ("Could not locate" in str(error))
                hint += f". {ADVICE}" * ("Unsupported" in str(error))
                raise CommittorError(f"{file}, line {number}: {explain(error)}{hint}") from error
            section = self._currentCategory or ""
            if line.lstrip().startswith("[") and all(self._ifStack):
                if section in _UNREAD:
                    raise SettingError(
                        "system.gromacs",
                        f"{file}, line {number}: OpenMM cannot apply [ {section} ]. {ADVICE}",
                    )
                if "_restraints" in section and section not in warned:
                    warned.add(section)
                    log.warning("%s: OpenMM leaves out the [ %s ]", file, section)
