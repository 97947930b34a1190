"""Amide bonds that have no part in the transition, and the wall that keeps each on its side.

A strong bias can turn an amide over, and no walker would turn it back. With the wall, the ensemble
is that of the amides as the two structures have them.
"""

import math
from typing import NamedTuple

import numpy as np
import openmm

from ..arrays import Array
from ..descriptors import Descriptors, Torsions
from ..inputs.problem import Problem
from ..storage.trajectory import Frames

# The wall is this times (1 - cos θ)⁵, where θ is the twist out of the plane. So it is 0.001 kJ/mol
# at 30°, which an amide seldom passes.
HEIGHT = 30.0  # kJ/mol
POWER = 5


class Amide(NamedTuple):
    atoms: tuple[int, int, int, int]  # O, C, N and a heavy atom on N
    side: int  # the sign of the cosine of their torsion


def _cosines(problem_atoms: Array, fours: list[tuple[int, ...]], frames: Array) -> Array:
    """(frames, torsions), from the positions of some atoms in whole molecules."""
    torsions = Descriptors([Torsions(fours, True)])  # type: ignore[arg-type]
    return np.cos(torsions.values(frames[:, np.searchsorted(problem_atoms, torsions.atoms)]))


def held_amides(problem: Problem) -> list[Amide]:
    """Those that lie flat, and on the same side, in both structures."""
    symbols = [atom.element.symbol for atom in problem.topology.atoms]
    near: dict[int, list[int]] = {}
    for a, b in np.unique(np.sort(problem.skeleton, axis=1), axis=0).tolist():
        near.setdefault(a, []).append(b)
        near.setdefault(b, []).append(a)
    fours = [
        (o, c, n, beyond[0])
        for o, (c, *more) in near.items()
        if symbols[o] == "O" and symbols[c] == "C" and not more
        for n in near[c]
        if symbols[n] == "N" and (beyond := [x for x in near[n] if x != c and symbols[x] != "H"])
    ]
    if not fours:
        return []
    a, b = _cosines(np.arange(len(symbols)), fours, problem.positions)  # type: ignore[arg-type]
    flat = (a * b > 0) & (np.minimum(abs(a), abs(b)) > 0.5)
    return [Amide(fours[n], int(np.sign(a[n]))) for n in np.flatnonzero(flat)]


def wall_of(amides: list[Amide], periodic: bool) -> str:
    """As the XML of a force, or nothing if there are no amides."""
    wall = openmm.RBTorsionForce()
    for atoms, side in amides:  # the force is a polynomial in -cos θ
        wall.addTorsion(*atoms, *(HEIGHT * math.comb(POWER, n) * side**n for n in range(6)))
    wall.setUsesPeriodicBoundaryConditions(periodic)
    return openmm.XmlSerializer.serialize(wall) if amides else ""


def turned_over(amides: list[Amide], atoms: Array, frames: Frames) -> Array:
    """Which `frames`, of these `atoms`, have an amide far beyond its wall."""
    if not (seen := [amide for amide in amides if np.isin(amide.atoms, atoms).all()]):
        return np.zeros(len(frames), bool)
    cosines = _cosines(atoms, [amide.atoms for amide in seen], frames.positions)
    return np.min(cosines * [amide.side for amide in seen], axis=1) < -0.6
