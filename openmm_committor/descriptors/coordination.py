"""Coordination numbers with a cutoff."""

import math
from collections.abc import Iterable
from typing import Literal

import numpy as np
import torch
from pydantic.dataclasses import dataclass
from torch import Tensor

from ..arrays import Array
from ..jit import kernel, kernel_with_arrays
from .base import Index, Kind, Namer, Table, Workspace, put
from .geometry import (
    TINY,
    combine,
    dot,
    length,
    near_image,
    near_images,
    row,
    scale,
    squared_distances,
)
from .points import Point


@dataclass(frozen=True)
class Coordination(Kind):
    """For each site, `offset` plus a smooth count of the `neighbors` around it.

    A neighbour at distance r counts (f(r) - f(cutoff)) / (1 - f(cutoff)) within the cutoff and 0
    beyond, with f(r) = (1 - (r/r0)ⁿ) / (1 - (r/r0)ᵐ). Distances take the minimum image, and a
    site never counts itself. Both forms divide out the factor 1 - r/r0, so r = r0 is no special
    case.

    >>> from openmm_committor.descriptors import Descriptors
    >>> count = Coordination(sites=[0], neighbors=[1, 2], r0=0.3, cutoff=3.0)
    >>> Descriptors([count])([[[0, 0, 0], [0.3, 0, 0], [0, 5, 0]]]).round(4)
    array([[0.5]])
    """

    sites: tuple[Point, ...]
    neighbors: tuple[int, ...]
    r0: float
    cutoff: float
    n: int = 6
    m: int = 12
    offset: float = 0.0
    type: Literal["coordination"] = "coordination"

    def __post_init__(self) -> None:
        if not (0 < self.n < self.m and 0 < self.r0 < self.cutoff):
            raise ValueError("a coordination number needs 0 < n < m and 0 < r0 < cutoff")

    def points(self) -> Iterable[Point]:
        return (*self.sites, *self.neighbors)

    def points_of_values(self) -> Iterable[Iterable[Point]]:
        return [(site, *self.neighbors) for site in self.sites]

    def labels(self, name: Namer) -> list[str]:
        return [f"coordination({name(site)})" for site in self.sites]

    def table(self, index: Index) -> Table:
        header = [len(self.sites), index.periodic, self.n, self.m]
        x = self.cutoff / self.r0
        floor = (1 - x**self.n) / (1 - x**self.m)
        return Table(
            np.array(header + [index[point] for point in self.points()]),
            (self.r0, self.cutoff, floor, self.offset),
            len(self.sites) * len(self.neighbors),
        )

    def module(self, index: Index) -> torch.nn.Module:
        return _Coordination(self.table(index))


class _Coordination(torch.nn.Module):
    sites: Tensor
    neighbors: Tensor
    distinct: Tensor
    periodic: torch.jit.Final[bool]

    def __init__(self, table: Table) -> None:
        super().__init__()
        count, periodic, self.n, self.m = map(int, table.ints[:4])
        self.periodic = bool(periodic)
        self.r0, self.cutoff, self.floor, self.offset = map(float, table.floats)
        self.register_buffer("sites", torch.tensor(table.ints[4 : 4 + count], dtype=torch.long))
        self.register_buffer("neighbors", torch.tensor(table.ints[4 + count :], dtype=torch.long))
        self.register_buffer("distinct", self.sites[:, None] != self.neighbors)

    def forward(self, points: Tensor, box: Tensor) -> Tensor:
        sites = points.index_select(1, self.sites).unsqueeze(2)
        d = points.index_select(1, self.neighbors).unsqueeze(1) - sites
        if self.periodic:
            d = near_images(d.flatten(1, 2), box).reshape(d.shape)
        r = length(d)
        x = r.clamp(max=self.cutoff) / self.r0
        above = below = torch.ones_like(x)
        for power in range(2, self.m + 1):
            below = below * x + 1.0
            if power == self.n:
                above = below
        counts = (above / below - self.floor) * ((r < self.cutoff) & self.distinct)
        return counts.sum(-1) / (1.0 - self.floor) + self.offset


@kernel
def _switch(x: float, n: int, m: int) -> tuple[float, float]:
    """f and df/dx."""
    above = below = 1.0
    above_slope = below_slope = 0.0
    for power in range(2, m + 1):
        below_slope = below_slope * x + below
        below = below * x + 1.0
        if power == n:
            above, above_slope = below, below_slope
    f = above / below
    return f, (above_slope - f * below_slope) / below


@kernel
def _count(
    squares: Array, r0: float, cutoff: float, n: int, m: int, counts: Array, slopes: Array
) -> None:
    """f and (df/dr)/r, at least for those squared distances that are within the cutoff."""
    if m == 2 * n and n % 2 == 0 and n <= 16:  # the usual f = 1/(1 + xⁿ) needs no root and no loop
        power, unit = n // 2 - 1, 1.0 / (r0 * r0)
        for k in range(len(squares)):
            x2 = unit * squares[k]
            x4 = x2 * x2
            lower = x2 if power & 1 else 1.0
            lower *= (x4 if power & 2 else 1.0) * (x4 * x4 if power & 4 else 1.0)
            counts[k] = f = 1.0 / (1.0 + lower * x2)
            slopes[k] = -unit * n * lower * f * f
        return
    for k in range(len(squares)):
        if squares[k] < cutoff * cutoff:
            r = math.sqrt(squares[k] + TINY)
            counts[k], slope = _switch(r / r0, n, m)
            slopes[k] = slope / (r0 * r)


@kernel_with_arrays
def _shortlist(
    work: Workspace, sites: Array, others: Array, cutoff: float, periodic: bool
) -> Array:
    """The neighbours within a sphere around all the sites: one pass, and no state to go stale."""
    points, a, b, c = work.points, row(work.box, 0), row(work.box, 1), row(work.box, 2)
    middle = row(points, sites[len(sites) // 2])
    reach = cutoff
    for site in sites:
        d = combine(1.0, row(points, site), -1.0, middle)
        d = near_image(d, a, b, c) if periodic else d
        reach = max(reach, cutoff + math.sqrt(dot(d, d)))
    skewed = b[0] != 0.0 or c[0] != 0.0 or c[1] != 0.0
    if periodic and skewed and 2.0 * reach > min(a[0], b[1], c[2]):
        reach = np.inf
    kept = np.empty(len(others), np.uint32)
    count = 0
    for other in others:
        d = combine(1.0, row(points, other), -1.0, middle)
        d = near_image(d, a, b, c) if periodic else d
        kept[count] = other
        count += dot(d, d) < reach * reach
    return kept[:count]


@kernel
def _sum_counts(
    work: Workspace,
    ints: Array,
    floats: Array,
    near: Array,
    columns: Array,
    periodic: bool,
    first: int,
    n: int,
) -> int:
    points, box, values, ends, vectors = work[:5]
    r0, cutoff, floor, offset = floats[0], floats[1], floats[2], floats[3]
    a, b, c, stretch = row(box, 0), row(box, 1), row(box, 2), 1.0 / (1.0 - floor)
    xs, ys, zs = columns[0], columns[1], columns[2]
    squares, counts, slopes = columns[3], columns[4], columns[5]
    for k in range(len(near)):
        xs[k], ys[k], zs[k] = row(points, near[k])
    for s in range(ints[0]):
        site, total = ints[4 + s], 0.0
        x, y, z = row(points, site)
        squared_distances((x, y, z), columns, len(squares), box, periodic)
        _count(squares, r0, cutoff, ints[2], ints[3], counts, slopes)
        for k in range(len(near)):
            if squares[k] < cutoff * cutoff and near[k] != site:
                d = (x - xs[k], y - ys[k], z - zs[k])
                d = near_image(d, a, b, c) if periodic else d
                total += counts[k] - floor
                n = put(ends, vectors, n, first + s, site, near[k], scale(stretch * slopes[k], d))
        values[first + s] = stretch * total + offset
    return n


@kernel_with_arrays
def coordination(work: Workspace, ints: Array, floats: Array, first: int, n: int) -> int:
    near = _shortlist(work, ints[4 : 4 + ints[0]], ints[4 + ints[0] :], floats[1], ints[1] != 0)
    columns = np.zeros((6, (len(near) + 7) // 8 * 8))  # whole vectors, so that no loop has a tail
    if ints[1]:  # a constant argument gives each case a loop of its own
        return _sum_counts(work, ints, floats, near, columns, True, first, n)
    return _sum_counts(work, ints, floats, near, columns, False, first, n)
