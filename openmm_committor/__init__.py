"""Learn the committor from two structures, and sample the transition with OpenMM."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "Bias": "bias",
    "BiasReporter": "bias",
    "Committor": "model",
    "CommittorError": "errors",
    "Frames": "storage.trajectory",
    "Kolmogorov": "bias",
    "Mechanism": "results.mechanism",
    "Network": "model",
    "Opes": "bias",
    "Run": "results.reader",
    "Setup": "inputs.scripted",
    "Wall": "bias",
    "analyze": "report.assembly",
    "load": "results.reader",
    "rank_descriptors": "results.ranking",
    "rates": "kinetics.rates",
    "shooting_test": "kinetics.calibration",
    "molecules_of": "simulation.molecules",
    "run": "launch",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*globals(), *_HOMES]
