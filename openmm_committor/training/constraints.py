"""What constraints take away from the mobility of atoms.

With C the Jacobian of the constraints, atoms move by M⁻¹ − M⁻¹Cᵀ(C M⁻¹ Cᵀ)⁻¹C M⁻¹. For each frame,
the part that is taken away is kept as Σ u uᵀ, with one short vector u for each constraint.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array, csgraph

from ..arrays import Array
from ..descriptors import Descriptors
from ..descriptors.points import inverse_masses
from .metric import Forbidden, shares_of

# A group costs the cube of its size. Only a molecule whose every bond is constrained has larger.
_MOST_IN_A_GROUP = 16


class _Groups(NamedTuple):
    """Sets of equally many constraints, each joined by its atoms and to no other."""

    ends: Array  # (groups, constraints, 2), as places in `Constraints.atoms`
    coupling: Array  # (groups, constraints, constraints): C M⁻¹ Cᵀ without the directions
    group: Array  # for each of their atoms that a descriptor uses
    pulls: Array  # (those atoms, constraints): M⁻¹Cᵀ without the directions


class Constraints:
    """Those of the `pairs` that restrict the atoms of `descriptors`. They need `atoms`."""

    def __init__(self, descriptors: Descriptors, masses: Array, pairs: ArrayLike = ()) -> None:
        mobile, own = inverse_masses(masses), descriptors.atoms
        pairs = np.asarray(pairs, np.int32).reshape(-1, 2)
        pairs = pairs[mobile[pairs].any(axis=1)]
        graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(masses),) * 2)
        groups = csgraph.connected_components(graph, directed=False)[1]
        of_pairs = groups[pairs[:, 0]]
        sizes = np.bincount(of_pairs)[of_pairs]
        kept = np.flatnonzero(np.isin(of_pairs, groups[own]) & (sizes <= _MOST_IN_A_GROUP))
        kept = kept[np.argsort(of_pairs[kept], kind="stable")]
        self.atoms: Array = np.union1d(own, pairs[kept])
        self._own, self._sets = np.searchsorted(self.atoms, own), []
        entries, count = [np.zeros((2, 0), int)], 0
        for size in np.unique(sizes[kept]).tolist():
            ends = pairs[kept[sizes[kept] == size]].reshape(-1, size, 2)
            same = ends[:, :, None, :, None] == ends[:, None, :, None, :]
            coupling = np.einsum("gklij,gki,i,j->gkl", same, mobile[ends], *[[1, -1]] * 2)
            atoms, first = np.unique(ends, return_index=True)
            used = np.isin(atoms, own)
            atoms, group = atoms[used], first[used] // (2 * size)
            pulls = (ends[group] == atoms[:, None, None]) @ np.array([1, -1]) * mobile[atoms, None]
            self._sets.append(_Groups(np.searchsorted(self.atoms, ends), coupling, group, pulls))
            numbers = count + size * group[:, None] + np.arange(size)
            entries.append(np.array([numbers.ravel(), np.searchsorted(own, atoms).repeat(size)]))
            count += size * len(ends)
        numbers, places = np.hstack(entries)
        shares = shares_of(descriptors)[:, places].tocoo()
        points, vectors = shares.coords
        self._links, self._shares = np.c_[numbers[vectors], points, vectors], shares.data
        self.size = len(numbers)

    def own(self, positions: Array) -> Array:
        """From positions of `atoms` to those of the descriptors' atoms."""
        return positions[:, self._own]

    def forbidden(self, positions: Array) -> Forbidden:
        """For positions of `atoms`, with whole molecules."""
        found = [np.zeros((len(positions), 0, 3))]
        for ends, coupling, group, pulls in self._sets:
            along = positions[:, ends[..., 0]].astype(float) - positions[:, ends[..., 1]]
            factor = np.linalg.cholesky(coupling * (along @ along.swapaxes(2, 3)))
            vectors = (np.linalg.inv(factor)[:, group] * pulls[:, None]) @ along[:, group]
            found.append(vectors.reshape(len(positions), -1, 3))
        return Forbidden(self._links, self._shares, np.concatenate(found, axis=1))
