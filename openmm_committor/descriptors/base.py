"""What every kind of descriptor provides.

A kind has two forms. Its torch module maps points and boxes to values. Its Numba kernel writes
the values of one frame and their derivatives. Each derivative is an *entry*: a descriptor, two
points, and the gradient on the first point, whose opposite is the gradient on the second. The
bias and the trainer share this sparse form.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from ..arrays import Array
from ..jit import kernel
from .geometry import Vector
from .images import Molecules, image_table
from .points import Center, Frame, FramePoint, Point, Sites, atoms_of

Namer = Callable[[Point], str]


def span(atoms: Sequence[int], name: Namer) -> str:
    """A short name for a group of atoms."""
    return f"{name(min(atoms))}…{name(max(atoms))}"


class Table(NamedTuple):
    """The numbers that a kind's kernel reads, and the most entries that it can write."""

    ints: Array
    floats: Sequence[float]
    entries: int


class Index:
    """Numbers the points of some descriptors: atoms first, then sites, then a fixed origin."""

    def __init__(self, points: Iterable[Point], molecules: Molecules | None) -> None:
        unique = dict.fromkeys(points)
        self.atoms = sorted(
            {atom for point in unique for atom in atoms_of(point)}.union(molecules or ())
        )
        self.periodic = molecules is not None
        self._molecules = molecules
        self._groups: dict[Center | Frame, list[Center | FramePoint]] = {}
        for point in unique:
            if not isinstance(point, int):
                group = point.frame if isinstance(point, FramePoint) else point
                self._groups.setdefault(group, []).append(point)
        ordered = [*self.atoms, *(site for sites in self._groups.values() for site in sites)]
        self._numbers = {point: number for number, point in enumerate(ordered)}
        self.origin = len(ordered)

    def __getitem__(self, point: Point) -> int:
        return self._numbers[point]

    def molecule(self, point: Point) -> int:
        return 0 if self._molecules is None else self._molecules[atoms_of(point)[0]]

    def edges(self, pairs: Iterable[tuple[Point, Point]], minimum_image: bool = False) -> Array:
        """Edges that run along the molecule, and by minimum image between molecules.

        Within a molecule that is bonded to its own image, there is no one way along it.
        """
        always = self.periodic and minimum_image
        endless = self._molecules.endless if self._molecules else ()
        rows = []
        for head, tail in pairs:
            own, other = self.molecule(head), self.molecule(tail)
            left_out = sum(2 << axis for axis in {*self.filled(head), *self.filled(tail)})
            wrap = always or own != other or own in endless or left_out > 0
            rows.append((self[head], self[tail], wrap + left_out))
        return np.array(rows, np.int32)

    def filled(self, point: Point) -> tuple[int, ...]:
        """The axes along which a centre has no place, since its group fills the box."""
        if self._molecules is None or not isinstance(point, Center):
            return ()
        return self._molecules.filled_by(point.atoms)

    @property
    def by_first(self) -> bool:
        return bool(self._molecules and self._molecules.by_first)

    def images(self, atoms: Sequence[int], site: bool = False) -> tuple[Array, Array]:
        """Each atom's point with the number of its molecule in this group, and their `image_table`."""
        numbers: dict[int, int] = {}
        members = [(self[a], numbers.setdefault(self.molecule(a), len(numbers))) for a in atoms]
        guides = self._molecules.guides_of(atoms) if self._molecules and len(numbers) > 1 else []
        if self.by_first and site:  # where a molecule went by its first atom
            guides = [own[:1] for own in guides]
        points = [[self[atom] for atom in own] for own in guides]
        return np.array(members), image_table(points, self.by_first)

    def sites(self) -> Sites:
        groups, members, group_of, images, image_starts = [], [], [], [], []  # type: ignore[var-annotated]
        weights: list[float] = []
        template: list[Array] = []
        offsets: list[Array] = []
        for number, (group, sites) in enumerate(self._groups.items()):
            size = len(group.atoms)
            groups.append((len(members), len(members) + size, isinstance(group, Frame)))
            own, table = self.images(group.atoms, site=True)
            image_starts.append(len(images))
            members += own.tolist()
            images += table.tolist()
            group_of += [number] * len(sites)
            if isinstance(group, Frame):
                middle = np.mean(group.template, axis=0)
                weights += [1 / size] * size
                template += list(np.array(group.template) - middle)
                offsets += [
                    np.array(s.position) - middle for s in sites if isinstance(s, FramePoint)
                ]
            else:
                given = np.array(group.weights or [1.0] * size)
                weights += list(given / given.sum())
                template += [np.zeros(3)] * size
                offsets.append(np.zeros(3))
        return Sites(
            np.array(groups, np.int32).reshape(-1, 3),
            np.array(members, np.int32).reshape(-1, 2),
            np.array(weights, float),
            np.array(template, float).reshape(-1, 3),
            np.array(group_of, np.int32),
            np.array(offsets, float).reshape(-1, 3),
            np.array(images, np.uint32),
            np.array(image_starts, np.int32),
        )


class Kind(ABC):
    """One or more descriptors of the same kind."""

    type: str

    @abstractmethod
    def points(self) -> Iterable[Point]:
        """Every point that the values depend on."""

    def points_of_values(self) -> Iterable[Iterable[Point]]:
        """The points that each value depends on."""
        return [tuple(self.points())] * self.size

    def groups(self) -> list[Sequence[int]]:
        """The groups of atoms that are each taken as one body, whichever molecules they are of."""
        return [
            atoms_of(point) for point in dict.fromkeys(self.points()) if not isinstance(point, int)
        ]

    @abstractmethod
    def labels(self, name: Namer) -> list[str]:
        """A readable name for each value."""

    @abstractmethod
    def table(self, index: Index) -> Table:
        """What the compiled form reads."""

    @abstractmethod
    def module(self, index: Index) -> torch.nn.Module:
        """The torch form: (frames, points, 3) and (frames, 3, 3) -> (frames, values)."""

    @property
    def unit(self) -> str:
        """`nm`, `rad`, or empty for a pure number."""
        return ""

    @property
    def period(self) -> float:
        """The period of the values, or 0 if they have none."""
        return 0.0

    @property
    def size(self) -> int:
        return len(self.labels(lambda point: ""))


class Derived(Kind):
    """Functions of the values of another kind. The kernel runs after that kind's own."""

    source: Kind

    def points(self) -> Iterable[Point]:
        return dict.fromkeys(self.source.points())

    def groups(self) -> list[Sequence[int]]:
        return self.source.groups()

    def subject(self, name: Namer) -> str:
        atoms = [atom for point in self.points() for atom in atoms_of(point)]
        return f"{self.source.type}({span(atoms, name)})"


@kernel
def put(ends: Array, vectors: Array, n: int, value: int, head: int, tail: int, v: Vector) -> int:
    """Write entry `n`, and return the number of the next."""
    e = np.uint64(n)  # spares Numba's test for a negative index
    ends[e, 0], ends[e, 1], ends[e, 2] = value, head, tail
    vectors[e, 0], vectors[e, 1], vectors[e, 2] = v
    return n + 1


class Workspace(NamedTuple):
    """What the kernels read and write for one frame."""

    points: Array  # (points, 3): the caller fills in the atoms
    box: Array
    values: Array  # the descriptors, then a `Derived` kind's source, and as much spare room
    ends: Array  # (entries, 3): descriptor, head, tail
    vectors: Array  # (entries, 3)
    gradient: Array  # (points, 3): free for a kind's own use until `pull_back`
    fits: Array  # (groups, 2, 3, 3)
    size: int  # the number of descriptors


@kernel
def source_entries(work: Workspace, n: int) -> int:
    """Where the entries begin that the source of a `Derived` kind has just written, up to `n`."""
    low = 0
    while low < n:
        middle = (low + n) // 2
        low, n = (middle + 1, n) if work.ends[middle, 0] < work.size else (low, middle)
    return low
