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
from .bits import BLOCK, take_lowest
from .geometry import (
    TINY,
    Vector,
    combine,
    dot,
    length,
    near_image,
    near_images,
    row,
    scale,
    set_row,
)
from .points import Point

_CACHED = 8 * BLOCK  # points, which stay in the fastest cache between two passes
_FAR = 1e100  # where the points lie that fill a block up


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
        in_a_row = float((np.diff([index[atom] for atom in self.neighbors]) == 1).all())
        return Table(
            np.array(header + [index[point] for point in self.points()]),
            (self.r0, self.cutoff, floor, self.offset, in_a_row),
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
        self.r0, self.cutoff, self.floor, self.offset = map(float, table.floats[:4])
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
def _count(rows: Array, r0: float, n: int, m: int) -> None:
    """From the squared distances in row 0, f to row 1 and (df/dr)/r to row 2. Rows 3 and 4 are spare."""
    xs, above, above_slope, below, below_slope = rows[0], rows[1], rows[2], rows[3], rows[4]
    unit = 1.0 / (r0 * r0)
    if m == 2 * n and n % 2 == 0 and n <= 16:  # the usual f = 1/(1 + xⁿ) takes one pass
        power = n // 2 - 1
        for k in range(len(xs)):
            x2 = unit * xs[k]
            x4 = x2 * x2
            lower = x2 if power & 1 else 1.0
            lower *= (x4 if power & 2 else 1.0) * (x4 * x4 if power & 4 else 1.0)
            above[k] = f = 1.0 / (1.0 + lower * x2)
            above_slope[k] = -unit * n * lower * f * f
        return
    # Horner's rule, a pass for each power. With even exponents it is in x², which needs no root.
    even = n % 2 == 0 and m % 2 == 0
    if even:
        n, m = n // 2, m // 2
    for k in range(len(xs)):
        xs[k] = unit * xs[k] if even else math.sqrt(unit * xs[k] + TINY)
        below[k], below_slope[k] = 1.0, 0.0
    for power in range(1, m):
        if power == n:
            for k in range(len(xs)):
                above[k], above_slope[k] = below[k], below_slope[k]
        for k in range(len(xs)):
            below_slope[k] = below_slope[k] * xs[k] + below[k]
            below[k] = below[k] * xs[k] + 1.0
    for k in range(len(xs)):
        inverse = 1.0 / below[k]
        above[k] *= inverse
        slope = unit * (above_slope[k] - above[k] * below_slope[k]) * inverse
        above_slope[k] = 2.0 * slope if even else slope / xs[k]


@kernel
def _in_blocks(count: int) -> int:
    return count + -count % BLOCK


@kernel
def _around(
    work: Workspace, atoms: Array, in_a_row: bool, centre: Vector, periodic: bool, columns: Array
) -> None:
    """Write where the atoms are, as seen from `centre`."""
    a, b, c = row(work.box, 0), row(work.box, 1), row(work.box, 2)
    xs, ys, zs = columns[0], columns[1], columns[2]
    if in_a_row and periodic:  # as waters are. Only this loop vectorises
        flat = work.points[atoms[0] :].flat
        for k in range(len(atoms)):
            d = combine(1.0, (flat[3 * k], flat[3 * k + 1], flat[3 * k + 2]), -1.0, centre)
            xs[k], ys[k], zs[k] = near_image(d, a, b, c)
    else:
        for k in range(len(atoms)):
            d = combine(1.0, row(work.points, atoms[k]), -1.0, centre)
            xs[k], ys[k], zs[k] = near_image(d, a, b, c) if periodic else d
    for k in range(len(atoms), _in_blocks(len(atoms))):
        xs[k] = ys[k] = zs[k] = _FAR


@kernel
def _capsule(work: Workspace, sites: Array, periodic: bool) -> tuple[Vector, Vector, float]:
    """A line near all the sites: its middle, the way to its end, and how far they are from it."""
    points, a, b, c = work.points, row(work.box, 0), row(work.box, 1), row(work.box, 2)
    centre, end, radius = row(points, sites[0]), (0.0, 0.0, 0.0), 0.0
    for finding in range(3):  # each of the three in turn
        total = (0.0, 0.0, 0.0)
        for site in sites:
            d = combine(1.0, row(points, site), -1.0, centre)
            d = near_image(d, a, b, c) if periodic else d
            if finding == 0:
                total = combine(1.0, total, 1.0, d)
            elif finding == 1:
                end = d if dot(d, d) > dot(end, end) else end
            else:
                radius = max(radius, _off_line(d, end))
        centre = combine(1.0, centre, 1.0 / len(sites), total)
    return centre, end, math.sqrt(radius)


@kernel
def _off_line(d: Vector, end: Vector) -> float:
    """The squared distance from the line between `end` and its opposite."""
    along = dot(d, end) * (1.0 / (dot(end, end) + TINY))
    d = combine(1.0, d, -(1.0 if along > 1.0 else -1.0 if along < -1.0 else along), end)
    return dot(d, d)


@kernel
def _keep_near(
    part: Array, atoms: Array, end: Vector, reach: float, columns: Array, kept: Array, count: int
) -> int:
    """Add the points of `part` in a capsule to `columns`, and their atoms to `kept`."""
    xs, ys, zs = part[0], part[1], part[2]
    for start in range(0, len(atoms), BLOCK):
        bits = 0
        for bit in range(BLOCK):
            k = np.uint64(start + bit)
            bits |= int(_off_line((xs[k], ys[k], zs[k]), end) < reach * reach) << bit
        while bits:
            bit, bits = take_lowest(bits)
            k, to = np.uint64(start + bit), np.uint64(count)
            columns[0, to], columns[1, to], columns[2, to], kept[to] = xs[k], ys[k], zs[k], atoms[k]
            count += 1
    return count


@kernel
def _put_pairs(
    work: Workspace,
    columns: Array,
    atoms: Array,
    site: int,
    at: Vector,
    cutoff: float,
    value: int,
    n: int,
) -> int:
    """An entry for each neighbour of a site, which for now holds the vector between the two."""
    xs, ys, zs = columns[0], columns[1], columns[2]
    for start in range(0, len(atoms), BLOCK):
        bits = 0
        for bit in range(BLOCK):
            k = np.uint64(start + bit)
            d = (at[0] - xs[k], at[1] - ys[k], at[2] - zs[k])
            bits |= int(dot(d, d) < cutoff * cutoff) << bit
        while bits:
            bit, bits = take_lowest(bits)
            k = np.uint64(start + bit)
            if atoms[k] != site:
                d = (at[0] - xs[k], at[1] - ys[k], at[2] - zs[k])
                n = put(work.ends, work.vectors, n, value, site, atoms[k], d)
    return n


@kernel_with_arrays
def coordination(work: Workspace, ints: Array, floats: Array, first: int, n: int) -> int:
    """It first drops the atoms outside a capsule around all the sites: no list can go stale."""
    sites, atoms, periodic = ints[4 : 4 + ints[0]], ints[4 + ints[0] :], ints[1] != 0
    r0, cutoff, floor, offset = floats[0], floats[1], floats[2], floats[3]
    a, b, c = row(work.box, 0), row(work.box, 1), row(work.box, 2)
    columns = np.empty((3, _in_blocks(len(atoms))))
    centre, end, radius = _capsule(work, sites, periodic)
    reach = math.sqrt(dot(end, end)) + radius + cutoff
    # If the capsule fits into the box, the images that are nearest its middle serve every site.
    shared = not periodic or 2.0 * reach < min(a[0], b[1], c[2])
    if shared:
        part, kept, count = np.empty((3, _CACHED)), np.empty_like(atoms), 0
        for start in range(0, len(atoms), _CACHED):
            some = atoms[start : start + _CACHED]
            _around(work, some, floats[4] != 0, centre, periodic, part)
            count = _keep_near(part, some, end, radius + cutoff, columns, kept, count)
        atoms = kept[:count]
        for spare in range(count, _in_blocks(count)):
            columns[0, spare] = columns[1, spare] = columns[2, spare] = _FAR
    else:
        _around(work, atoms, floats[4] != 0, centre, periodic, columns)
    starts, xs, ys, zs = np.full(len(sites) + 1, n), columns[0], columns[1], columns[2]
    for s, site in enumerate(sites):
        at = combine(1.0, row(work.points, site), -1.0, centre)
        at = near_image(at, a, b, c) if periodic else at
        if not shared:
            for k in range(len(atoms)):
                d = near_image((xs[k] - at[0], ys[k] - at[1], zs[k] - at[2]), a, b, c)
                xs[k], ys[k], zs[k] = combine(1.0, at, 1.0, d)
        starts[s + 1] = _put_pairs(work, columns, atoms, site, at, cutoff, first + s, starts[s])
    vectors, stretch = work.vectors[n : starts[-1]], 1.0 / (1.0 - floor)
    rows = np.empty((5, len(vectors)))
    for e in range(len(vectors)):
        rows[0, e] = dot(row(vectors, e), row(vectors, e))
    _count(rows, r0, int(np.int64(ints[2])), int(np.int64(ints[3])))
    for e in range(len(vectors)):
        set_row(vectors, e, scale(stretch * rows[2, e], row(vectors, e)))
    for s in range(len(sites)):
        counts, total = rows[1, starts[s] - n : starts[s + 1] - n], 0.0
        for e in range(len(counts)):
            total += counts[e] - floor
        work.values[first + s] = stretch * total + offset
    return starts[-1]
