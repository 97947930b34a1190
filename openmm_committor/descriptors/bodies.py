"""A group of atoms as one body, about its middle."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..arrays import Array
from ..jit import kernel
from .base import Index, Workspace, put
from .geometry import add_to_row, combine, difference, row
from .images import Joined, find_shifts


def body_table(index: Index, atoms: Sequence[int]) -> Array:
    """The number of atoms, then the members and the table of `Index.images`."""
    members, table = index.images(atoms)
    return np.concatenate([[len(atoms)], members.ravel(), table]).astype(np.int64)


class Body(torch.nn.Module):
    """The positions of a body's atoms about their middle: (frames, atoms, 3)."""

    def __init__(self, table: Array) -> None:
        super().__init__()
        end = 1 + 2 * table[0]
        self.joined = Joined(table[1:end].reshape(-1, 2), table[end:])

    def forward(self, points: Tensor, box: Tensor) -> Tensor:
        x = self.joined(points, box)
        return x - x.mean(1, keepdim=True)


@kernel
def put_body(work: Workspace, table: Array, value: int, n: int) -> int:
    """Write an entry for each atom, with its position about the middle.

    The caller then turns those vectors into gradients.
    """
    points, box, _, ends, vectors, shifts = work[:6]
    size, origin, total = int(np.int64(table[0])), len(points) - 1, (0.0, 0.0, 0.0)
    find_shifts(points, box, table[1 + 2 * size :], shifts)
    for k in range(size):
        atom = table[1 + 2 * k]
        at = combine(1.0, difference(points, atom, table[1]), 1.0, row(shifts, table[2 + 2 * k]))
        put(ends, vectors, n + k, value, atom, origin, at)
        total = combine(1.0, total, 1.0, at)
    for e in range(n, n + size):
        add_to_row(vectors, e, -1.0 / size, total)
    return n + size
