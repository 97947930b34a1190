"""Vectors between points, in periodic boxes or not.

A box holds its three vectors as rows, in OpenMM's reduced form (lower triangular). An edge is a
row `(head, tail, wrap)`: the vector `head - tail`, by minimum image if `wrap` is set. The bits 2, 4
and 8 of `wrap` leave out its x, y and z, for an edge that ends on a plane or a line.
"""

import itertools

import numpy as np
import torch
from torch import Tensor

from ..arrays import Array
from ..jit import kernel

Vector = tuple[float, float, float]
Matrix = tuple[Vector, Vector, Vector]

# Keeps the direction of a zero vector finite.
TINY = 1e-30


@kernel
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def scale(s: float, a: Vector) -> Vector:
    return s * a[0], s * a[1], s * a[2]


@kernel
def combine(s: float, a: Vector, t: float, b: Vector) -> Vector:
    return s * a[0] + t * b[0], s * a[1] + t * b[1], s * a[2] + t * b[2]


@kernel
def row(array: Array, i: int) -> Vector:
    return array[i, 0], array[i, 1], array[i, 2]


@kernel
def set_row(array: Array, i: int, a: Vector) -> None:
    array[i, 0], array[i, 1], array[i, 2] = a


@kernel
def add_to_row(array: Array, i: int, s: float, a: Vector) -> None:
    array[i, 0] += s * a[0]
    array[i, 1] += s * a[1]
    array[i, 2] += s * a[2]


@kernel
def difference(points: Array, head: int, tail: int) -> Vector:
    return combine(1.0, row(points, head), -1.0, row(points, tail))


@kernel
def near_image(d: Vector, a: Vector, b: Vector, c: Vector) -> Vector:
    """The minimum image, provided that it is shorter than half the box's least width."""
    d = combine(1.0, d, -np.rint(d[2] * (1.0 / c[2])), c)
    d = combine(1.0, d, -np.rint(d[1] * (1.0 / b[1])), b)
    return combine(1.0, d, -np.rint(d[0] * (1.0 / a[0])), a)


@kernel
def minimum_image(d: Vector, box: Array) -> Vector:
    a, b, c = row(box, 0), row(box, 1), row(box, 2)
    near = near_image(d, a, b, c)
    skewed = b[0] != 0.0 or c[0] != 0.0 or c[1] != 0.0
    if not skewed or 4.0 * dot(near, near) <= min(a[0], b[1], c[2]) ** 2:
        return near
    best = near
    for k in range(-1, 2):
        for j in range(-1, 2):
            other = combine(1.0, near, 1.0, combine(float(j), b, float(k), c))
            other = combine(1.0, other, -np.rint(other[0] / a[0]), a)
            if dot(other, other) < dot(best, best):
                best = other
    return best


@kernel
def squared_distances(site: Vector, columns: Array, count: int, box: Array, periodic: bool) -> None:
    """From `site` to the first `count` points in rows 0 to 2 of `columns`, written to row 3."""
    xs, ys, zs, squares = columns[0], columns[1], columns[2], columns[3]
    a, b, c = row(box, 0), row(box, 1), row(box, 2)
    for k in range(count):
        d = (xs[k] - site[0], ys[k] - site[1], zs[k] - site[2])
        d = near_image(d, a, b, c) if periodic else d
        squares[k] = dot(d, d)


@kernel
def wrapped(d: Vector, box: Array, wrap: int) -> Vector:
    if wrap == 1:
        return minimum_image(d, box)
    x, y, z = near_image(d, row(box, 0), row(box, 1), row(box, 2))
    return 0.0 if wrap & 2 else x, 0.0 if wrap & 4 else y, 0.0 if wrap & 8 else z


@kernel
def edge(points: Array, box: Array, edges: Array, e: int) -> Vector:
    """The vector of edge `e` of a flat table of edges."""
    d = difference(points, edges[3 * e], edges[3 * e + 1])
    if edges[3 * e + 2]:
        return wrapped(d, box, edges[3 * e + 2])
    return d


def constant(x: Tensor) -> Tensor:
    """`x` cut off from autograd. TorchForce freezes its module, and freezing deletes `detach`."""
    return x.data


def near_images(d: Tensor, box: Tensor) -> Tensor:
    """`near_image` for vectors (frames, n, 3) and boxes (frames, 3, 3)."""
    for k in [2, 1, 0]:
        side = box[:, k].unsqueeze(1)
        d = d - side * torch.round(d[..., k] / side[..., k]).unsqueeze(-1)
    return d


class Wrap(torch.nn.Module):
    """The box vectors that turn vectors (frames, n, 3) into their minimum images."""

    neighbours: Tensor

    def __init__(self) -> None:
        super().__init__()
        cells = [(0, j, k) for j, k in itertools.product((0, -1, 1), repeat=2)]
        self.register_buffer("neighbours", torch.tensor(cells, dtype=torch.float64))

    def forward(self, d: Tensor, box: Tensor) -> Tensor:
        images = near_images(d, box).unsqueeze(2) + (self.neighbours @ box).unsqueeze(1)
        a = box[:, 0].reshape(-1, 1, 1, 3)
        images = images - a * torch.round(images[..., :1] / a[..., :1])
        best = images.square().sum(-1, keepdim=True).argmin(2, keepdim=True)
        return images.gather(2, best.expand(-1, -1, 1, 3)).squeeze(2) - d


class Edges(torch.nn.Module):
    """The vectors of a table of edges: (frames, points, 3) -> (frames, edges, 3)."""

    head: Tensor
    tail: Tensor
    wrap: Tensor
    kept: Tensor
    any_wrap: torch.jit.Final[bool]
    any_left_out: torch.jit.Final[bool]

    def __init__(self, edges: Array) -> None:
        super().__init__()
        table = torch.tensor(np.reshape(edges, (-1, 3)), dtype=torch.long)
        self.register_buffer("head", table[:, 0].clone())
        self.register_buffer("tail", table[:, 1].clone())
        self.register_buffer("wrap", table[:, 2:].bool())
        self.any_wrap, self.shift = bool(self.wrap.any()), Wrap()
        self.register_buffer("kept", table[:, 2:] & torch.tensor([2, 4, 8]) == 0)
        self.any_left_out = not bool(self.kept.all())

    def forward(self, points: Tensor, box: Tensor) -> Tensor:
        d = points.index_select(1, self.head) - points.index_select(1, self.tail)
        if self.any_wrap:
            shift = self.shift(constant(d), box) * self.wrap
            if self.any_left_out:
                near = near_images(constant(d), box) - constant(d)
                return (d + torch.where(self.kept.all(1, True), shift, near)) * self.kept
            d = d + shift
        return d


def length(d: Tensor) -> Tensor:
    return torch.sqrt(d.square().sum(-1) + 1e-30)
