"""A group of atoms as one body, whichever images of the box its molecules lie in.

Each molecule is taken whole, and moved by box vectors so that the middle of its atoms is nearest
to that of the group's first molecule.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..arrays import Array
from ..jit import kernel
from .base import Index, Workspace, put
from .geometry import Edges, add_to_row, combine, minimum_image, row, scale


def body_table(index: Index, atoms: Sequence[int]) -> Array:
    """Rows of (point, its place in `atoms`, its molecule within the body), molecule by molecule."""
    numbers: dict[int, int] = {}
    rows = [
        (index[atom], place, numbers.setdefault(index.molecule(atom), len(numbers)))
        for place, atom in enumerate(atoms)
    ]
    return np.array(sorted(rows, key=lambda entry: entry[2]))


class Body(torch.nn.Module):
    """The positions of a body's atoms about their middle: (frames, atoms, 3)."""

    atoms: Tensor
    molecule: Tensor
    shares: Tensor
    several: torch.jit.Final[bool]

    def __init__(self, table: Array) -> None:
        super().__init__()
        atoms, _, molecule = table[np.argsort(table[:, 1])].T
        sizes = np.bincount(molecule)
        self.count = len(sizes)
        self.several = self.count > 1
        self.register_buffer("atoms", torch.tensor(atoms, dtype=torch.long))
        self.register_buffer("molecule", torch.tensor(molecule, dtype=torch.long))
        self.register_buffer("shares", torch.tensor(1 / sizes[molecule, None]))
        self.between = Edges(np.array([(m, 0, 1) for m in range(self.count)]))

    def forward(self, points: Tensor, box: Tensor) -> Tensor:
        x = points.index_select(1, self.atoms)
        if self.several:
            middles = x.new_zeros([len(x), self.count, 3])
            middles = middles.index_add(1, self.molecule, x * self.shares)
            x = x + (self.between(middles, box) - middles).index_select(1, self.molecule)
        return x - x.mean(1, keepdim=True)


@kernel
def put_body(work: Workspace, table: Array, value: int, n: int) -> int:
    """Write an entry for each atom, in their given order, with its position about the middle.

    The caller then turns those vectors into gradients.
    """
    points, box, _, ends, vectors = work[:5]
    size, origin = len(table) // 3, len(points) - 1
    start, home, total = 0, (0.0, 0.0, 0.0), (0.0, 0.0, 0.0)
    while start < size:
        stop, middle = start, (0.0, 0.0, 0.0)
        while stop < size and table[3 * stop + 2] == table[3 * start + 2]:
            middle = combine(1.0, middle, 1.0, row(points, table[3 * stop]))
            stop += 1
        middle, offset = scale(1.0 / (stop - start), middle), (0.0, 0.0, 0.0)
        if start == 0:
            home = middle
        else:
            offset = minimum_image(combine(1.0, middle, -1.0, home), box)
        shift = combine(1.0, offset, -1.0, middle)
        total = combine(1.0, total, float(stop - start), offset)
        for k in range(start, stop):
            at = combine(1.0, row(points, table[3 * k]), 1.0, shift)
            put(ends, vectors, n + table[3 * k + 1], value, table[3 * k], origin, at)
        start = stop
    for e in range(n, n + size):
        add_to_row(vectors, e, -1.0 / size, total)
    return n + size
