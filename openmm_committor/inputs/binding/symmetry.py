"""The rotations that turn a host into itself, and the shape that has them exactly."""

from itertools import islice
from typing import NamedTuple

import networkx
import numpy as np
from scipy.spatial.transform import Rotation

from ...arrays import Array
from .partners import Complex

_MOST_ATOMS, _MOST_PERMUTATIONS = 400, 200
_MISFIT = 0.3  # of the radius of gyration. Thermal distortion is less, and a mirror image more.
_LEAST_TURN = 0.3  # rad. A ring that flips in place leaves the host unturned.
_ROUNDS = 20


class Symmetry(NamedTuple):
    atoms: Array  # those in rings or between them, which hold the host's shape
    template: Array  # their symmetric positions, laid onto the structure
    turns: Rotation  # about the template's centre, without the identity


def find_symmetry(bound: Complex) -> Symmetry | None:
    """Of the automorphisms of the host's rings, those that a rotation carries out."""
    if len(bound.receptor) > _MOST_ATOMS:
        return None
    core = networkx.k_core(bound.graph(bound.receptor), 2)
    atoms = np.array(sorted(core), int)
    if not len(atoms):
        return None
    centre = bound.positions[atoms].mean(axis=0)
    x = bound.positions[atoms] - centre
    mappings = networkx.vf2pp_all_isomorphisms(core, core, node_label="class")
    orders = [
        np.searchsorted(atoms, [mapping[atom] for atom in atoms.tolist()])
        for mapping in islice(mappings, _MOST_PERMUTATIONS)
    ]
    limit = _MISFIT * np.linalg.norm(x)
    orders = [order for order in orders if Rotation.align_vectors(x, x[order])[1] < limit]
    for _ in range(_ROUNDS):  # generalised Procrustes analysis of the relabelled copies
        turns = [Rotation.align_vectors(x, x[order])[0] for order in orders]
        x = np.mean([turn.apply(x[o]) for turn, o in zip(turns, orders, strict=True)], axis=0)
    turns = [turn for turn in turns if turn.magnitude() > _LEAST_TURN]
    return Symmetry(atoms, x + centre, Rotation.concatenate(turns)) if turns else None
