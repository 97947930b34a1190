"""Reading a serialized OpenMM `System` without running code from it."""

from xml.parsers import expat

import openmm

from ..errors import CommittorError

# OpenMM rebuilds these by unpickling a function or loading a TorchScript module.
_CODE = ("python", "torch", "plumed", "tensorflow")


def deserialize_system(xml: str, origin: str) -> openmm.System:
    def element(name: str, attributes: dict[str, str]) -> None:
        if any(word in attributes.get("type", "").lower() for word in _CODE):
            raise CommittorError(
                f"{origin} holds a {attributes['type']}, which would run code. "
                "Add such a force in a script of your own instead"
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
