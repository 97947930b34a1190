"""Cartesian coordinates, for a particle on a model surface."""

from collections.abc import Iterable
from typing import Literal

import numpy as np
import torch
from pydantic.dataclasses import dataclass
from torch import Tensor

from ..arrays import Array
from ..jit import kernel
from .base import Index, Kind, Namer, Table, Workspace, put
from .points import Point


@dataclass(frozen=True)
class Coordinates(Kind):
    """Some of x, y and z of one atom. Unlike the other kinds, these change with rigid motion.

    >>> from openmm_committor.descriptors import Descriptors
    >>> Descriptors([Coordinates()])([[[0.5, -1.0, 0.0]]])
    array([[ 0.5, -1. ]])
    """

    atom: int = 0
    axes: tuple[Literal["x", "y", "z"], ...] = ("x", "y")
    type: Literal["coordinates"] = "coordinates"

    @property
    def unit(self) -> str:
        return "nm"

    def points(self) -> Iterable[Point]:
        return (self.atom,)

    def labels(self, name: Namer) -> list[str]:
        return [axis if self.atom == 0 else f"{axis}({name(self.atom)})" for axis in self.axes]

    def table(self, index: Index) -> Table:
        ints = [index[self.atom], index.origin, *("xyz".index(axis) for axis in self.axes)]
        return Table(np.array(ints), (), len(self.axes))

    def module(self, index: Index) -> torch.nn.Module:
        return _Coordinates(self.table(index).ints)


class _Coordinates(torch.nn.Module):
    axes: Tensor

    def __init__(self, ints: Array) -> None:
        super().__init__()
        self.atom = int(ints[0])
        self.register_buffer("axes", torch.tensor(ints[2:], dtype=torch.long))

    def forward(self, points: Tensor, box: Tensor) -> Tensor:
        return points[:, self.atom].index_select(1, self.axes)


@kernel
def coordinates(work: Workspace, ints: Array, floats: Array, first: int, n: int) -> int:
    for k in range(len(ints) - 2):
        axis = ints[2 + k]
        work.values[first + k] = work.points[ints[0], axis]
        direction = (1.0 * (axis == 0), 1.0 * (axis == 1), 1.0 * (axis == 2))
        n = put(work.ends, work.vectors, n, first + k, ints[0], ints[1], direction)
    return n
