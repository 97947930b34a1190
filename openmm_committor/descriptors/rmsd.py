"""The root mean square deviation from a structure."""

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
from .geometry import TINY, Vector, add_to_row, dot, row, scale, set_row
from .points import Point, add_outer, best_rotation, check_template, decompose


@dataclass(frozen=True)
class Rmsd(Kind):
    """√(mean |x - R·template - t|²) in nm, at the best shift t and the best rotation R.

    R is never a reflection, so a mirror image is far from the template.

    >>> from openmm_committor.descriptors import Descriptors
    >>> square = [[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]]
    >>> larger = [[0, 0, 1.5], [0, 1.5, 0], [0, 0, -1.5], [0, -1.5, 0]]
    >>> Descriptors([Rmsd(range(4), square)])([larger]).round(4)
    array([[0.5]])
    """

    atoms: tuple[int, ...]
    template: tuple[Vector, ...]
    type: Literal["rmsd"] = "rmsd"

    def __post_init__(self) -> None:
        check_template(self.atoms, self.template, "fit")

    @property
    def unit(self) -> str:
        return "nm"

    def points(self) -> Iterable[Point]:
        return self.atoms

    def groups(self) -> list[Sequence[int]]:
        return [self.atoms]

    def labels(self, name: Namer) -> list[str]:
        return [f"rmsd({span(self.atoms, name)})"]

    def table(self, index: Index) -> Table:
        centred = np.array(self.template) - np.mean(self.template, axis=0)
        return Table(body_table(index, self.atoms), centred.ravel().tolist(), len(self.atoms))

    def module(self, index: Index) -> torch.nn.Module:
        return _Rmsd(self.table(index))


class _Rmsd(torch.nn.Module):
    template: Tensor

    def __init__(self, table: Table) -> None:
        super().__init__()
        self.body = Body(table.ints)
        self.register_buffer("template", torch.tensor(np.reshape(table.floats, (-1, 3))))

    def forward(self, points: Tensor, box: Tensor) -> Tensor:
        x = self.body(points, box)
        misses = x - self.template @ best_rotation(x.mT @ self.template).mT
        return torch.sqrt(misses.square().sum(-1).mean(1, keepdim=True) + 1e-30)


@kernel
def rmsd(work: Workspace, table: Array, template: Array, first: int, n: int) -> int:
    """The fit is at its optimum, so its own change adds nothing to the gradient."""
    stop = put_body(work, table, first, n)
    vectors, size, square, zero = work.vectors[n:stop], stop - n, 0.0, (0.0, 0.0, 0.0)
    overlap = (zero, zero, zero)
    for k in range(size):
        ideal = (template[3 * k], template[3 * k + 1], template[3 * k + 2])
        overlap = add_outer(overlap, row(vectors, k), ideal)
    u, _, v = decompose(overlap)
    for k in range(size):
        ideal = (template[3 * k], template[3 * k + 1], template[3 * k + 2])
        for i in range(3):
            add_to_row(vectors, k, -dot(v[i], ideal), u[i])
        square += dot(row(vectors, k), row(vectors, k))
    work.values[first] = deviation = math.sqrt(square / size + TINY)
    for k in range(size):
        set_row(vectors, k, scale(1.0 / (size * deviation), row(vectors, k)))
    return stop
