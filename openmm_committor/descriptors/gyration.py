"""The radius of gyration."""

import math
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
import torch
from pydantic.dataclasses import dataclass
from torch import Tensor

from ..arrays import Array
from ..jit import kernel
from .base import Index, Kind, Namer, Table, Workspace, span
from .bodies import Body, body_table, put_body
from .geometry import TINY, combine, dot, row, scale, set_row
from .points import Point


@dataclass(frozen=True)
class Gyration(Kind):
    """√(Σ w |x - c|² / Σ w) in nm, where c is the weighted mean. Weights are equal unless given.

    >>> from openmm_committor.descriptors import Descriptors
    >>> Descriptors([Gyration([0, 1])])([[[0, 0, 0], [0.6, 0.8, 0]]]).round(4)
    array([[0.5]])
    """

    atoms: tuple[int, ...]
    weights: tuple[float, ...] | None = None
    type: Literal["gyration"] = "gyration"

    def __post_init__(self) -> None:
        weights = np.array(self.weights or [1.0] * len(self.atoms))
        if len(weights) != len(self.atoms) or (weights < 0).any() or (weights > 0).sum() < 2:
            raise ValueError("a radius of gyration needs two or more atoms, with a weight for each")

    @property
    def unit(self) -> str:
        return "nm"

    def points(self) -> Iterable[Point]:
        return self.atoms

    def groups(self) -> list[Sequence[int]]:
        return [self.atoms]

    def labels(self, name: Namer) -> list[str]:
        return [f"gyration({span(self.atoms, name)})"]

    def table(self, index: Index) -> Table:
        weights = np.array(self.weights or [1.0] * len(self.atoms))
        return Table(body_table(index, self.atoms), list(weights / weights.sum()), len(self.atoms))

    def module(self, index: Index) -> torch.nn.Module:
        return _Gyration(self.table(index))


class _Gyration(torch.nn.Module):
    weights: Tensor

    def __init__(self, table: Table) -> None:
        super().__init__()
        self.body = Body(table.ints)
        self.register_buffer("weights", torch.tensor(table.floats, dtype=torch.float64))

    def forward(self, points: Tensor, box: Tensor) -> Tensor:
        x = self.body(points, box)
        x = x - (self.weights @ x).unsqueeze(1)
        return torch.sqrt(x.square().sum(-1) @ self.weights + 1e-30).unsqueeze(1)


@kernel
def gyration(work: Workspace, table: Array, weights: Array, first: int, n: int) -> int:
    stop = put_body(work, table, first, n)
    vectors, center, square = work.vectors[n:stop], (0.0, 0.0, 0.0), TINY
    for k in range(len(vectors)):
        center = combine(1.0, center, weights[k], row(vectors, k))
    for k in range(len(vectors)):
        d = combine(1.0, row(vectors, k), -1.0, center)
        square += weights[k] * dot(d, d)
        set_row(vectors, k, d)
    work.values[first] = radius = math.sqrt(square)
    for k in range(len(vectors)):
        set_row(vectors, k, scale(weights[k] / radius, row(vectors, k)))
    return stop
