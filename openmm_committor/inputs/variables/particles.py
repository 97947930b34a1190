"""Default descriptors for unbonded particles, which do not change when like ones are exchanged."""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ...arrays import Array
from .selection import Selector

# In nearest-neighbour distances. The first shell of any packing ends before √2, where the second
# of a square or cubic one lies.
_SHELL, _SHELL_ENDS = 1.35, (1.15, 1.4)
_REACH = (3.0, 2.0)  # of the count, in shells: for a small cluster and for a large system
_MOST_SORTED, _MOST_FOR_DISTANCES = 100, 15  # particles
_FEWEST = 3


def like_particles(selector: Selector) -> list[list[int]]:
    """The kinds of particle in a system without bonds, if one kind has several."""
    topology, kinds = selector.topology, {}  # type: ignore[var-annotated]
    for atom in topology.atoms:
        if selector.masses[atom.index]:
            key = atom.element.symbol, selector.masses[atom.index]
            kinds.setdefault(key, []).append(atom.index)
    return list(kinds.values()) if max(map(len, kinds.values()), default=0) >= _FEWEST else []


def particle_descriptors(
    kinds: list[list[int]], positions: Array, box_width: float
) -> list[dict[str, Any]]:
    """Sorted coordination numbers and distances or, for many, moments and the Steinhardt order."""
    every = sorted(atom for kind in kinds for atom in kind)
    nearest = min(np.median(KDTree(x[every]).query(x[every], 2)[0][:, 1]) for x in positions)
    many = len(every) > _MOST_SORTED
    cutoff = min(_REACH[many] * _SHELL * nearest, 0.45 * box_width)
    count = {"r0": _nm(min(_SHELL * nearest, 0.9 * cutoff)), "cutoff": _nm(cutoff), "n": 8, "m": 16}
    count |= {"moments": [1, 2, 3]} if many else {"sorted": True}
    specs: list[dict[str, Any]] = [
        {"type": "coordination", "sites": sites, "neighbors": neighbors, **count}
        for sites in kinds
        for neighbors in kinds
        if len({*sites, *neighbors}) > 1
    ]
    if len(every) <= _MOST_FOR_DISTANCES:
        for first, second in combinations_with_replacement(kinds, 2):
            if pairs := sorted({(min(i, j), max(i, j)) for i in first for j in second if i != j}):
                specs.append({"type": "distances", "pairs": list(map(list, pairs)), "sorted": True})
    if many or np.isfinite(box_width):
        outer = min(_SHELL_ENDS[1] * nearest, cutoff)
        shell = {"inner": _nm(outer * _SHELL_ENDS[0] / _SHELL_ENDS[1]), "cutoff": _nm(outer)}
        specs += [{"type": "steinhardt", "atoms": every, "degree": n, **shell} for n in (4, 6)]
    return specs


def _nm(length: float) -> str:
    return f"{length:.3g} nm"
