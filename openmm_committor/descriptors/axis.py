"""Offsets of a point along and from an axis."""

import math
from collections.abc import Iterable
from typing import Literal

import torch
from pydantic.dataclasses import dataclass
from torch import Tensor

from ..arrays import Array
from ..jit import kernel
from .base import Index, Kind, Namer, Table, Workspace, put
from .geometry import TINY, Edges, combine, dot, edge, length, scale
from .points import Point


@dataclass(frozen=True)
class AxisOffset(Kind):
    """The height h of `point` along the axis from `origin` to `toward`, or its distance r from it.

    With a `slope`, the radial form gives r - slope·max(neck - h, 0). Its level surfaces are
    funnels: cones below h = `neck` and cylinders above. If `mirrored`, |h| takes the place of h.

    >>> from openmm_committor.descriptors import Descriptors
    >>> both = [AxisOffset(2, 0, 1, "axial"), AxisOffset(2, 0, 1, "radial")]
    >>> Descriptors(both)([[[0, 0, 0], [0, 0, 1], [0.3, 0.4, 2]]])
    array([[2. , 0.5]])
    """

    point: Point
    origin: Point
    toward: Point
    component: Literal["axial", "radial"] = "axial"
    slope: float = 0.0
    neck: float = 0.0
    type: Literal["axis"] = "axis"
    mirrored: bool = False

    @property
    def unit(self) -> str:
        return "nm"

    def points(self) -> Iterable[Point]:
        return (self.point, self.origin, self.toward)

    def labels(self, name: Namer) -> list[str]:
        label = f"{self.component}({name(self.point)} from {name(self.origin)})"
        return [f"|{label}|" if self.mirrored and self.component == "axial" else label]

    def table(self, index: Index) -> Table:
        edges = index.edges([(self.point, self.origin), (self.toward, self.origin)])
        return Table(edges, (self.component == "radial", self.slope, self.neck, self.mirrored), 2)

    def module(self, index: Index) -> torch.nn.Module:
        return _AxisOffset(self.table(index))


class _AxisOffset(torch.nn.Module):
    def __init__(self, table: Table) -> None:
        super().__init__()
        self.edges = Edges(table.ints)
        self.radial, self.slope, self.neck, self.mirrored = map(float, table.floats)

    def forward(self, points: Tensor, box: Tensor) -> Tensor:
        both = self.edges(points, box)
        d, axis = both[:, :1], both[:, 1:] / length(both[:, 1:]).unsqueeze(-1)
        h = (d * axis).sum(-1)
        height = h if self.mirrored == 0.0 else h.abs()
        if self.radial == 0.0:
            return height
        return length(d - h.unsqueeze(-1) * axis) - self.slope * torch.relu(self.neck - height)


@kernel
def axis_offset(work: Workspace, edges: Array, floats: Array, first: int, n: int) -> int:
    points, box, values, ends, vectors = work[:5]
    d, axis = edge(points, box, edges, 0), edge(points, box, edges, 1)
    span = math.sqrt(dot(axis, axis) + TINY)
    axis = scale(1.0 / span, axis)
    h = dot(d, axis)
    outward = combine(1.0, d, -h, axis)
    r = math.sqrt(dot(outward, outward) + TINY)
    side = -1.0 if floats[3] != 0.0 and h < 0.0 else 1.0
    by_h, by_r, values[first] = side, 0.0, side * h
    if floats[0] != 0.0:
        slope = floats[1] if side * h < floats[2] else 0.0
        by_h, by_r, values[first] = side * slope, 1.0 / r, r - slope * (floats[2] - side * h)
    n = put(ends, vectors, n, first, edges[0], edges[1], combine(by_h, axis, by_r, outward))
    return put(
        ends, vectors, n, first, edges[3], edges[4], scale((by_h - by_r * h) / span, outward)
    )
