"""An OpenMM `System` as text. Code in it is run only if it is trusted."""

import pickle
import re
from xml.parsers import expat

import cloudpickle
import openmm

from ..errors import CommittorError

# OpenMM rebuilds these by unpickling a function or loading a TorchScript module.
_CODE = ("python", "torch", "plumed", "tensorflow")
_CODE_FORCE = re.compile(rf'<[^<>]* type="[^"]*(?:{"|".join(_CODE)})[^<>]*>', re.I)
_FUNCTION = re.compile(r'(?<= function=")[0-9a-f]+(?="[^<>]* type="PythonForce")')
# What differs between two builds of one System.
_INCIDENTAL = re.compile(r' (?:openmmVersion|version|randomSeed)="[^"]*"')
_PAYLOAD = re.compile(r' (?:function|file|encodedFileContents)="[^"]*"')


def holds_code(xml: str) -> bool:
    """Of text that OpenMM wrote."""
    return bool(_CODE_FORCE.search(xml))


def without_code(xml: str) -> str:
    """Text that is equal for two Systems that differ at most in their code."""
    return _INCIDENTAL.sub("", _CODE_FORCE.sub(lambda tag: _PAYLOAD.sub("", tag[0]), xml))


def serialize_system(system: openmm.System) -> str:
    """OpenMM stores a function's name. Of one that a worker cannot import, this stores the body."""

    def by_value(pickled: re.Match[str]) -> str:
        return cloudpickle.dumps(pickle.loads(bytes.fromhex(pickled[0]))).hex()

    return _FUNCTION.sub(by_value, openmm.XmlSerializer.serialize(system))


def deserialize_system(xml: str, origin: str, trusted: bool = False) -> openmm.System:
    def element(name: str, attributes: dict[str, str]) -> None:
        if not trusted and any(word in attributes.get("type", "").lower() for word in _CODE):
            raise CommittorError(
                f"{origin} holds a {attributes['type']}, which would run code. "
                "Build such a System with system.python, or in a script with Setup"
            )

    def doctype(*_: object) -> None:
        raise CommittorError(f"{origin} is not a serialized OpenMM System: it has a DOCTYPE")

    parser = expat.ParserCreate("utf-8")
    parser.StartElementHandler, parser.StartDoctypeDeclHandler = element, doctype
    # OpenMM's own parser is lenient, so also refuse what it might find where expat sees no element.
    if "PythonForce" in xml or "TorchForce" in xml:
        element("", {"type": "PythonForce" if "PythonForce" in xml else "TorchForce"})
    try:
        parser.Parse(xml.encode(), True)
        system = openmm.XmlSerializer.deserialize(xml)
    except (expat.ExpatError, ValueError, openmm.OpenMMException) as error:
        raise CommittorError(f"{origin} is not a serialized OpenMM System: {error}") from error
    if not isinstance(system, openmm.System):
        raise CommittorError(f"{origin} holds a {type(system).__name__}, not a System")
    return system
