"""Torsion angles of four points."""

import math
from collections.abc import Iterable
from typing import Literal

import torch
from pydantic.dataclasses import dataclass
from torch import Tensor

from ..arrays import Array
from ..jit import kernel
from .base import Index, Kind, Namer, Table, Workspace, put
from .geometry import TINY, Edges, combine, cross, dot, edge, length, scale
from .points import Point


@dataclass(frozen=True)
class Torsions(Kind):
    """The sine and the cosine of each torsion, with the IUPAC sign.

    With `as_angle`, the angle itself in radians. That suits an OPES variable or a wall, but not
    a network, to which the jump at ±π is a jump in energy.

    >>> from openmm_committor.descriptors import Descriptors
    >>> Descriptors([Torsions([(0, 1, 2, 3)])])([[[1, 0, 0], [0, 0, 0], [0, 0, 1], [0, 1, 1]]])
    array([[1., 0.]])
    """

    quadruples: tuple[tuple[Point, Point, Point, Point], ...]
    as_angle: bool = False
    type: Literal["torsions"] = "torsions"

    @property
    def unit(self) -> str:
        return "rad" if self.as_angle else ""

    @property
    def period(self) -> float:
        return 2 * math.pi if self.as_angle else 0.0

    def points(self) -> Iterable[Point]:
        return (point for quadruple in self.quadruples for point in quadruple)

    def points_of_values(self) -> Iterable[Iterable[Point]]:
        return [four for four in self.quadruples for _ in range(1 if self.as_angle else 2)]

    def labels(self, name: Namer) -> list[str]:
        forms = ["torsion"] if self.as_angle else ["sin", "cos"]
        return [f"{f}({'–'.join(map(name, four))})" for four in self.quadruples for f in forms]

    def table(self, index: Index) -> Table:
        bonds = [bond for i, j, k, m in self.quadruples for bond in ((j, i), (k, j), (m, k))]
        return Table(index.edges(bonds), (self.as_angle,), 2 * len(bonds))

    def module(self, index: Index) -> torch.nn.Module:
        return _Torsions(self.table(index).ints, self.as_angle)


class _Torsions(torch.nn.Module):
    as_angle: torch.jit.Final[bool]

    def __init__(self, edges: Array, as_angle: bool) -> None:
        super().__init__()
        self.edges = Edges(edges)
        self.as_angle = as_angle

    def forward(self, points: Tensor, box: Tensor) -> Tensor:
        bonds = self.edges(points, box)
        a, b, c = bonds[:, 0::3], bonds[:, 1::3], bonds[:, 2::3]
        ab, bc = torch.linalg.cross(a, b), torch.linalg.cross(b, c)
        angle = torch.atan2(length(b) * (a * bc).sum(-1), (ab * bc).sum(-1))
        if self.as_angle:
            return angle
        return torch.stack([torch.sin(angle), torch.cos(angle)], -1).flatten(1)


@kernel
def torsions(work: Workspace, edges: Array, floats: Array, first: int, n: int) -> int:
    as_angle = floats[0] != 0.0
    points, box, values, ends, vectors = work[:5]
    for t in range(len(edges) // 9):
        a = edge(points, box, edges, 3 * t)
        b = edge(points, box, edges, 3 * t + 1)
        c = edge(points, box, edges, 3 * t + 2)
        ab, bc, bb = cross(a, b), cross(b, c), dot(b, b)
        axis = math.sqrt(bb)
        sine, cosine = axis * dot(a, bc), dot(ab, bc)
        on_a = scale(axis / (dot(ab, ab) + TINY), ab)
        on_c = scale(axis / (dot(bc, bc) + TINY), bc)
        slopes = (on_a, combine(-dot(a, b) / bb, on_a, -dot(c, b) / bb, on_c), on_c)
        if as_angle:
            value, count, factors = first + t, 1, (1.0, 0.0)
            values[value] = math.atan2(sine, cosine)
        else:
            norm = 1.0 / math.sqrt(sine * sine + cosine * cosine + TINY)
            value, count, factors = first + 2 * t, 2, (cosine * norm, -sine * norm)
            values[value], values[value + 1] = sine * norm, cosine * norm
        for v in range(count):
            for k in range(3):
                head, tail = edges[9 * t + 3 * k], edges[9 * t + 3 * k + 1]
                n = put(ends, vectors, n, value + v, head, tail, scale(factors[v], slopes[k]))
    return n
