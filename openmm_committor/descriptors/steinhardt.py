"""Steinhardt's bond order, which tells a crystal from a liquid."""

import math
from collections.abc import Iterable
from typing import Literal

import numpy as np
import torch
from pydantic.dataclasses import dataclass
from torch import Tensor

from ..arrays import Array
from ..jit import kernel, kernel_with_arrays
from .base import Index, Kind, Namer, Table, Workspace, put, span
from .geometry import (
    TINY,
    add_to_row,
    combine,
    constant,
    difference,
    dot,
    length,
    near_image,
    near_images,
    row,
    scale,
    squared_distances,
)
from .points import Point

# Rows of a table with a column for each bond. Its direction comes first, and f's gradient last.
_R, _WEIGHT, _SLOPE, _F = range(3, 7)


@dataclass(frozen=True)
class Steinhardt(Kind):
    """Q_l = √(4π/(2l + 1) Σ_m |⟨Y_lm⟩|²), where l is the `degree`: an even number up to 12.

    The mean is over the directions of all pairs of `atoms`, by minimum image. A pair's weight is
    1 within `inner` and 0 beyond `cutoff`. In between it is t³(10 - 15t + 6t²), with
    t = (cutoff - r)/(cutoff - inner). Without any pair, Q is 0.

    >>> from openmm_committor.descriptors import Descriptors
    >>> orders = [Steinhardt(range(4), inner=1.1, cutoff=1.3, degree=degree) for degree in (4, 6)]
    >>> Descriptors(orders)([[[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]]).round(4)  # simple cubic
    array([[0.7638, 0.3536]])
    """

    atoms: tuple[int, ...]
    inner: float
    cutoff: float
    degree: int = 6
    type: Literal["steinhardt"] = "steinhardt"

    def __post_init__(self) -> None:
        if len(set(self.atoms)) < max(2, len(self.atoms)):
            raise ValueError("a bond order needs two or more atoms, each given once")
        if not 0 <= self.inner < self.cutoff:
            raise ValueError("a bond order needs 0 <= inner < cutoff")
        if self.degree not in range(2, 13, 2):
            raise ValueError("the degree must be an even number from 2 to 12")

    def points(self) -> Iterable[Point]:
        return self.atoms

    def labels(self, name: Namer) -> list[str]:
        return [f"Q{self.degree}({span(self.atoms, name)})"]

    def table(self, index: Index) -> Table:
        """For a unit vector, Y_lm is a factor times (x + iy)ᵐ p_m(z), with p_m = dᵐP_l/dzᵐ.

        Legendre's equation gives p_m = a_m z p_(m+1) - b_m (1 - z²) p_(m+2), from the constant p_l
        down. The table has a_m, b_m and the squared factor for each m, all for p_l = 1.
        """
        degree, top = self.degree, math.prod(range(1, 2 * self.degree, 2))
        floats = [self.inner, self.cutoff]
        for m in range(degree + 1):
            b = 1 / max(1, (degree - m) * (degree + m + 1))
            factor = (
                (2 if m else 1) * top**2 * math.factorial(degree - m) / math.factorial(degree + m)
            )
            floats += [2 * (m + 1) * b, b, factor]
        ints = np.array([index.periodic, degree, *(index[atom] for atom in self.atoms)])
        return Table(ints, floats, len(self.atoms))

    def module(self, index: Index) -> torch.nn.Module:
        return _Steinhardt(self.table(index))


class _Steinhardt(torch.nn.Module):
    atoms: Tensor
    recurrence: list[list[float]]
    periodic: torch.jit.Final[bool]

    def __init__(self, table: Table) -> None:
        super().__init__()
        self.periodic, self.degree = bool(table.ints[0]), int(table.ints[1])
        self.inner, self.cutoff = map(float, table.floats[:2])
        self.recurrence = np.reshape(table.floats[2:], (-1, 3)).tolist()
        self.register_buffer("atoms", torch.tensor(table.ints[2:], dtype=torch.long))

    def _between(self, x: Tensor, pairs: Tensor, box: Tensor) -> Tensor:
        d = x.index_select(0, pairs[0]) - x.index_select(0, pairs[1])
        if self.periodic:
            d = near_images(d.unsqueeze(0), box.unsqueeze(0))[0]
        return d

    def _order(self, d: Tensor) -> Tensor:
        r = length(d)
        t = ((self.cutoff - r) / (self.cutoff - self.inner)).clamp(0.0, 1.0)
        weights = t**3 * (10.0 + t * (6.0 * t - 15.0))
        x, y, z = d[:, 0] / r, d[:, 1] / r, d[:, 2] / r
        p = [torch.ones_like(z), torch.zeros_like(z)]
        for m in range(self.degree - 1, -1, -1):
            a, b = self.recurrence[m][0], self.recurrence[m][1]
            p.insert(0, a * z * p[0] - b * (1.0 - z * z) * p[1])
        real, imaginary = weights / (weights.sum() + 1e-30), torch.zeros_like(z)
        square = d.new_full([1], 1e-30)
        for m in range(self.degree + 1):
            means = torch.stack([real, imaginary]) @ p[m]
            square = square + self.recurrence[m][2] * means.square().sum()
            real, imaginary = real * x - imaginary * y, real * y + imaginary * x
        return torch.sqrt(square)

    def forward(self, points: Tensor, box: Tensor) -> Tensor:
        x, count = points.index_select(1, self.atoms), len(self.atoms)
        pairs, orders = torch.triu_indices(count, count, 1, device=x.device), []
        for f in range(len(x)):
            far = length(self._between(constant(x[f]), pairs, box[f])) >= self.cutoff
            bonds = pairs.index_select(1, torch.nonzero(~far)[:, 0])
            orders.append(self._order(self._between(x[f], bonds, box[f])))
        return torch.stack(orders)


@kernel
def _find_bonds(
    work: Workspace, atoms: Array, cutoff: float, periodic: bool, columns: Array, bonds: Array
) -> int:
    """Write as many of the pairs within the cutoff as fit, and return how many there are."""
    count, squares = 0, columns[3]
    for i in range(len(atoms)):
        at = row(work.points, atoms[i])
        columns[0, i], columns[1, i], columns[2, i] = at
        squared_distances(at, columns, i, work.box, periodic)
        for j in range(i):
            if not squares[j] >= cutoff * cutoff:  # so that NaN is passed on
                if count < len(bonds):
                    bonds[count, 0], bonds[count, 1] = atoms[i], atoms[j]
                count += 1
    return count


@kernel
def _measure_bonds(
    work: Workspace, bonds: Array, periodic: bool, floats: Array, out: Array
) -> None:
    a, b, c = row(work.box, 0), row(work.box, 1), row(work.box, 2)
    cutoff, width = floats[1], floats[1] - floats[0]
    for k in range(len(bonds)):
        d = difference(work.points, bonds[k, 0], bonds[k, 1])
        d = near_image(d, a, b, c) if periodic else d
        out[_R, k] = r = math.sqrt(dot(d, d) + TINY)
        out[0, k], out[1, k], out[2, k] = scale(1.0 / r, d)
        t = min((cutoff - r) / width, 1.0)
        out[_WEIGHT, k] = t * t * t * (10.0 + t * (6.0 * t - 15.0))
        out[_SLOPE, k] = -30.0 * (t * (1.0 - t)) ** 2 / width


@kernel
def _harmonics(measures: Array, floats: Array, degree: int, terms: Array) -> None:
    """Write p_m(z) and the two parts of (x + iy)ᵐ to `terms[:, m]`, for every bond."""
    x, y, z, p, real, imaginary = (
        measures[0],
        measures[1],
        measures[2],
        terms[0],
        terms[1],
        terms[2],
    )
    for k in range(len(x)):
        p[degree + 1, k], p[degree, k], real[0, k], imaginary[0, k] = 0.0, 1.0, 1.0, 0.0
    for m in range(degree - 1, -1, -1):
        a, b = floats[2 + 3 * m], floats[3 + 3 * m]
        for k in range(len(x)):
            p[m, k] = a * z[k] * p[m + 1, k] - b * (1.0 - z[k] * z[k]) * p[m + 2, k]
    for m in range(degree):
        for k in range(len(x)):
            real[m + 1, k] = real[m, k] * x[k] - imaginary[m, k] * y[k]
        for k in range(len(x)):
            imaginary[m + 1, k] = real[m, k] * y[k] + imaginary[m, k] * x[k]


@kernel
def _add_wave(out: Array, p: Array, a: float, first: Array, b: float, second: Array) -> None:
    for k in range(len(out)):
        out[k] += p[k] * (a * first[k] + b * second[k])


@kernel
def _order(
    work: Workspace, bonds: Array, measures: Array, floats: Array, degree: int, terms: Array
) -> float:
    """Return Q, and write its gradient to `work.gradient`."""
    weights, p, real, imaginary = measures[_WEIGHT], terms[0], terms[1], terms[2]
    total, square = TINY, TINY
    for k in range(len(bonds)):
        total += weights[k]
    # Q² is the weighted mean of f, the overlap of a bond's harmonics with the mean ones.
    f, by_x, by_y, by_z = measures[_F], measures[_F + 1], measures[_F + 2], measures[_F + 3]
    measures[_F:].fill(0.0)
    for m in range(degree + 1):
        a = b = 0.0
        for k in range(len(bonds)):
            a += weights[k] * p[m, k] * real[m, k]
            b += weights[k] * p[m, k] * imaginary[m, k]
        factor = floats[4 + 3 * m] / total
        square += factor * (a * a + b * b) / total
        a, b = factor * a, factor * b
        _add_wave(f, p[m], a, real[m], b, imaginary[m])
        _add_wave(by_z, p[m + 1], a, real[m], b, imaginary[m])
        if m:
            _add_wave(by_x, p[m], m * a, real[m - 1], m * b, imaginary[m - 1])
            _add_wave(by_y, p[m], m * b, real[m - 1], -m * a, imaginary[m - 1])
    order = math.sqrt(square)
    share = 1.0 / (total * order)
    work.gradient.fill(0.0)
    for k in range(len(bonds)):
        u = (measures[0, k], measures[1, k], measures[2, k])
        turn = scale(weights[k] / measures[_R, k], (by_x[k], by_y[k], by_z[k]))
        pull = combine(1.0, turn, measures[_SLOPE, k] * (f[k] - square) - dot(turn, u), u)
        add_to_row(work.gradient, bonds[k, 0], share, pull)
        add_to_row(work.gradient, bonds[k, 1], -share, pull)
    return order


@kernel_with_arrays
def steinhardt(work: Workspace, ints: Array, floats: Array, first: int, n: int) -> int:
    periodic, degree, atoms, gradient = ints[0] != 0, ints[1], ints[2:], work.gradient
    columns, count = np.empty((4, len(atoms))), 8 * len(atoms)
    while True:  # twice if there are more bonds than in a close packing
        bonds = np.empty((count, 2), np.uint32)
        count = _find_bonds(work, atoms, floats[1], periodic, columns, bonds)
        if count <= len(bonds):
            break
    measures, terms = np.empty((_F + 4, count)), np.empty((3, degree + 2, count))
    _measure_bonds(work, bonds[:count], periodic, floats, measures)
    _harmonics(measures, floats, degree, terms)
    work.values[first] = _order(work, bonds[:count], measures, floats, degree, terms)
    for atom in atoms:
        n = put(work.ends, work.vectors, n, first, atom, len(gradient) - 1, row(gradient, atom))
    return n
