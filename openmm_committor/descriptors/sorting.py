"""Values in rising order, which do not change when like atoms are exchanged."""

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


@dataclass(frozen=True)
class Sorted(Derived):
    """The values of `source`, from the least to the greatest.

    Where two values pass each other, the energy is continuous and the force jumps.

    >>> from openmm_committor.descriptors import Descriptors
    >>> sides = Sorted(Distances([(0, 1), (0, 2), (1, 2)]))
    >>> Descriptors([sides])([[[0.4, 0, 0], [0, 0.3, 0], [0, 0, 0]]])
    array([[0.3, 0.4, 0.5]])
    """

    source: Annotated[Distances | Coordination, Field(discriminator="type")]
    type: Literal["sorted"] = "sorted"

    @property
    def unit(self) -> str:
        return self.source.unit

    def labels(self, name: Namer) -> list[str]:
        subject = self.subject(name)
        return [f"sorted {subject}[{k}]" for k in range(self.source.size)]

    def table(self, index: Index) -> Table:
        return Table(np.array([self.size]), (), 0)

    def module(self, index: Index) -> torch.nn.Module:
        return _Sorted(self.source.module(index))


class _Sorted(torch.nn.Module):
    def __init__(self, source: torch.nn.Module) -> None:
        super().__init__()
        self.source = source

    def forward(self, points: Tensor, box: Tensor) -> Tensor:
        return torch.sort(self.source(points, box), stable=True, dim=1)[0]


@kernel
def sort(work: Workspace, ints: Array, floats: Array, first: int, n: int) -> int:
    """Rank the values by counting, which vectorises, and hand each one's entries to its rank."""
    size, source, ends = np.int64(ints[0]), work.size, work.ends
    given, ordered = work.values[source:], work.values[first:]
    places = given[size:].view(np.int64)
    for i in range(size):
        ordered[i] = np.nan  # left over if values that are NaN share a rank
    for i in range(size):
        value, rank = given[i], 0
        for j in range(size):
            rank += (given[j] < value) | ((given[j] == value) & (j < i))
        ordered[rank], places[i] = value, first + rank
    for e in range(np.uint64(source_entries(work, n)), np.uint64(n)):
        ends[e, 0] = places[np.uint64(ends[e, 0] - source)]
    return n
