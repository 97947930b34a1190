"""Values in rising order, which do not change when like atoms are exchanged."""

from collections.abc import Iterable
from itertools import chain
from typing import Annotated, Literal

import numpy as np
import torch
from pydantic import Field
from pydantic.dataclasses import dataclass
from torch import Tensor

from ..arrays import Array
from ..jit import kernel
from .base import Derived, Index, Namer, Table, Workspace, source_entries
from .coordination import Coordination
from .distances import Distances
from .points import Point

_MOST_NAMED = 2


@dataclass(frozen=True)
class Sorted(Derived):
    """The values of `source`, from the least to the greatest.

    With a `group_size`, each run of so many values is sorted by itself. Where two values pass each
    other, the energy is continuous and the force jumps.

    >>> from openmm_committor.descriptors import Descriptors
    >>> sides = Sorted(Distances([(0, 1), (0, 2), (1, 2)]))
    >>> Descriptors([sides])([[[0.4, 0, 0], [0, 0.3, 0], [0, 0, 0]]])
    array([[0.3, 0.4, 0.5]])
    """

    source: Annotated[Distances | Coordination, Field(discriminator="type")]
    group_size: int = 0
    type: Literal["sorted"] = "sorted"

    def __post_init__(self) -> None:
        if self.group_size < 0 or self.source.size % self._run:
            raise ValueError(f"{self.source.size} values make no groups of {self.group_size}")

    @property
    def _run(self) -> int:
        return self.group_size or self.source.size

    def points_of_values(self) -> Iterable[Iterable[Point]]:
        if not self.group_size:
            return super().points_of_values()
        own = list(self.source.points_of_values())
        groups = (own[at : at + self._run] for at in range(0, len(own), self._run))
        return [tuple(dict.fromkeys(chain(*group))) for group in groups for _ in group]

    @property
    def unit(self) -> str:
        return self.source.unit

    def labels(self, name: Namer) -> list[str]:
        if self.group_size:
            own, run = self.source.labels(name), range(self._run)
            groups = (_either(own[at : at + self._run]) for at in range(0, len(own), self._run))
            return [f"sorted({group})[{k}]" for group in groups for k in run]
        subject = self.subject(name)
        return [f"sorted {subject}[{k}]" for k in range(self.source.size)]

    def table(self, index: Index) -> Table:
        return Table(np.array([self.size, self._run]), (), 0)

    def module(self, index: Index) -> torch.nn.Module:
        return _Sorted(self.source.module(index), self._run)


def _either(labels: list[str]) -> str:
    many = len(labels) > _MOST_NAMED
    return f"{labels[0]} or {len(labels) - 1} like it" if many else " or ".join(labels)


class _Sorted(torch.nn.Module):
    def __init__(self, source: torch.nn.Module, run: int) -> None:
        super().__init__()
        self.source, self.run = source, run

    def forward(self, points: Tensor, box: Tensor) -> Tensor:
        values = self.source(points, box)
        groups = values.reshape(len(values), -1, self.run)
        return torch.sort(groups, stable=True, dim=2)[0].flatten(1)


@kernel
def sort(work: Workspace, ints: Array, floats: Array, first: int, n: int) -> int:
    """Rank the values by counting, which vectorises, and hand each one's entries to its rank."""
    size, run, source, ends = np.int64(ints[0]), np.int64(ints[1]), work.size, work.ends
    given, ordered = work.values[source:], work.values[first:]
    places = given[size:].view(np.int64)
    for i in range(size):
        ordered[i] = np.nan  # left over if values that are NaN share a rank
    for i in range(size):
        value, start = given[i], i - i % run
        rank = start
        for k in range(run):
            j = np.uint64(start + k)
            rank += (given[j] < value) | ((given[j] == value) & (start + k < i))
        ordered[rank], places[i] = value, first + rank
    for e in range(np.uint64(source_entries(work, n)), np.uint64(n)):
        ends[e, 0] = places[np.uint64(ends[e, 0] - source)]
    return n
