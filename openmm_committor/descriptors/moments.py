"""Moments of the coordination numbers of many sites."""

from typing import Literal

import numpy as np
import torch
from pydantic.dataclasses import dataclass
from torch import Tensor

from ..arrays import Array
from ..jit import kernel
from .base import Derived, Index, Namer, Table, Workspace, put, source_entries
from .coordination import Coordination
from .geometry import add_to_row, row


@dataclass(frozen=True)
class Moments(Derived):
    """For order 1, the mean c̄ of the values of `source`. For an order k above it, that of (c - c̄)ᵏ.

    >>> from openmm_committor.descriptors import Descriptors
    >>> counts = Coordination(range(3), range(3), r0=0.3, cutoff=3.0)
    >>> Descriptors([Moments(counts, [1, 2])])([[[0, 0, 0], [0.3, 0, 0], [0, 5, 0]]]).round(4)
    array([[0.3333, 0.0556]])
    """

    source: Coordination
    orders: tuple[int, ...]
    type: Literal["moments"] = "moments"

    def __post_init__(self) -> None:
        if min(self.orders, default=0) < 1 or len(set(self.orders)) < len(self.orders):
            raise ValueError("moments need orders of 1 or more, each given once")

    def labels(self, name: Namer) -> list[str]:
        return [
            f"{'mean' if k == 1 else f'moment {k}'} of {self.subject(name)}" for k in self.orders
        ]

    def table(self, index: Index) -> Table:
        used = sorted({index[point] for point in self.points()})
        ints = np.array([self.source.size, self.size, *self.orders, *used])
        return Table(ints, (), self.size * len(used))

    def module(self, index: Index) -> torch.nn.Module:
        return _Moments(self.source.module(index), list(self.orders))


class _Moments(torch.nn.Module):
    orders: list[int]

    def __init__(self, source: torch.nn.Module, orders: list[int]) -> None:
        super().__init__()
        self.source, self.orders = source, orders

    def forward(self, points: Tensor, box: Tensor) -> Tensor:
        values = self.source(points, box)
        spread = values - values.mean(1, keepdim=True)
        return torch.stack([(values if k == 1 else spread**k).mean(1) for k in self.orders], 1)


@kernel
def moments(work: Workspace, ints: Array, floats: Array, first: int, n: int) -> int:
    """Replace the source's entries, one for each pair, by one for each order and point."""
    _, _, values, ends, vectors, gradient = work[:6]
    source, start = work.size, source_entries(work, n)
    size, orders, used = ints[0], ints[2 : 2 + ints[1]], ints[2 + ints[1] :]
    given, shares = values[source : source + size], values[source + size :]
    mean, stop = 0.0, n
    for value in given:
        mean += value / size
    for k, order in enumerate(orders):
        moment = lower = 0.0
        for i in range(size):
            power = 1.0 / size
            for _ in range(1, order):
                power *= given[i] - mean
            moment, lower, shares[i] = moment + power * (given[i] - mean), lower + power, power
        values[first + k], lower = (mean, 0.0) if order == 1 else (moment, lower / size)
        gradient.fill(0.0)
        for e in range(start, n):
            slope = order * (shares[ends[e, 0] - source] - lower)
            add_to_row(gradient, ends[e, 1], slope, row(vectors, e))
            add_to_row(gradient, ends[e, 2], -slope, row(vectors, e))
        for point in used:
            stop = put(
                ends, vectors, stop, first + k, point, len(gradient) - 1, row(gradient, point)
            )
    for e in range(n, stop):
        start = put(ends, vectors, start, ends[e, 0], ends[e, 1], ends[e, 2], row(vectors, e))
    return start
