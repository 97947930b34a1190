"""Distances between pairs of points."""

import math
from collections.abc import Iterable
from typing import Literal

import torch
from pydantic.dataclasses import dataclass
from torch import Tensor

from ..arrays import Array
from ..jit import kernel
from .base import Index, Kind, Namer, Table, Workspace, put
from .geometry import TINY, Edges, difference, dot, length, scale, wrapped
from .points import Point


@dataclass(frozen=True)
class Distances(Kind):
    """|x_i - x_j| for each pair, in nm.

    In a periodic box, a pair within one molecule is measured along the whole molecule unless
    `minimum_image` is set. A pair in two molecules always takes the minimum image.

    >>> from openmm_committor.descriptors import Descriptors
    >>> Descriptors([Distances([(0, 1)])])([[[0, 0, 0], [0.3, 0.4, 0]]])
    array([[0.5]])
    """

    pairs: tuple[tuple[Point, Point], ...]
    minimum_image: bool = False
    type: Literal["distances"] = "distances"

    @property
    def unit(self) -> str:
        return "nm"

    def points(self) -> Iterable[Point]:
        return (point for pair in self.pairs for point in pair)

    def points_of_values(self) -> Iterable[Iterable[Point]]:
        return self.pairs

    def labels(self, name: Namer) -> list[str]:
        return [f"{name(i)}–{name(j)}" for i, j in self.pairs]

    def table(self, index: Index) -> Table:
        return Table(index.edges(self.pairs, self.minimum_image), (), len(self.pairs))

    def module(self, index: Index) -> torch.nn.Module:
        return _Distances(self.table(index).ints)


class _Distances(torch.nn.Module):
    def __init__(self, edges: Array) -> None:
        super().__init__()
        self.edges = Edges(edges)

    def forward(self, points: Tensor, box: Tensor) -> Tensor:
        return length(self.edges(points, box))


@kernel
def distances(work: Workspace, edges: Array, floats: Array, first: int, n: int) -> int:
    points, box, values, ends, vectors = work[:5]
    for e in range(len(edges) // 3):
        head, tail = edges[3 * e], edges[3 * e + 1]
        d = difference(points, head, tail)
        if edges[3 * e + 2]:
            d = wrapped(d, box, edges[3 * e + 2])
        r = math.sqrt(dot(d, d) + TINY)
        values[first + e] = r
        n = put(ends, vectors, n, first + e, head, tail, scale(1.0 / r, d))
    return n
