"""Which image of the periodic box each molecule of a group is taken in.

Every centre, frame, template, RMSD and radius of gyration asks here. Molecules are whole, and are
moved by box vectors so that their middles lie closest together: each is nearest to the mean of all.
That is the Fréchet mean on a torus, which Lloyd's iteration finds from a few of the molecules. The
first molecule stays where it is.

Along a box vector that a group fills, no image is better than another. So the centre of a bilayer is
its midplane, and that of an endless fibril is its axis.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arrays import Array
from ..jit import kernel
from .geometry import Vector, Wrap, combine, constant, dot, minimum_image, row, scale, set_row

_STARTS, _ROUNDS = 6, 3
# Molecules on a lattice are exactly half a box apart, and equally compact from every start. These
# settle such ties, in nm and nm², so that rounding does not.
_NUDGE, _HANDICAP = 1e-3, 1e-4
# A group fills the box if the widest gap between its middles is under this share of the box, and
# is either too narrow for solvent, in nm, or hardly wider than the next, as on a lattice.
_WIDEST_SHARE, _NARROW, _HARDLY_WIDER = 0.35, 1.0, 1.2


@dataclass(frozen=True, eq=False)
class Molecules(Mapping[int, int]):
    """The molecule of each atom, and what else decides between its images.

    The middle of a molecule is that of its `guides` or, if it has none, of the group's atoms in it.
    So the head groups of a bilayer are joined through its tails, and not through the water.
    """

    labels: Mapping[int, int]
    guides: Mapping[int, tuple[int, ...]] = field(default_factory=dict)
    endless: frozenset[int] = frozenset()  # those that are bonded to their own images
    by_first: bool = False  # as up to format 2: each is nearest to the group's first molecule
    # The box vectors that a group fills, by its molecules. `needed` finds them in the `structures`,
    # each of which is the positions of all the atoms and a box.
    filled: Mapping[frozenset[int], tuple[int, ...]] = field(default_factory=dict)
    structures: Sequence[tuple[Array, Array]] = ()

    def __getitem__(self, atom: int) -> int:
        return self.labels[atom]

    def __iter__(self) -> Iterator[int]:
        return iter(self.labels)

    def __len__(self) -> int:
        return len(self.labels)

    def parts(self, atoms: Iterable[int]) -> dict[int, list[int]]:
        """These atoms by molecule."""
        parts: dict[int, list[int]] = {}
        for atom in atoms:
            parts.setdefault(self.labels[atom], []).append(atom)
        return parts

    def guides_of(self, atoms: Iterable[int]) -> list[Sequence[int]]:
        """For each molecule of a group, the atoms whose mean is its middle."""
        return [self.guides.get(label, own) for label, own in self.parts(atoms).items()]

    def filled_by(self, atoms: Iterable[int]) -> tuple[int, ...]:
        """The numbers of the box vectors that a group fills, in any of the structures."""
        if not self.structures:
            return self.filled.get(frozenset(self.parts(atoms)), ()) if self.filled else ()
        guides, found = self.guides_of(atoms), np.zeros(3, bool)
        for x, box in self.structures if len(guides) > 2 else ():
            found |= _fills(np.array([x[list(own)].mean(axis=0) for own in guides]), box)
        return tuple(np.flatnonzero(found).tolist())

    def stored(self) -> dict[str, Any]:
        return {
            "guides": [[label, *atoms] for label, atoms in self.guides.items()],
            "endless": sorted(self.endless),
            "by_first": self.by_first,
            "filled": [[sorted(group), axes] for group, axes in self.filled.items()],
        }

    @classmethod
    def restored(cls, labels: Mapping[int, int], stored: dict[str, Any] | None) -> "Molecules":
        if stored is None:
            return cls(labels, by_first=True)
        guides = {label: tuple(atoms) for label, *atoms in stored["guides"]}
        filled = {frozenset(group): tuple(axes) for group, axes in stored["filled"]}
        return cls(labels, guides, frozenset(stored["endless"]), stored["by_first"], filled)

    @classmethod
    def needed(
        cls, given: Any, atoms: Iterable[int], groups: Iterable[Sequence[int]]
    ) -> "Molecules":
        """As much of `given` as these atoms need, and these groups of them."""
        full = given if isinstance(given, Molecules) else cls(given)
        joined = {group: full.parts(group) for group in map(tuple, groups)}
        joined = {group: parts for group, parts in joined.items() if len(parts) > 1}
        guides = {m: full.guides[m] for parts in joined.values() for m in parts if m in full.guides}
        filled = {frozenset(joined[g]): axes for g in joined if (axes := full.filled_by(g))}
        labels = {a: int(full[a]) for a in sorted({*atoms}.union(*guides.values()))}
        endless = full.endless.intersection(labels.values())
        return cls(labels, guides, endless, full.by_first and bool(joined), filled)

    def __or__(self, other: "Molecules") -> "Molecules":
        return replace(
            self,
            labels={**self.labels, **other.labels},
            guides={**other.guides, **self.guides},
            endless=self.endless | other.endless,
            by_first=self.by_first or other.by_first,
            filled={**other.filled, **self.filled},
        )


def _fills(middles: Array, box: Array) -> Array:
    along = np.sort(middles @ np.linalg.inv(box) % 1, axis=0)
    second, widest = np.sort(np.diff(along, axis=0, append=along[:1] + 1), axis=0)[-2:]
    narrow = widest * np.linalg.norm(box, axis=1) < _NARROW
    return (widest < _WIDEST_SHARE) & (narrow | (widest < _HARDLY_WIDER * second))


def image_table(guides: Sequence[Sequence[int]], by_first: bool = False) -> Array:
    """The number of molecules and of starts, where the guides of each molecule end, and the guides."""
    if len(guides) < 2:
        return np.array([1, 0, 0], np.uint32)
    starts = 0 if by_first or len(guides) == 2 else min(len(guides), _STARTS)
    stops = np.cumsum(list(map(len, guides)))
    return np.concatenate([[len(guides), starts], stops, *guides]).astype(np.uint32)


@kernel
def _compact_mean(middles: Array, box: Array, table: Array) -> Vector:
    count, starts = int(np.int64(table[0])), int(np.int64(table[1]))
    best, least = row(middles, 0), np.inf
    for start in range(starts):
        first = row(middles, start * (count - 1) // (starts - 1))
        mean, spread = combine(1.0, first, _NUDGE, (1.0, 1.0, 1.0)), 0.0
        for _ in range(_ROUNDS):
            step, spread, begin = (0.0, 0.0, 0.0), 0.0, 0
            for k in range(count):
                share = (int(np.int64(table[2 + k])) - begin) / table[1 + count]
                d = minimum_image(combine(1.0, row(middles, k), -1.0, mean), box)
                step, spread = combine(1.0, step, share, d), spread + share * dot(d, d)
                begin = int(np.int64(table[2 + k]))
            mean, spread = combine(1.0, mean, 1.0, step), spread - dot(step, step)
        if spread + _HANDICAP * start < least:
            best, least = mean, spread + _HANDICAP * start
    return best


@kernel
def find_shifts(points: Array, box: Array, table: Array, shifts: Array) -> None:
    """Write the box vector by which each molecule of an `image_table` moves to a row of `shifts`."""
    count, begin = int(np.int64(table[0])), 0
    if count > 1:
        for k in range(count):
            total, stop = (0.0, 0.0, 0.0), int(np.int64(table[2 + k]))
            for guide in range(begin, stop):
                total = combine(1.0, total, 1.0, row(points, table[2 + count + guide]))
            set_row(shifts, k, scale(1.0 / (stop - begin), total))
            begin = stop
        mean, first = _compact_mean(shifts, box, table), (0.0, 0.0, 0.0)
        for k in range(count):
            d = combine(1.0, row(shifts, k), -1.0, mean)
            shift = combine(1.0, minimum_image(d, box), -1.0, d)
            if k == 0:
                first = shift
            set_row(shifts, k, combine(1.0, shift, -1.0, first))
    set_row(shifts, 0, (0.0, 0.0, 0.0))


def shifts_of(positions: Array, box: Array, table: Array) -> Array:
    """`find_shifts` for one structure: (molecules, 3)."""
    shifts = np.zeros((table[0], 3))
    find_shifts(
        np.array(positions, float, order="C"), np.array(box, float, order="C"), table, shifts
    )
    return shifts


class Joined(torch.nn.Module):
    """The positions of a group's atoms, in the images that hold it together: (frames, atoms, 3).

    `members` has a row for each atom: its point, and the number of its molecule in the `table`.
    """

    atoms: Tensor
    molecule: Tensor
    guides: Tensor
    guided: Tensor
    sizes: Tensor
    starts: Tensor
    handicaps: Tensor
    several: torch.jit.Final[bool]
    searches: torch.jit.Final[bool]

    def __init__(self, members: Array, table: Array) -> None:
        super().__init__()
        table = table.astype(np.int64)
        self.count, starts = int(table[0]), int(table[1])
        self.several, self.searches = self.count > 1, starts > 0
        self.rounds, self.nudge, self.wrap = _ROUNDS, _NUDGE, Wrap()
        sizes = np.diff(table[2 : 2 + self.count], prepend=0)
        for name, values in {
            "atoms": members[:, 0],
            "molecule": members[:, 1],
            "guides": table[2 + self.count :][: sizes.sum()],
            "guided": np.repeat(np.arange(self.count), sizes),
            "starts": np.arange(starts) * (self.count - 1) // max(starts - 1, 1),
        }.items():
            self.register_buffer(name, torch.tensor(values.astype(np.int64)))
        self.register_buffer("sizes", torch.tensor(sizes[:, None].astype(float)))
        self.register_buffer("handicaps", torch.tensor(_HANDICAP * np.arange(starts)))

    def forward(self, points: Tensor, box: Tensor) -> Tensor:
        x = points.index_select(1, self.atoms)
        if self.several:
            guides = constant(points).index_select(1, self.guides)
            sums = guides.new_zeros([len(x), self.count, 3]).index_add(1, self.guided, guides)
            middles = sums / self.sizes
            mean = middles[:, :1]
            if self.searches:
                mean = self._compact_mean(middles, box)
            shifts = self.wrap(middles - mean, box)
            x = x + (shifts - shifts[:, :1]).index_select(1, self.molecule)
        return x

    def _compact_mean(self, middles: Tensor, box: Tensor) -> Tensor:
        means, shares = (
            middles.index_select(1, self.starts) + self.nudge,
            self.sizes / self.sizes.sum(),
        )
        spreads = means[..., 0]
        for _round in range(self.rounds):
            d = middles.unsqueeze(1) - means.unsqueeze(2)
            d = d + self.wrap(d.flatten(1, 2), box).reshape(d.shape)
            steps = (d * shares).sum(2)
            means = means + steps
            spreads = (d.square() * shares).sum([2, 3]) - steps.square().sum(2)
        best = (spreads + self.handicaps).argmin(1)
        return means.gather(1, best.reshape(-1, 1, 1).expand(-1, 1, 3))
