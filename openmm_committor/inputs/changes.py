"""Whether what Python has built is what a run began with, when no file's hash can tell."""

import re
import zlib

import numpy as np

from ..descriptors import Descriptors
from ..simulation.bonds import DECLARED
from ..simulation.serialized import without_code
from .problem import Problem

_SAME_PLACE = 1e-6  # nm
# In kT, and relative. They allow for single precision, and for an iterative solver.
_SAME_ENERGY, _ROUNDING = 0.01, 1e-6
# It has no energy, and a run of format 2 lacks it.
_DECLARED_BONDS = re.compile(rf'\s*<Force [^>]*name="{DECLARED}".*?</Force>', re.S)


def changes(stored: Problem, fresh: Problem) -> list[str]:
    """The names of the parts that differ."""
    before, after = (without_code(zlib.decompress(p.system).decode()) for p in (stored, fresh))
    if _DECLARED_BONDS.sub("", before) != _DECLARED_BONDS.sub("", after):
        return ["the System"]
    if stored.topology_json != fresh.topology_json:
        return ["the topology"]
    moved = np.abs(stored.positions - fresh.positions).max(axis=(1, 2)) > _SAME_PLACE
    if stored.boxes is not None and fresh.boxes is not None:
        moved |= np.abs(stored.boxes - fresh.boxes).max(axis=(1, 2)) > _SAME_PLACE
    if moved.any():
        return [f"structure {'AB'[side]}" for side in np.flatnonzero(moved)]
    found = []
    if stored.code_energies is not None and fresh.code_energies is not None:
        energies, limit = (stored.code_energies, fresh.code_energies), _SAME_ENERGY * stored.kt
        if not np.allclose(*energies, rtol=_ROUNDING, atol=limit, equal_nan=True):
            found.append("the energy that the System's code gives")

    def same(first: Descriptors | None, second: Descriptors | None) -> bool:
        if first is None or second is None or first.names != second.names:
            return False
        at = stored.positions, stored.boxes
        return np.allclose(first(*at), second(*at))

    chosen = all(p.settings.descriptors and "descriptors" not in p.given for p in (stored, fresh))
    if not chosen and not same(stored.descriptors, fresh.descriptors):
        found.append("descriptors")
    return found + [
        f"variables.{name}"
        for name in stored.variables | fresh.variables
        if not same(stored.variables.get(name), fresh.variables.get(name))
    ]
