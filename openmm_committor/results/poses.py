"""The poses of a bound ligand: the basins of its free energy within the site."""

from typing import NamedTuple

import numpy as np

from ..analysis.basins import Grid
from ..analysis.free_energy import Estimate
from ..arrays import Array
from ..descriptors.points import atoms_of
from ..reweighting.binding import Binding
from .site import Site

_COMPONENTS = 2
_CELL = 0.5  # of the spread along the first
_LEAST_DEPTH = 1.5  # kT
_LEAST_SHARE = 0.02


class Pose(NamedTuple):
    share: Estimate  # of the bound state
    height: float
    frame: int  # a typical one, by its number in the ensemble


def share_of(binding: Binding, part: Array, whole: Array) -> Estimate:
    """The mean of `whole` over the frames of `part`, as a share of that over all."""
    weights = binding.ensemble.weights * whole
    share = float(weights @ part / weights.sum())
    if share in (0, 1) or np.isclose(share, 1):
        return Estimate(share, np.nan)
    odds = binding.ensemble.log_ratio(whole * part, whole * ~part)
    return Estimate(share, share * (1 - share) * odds.error)


def find_poses(binding: Binding) -> list[Pose]:
    """The most populated first. Those that the descriptors take as alike are one.

    The basins are along the principal components of the descriptors that place the ligand.
    """
    ensemble, frames = binding.ensemble, np.flatnonzero(binding.bound)
    heights = binding.heights
    x, weights = np.column_stack([heights, _placing(binding)])[frames], ensemble.weights[frames]
    x -= np.average(x, axis=0, weights=weights)
    variances, axes = np.linalg.eigh((weights * x.T) @ x / weights.sum())
    x = x @ axes[:, -_COMPONENTS:]
    grid = Grid(x, np.zeros(x.shape[1], int), _CELL * variances[-1] ** 0.5 + 1e-9)
    basins, poses = grid.basins(grid.free_energy(weights), depth=_LEAST_DEPTH)[grid.cells], []
    for basin in np.flatnonzero(np.bincount(basins, weights) > _LEAST_SHARE * weights.sum()):
        own, part = weights * (basins == basin), np.zeros(len(heights), bool)
        part[frames] = basins == basin
        away = np.linalg.norm(x - np.average(x, axis=0, weights=own), axis=1)
        typical = frames[np.where(basins == basin, away, np.inf).argmin()]
        height = float(np.average(heights[frames], weights=own))
        poses.append(Pose(share_of(binding, part, 1.0 * binding.bound), height, int(typical)))
    return sorted(poses, key=lambda pose: -pose.share.value)


def _placing(binding: Binding) -> Array:
    """The descriptors that are lengths between the ligand and something else, in every frame."""
    problem, descriptors = binding.problem, binding.problem.descriptors
    ligand = set(Site(problem, binding.ensemble.frames(np.array([0]))).ligand.tolist())
    points = (each for kind in descriptors.kinds for each in kind.points_of_values())
    columns = [
        column
        for column, (own, unit) in enumerate(zip(points, descriptors.units, strict=True))
        if unit == "nm" and len({atoms_of(point)[0] in ligand for point in own}) == 2
    ]
    return binding.ensemble.values(descriptors)[:, columns]
