"""Angles between three points."""

import math
from collections.abc import Iterable
from typing import Literal

import torch
from pydantic.dataclasses import dataclass
from torch import Tensor

from ..arrays import Array
from ..jit import kernel
from .base import Index, Kind, Namer, Table, Workspace, put
from .geometry import TINY, Edges, cross, dot, edge, length, scale
from .points import Point


@dataclass(frozen=True)
class Angles(Kind):
    """The angle at the middle point of each triple, in radians from 0 to π.

    >>> from openmm_committor.descriptors import Descriptors
    >>> Descriptors([Angles([(0, 1, 2)])])([[[1, 0, 0], [0, 0, 0], [0, 2, 0]]]).round(4)
    array([[1.5708]])
    """

    triples: tuple[tuple[Point, Point, Point], ...]
    type: Literal["angles"] = "angles"

    @property
    def unit(self) -> str:
        return "rad"

    def points(self) -> Iterable[Point]:
        return (point for triple in self.triples for point in triple)

    def points_of_values(self) -> Iterable[Iterable[Point]]:
        return self.triples

    def labels(self, name: Namer) -> list[str]:
        return [f"angle({'–'.join(map(name, triple))})" for triple in self.triples]

    def table(self, index: Index) -> Table:
        arms = [arm for i, j, k in self.triples for arm in ((i, j), (k, j))]
        return Table(index.edges(arms), (), len(arms))

    def module(self, index: Index) -> torch.nn.Module:
        return _Angles(self.table(index).ints)


class _Angles(torch.nn.Module):
    def __init__(self, edges: Array) -> None:
        super().__init__()
        self.edges = Edges(edges)

    def forward(self, points: Tensor, box: Tensor) -> Tensor:
        arms = self.edges(points, box)
        a, b = arms[:, 0::2], arms[:, 1::2]
        return torch.atan2(length(torch.linalg.cross(a, b)), (a * b).sum(-1))


@kernel
def angles(work: Workspace, edges: Array, floats: Array, first: int, n: int) -> int:
    points, box, values, ends, vectors = work[:5]
    for t in range(len(edges) // 6):
        a, b = edge(points, box, edges, 2 * t), edge(points, box, edges, 2 * t + 1)
        normal = cross(a, b)
        area = math.sqrt(dot(normal, normal) + TINY)
        values[first + t] = math.atan2(area, dot(a, b))
        on_a = scale(1.0 / (area * dot(a, a)), cross(a, normal))
        on_b = scale(1.0 / (area * dot(b, b)), cross(normal, b))
        n = put(ends, vectors, n, first + t, edges[6 * t], edges[6 * t + 1], on_a)
        n = put(ends, vectors, n, first + t, edges[6 * t + 3], edges[6 * t + 4], on_b)
    return n
