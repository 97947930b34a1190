"""A linear combination of the sines and cosines of some torsions."""

from typing import Literal

import numpy as np
import torch
from pydantic.dataclasses import dataclass
from torch import Tensor

from ..arrays import Array
from ..jit import kernel
from .base import Derived, Index, Namer, Table, Workspace, source_entries
from .torsions import Torsions


@dataclass(frozen=True)
class Combination(Derived):
    """The sum of the values of `source`, each times its entry in `factors`."""

    source: Torsions
    factors: tuple[float, ...]
    type: Literal["combination"] = "combination"

    def labels(self, name: Namer) -> list[str]:
        return [f"combination of {self.subject(name)}"]

    def table(self, index: Index) -> Table:
        return Table(np.array([len(self.factors)]), self.factors, 0)

    def module(self, index: Index) -> torch.nn.Module:
        return _Combination(self.source.module(index), self.factors)


class _Combination(torch.nn.Module):
    factors: Tensor

    def __init__(self, source: torch.nn.Module, factors: tuple[float, ...]) -> None:
        super().__init__()
        self.source = source
        self.register_buffer("factors", torch.tensor(factors, dtype=torch.float64))

    def forward(self, points: Tensor, box: Tensor) -> Tensor:
        return self.source(points, box) @ self.factors[:, None]


@kernel
def combination(work: Workspace, ints: Array, floats: Array, first: int, n: int) -> int:
    total = 0.0
    for i in range(np.int64(ints[0])):
        total += floats[i] * work.values[work.size + i]
    work.values[first] = total
    for e in range(source_entries(work, n), n):
        factor, work.ends[e, 0] = floats[work.ends[e, 0] - work.size], first
        for axis in range(3):
            work.vectors[e, axis] *= factor
    return n
