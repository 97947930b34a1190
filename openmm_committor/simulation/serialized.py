"""An OpenMM `System` as text. Code in it is run only if it is trusted."""

import copy
import io
import pickle
import re
import sys
from xml.etree import ElementTree
from xml.parsers import expat

import cloudpickle
import numpy as np
import openmm
import torch

from ..arrays import Array
from ..bias.carriers import torchforce_problem
from ..errors import CommittorError

# OpenMM rebuilds these by unpickling a function or loading a TorchScript module.
_CODE = ("python", "torch", "plumed", "tensorflow")
_CODE_FORCE = re.compile(rf'<[^<>]* type="[^"]*(?:{"|".join(_CODE)})[^<>]*>', re.I)
_FUNCTION = re.compile(r'(?<= function=")[0-9a-f]+(?="[^<>]* type="PythonForce")')
# What differs between two builds of one System.
_INCIDENTAL = re.compile(r' (?:openmmVersion|version|randomSeed)="[^"]*"')
# OpenMM's XML drops this flag of an AmoebaVdwForce, so the System's tag lists those that lack it.
_UNCORRECTED = "amoebaWithoutDispersionCorrection"
_CONSTRAINT = re.compile(r'<Constraint d="[^"]*" p1="(\d+)" p2="(\d+)"')
_PAYLOAD = re.compile(r' (?:function|file|encodedFileContents)="[^"]*"')


def holds_code(xml: str) -> bool:
    """Of text that OpenMM wrote."""
    return bool(_CODE_FORCE.search(xml))


def constrained_pairs(xml: str) -> Array:
    """Of text that OpenMM wrote. No code in it is run."""
    return np.array(_CONSTRAINT.findall(xml), int).reshape(-1, 2)


def without_code(xml: str) -> str:
    """Text that is equal for two Systems that differ at most in their code."""
    return _INCIDENTAL.sub("", _CODE_FORCE.sub(lambda tag: _PAYLOAD.sub("", tag[0]), xml))


def serialize_system(system: openmm.System) -> str:
    """OpenMM stores a function's name. Of one that a worker cannot import, this stores the body."""

    def by_value(pickled: re.Match[str]) -> str:
        return cloudpickle.dumps(pickle.loads(bytes.fromhex(pickled[0]))).hex()

    xml = _FUNCTION.sub(by_value, openmm.XmlSerializer.serialize(system))
    if numbers := " ".join(map(str, _uncorrected(system))):
        return xml.replace("<System ", f'<System {_UNCORRECTED}="{numbers}" ', 1)
    return xml


def _van_der_waals(system: openmm.System) -> list[openmm.AmoebaVdwForce]:
    return [force for force in system.getForces() if isinstance(force, openmm.AmoebaVdwForce)]


def _uncorrected(system: openmm.System) -> list[int]:
    return [n for n, f in enumerate(_van_der_waals(system)) if not f.getUseDispersionCorrection()]


def _with_uncorrected(system: openmm.System, numbers: list[int]) -> openmm.System:
    for number, force in enumerate(_van_der_waals(system)):
        force.setUseDispersionCorrection(number not in numbers)
    return system


def copy_of(system: openmm.System) -> openmm.System:
    if "openmmtorch" in sys.modules and "TorchForce" in (
        xml := openmm.XmlSerializer.serialize(system)
    ):
        return _with_uncorrected(_with_torch_forces(xml), _uncorrected(system))
    return _with_uncorrected(copy.deepcopy(system), _uncorrected(system))


def _with_torch_forces(xml: str) -> openmm.System:
    """openmm-torch 1.5 crashes the process when it reads its own XML, so its forces are built here."""
    root = ElementTree.fromstring(xml)
    forces = root.find("Forces")
    own = root.findall("Forces/*[@type='TorchForce']")
    for force in own:
        forces.remove(force)  # type: ignore[union-attr]
    if root.find(".//*[@type='TorchForce']") is not None:
        raise CommittorError(
            "a TorchForce cannot be stored within another force: add it to the System"
        )
    system = openmm.XmlSerializer.deserialize(ElementTree.tostring(root, "unicode"))
    if own and (why := torchforce_problem()):  # which also loads the plugin
        raise CommittorError(f"the System holds a TorchForce, and {why.split('. Install')[0]}")
    for node in own:
        from openmmtorch import TorchForce

        module = torch.jit.load(io.BytesIO(bytes.fromhex(node.attrib["encodedFileContents"])))
        force = TorchForce(module)
        force.setName(node.get("name", "TorchForce"))
        force.setForceGroup(int(node.get("forceGroup", 0)))
        force.setUsesPeriodicBoundaryConditions(node.get("usesPeriodic") == "1")
        force.setOutputsForces(node.get("outputsForces") == "1")
        for each in node.iterfind("GlobalParameters/*"):
            force.addGlobalParameter(each.attrib["name"], float(each.attrib["default"]))
        for each in node.iterfind("Properties/*"):
            force.setProperty(each.attrib["name"], each.attrib["value"])
        system.addForce(force)
    return system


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
        system = (
            _with_torch_forces(xml)
            if "TorchForce" in xml
            else openmm.XmlSerializer.deserialize(xml)
        )
    except (expat.ExpatError, ValueError, openmm.OpenMMException) as error:
        raise CommittorError(f"{origin} is not a serialized OpenMM System: {error}") from error
    if not isinstance(system, openmm.System):
        raise CommittorError(f"{origin} holds a {type(system).__name__}, not a System")
    listed = re.search(rf'<System {_UNCORRECTED}="([\d ]+)"', xml)
    return _with_uncorrected(system, list(map(int, listed[1].split()))) if listed else system
