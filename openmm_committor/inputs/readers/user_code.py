"""Running a Python file that the settings name."""

import importlib.util
import sys
from pathlib import Path
from types import ModuleType

import cloudpickle
import openmm
from openmm import app

from ...settings.input_files import InputFile, check_file
from .structures import MAX_MEGABYTES


def run_file(path: Path, role: str) -> ModuleType:
    check_file(path, MAX_MEGABYTES)
    module = ModuleType(f"user_{role}_{path.stem}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    text = importlib.util.decode_source(path.read_bytes())
    exec(compile(text, path, "exec", dont_inherit=True), vars(module))
    return module


def call_builder(file: InputFile, name: str, topology: app.Topology) -> openmm.System:
    """The System that the function `name` of a file makes of a topology."""
    try:
        module = run_file(file.path, "system")
        function = getattr(module, name, None)
        system = function(topology) if callable(function) else None
    except Exception as error:
        raise file.fault(f"{file} raised {type(error).__name__}: {error}") from error
    if not callable(function):
        raise file.fault(f"{file} has no function `{name}`. Name yours in system.function")
    if not isinstance(system, openmm.System):
        raise file.fault(f"`{name}` must return a System, not a {type(system).__name__}")
    cloudpickle.register_pickle_by_value(module)  # no worker can import it
    return system
