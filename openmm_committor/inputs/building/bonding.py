"""Which atoms are bonded: by the System, and by how close they lie."""

from dataclasses import dataclass

import numpy as np
import openmm
from openmm import app

from ...arrays import Array
from ...simulation.bonds import all_forces, number
from ..readers.structures import pairs_of

# Covalent radii in nm. Metals are left out, as force fields differ on whether they are bonded.
_RADII = {"H": 0.031, "B": 0.084, "C": 0.076, "N": 0.071, "O": 0.066, "F": 0.057, "SI": 0.111}
_RADII |= {"P": 0.107, "S": 0.105, "CL": 0.102, "SE": 0.120, "BR": 0.120, "I": 0.139}
#: Bonded atoms lie within this many times the sum of their radii, and 1-3 neighbours beyond it.
REACH = 1.25


def radii_of(symbols: list[str]) -> Array:
    """NaN for what is not known to bond, so that no comparison with it holds."""
    return np.array([_RADII.get(symbol.upper(), np.nan) for symbol in symbols])


def symbols_of(topology: app.Topology) -> list[str]:
    """Deuterium counts as hydrogen."""
    return [
        "" if not a.element else "H" if a.element.atomic_number == 1 else a.element.symbol
        for a in topology.atoms()
    ]


def lengths(positions: Array, pairs: Array, box: Array | None = None) -> Array:
    """The distance within each pair: across the faces of `box` if it is shorter that way."""
    vectors = positions[pairs[:, 0]] - positions[pairs[:, 1]]
    direct = np.linalg.norm(vectors, axis=1)
    if box is None:
        return direct
    for axis in (2, 1, 0):
        vectors = vectors - np.outer(np.round(vectors[:, axis] / box[axis, axis]), box[axis])
    return np.minimum(direct, np.linalg.norm(vectors, axis=1))


@dataclass(frozen=True)
class Springs:
    """The constraints and harmonic bonds of a System. A constraint is infinitely stiff."""

    pairs: Array
    rest: Array
    stiffness: Array

    @classmethod
    def of(cls, system: openmm.System) -> "Springs":
        rows = [
            [*system.getConstraintParameters(i), np.inf] for i in range(system.getNumConstraints())
        ]
        for force in all_forces(system):
            if isinstance(force, openmm.HarmonicBondForce):
                rows += [force.getBondParameters(i) for i in range(force.getNumBonds())]
        table = np.array([[*row[:2], *map(number, row[2:])] for row in rows]).reshape(-1, 4)
        table = table[table[:, 3] > 0]
        return cls(table[:, :2].astype(np.int64), table[:, 2], table[:, 3])

    def covalent(self, topology: app.Topology) -> Array:
        """Those that are chemical bonds, rather than fixed angles, restraints or links of beads."""
        reach = REACH * radii_of(symbols_of(topology))[self.pairs].sum(axis=1)
        return self.pairs[self.rest < reach]


def chemical_bonds(topology: app.Topology, springs: Springs | None, listed: bool = True) -> Array:
    """Each covalent bond once: the System's, and those that the topology has `listed`."""
    known = np.isfinite(radii_of(symbols_of(topology)))
    pairs = pairs_of(topology)[: None if listed else 0]
    if springs:
        pairs = np.concatenate([pairs, springs.covalent(topology)])
    hydrogen = np.array(symbols_of(topology)) == "H"
    water = np.array([atom.residue.name == "HOH" for atom in topology.atoms()])
    real = known[pairs].all(axis=1) & ~(hydrogen & water)[pairs].all(axis=1)
    return np.unique(np.sort(pairs[real], axis=1), axis=0)
