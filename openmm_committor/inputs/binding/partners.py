"""Which atoms are the ligand and its receptor, and where they lie when they are together."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import mdtraj
import networkx
import numpy as np
from scipy.spatial import KDTree

from ...arrays import Array
from ...descriptors.geometry import minimum_image
from ...simulation.molecules import label_molecules
from ..checks.equivalence import classes_of

CONTACT = 0.5  # nm, between heavy atoms
_SOLVENT_COPIES = 20


@dataclass(frozen=True)
class Complex:
    """One structure, with the receptor in the image that holds the ligand.

    `ligand` and `receptor` are heavy atoms. The receptor is every molecule that touches the ligand,
    or touches one that does, and is neither solvent nor a single atom. It may be empty.
    """

    topology: mdtraj.Topology
    bonds: Array
    positions: Array
    molecules: Array  # the number of each atom's molecule
    heavy: Array  # whether each atom is
    ligand: Array
    receptor: Array

    @property
    def centre(self) -> Array:
        return self.positions[self.ligand].mean(axis=0)

    @property
    def size(self) -> float:
        """How far the ligand reaches from its centre."""
        return float(np.linalg.norm(self.positions[self.ligand] - self.centre, axis=1).max())

    @property
    def moving(self) -> Array:
        """Whether each atom is of the ligand's molecule."""
        return np.isin(self.molecules, self.molecules[self.ligand])

    @cached_property
    def _own_bonds(self) -> Array:
        own = np.isin(self.molecules, self.molecules[np.r_[self.ligand, self.receptor]])
        listed = np.array([(a.index, b.index) for a, b in self.topology.bonds], int).reshape(-1, 2)
        # The System's bonds include constrained angles, but beads may have no others.
        return next((b for b in (listed[own[listed[:, 0]]], self.bonds) if len(b)), self.bonds)

    @cached_property
    def classes(self) -> Array:
        """Atoms with the same number here are equivalent by their elements and bonds."""
        return classes_of([atom.element.symbol for atom in self.topology.atoms], self._own_bonds)

    def graph(self, atoms: Array) -> networkx.Graph:
        graph = networkx.Graph()
        graph.add_nodes_from((atom, {"class": self.classes[atom]}) for atom in atoms.tolist())
        graph.add_edges_from(self._own_bonds[np.isin(self._own_bonds, atoms).all(axis=1)].tolist())
        return graph


def heavy_atoms(topology: mdtraj.Topology, masses: Array) -> Array:
    """A bead has mass but no element, and a virtual site has neither."""
    numbers = np.array([atom.element.atomic_number for atom in topology.atoms])
    return (numbers > 1) | ((numbers == 0) & (masses > 0))


def nearest_images(vectors: Array, box: Array | None) -> Array:
    if box is None:
        return vectors
    cell = np.array(box, float, order="C")
    return np.array([minimum_image(tuple(d), cell) for d in vectors.tolist()]).reshape(-1, 3)


def find_complex(
    topology: mdtraj.Topology,
    masses: Array,
    bonds: Array,
    positions: Array,
    box: Array | None,
    named: Array,
) -> Complex:
    """The ligand is the molecules of the `named` atoms."""
    molecules, heavy = label_molecules(bonds, len(masses)), heavy_atoms(topology, masses)
    own = np.isin(molecules, molecules[named])
    heavy = heavy | (own & ~heavy[own].any())
    ligand, x = np.flatnonzero(own & heavy), positions.copy()
    candidates = _solutes(topology, molecules, heavy & ~own)
    centre, touching = x[ligand].mean(axis=0), []
    for atoms in candidates:
        away = x[atoms] - centre
        near = nearest_images(away, box)
        closest = np.linalg.norm(near, axis=1).argmin()
        x[molecules == molecules[atoms[0]]] += near[closest] - away[closest]
        touching.append(_touch(x, atoms, ligand))
    receptor = np.concatenate(
        [ligand[:0], *(a for a, touches in zip(candidates, touching, strict=True) if touches)]
    )
    further = [a for a in candidates if len(receptor) and a[0] not in receptor]
    for atoms in further:
        away = x[atoms].mean(axis=0, keepdims=True) - x[receptor].mean(axis=0)
        x[molecules == molecules[atoms[0]]] += nearest_images(away, box) - away
    receptor = np.concatenate([receptor, *(a for a in further if _touch(x, a, receptor))])
    return Complex(topology, bonds, x, molecules, heavy, ligand, np.sort(receptor))


def _touch(x: Array, first: Array, second: Array) -> bool:
    return bool(KDTree(x[first]).query(x[second])[0].min() < CONTACT)


def _solutes(topology: mdtraj.Topology, molecules: Array, eligible: Array) -> list[Array]:
    """The eligible atoms of each molecule that has several, and of which there are few copies."""
    members: dict[int, list[int]] = {}
    for atom in np.flatnonzero(eligible).tolist():
        members.setdefault(molecules[atom], []).append(atom)
    kinds = [(topology.atom(atoms[0]).residue.name, len(atoms)) for atoms in members.values()]
    copies = Counter(kinds)
    return [
        np.array(atoms)
        for atoms, kind in zip(members.values(), kinds, strict=True)
        if len(atoms) > 1 and copies[kind] <= _SOLVENT_COPIES
    ]
