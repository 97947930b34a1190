"""A system that was built in a script, with its settings as Python values."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import app, unit

from ..arrays import Array
from ..descriptors import Descriptors
from ..descriptors.base import Kind
from ..errors import SettingError
from ..settings.document import Document
from ..settings.ends import ENSEMBLES
from ..settings.fields import suggest
from ..settings.root import Source, check_name, located, source_from
from ..settings.system import SCRIPTED, SOURCES
from .readers.structures import Structure

_UNITS = {
    "": unit.dimensionless,
    "nm": unit.nanometer,
    "ps": unit.picosecond,
    "/ps": unit.picosecond**-1,
    "K": unit.kelvin,
    "amu": unit.dalton,
    "bar": unit.bar,
    "M": unit.molar,
    "kJ/mol": unit.kilojoule_per_mole,
} | {f"kJ/mol/nm^{n}": unit.kilojoule_per_mole / unit.nanometer**n for n in range(1, 7)}


@dataclass(frozen=True)
class ScriptedSource(Source):
    """Settings, with the objects that no YAML file can hold."""

    system: openmm.System
    topology: app.Topology
    structures: list[Structure]
    descriptors: list[Kind | None]  # None stands for the next of those in the settings
    variables: dict[str, Kind]


class Setup:
    """A `System` and two structures, which `run` takes in place of a YAML file.

    `a` and `b` are positions in the order of `topology`, or `State`s, with a box and any parameters.
    They and `temperature` are Quantities, or numbers in nm and K. `b` may be "unfolded" or "unbound".
    Further keywords are the sections of the YAML file, and may hold Quantities. `descriptors` and
    `variables` may hold descriptor objects. A run works on a copy of the System.
    """

    def __init__(
        self,
        system: openmm.System,
        topology: app.Topology,
        a: Any,
        b: Any,
        /,
        *,
        temperature: Any,
        **sections: Any,
    ) -> None:
        with located(Document("Setup", {})):
            for key, given, kind in (
                ("system", system, openmm.System),
                ("topology", topology, app.Topology),
            ):
                if not isinstance(given, kind):
                    cause = f"this must be an OpenMM {kind.__name__}, not {type(given)}"
                    raise SettingError(key, cause)
            self._system, self._topology = system, topology
            word = _ensemble(a, b)
            self._structures = [_structure("A", a, topology)]
            self._structures += [] if word else [_structure("B", b, topology)]
            self._descriptors, self._variables = _take_objects(sections)
            self._data = _completed(_as_written(sections, ""), temperature, word)
        self.source()  # to meet a fault on the line that made it

    def source(self, overrides: Sequence[str] = (), inputs: Path | None = None) -> ScriptedSource:
        """What a run reads. Files that the settings name are sought from the working folder."""
        plain = source_from(Document("Setup", deepcopy(self._data)), Path.cwd(), overrides, inputs)
        if bool(plain.settings.states.B.ensemble) != (len(self._structures) == 1):
            raise plain.document.error("states.B", "the arguments of Setup give this state")
        return ScriptedSource(
            plain.settings,
            plain.document,
            plain.files,
            self._system,
            self._topology,
            self._structures,
            self._descriptors,
            self._variables,
        )


def _ensemble(a: Any, b: Any) -> str | None:
    """The word that stands in place of B's positions, if one does."""
    if isinstance(a, str) and a.lower() in ENSEMBLES:
        raise SettingError("states.A", f"only B can be `{a}`: it is made from the structure of A")
    if isinstance(b, str) and b.lower() not in ENSEMBLES:
        cause = "give positions, a State, or the word for an ensemble"
        raise SettingError("states.B", f"{cause}. {suggest(b, ENSEMBLES)}")
    return b.lower() if isinstance(b, str) else None


def _structure(label: str, given: Any, topology: app.Topology) -> Structure:
    key, box, shape = f"states.{label}", None, (topology.getNumAtoms(), 3)
    parameters: dict[str, float] = {}
    try:
        if isinstance(given, openmm.State):
            with suppress(openmm.OpenMMException):  # it was not asked for them
                parameters = dict(given.getParameters())
            given, box = given.getPositions(True), _in_nm(given.getPeriodicBoxVectors(True))
        positions = _in_nm(given)
    except (TypeError, ValueError, openmm.OpenMMException):
        raise SettingError(key, "give positions, as lengths, or a State that holds them") from None
    if positions.shape != shape:
        cause = f"the positions have the shape {positions.shape}, but the topology needs {shape}"
        raise SettingError(key, cause)
    for atom in np.flatnonzero(~np.isfinite(positions).all(axis=1))[:1]:
        raise SettingError(key, f"atom {atom} (counting from 0) has no finite position")
    return Structure(
        Path(f"structure {label}"), key, positions, box, topology, parameters=parameters
    )


def _in_nm(value: Any) -> Array:
    if unit.is_quantity(value):
        value = value.value_in_unit(unit.nanometer)
    elif isinstance(value, list | tuple):
        value = [_in_nm(each) for each in value]
    return np.array(value, float)


def _take_objects(sections: dict[str, Any]) -> tuple[list[Kind | None], dict[str, Kind]]:
    """Move the descriptor objects out of `sections`."""
    listed, named = sections.get("descriptors"), sections.get("variables")
    descriptors: list[Kind | None] = []
    variables: dict[str, Kind] = {}
    if isinstance(listed, Kind | Descriptors):
        listed = [listed]
    if isinstance(listed, list | tuple) and any(map(_kinds_in, listed)):
        descriptors = [kind for each in listed for kind in _kinds_in(each) or [None]]
        sections["descriptors"] = [each for each in listed if not _kinds_in(each)] or None
    if isinstance(named, Mapping):
        for name, each in named.items():
            if len(kinds := _kinds_in(each)) > 1:
                raise SettingError(f"variables.{name}", "a variable must have one value")
            if kinds:
                check_name("variables", name)
                variables[name] = kinds[0]
        sections["variables"] = {name: named[name] for name in named if name not in variables}
    return descriptors, variables


def _kinds_in(value: Any) -> list[Any]:
    if isinstance(value, Descriptors):
        return list(value.kinds)
    return [value] if isinstance(value, Kind) else []


def _as_written(value: Any, key: str) -> Any:
    """Lists, mappings and text, as reading a YAML file gives."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, Mapping):
        return {str(k): _as_written(v, f"{key}.{k}".lstrip(".")) for k, v in value.items()}
    if unit.is_quantity(value):
        return _with_unit(value, key)
    if isinstance(value, np.ndarray):
        return _as_written(value.tolist(), key)
    if isinstance(value, int | float | np.generic | PathLike):
        return str(value)
    if isinstance(value, Iterable):
        return [_as_written(each, f"{key}.{n}") for n, each in enumerate(value)]
    raise SettingError(key, f"a setting cannot be a {type(value).__name__}")


def _with_unit(value: Any, key: str) -> Any:
    if np.ndim(value.value_in_unit(value.unit)):
        return _as_written(list(value), key)
    angle = sum(int(n) for base, n in value.unit.iter_base_dimensions() if base.name == "angle")
    for name, known in _UNITS.items():
        if value.unit.is_compatible(target := known * unit.radian**angle if angle else known):
            number = value.value_in_unit(target)
            return f"{number} {name}" + (f" rad^{angle}" if angle else "")
    raise SettingError(key, f"no setting is in {value.unit}")


def _completed(data: dict[str, Any], temperature: Any, ensemble: str | None) -> dict[str, Any]:
    """With what the arguments of `Setup` say. A section that is no mapping is refused later."""
    own = {"python": SCRIPTED, "temperature": _as_written(temperature, "temperature")}
    system, states = data.get("system") or {}, data.get("states") or {}
    if isinstance(system, dict):
        for key in sorted(system.keys() & {"temperature", *SOURCES}):
            raise SettingError(f"system.{key}", "the arguments of Setup already give this")
        system = system | own
    if isinstance(states, dict):
        states = {"A": {}, "B": {}} | states
        if ensemble and isinstance(states["B"] or {}, dict):
            states["B"] = {"structure": ensemble} | (states["B"] or {})
    return data | {"system": system, "states": states}
