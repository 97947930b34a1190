"""The measures of a funnel: deriving those that were left out, and fitting it into a box."""

import itertools
import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ...arrays import Array
from ...errors import SettingError
from ...settings.funnel import Funnel, FunnelSpec
from .exits import circle_around, rim_of
from .partners import Complex

log = logging.getLogger(__name__)

# All in nm.
_RADIUS = 0.2
_PLAY = 0.4  # by which the bound ligand's centre can move before it meets a wall
_PAST_THE_RIM = 0.3  # from the rim to the ligand's nearest atom, at the neck
# Between the unbound ligand and any atom of the receptor: two layers of water, or else one.
CLEARANCE, LEAST_CLEARANCE = 1.0, 0.55
_UNBOUND, _LEAST_UNBOUND = 0.3, 0.2  # the length of that interval
_STEP = 0.01
_LEAST_SLOPE = 0.5  # which leaves room for a way that bends
_INTO_A_WALL = 10.0  # kT, beyond which no walker goes
_SHRINKAGE = 0.96  # of the sides of a box of added water, as it finds its density


@dataclass(frozen=True)
class Axis:
    """That of a funnel, in the coordinates of a complex."""

    bound: Complex
    origin: Array
    direction: Array

    def at(self, h: float | Array) -> Array:
        return self.origin + np.multiply.outer(h, self.direction)

    @property
    def pose(self) -> tuple[float, float]:
        """The height of the bound ligand, and its distance from the axis."""
        away = self.bound.centre - self.origin
        return float(away @ self.direction), float(np.linalg.norm(np.cross(away, self.direction)))

    def clearance(self, heights: Array, sides: tuple[int, ...]) -> Array:
        """The least distance of the ligand at each height from the receptor, however it is turned."""
        tree = KDTree(self.bound.positions[self.bound.receptor])
        return np.min([tree.query(self.at(s * heights))[0] for s in sides], 0) - self.bound.size

    def extent(self, h: float, sides: tuple[int, ...]) -> float:
        """The greatest distance between the ligand at a height and the receptor."""
        atoms = self.bound.positions[self.bound.receptor]
        far = (np.linalg.norm(atoms - self.at(s * h), axis=1).max(initial=0) for s in sides)
        return float(max(far)) + self.bound.size


def image_distance(box: Array | None) -> float:
    return math.inf if box is None else float(np.linalg.norm(_lattice(box), axis=1).min())


def _lattice(box: Array) -> Array:
    return np.array([cell for cell in itertools.product((-1, 0, 1), repeat=3) if any(cell)]) @ box


def _give(spec: FunnelSpec, kt: float) -> float:
    """How far the lid yields."""
    return math.sqrt(_INTO_A_WALL * kt / spec.top_stiffness)


def least_width(funnel: Funnel, kt: float) -> float:
    """Of a box in which h and r never jump to another image, however the receptor turns."""
    return 2 * (max(math.hypot(*corner) for corner in funnel.outline) + _give(funnel, kt))


def room_for(funnel: Funnel, axis: Axis, kt: float, padding: float) -> float:
    """The width of solute for which added water must make room, before its `padding`."""
    return max(
        axis.extent(funnel.top, funnel.sides), least_width(funnel, kt) / _SHRINKAGE - padding
    )


def measures(spec: FunnelSpec, axis: Axis, box: Array | None, kt: float) -> dict[str, Any]:
    """Those that `spec` leaves out. The cylinder is shortened if the box asks for it."""
    sides, size = (1, -1)[: spec.mouths or 1], axis.bound.size
    (h, r), radius = axis.pose, spec.radius or _RADIUS
    depth = abs(h) if spec.mouths == 2 else h
    rim = max(rim_of(axis.bound, axis.origin, side * axis.direction) for side in sides)
    mouth = round(max(rim + size + _PAST_THE_RIM, depth + _PLAY), 2)
    neck = mouth if spec.neck is None else spec.neck
    found: dict[str, Any] = {"radius": radius, "neck": neck}
    if spec.neck is None and "slope" not in spec.model_fields_set:
        found["slope"] = round(max(_LEAST_SLOPE, (r + _PLAY - radius) / (neck - depth)), 2)
    unbound = spec.unbound or _unbound(spec, axis, sides, max(neck, *spec.bound or [neck]), box, kt)
    end = min(mouth, unbound[0])
    lowest = round(h - _PLAY, 2) if spec.floor is None else spec.floor
    found |= {"unbound": unbound, "top": unbound[1]}
    found["bound"] = (-end, end) if spec.mouths == 2 else (lowest, end)
    if spec.mouths != 2 and not spec.bound:
        found["floor"] = lowest
    return {k: v for k, v in found.items() if k == "slope" or getattr(spec, k) is None}


def _unbound(
    spec: FunnelSpec, axis: Axis, sides: tuple[int, ...], neck: float, box: Array | None, kt: float
) -> tuple[float, float]:
    radius, width = spec.radius or _RADIUS, image_distance(box)
    heights = neck + _STEP * np.arange(round((axis.extent(neck, sides) + 2 * CLEARANCE) / _STEP))
    onward = np.minimum.accumulate(axis.clearance(heights, sides)[::-1])[::-1]
    least, start = (heights[np.argmax(onward >= gap)] for gap in (LEAST_CLEARANCE, CLEARANCE))

    def needed(top: float) -> float:
        clear = axis.extent(top, sides) + LEAST_CLEARANCE
        return max(2 * (math.hypot(top, radius) + _give(spec, kt)), clear)

    top = spec.top or start + _UNBOUND
    while not spec.top and needed(top) > width and top > least + _LEAST_UNBOUND:
        top -= _STEP
    if not spec.top and needed(top) > width:
        raise SettingError(
            "ligand",
            f"the box is too small for the ligand to leave: its images are {width:.2f} nm apart, and "
            f"the way out needs at least {needed(top):.2f} nm, or better "
            f"{needed(start + _UNBOUND) + CLEARANCE - LEAST_CLEARANCE:.2f}. Build a larger one, or "
            "give the complex without water and use system.solvate",
        )
    if top < least + _LEAST_UNBOUND - _STEP:
        cause = f"the ligand is not free of the receptor below this. It needs {least + _LEAST_UNBOUND:.2f} nm"
        raise SettingError("funnel.top", cause)
    if not spec.top and top < start + _UNBOUND - _STEP:
        log.warning(
            "The funnel ends %.2f nm early, to fit the box. The unbound ligand may still feel the "
            "receptor",
            start + _UNBOUND - top,
        )
    return round(float(min(start, top - _LEAST_UNBOUND)), 2), round(float(top), 2)


def check_fit(funnel: Funnel, axis: Axis, box: Array | None, kt: float) -> None:
    """Beyond half the box, the ligand is measured from another image of the site."""
    width, needed = image_distance(box), least_width(funnel, kt)
    if box is None:
        return
    around = circle_around(axis.direction, 24)
    corners = np.concatenate([h * axis.direction + r * around for h, r in funnel.outline])
    corners *= 1 + _give(funnel, kt) / np.linalg.norm(corners, axis=1, keepdims=True)
    lattice = _lattice(box)
    if (2 * corners @ lattice.T > np.square(lattice).sum(axis=1)).any():
        raise SettingError(
            "funnel.top",
            f"the funnel reaches past half the box, whose images are {width:.2f} nm apart. It needs "
            f"{needed:.2f} nm: shorten or narrow it, or take a larger box",
        )
    if needed > width:
        log.warning(
            "The funnel fits the box only while the receptor does not turn: its images are %.2f nm "
            "apart, and %.2f nm would be safe",
            width,
            needed,
        )
    elif (gap := width - axis.extent(funnel.top, funnel.sides)) < LEAST_CLEARANCE - _STEP:
        log.warning("The unbound ligand can come within %.2f nm of the receptor's image", gap)
