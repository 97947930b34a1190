"""Points that descriptors may use in place of atoms: centres, and points in a fitted frame."""

import dataclasses
from typing import NamedTuple

import numpy as np
import torch
from pydantic.dataclasses import dataclass
from torch import Tensor

from ..arrays import Array
from ..jit import kernel, kernel_with_arrays
from .geometry import (
    Edges,
    Vector,
    add_to_row,
    combine,
    constant,
    cross,
    difference,
    dot,
    minimum_image,
    row,
)


@dataclass(frozen=True)
class Center:
    """The weighted mean position of some atoms. Weights are equal unless given."""

    atoms: tuple[int, ...]
    weights: tuple[float, ...] | None = None
    name: str = dataclasses.field(default="center", compare=False)

    def __post_init__(self) -> None:
        if not self.atoms or (self.weights and len(self.weights) != len(self.atoms)):
            raise ValueError("a centre needs at least one atom, and one weight for each")


@dataclass(frozen=True)
class Frame:
    """The rigid motion that best lays `template` (nm) onto `atoms`, with equal weights."""

    atoms: tuple[int, ...]
    template: tuple[Vector, ...]

    def __post_init__(self) -> None:
        if len(self.template) != len(self.atoms):
            raise ValueError(
                f"the template has {len(self.template)} atoms, the frame {len(self.atoms)}"
            )
        centred = np.array(self.template) - np.mean(self.template, axis=0)
        if np.linalg.matrix_rank(centred, tol=1e-4) < 2:
            raise ValueError("a frame needs three or more atoms that are not on one line")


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


class Sites(NamedTuple):
    """Centres and frame points as tables. Each is placed from one group of atoms."""

    groups: Array  # (groups, 3): first member, one past the last, and whether it is fitted
    members: Array  # (members, 2): the atom, and the group's first atom in that atom's molecule
    weights: Array  # (members,), adding to 1 in each group
    template: Array  # (members, 3), centred in each group
    group_of: Array  # (sites,)
    offsets: Array  # (sites, 3), from the template's centre


@kernel
def _rotate(rotation: Array, a: Vector) -> Vector:
    return dot(row(rotation, 0), a), dot(row(rotation, 1), a), dot(row(rotation, 2), a)


@kernel_with_arrays
def _fit(overlap: Array, fit: Array) -> None:
    """Write the best rotation to `fit[0]`, and its response to a torque to `fit[1]`."""
    u, singular, vt = np.linalg.svd(overlap)
    handedness = dot(row(u, 0), cross(row(u, 1), row(u, 2)))
    if handedness * dot(row(vt, 0), cross(row(vt, 1), row(vt, 2))) < 0.0:
        singular[2] = -singular[2]
        for i in range(3):
            u[i, 2] = -u[i, 2]
    trace = singular[0] + singular[1] + singular[2]
    for i in range(3):
        for j in range(3):
            fit[0, i, j] = fit[1, i, j] = 0.0
            for k in range(3):
                fit[0, i, j] += u[i, k] * vt[k, j]
                fit[1, i, j] += vt[k, i] * vt[k, j] / (trace - singular[k])


@kernel_with_arrays
def place_sites(sites: Sites, points: Array, box: Array, fits: Array) -> None:
    """Fill the rows of `points` that follow the atoms."""
    first_site = len(points) - 1 - len(sites.group_of)
    for g in range(len(sites.groups)):
        start, stop, fitted = sites.groups[g, 0], sites.groups[g, 1], sites.groups[g, 2]
        origin = sites.members[start, 0]
        mean = (0.0, 0.0, 0.0)
        overlap = np.zeros((3, 3))
        for m in range(start, stop):
            atom, anchor = sites.members[m, 0], sites.members[m, 1]
            d = difference(points, atom, anchor)
            if anchor != origin:
                d = combine(1.0, d, 1.0, minimum_image(difference(points, anchor, origin), box))
            mean = combine(1.0, mean, sites.weights[m], d)
            for i in range(3):
                add_to_row(overlap, i, d[i], row(sites.template, m))
        mean = combine(1.0, mean, 1.0, row(points, origin))
        if fitted and np.isfinite(dot(mean, mean)):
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
        atoms, anchors = sites.members[start:stop].T
        self.fitted = bool(fitted)
        self.origin = int(atoms[0])
        self.within = Edges(np.column_stack([atoms, anchors, 0 * atoms]))
        origins = np.full_like(atoms, self.origin)
        self.between = Edges(np.column_stack([anchors, origins, anchors != origins]))
        self.register_buffer("weights", torch.tensor(sites.weights[start:stop]))
        self.register_buffer("template", torch.tensor(sites.template[start:stop]))
        self.register_buffer("offsets", torch.tensor(sites.offsets[sites.group_of == group]))

    def forward(self, positions: Tensor, box: Tensor) -> Tensor:
        d = self.within(positions, box) + self.between(positions, box)
        mean = (positions[:, self.origin] + self.weights @ d).unsqueeze(1)
        if self.fitted:
            return mean + self.offsets @ best_rotation(d.mT @ self.template).mT
        return mean + self.offsets


def inverse_masses(masses: Array) -> Array:
    """1/m, and 0 for OpenMM's massless particles, which the integrator does not move."""
    masses = np.asarray(masses, float)
    return np.divide(1.0, masses, out=np.zeros_like(masses), where=masses > 0)
