"""Points that descriptors may use in place of atoms: centres, and points in a fitted frame."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import torch
from pydantic.dataclasses import dataclass
from scipy.spatial.transform import Rotation
from torch import Tensor

from ..arrays import Array
from ..jit import kernel
from .geometry import (
    TINY,
    Matrix,
    Vector,
    add_to_row,
    combine,
    constant,
    cross,
    difference,
    dot,
    row,
    scale,
)
from .images import Joined, find_shifts


@dataclass(frozen=True)
class Center:
    """The weighted mean position of some atoms. Weights are equal unless given."""

    atoms: tuple[int, ...]
    weights: tuple[float, ...] | None = None
    name: str = dataclasses.field(default="center", compare=False)

    def __post_init__(self) -> None:
        if not self.atoms or (self.weights and len(self.weights) != len(self.atoms)):
            raise ValueError("a centre needs at least one atom, and one weight for each")
        if self.weights and not sum(self.weights):
            raise ValueError("the weights of a centre add up to 0")


@dataclass(frozen=True)
class Frame:
    """The rigid motion that best lays `template` (nm) onto `atoms`, with equal weights."""

    atoms: tuple[int, ...]
    template: tuple[Vector, ...]

    def __post_init__(self) -> None:
        check_template(self.atoms, self.template, "frame")


def check_template(atoms: tuple[int, ...], template: tuple[Vector, ...], user: str) -> None:
    if len(template) != len(atoms):
        raise ValueError(f"the template has {len(template)} atoms, the {user} {len(atoms)}")
    if np.linalg.matrix_rank(np.array(template) - np.mean(template, axis=0), tol=1e-4) < 2:
        raise ValueError(f"a {user} needs three or more atoms that are not on one line")


@dataclass(frozen=True)
class FramePoint:
    """A point at `position` in the template's coordinates, which moves with the frame."""

    frame: Frame
    position: Vector
    name: str = dataclasses.field(default="point", compare=False)


Point = int | Center | FramePoint


def atoms_of(point: Point) -> tuple[int, ...]:
    if isinstance(point, FramePoint):
        return point.frame.atoms
    return point.atoms if isinstance(point, Center) else (point,)


def locate(point: Point, x: Array) -> Array:
    """Where a point is, from the positions of its own atoms in one piece."""
    if not isinstance(point, FramePoint):
        return np.average(x, axis=0, weights=point.weights if isinstance(point, Center) else None)
    template, middle = np.array(point.frame.template), x.mean(axis=0)
    turn = Rotation.align_vectors(x - middle, template - template.mean(axis=0))[0]
    return middle + turn.apply(point.position - template.mean(axis=0))


class Sites(NamedTuple):
    """Centres and frame points as tables. Each is placed from one group of atoms."""

    groups: Array  # (groups, 3): first member, one past the last, and whether it is fitted
    members: Array  # (members, 2): the atom, and the number of its molecule within the group
    weights: Array  # (members,), adding to 1 in each group
    template: Array  # (members, 3), centred in each group
    group_of: Array  # (sites,)
    offsets: Array  # (sites, 3), from the template's centre
    images: Array  # the `image_table` of each group, one after another
    image_starts: Array  # (groups,)


@kernel
def _rotate(rotation: Array, a: Vector) -> Vector:
    return dot(row(rotation, 0), a), dot(row(rotation, 1), a), dot(row(rotation, 2), a)


@kernel
def add_outer(columns: Matrix, a: Vector, b: Vector) -> Matrix:
    """The columns of a matrix, plus a bᵀ."""
    x, y, z = columns
    return combine(1.0, x, b[0], a), combine(1.0, y, b[1], a), combine(1.0, z, b[2], a)


@kernel
def decompose(columns: Matrix) -> tuple[Matrix, Vector, Matrix]:
    """A matrix as Σ s_k u_k v_kᵀ, with u and v right-handed, so that the least s has a sign.

    The rotation that best matches the matrix is Σ u_k v_kᵀ. Jacobi's method turns two columns at
    a time until all are orthogonal.
    """
    a, b, c = columns
    p, q, r = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)
    settled = 0
    for _ in range(60):
        aa, bb, ab = dot(a, a), dot(b, b), dot(a, b)
        settled += 1
        if abs(ab) > 1e-15 * (aa + bb):
            half = 0.5 * (bb - aa)
            tangent = ab / (half + math.copysign(math.sqrt(half * half + ab * ab), half))
            cosine = 1.0 / math.sqrt(1.0 + tangent * tangent)
            sine, settled = cosine * tangent, 0
            a, b = combine(cosine, a, -sine, b), combine(sine, a, cosine, b)
            p, q = combine(cosine, p, -sine, q), combine(sine, p, cosine, q)
        a, b, c, p, q, r = b, c, a, q, r, p
        if settled >= 3 and dot(c, c) <= min(dot(a, a), dot(b, b)):
            break
    first, second = math.sqrt(dot(a, a) + TINY), math.sqrt(dot(b, b) + TINY)
    a, b = scale(1.0 / first, a), scale(1.0 / second, b)
    normal = cross(a, b)
    return (a, b, normal), (first, second, dot(normal, c)), (p, q, r)


@kernel
def _fit(overlap: Matrix, fit: Array) -> None:
    """Write the best rotation to `fit[0]`, and its response to a torque to `fit[1]`."""
    u, singular, v = decompose(overlap)
    trace = singular[0] + singular[1] + singular[2]
    for i in range(3):
        for j in range(3):
            fit[0, i, j] = fit[1, i, j] = 0.0
            for k in range(3):
                fit[0, i, j] += u[k][i] * v[k][j]
                fit[1, i, j] += v[k][i] * v[k][j] / (trace - singular[k])


@kernel
def place_sites(sites: Sites, points: Array, box: Array, fits: Array, shifts: Array) -> None:
    """Fill the rows of `points` that follow the atoms. `shifts` is room to work in."""
    first_site = len(points) - 1 - len(sites.group_of)
    for g in range(len(sites.groups)):
        start, stop, fitted = sites.groups[g, 0], sites.groups[g, 1], sites.groups[g, 2]
        origin = sites.members[start, 0]
        mean = (0.0, 0.0, 0.0)
        overlap = (mean, mean, mean)
        find_shifts(points, box, sites.images[sites.image_starts[g] :], shifts)
        for m in range(start, stop):
            d = difference(points, sites.members[m, 0], origin)
            d = combine(1.0, d, 1.0, row(shifts, sites.members[m, 1]))
            mean = combine(1.0, mean, sites.weights[m], d)
            overlap = add_outer(overlap, d, row(sites.template, m))
        mean = combine(1.0, mean, 1.0, row(points, origin))
        if fitted:
            _fit(overlap, fits[g])
        for s in range(len(sites.group_of)):
            if sites.group_of[s] == g:
                at = combine(1.0, mean, 1.0, _rotate(fits[g, 0], row(sites.offsets, s)))
                for i in range(3):
                    points[first_site + s, i] = at[i]


@kernel
def spread_to_atoms(sites: Sites, gradient: Array, fits: Array) -> None:
    """Hand the gradient on each site on to the atoms that place it."""
    first_site = len(gradient) - 1 - len(sites.group_of)
    for g in range(len(sites.groups)):
        rotation = fits[g, 0]
        total = torque = (0.0, 0.0, 0.0)
        for s in range(len(sites.group_of)):
            if sites.group_of[s] == g:
                pull = row(gradient, first_site + s)
                total = combine(1.0, total, 1.0, pull)
                local = combine(pull[0], row(rotation, 0), pull[1], row(rotation, 1))
                local = combine(1.0, local, pull[2], row(rotation, 2))
                torque = combine(1.0, torque, 1.0, cross(row(sites.offsets, s), local))
        turn = _rotate(fits[g, 1], torque)
        for m in range(sites.groups[g, 0], sites.groups[g, 1]):
            twist = _rotate(rotation, cross(turn, row(sites.template, m)))
            share = combine(sites.weights[m], total, 1.0, twist)
            add_to_row(gradient, sites.members[m, 0], 1.0, share)


def best_rotation(overlap: Tensor) -> Tensor:
    """The rotation R that maximises tr(Rᵀ overlap), twice differentiable.

    The derivative of an SVD is singular for a symmetric host. So the SVD only finds the optimum,
    and two Newton steps from there, which move nothing, carry the derivatives.
    """
    u, _, vt = torch.linalg.svd(constant(overlap))
    flip = torch.linalg.det(u @ vt).reshape(-1, 1, 1)
    rotation = torch.cat([u[..., :2], u[..., 2:] * flip], -1) @ vt
    eye = torch.eye(3, dtype=overlap.dtype, device=overlap.device).expand_as(overlap)
    for _step in range(2):
        p = rotation.mT @ overlap
        skew = p - p.mT
        torque = torch.stack([skew[:, 2, 1], skew[:, 0, 2], skew[:, 1, 0]], -1)
        stiffness = eye * (p * eye).sum([1, 2], keepdim=True) - 0.5 * (p + p.mT)
        turn = torch.linalg.solve(stiffness, torque.unsqueeze(-1)).mT
        generator = torch.linalg.cross(eye, turn.expand_as(eye))
        rotation = rotation @ (eye + generator + 0.5 * generator @ generator)
    return rotation


class GroupSites(torch.nn.Module):
    """The sites of one group: (frames, atoms, 3) -> (frames, sites, 3)."""

    weights: Tensor
    template: Tensor
    offsets: Tensor
    fitted: torch.jit.Final[bool]

    def __init__(self, sites: Sites, group: int) -> None:
        super().__init__()
        start, stop, fitted = sites.groups[group]
        self.fitted = bool(fitted)
        self.joined = Joined(sites.members[start:stop], sites.images[sites.image_starts[group] :])
        self.register_buffer("weights", torch.tensor(sites.weights[start:stop]))
        self.register_buffer("template", torch.tensor(sites.template[start:stop]))
        self.register_buffer("offsets", torch.tensor(sites.offsets[sites.group_of == group]))

    def forward(self, positions: Tensor, box: Tensor) -> Tensor:
        x = self.joined(positions, box)
        d = x - x[:, :1]
        mean = (x[:, 0] + self.weights @ d).unsqueeze(1)
        if self.fitted:
            return mean + self.offsets @ best_rotation(d.mT @ self.template).mT
        return mean + self.offsets


def inverse_masses(masses: Array) -> Array:
    """1/m, and 0 for OpenMM's massless particles, which the integrator does not move."""
    masses = np.asarray(masses, float)
    return np.divide(1.0, masses, out=np.zeros_like(masses), where=masses > 0)
