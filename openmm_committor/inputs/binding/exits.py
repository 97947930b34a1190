"""The straight way out of a site, from the bound pose alone.

Each heavy atom of the receptor is a Gaussian, and the way out is the ray that passes through the
least density. In the open that is the middle of the free directions. From a buried pocket it is
the thinnest part of the wall.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr

from ...arrays import Array
from ...descriptors import Frame
from .partners import CONTACT, Complex
from .symmetry import Symmetry, find_symmetry

_BLUR = 0.2  # nm
_DIRECTIONS = 600
_PASSABLE = 0.3  # nm. A heavy atom passes another at this distance without strain.
_BESIDE = 0.6  # nm. Atoms that the ligand passes within so much of are the rim of its way out.
_NEAR_THE_SITE = 1.5  # nm, for the atoms that carry the axis
_FRAME_ATOMS = (8, 80)
_MAIN_MOLECULE = 0.2  # of the largest. A smaller one may come and go, and carries no axis.


@dataclass(frozen=True)
class Exit:
    """An axis, in the coordinates of the complex. With two mouths, `origin` lies midway."""

    frame: Frame
    origin: Array
    direction: Array
    mouths: int = 1
    symmetric: bool = False  # whether a rotation of the host exchanges the two


def obstruction(atoms: Array, directions: Array) -> Array:
    """The density of `atoms`, integrated along each ray from the origin."""
    along = directions @ atoms.T
    across = np.square(atoms).sum(axis=1) - along**2
    return (np.exp(-across / (2 * _BLUR**2)) * ndtr(along / _BLUR)).sum(axis=-1)


def bottleneck(atoms: Array, directions: Array) -> Array:
    """How near each ray from the origin comes to any of `atoms`."""
    along = np.maximum(directions @ atoms.T, 0)
    return np.sqrt(np.maximum(np.square(atoms).sum(axis=1) - along**2, 0).min(axis=-1))


def circle_around(direction: Array, count: int) -> Array:
    """Unit vectors at right angles to a direction, evenly spaced."""
    angles = 2 * np.pi * np.arange(count) / count
    return np.column_stack([np.cos(angles), np.sin(angles)]) @ np.linalg.svd([direction])[2][1:]


def is_enclosed(atoms: Array, direction: Array) -> bool:
    """Whether something at the origin can leave only along this axis, and not sideways."""
    return bool((bottleneck(atoms, circle_around(direction, 24)) < _passable(atoms)).all())


def _passable(around_pose: Array) -> float:
    """An ion lies closer to its site than other atoms do, and passes as close."""
    return min(_PASSABLE, 0.95 * float(np.linalg.norm(around_pose, axis=1).min()))


def rim_of(bound: Complex, origin: Array, direction: Array) -> float:
    """The height at which the ligand has passed the last atom beside its way."""
    atoms = bound.positions[bound.receptor] - origin
    along = atoms @ direction
    across = np.linalg.norm(atoms - np.outer(along, direction), axis=1)
    return float(along[across < max(bound.size + _BESIDE, across.min() + _BLUR)].max())


def _best(cost: Callable[[Array], Array]) -> Array:
    """The unit vector of least cost: the best of a Fibonacci lattice, refined."""
    steps = np.arange(_DIRECTIONS) + 0.5
    z, angles = 1 - 2 * steps / _DIRECTIONS, np.pi * (1 + 5**0.5) * steps
    lattice = np.column_stack([np.sqrt(1 - z**2) * f(angles) for f in (np.cos, np.sin)] + [z])
    start = lattice[cost(lattice).argmin()]
    found = minimize(lambda u: np.log(cost(u / np.linalg.norm(u)) + 1e-300), start).x
    return found / np.linalg.norm(found)


def site_frame(bound: Complex) -> Frame:
    """The backbone around the site or, where there is too little, the heavy atoms there."""
    x, atoms = bound.positions, bound.receptor
    sizes = np.bincount(bound.molecules[atoms])
    atoms = atoms[sizes[bound.molecules[atoms]] >= _MAIN_MOLECULE * sizes.max()]
    away = np.linalg.norm(x[atoms] - bound.centre, axis=1)
    atoms = atoms[away < max(_NEAR_THE_SITE, bound.size + 2 * CONTACT)]
    trace = [a for a in atoms.tolist() if bound.topology.atom(a).name in ("CA", "C1'")]
    chosen = trace if len(trace) >= _FRAME_ATOMS[0] else atoms.tolist()
    chosen = chosen[:: 1 + (len(chosen) - 1) // _FRAME_ATOMS[1]]
    return Frame(tuple(chosen), x[chosen].tolist())


def find_exit(bound: Complex) -> Exit:
    """It raises ValueError if the receptor's atoms lie on one line."""
    symmetry = find_symmetry(bound)
    if found := symmetry and _along_symmetry(bound, symmetry):
        return found
    frame, atoms = site_frame(bound), bound.positions[bound.receptor] - bound.centre
    through = _best(lambda u: obstruction(atoms, u) + obstruction(atoms, -u))
    if _is_open(atoms, through, atoms) and is_enclosed(atoms, through):
        return _two_mouths(bound, frame, bound.centre, _more_open(atoms, through))
    return Exit(frame, bound.centre, _best(lambda u: obstruction(atoms, u)))


def _more_open(atoms: Array, axis: Array) -> Array:
    return axis if obstruction(atoms, axis) <= obstruction(atoms, -axis) else -axis


def _is_open(atoms: Array, axis: Array, around_pose: Array) -> bool:
    """Both ways."""
    return bool(bottleneck(atoms, np.array([axis, -axis])).min() >= _passable(around_pose))


def _two_mouths(bound: Complex, frame: Frame, on_axis: Array, direction: Array) -> Exit:
    above, below = (rim_of(bound, on_axis, side * direction) for side in (1, -1))
    return Exit(frame, on_axis + (above - below) / 2 * direction, direction, 2)


def _along_symmetry(bound: Complex, symmetry: Symmetry) -> Exit | None:
    """The most open of the host's axes, unless the ligand lies outside the host's wall."""
    frame = Frame(tuple(symmetry.atoms.tolist()), symmetry.template.tolist())
    middle = symmetry.template.mean(axis=0)
    core, pose = symmetry.template - middle, bound.centre - middle
    axes = symmetry.turns.as_rotvec() / symmetry.turns.magnitude()[:, None]
    axis = axes[(obstruction(core, axes) + obstruction(core, -axes)).argmin()]
    wall = np.median(np.linalg.norm(np.cross(core, axis), axis=1))
    if np.linalg.norm(np.cross(pose, axis)) > wall:
        return None
    on_axis = middle + (pose @ axis) * axis
    direction = _more_open(symmetry.template - on_axis, axis)
    if not _is_open(core, axis, core - pose):
        return Exit(frame, on_axis, direction)
    if (symmetry.turns.apply(axis) @ axis < -0.9).any():
        return Exit(frame, middle, direction, 2, True)
    return _two_mouths(bound, frame, on_axis, direction)
