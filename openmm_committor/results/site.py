"""Where a ligand, its funnel and the waters that are counted lie in some frames."""

from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays import Array
from ..descriptors import AxisOffset, Coordination, Moments, Sorted
from ..descriptors.points import Point, atoms_of, locate
from ..inputs.binding.partners import CONTACT, heavy_atoms, nearest_images
from ..inputs.problem import Problem
from ..simulation.molecules import label_molecules
from ..storage.trajectory import Frames


def water_counts(problem: Problem) -> dict[int, tuple[Coordination, list[Point]]]:
    """For each descriptor that counts water, by its column: the count, and the sites that it is of."""
    found, column = {}, 0
    for kind in problem.descriptors.kinds:
        count = kind.source if isinstance(kind, Sorted | Moments) else kind
        if isinstance(count, Coordination) and _is_water(problem, count.neighbors[0]):
            for number, points in enumerate(map(set, kind.points_of_values()), column):
                found[number] = count, [site for site in count.sites if site in points]
        column += kind.size
    return found


def _is_water(problem: Problem, atom: int) -> bool:
    return bool(problem.topology.atom(atom).residue.is_water)


class Site:
    """Frames of the stored atoms, with the molecules of `atoms` brought together.

    They gather about the largest of them, but a ligand lies where its funnel is.
    """

    def __init__(self, problem: Problem, frames: Frames, atoms: Array | None = None) -> None:
        self._problem, self._boxes = problem, frames.boxes
        self._x = frames.positions.astype(float)
        self.molecules = label_molecules(problem.skeleton, len(problem.masses))
        line = problem.variables["funnel_h"].kinds[0] if problem.funnel else None
        self._line = line if isinstance(line, AxisOffset) else None
        if atoms is None:
            atoms = problem.variables["funnel_h"].atoms
        self.anchor = int(np.bincount(self.molecules[atoms]).argmax())
        self._gather(atoms, self.of(atoms[self.molecules[atoms] == self.anchor]).mean(axis=1))
        if self._line:
            self._gather(self.ligand, self.locate(self._line.origin))

    def _gather(self, atoms: Array, middles: Array) -> None:
        stored = self.molecules[self._problem.stored_atoms]
        for molecule in np.unique(self.molecules[atoms]) if self._boxes is not None else ():
            away = self._x[:, stored == molecule].mean(axis=1) - middles
            self._x[:, stored == molecule] += self._nearest(away[:, None]) - away[:, None]

    def _nearest(self, vectors: Array) -> Array:
        if self._boxes is None:
            return vectors
        return np.array(list(map(nearest_images, vectors, self._boxes)))

    def of(self, atoms: Array | tuple[int, ...]) -> Array:
        return self._x[:, np.searchsorted(self._problem.stored_atoms, atoms)]

    def locate(self, point: Point) -> Array:
        return np.array([locate(point, x) for x in self.of(atoms_of(point))])

    @cached_property
    def ligand(self) -> Array:
        """Its atoms, of which there are none without a funnel."""
        stored = self._problem.stored_atoms
        named = list(atoms_of(self._line.point)) if self._line else []
        return stored[np.isin(self.molecules[stored], self.molecules[named])]

    @cached_property
    def axis(self) -> tuple[Array, Array]:
        """The origin of the funnel, and its direction, in each frame."""
        assert self._line is not None
        origin = self.locate(self._line.origin)
        along = self._nearest((self.locate(self._line.toward) - origin)[:, None])[:, 0]
        return origin, along / np.linalg.norm(along, axis=1, keepdims=True)

    @cached_property
    def _heavy(self) -> Array:
        stored = self._problem.stored_atoms
        return stored[heavy_atoms(self._problem.topology, self._problem.masses)[stored]]

    def outermost(self, frame: int, side: float) -> str:
        """The ligand's heavy atom that is furthest along the axis, or with a `side` of -1 against it."""
        atoms = np.intersect1d(self.ligand, self._heavy)
        atoms = atoms if len(atoms) else self.ligand
        heights = side * self.of(atoms)[frame] @ self.axis[1][frame]
        return str(self._problem.topology.atom(atoms[heights.argmax()]).name)

    def contacts(self, frame: int) -> list[str]:
        """The residues of the receptor that touch the ligand, the nearest first."""
        others = np.setdiff1d(self._heavy[self.molecules[self._heavy] == self.anchor], self.ligand)
        away = cdist(self.of(others)[frame], self.of(self.ligand)[frame]).min(axis=1)
        near = others[np.argsort(away, kind="stable")[: np.count_nonzero(away < CONTACT)]]
        return list(dict.fromkeys(str(self._problem.topology.atom(atom).residue) for atom in near))

    def water_sites(self) -> Array:
        """(frames, sites, 3): the points about which water is counted, but for atoms."""
        sites = {site: 0 for _, own in water_counts(self._problem).values() for site in own}
        points = [self.locate(site) for site in sites if not isinstance(site, int)]
        return np.stack(points, axis=1) if points else self._x[:, :0]

    def waters(self, say: Array, most: int) -> Array:
        """(frames, waters, 3): those that add most to the counts, which are weighted by their `say`."""
        counts = water_counts(self._problem)
        parts: dict[tuple[Coordination, Point], float] = {}
        for column, (count, sites) in counts.items():
            for site in sites:
                parts[count, site] = parts.get((count, site), 0.0) + say[column] / len(sites)
        if not parts:
            return self._x[:, :0]
        atoms = np.unique(np.concatenate([count.neighbors for count, _ in counts.values()]))
        middle = np.mean([self.locate(site) for _, site in parts], axis=0)[:, None]
        x = middle + self._nearest(self.of(atoms) - middle)
        scores = np.zeros(x.shape[:2])
        for (count, site), weight in parts.items():
            r = np.linalg.norm(x - self.locate(site)[:, None], axis=2) / count.r0
            scores += weight / (1 + r ** (count.m - count.n))
        return np.take_along_axis(x, np.argsort(-scores, axis=1)[:, :most, None], axis=1)
