"""The fraction of native contacts."""

import math
from collections.abc import Iterable
from typing import Literal

import torch
from pydantic.dataclasses import dataclass
from torch import Tensor

from ..arrays import Array
from ..jit import kernel
from .base import Index, Kind, Namer, Table, Workspace, put, span
from .geometry import TINY, Edges, dot, edge, length, scale
from .points import Point


@dataclass(frozen=True)
class Contacts(Kind):
    """The mean over `pairs` of 1 / (1 + exp(β (r - λ r0))), with r0 from `lengths` in nm.

    λ is `stretch`, and 1/β is `width` in nm. The defaults are the usual ones for heavy atoms. As
    the width goes to 0, this becomes the share of pairs that are shorter than λ r0.

    >>> from openmm_committor.descriptors import Descriptors
    >>> native = Contacts([(0, 1), (0, 2)], lengths=[0.4, 0.4])
    >>> Descriptors([native])([[[0, 0, 0], [0.4, 0, 0], [0, 2, 0]]]).round(4)
    array([[0.5]])
    """

    pairs: tuple[tuple[int, int], ...]
    lengths: tuple[float, ...]
    stretch: float = 1.8
    width: float = 0.02
    type: Literal["contacts"] = "contacts"

    def __post_init__(self) -> None:
        if not self.pairs or len(self.lengths) != len(self.pairs):
            raise ValueError("contacts need at least one pair, and one native length for each")
        if not all(number > 0 for number in (*self.lengths, self.stretch, self.width)):
            raise ValueError("the native lengths, the stretch and the width must be above 0")

    def points(self) -> Iterable[Point]:
        return (atom for pair in self.pairs for atom in pair)

    def labels(self, name: Namer) -> list[str]:
        return [f"contacts({span([atom for pair in self.pairs for atom in pair], name)})"]

    def table(self, index: Index) -> Table:
        limits = [self.stretch * native for native in self.lengths]
        return Table(index.edges(self.pairs), [1 / self.width, *limits], len(self.pairs))

    def module(self, index: Index) -> torch.nn.Module:
        return _Contacts(self.table(index))


class _Contacts(torch.nn.Module):
    limits: Tensor

    def __init__(self, table: Table) -> None:
        super().__init__()
        self.edges = Edges(table.ints)
        self.beta = table.floats[0]
        self.register_buffer("limits", torch.tensor(table.floats[1:], dtype=torch.float64))

    def forward(self, points: Tensor, box: Tensor) -> Tensor:
        slack = self.limits - length(self.edges(points, box))
        return torch.sigmoid(self.beta * slack).mean(1, keepdim=True)


@kernel
def contacts(work: Workspace, edges: Array, floats: Array, first: int, n: int) -> int:
    points, box, values, ends, vectors = work[:5]
    count, beta, total = len(edges) // 3, floats[0], 0.0
    for e in range(count):
        d = edge(points, box, edges, e)
        r = math.sqrt(dot(d, d) + TINY)
        formed = 1.0 / (1.0 + math.exp(beta * (r - floats[1 + e])))
        total += formed
        on_head = scale(beta * formed * (formed - 1.0) / (count * r), d)
        n = put(ends, vectors, n, first, edges[3 * e], edges[3 * e + 1], on_head)
    values[first] = total / count
    return n
