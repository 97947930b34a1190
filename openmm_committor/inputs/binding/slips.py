"""The slips in a funnel that would give a wrong ΔG° without any sign."""

import logging
from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...bias import Wall
from ...descriptors import Descriptors
from ...errors import SettingError
from ...settings.funnel import Funnel
from .exits import circle_around
from .funnels import LEAST_CLEARANCE, Axis

log = logging.getLogger(__name__)

_THERMAL = 0.1  # nm, by which a structure may lie beyond its interval or its wall
_OVERLAP = 0.3  # nm, between the ligand's centre and an atom
_FELT = 0.1  # kT


def check_pose(funnel: Funnel, h: float, x: float) -> None:
    """`h` and `x` are the funnel's variables in the bound structure."""
    low, high = funnel.bound
    if not low - _THERMAL < h < high + _THERMAL:
        raise SettingError(
            "funnel.bound",
            f"this does not hold the bound ligand, which is at h = {h:.2f} nm. Check that the axis "
            "runs from `origin` in the site to `toward` outside it",
        )
    if x > funnel.radius + _THERMAL:
        raise SettingError(
            "funnel",
            f"the bound ligand lies {x - funnel.radius:.2f} nm outside the wall. Lay the axis "
            "through the site, or raise `neck` or `slope`",
        )


def check_unbound(funnel: Funnel, axis: Axis) -> None:
    if not len(axis.bound.receptor):
        return
    gap = float(axis.clearance(np.linspace(*funnel.unbound, 20), funnel.sides).min())
    if gap + axis.bound.size < _OVERLAP:
        raise SettingError(
            "funnel.unbound",
            "the axis runs into the receptor here. Aim `toward` out of the site, or go further out",
        )
    if gap < LEAST_CLEARANCE - _THERMAL:
        log.warning(
            "funnel.unbound: the ligand can come within %.2f nm of the receptor there, and so is "
            "hardly free. Go further out",
            gap,
        )


def check_walls(
    funnel: Funnel, axis: Axis, walls: Sequence[Wall], box: Array | None, kt: float
) -> None:
    """The volume of the unbound ligand is taken to be the whole cylinder."""
    bound, places = axis.bound, []
    for h in np.outer(funnel.sides, funnel.unbound).ravel():
        places += [axis.at(h), *(axis.at(h) + funnel.radius * circle_around(axis.direction, 4))]
    frames = np.array([bound.positions + np.outer(bound.moving, p - bound.centre) for p in places])
    for number, wall in enumerate(walls):
        values = wall.variable(frames, box)[:, 0]
        excess = values - np.clip(values, wall.below, wall.above)
        if wall.variable.units[0] == "nm" and np.ptp(wall.stiffness * excess**2) > _FELT * kt:
            raise SettingError(
                f"walls.{number}",
                "this acts on the ligand within funnel.unbound, whose volume would then be wrong. "
                "Move the wall, or make the funnel smaller",
            )


def check_described(descriptors: Descriptors, ligand: Array) -> None:
    if not np.isin(descriptors.atoms, ligand).any():
        raise SettingError(
            "descriptors",
            "none of these involves the ligand, so they cannot tell bound from unbound. Add its "
            "distance from the site, or leave this key out",
        )
