"""The unbound structure: the ligand is lifted out of its site and grown back in the solvent.

The receptor stays as it is, and the site is left empty for water to find.
"""

import numpy as np

from ...arrays import Array
from ...simulation.molecules import close_pairs
from .partners import Complex, nearest_images

_APART = 0.26  # nm, between the heavy atoms of two molecules
_STIRRED = 1.0  # nm beyond the ligand, within which solvent gives way
_GROWING, _SETTLING = 30, 30  # rounds


def moved_to(bound: Complex, place: Array, positions: Array, box: Array | None) -> Array:
    """`positions`, those of the complex in any images, with the ligand's centre at `place`.

    The ligand grows from a point, so that no solvent is caught within a ring of it.
    """
    x = positions + np.outer(bound.moving, place - bound.centre)
    centre, heavy = x[bound.ligand].mean(axis=0), np.flatnonzero(bound.heavy)
    near = nearest_images(x[heavy] - centre, box)
    within = np.linalg.norm(near, axis=1) < bound.size + _STIRRED
    atoms, near = heavy[within], near[within]
    own, molecules = bound.moving[atoms], bound.molecules[atoms]
    free = ~own & ~np.isin(atoms, bound.receptor)
    shifts = np.zeros((bound.molecules.max() + 1, 3))
    for scale in np.minimum(np.arange(_GROWING + _SETTLING) / _GROWING, 1):
        at = np.where(own[:, None], scale * near, near + shifts[molecules])
        pairs, distances = close_pairs(at, box, _APART)
        between = np.not_equal(*molecules[pairs].T)
        pairs, distances = pairs[between], distances[between, None]
        apart = nearest_images(at[pairs[:, 0]] - at[pairs[:, 1]], box)
        push = 0.5 * (_APART - distances) * apart / np.maximum(distances, 1e-9)
        for end, sign in zip(pairs.T, (1, -1), strict=True):
            np.add.at(shifts, molecules[end], sign * push * free[end, None])
    return x + shifts[bound.molecules]
