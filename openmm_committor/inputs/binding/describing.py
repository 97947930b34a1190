"""Default descriptors of binding: the ligand's place and turn, the site's opening, and water.

Atoms that are equivalent by their bonds give sorted values, and so do two mouths that are alike.
"""

from collections.abc import Sequence
from typing import Any

import networkx
import numpy as np
from scipy.spatial.distance import cdist

from ...arrays import Array
from ...settings.funnel import Funnel
from ..variables.automatic import rotatable_torsions
from .funnels import Axis
from .partners import Complex

Spec = dict[str, Any]
Group = Sequence[int | str]

SPACING = 0.25  # nm, between the points on the axis
_MARKERS, _GATES, _ANCHORS, _TORSIONS = 4, 8, 3, 8  # the most, as classes of atoms or as bonds
_MOST_ATOMS = 16  # in those classes together, unless the first alone has more
_LINING = 0.2  # nm further from the way out than its nearest atom
_INSIDE = 0.25  # nm. No water comes so near to an atom of the receptor.
_CUTOFF = 0.6  # nm
# The paper's counts, about an atom and about a point. An ion's first shell ends further out.
_ABOUT_ATOM, _ABOUT_POINT = {"r0": "0.25 nm", "n": 6, "m": 10}, {"r0": "0.25 nm", "n": 2, "m": 6}
_ABOUT_ION = {"r0": "0.33 nm", "n": 6, "m": 12}


def axis_points(funnel: Funnel, axis: Axis) -> dict[str, float]:
    """The heights of points through the site and out to the neck, by name."""
    last = int(np.ceil(funnel.neck / SPACING))
    pose = round(axis.pose[0] / SPACING)
    steps = np.arange(-last if funnel.mouths == 2 else pose - 1, max(last, pose + 1) + 1)
    if funnel.mouths != 2:  # behind the pose there may be more of the site, or its wall
        steps = steps[int(axis.clearance(SPACING * steps, (1,))[0] + axis.bound.size < _INSIDE) :]
    return {f"axis_{'m' * (n < 0)}{abs(n)}": SPACING * n for n in steps.tolist()}


def binding_descriptors(
    funnel: Funnel, axis: Axis, points: dict[str, float], width: float
) -> list[Spec]:
    """`points` are those on the axis. A receptor that cannot carry them has none."""
    bound, line = axis.bound, {"point": funnel.ligand, "origin": funnel.origin}
    line |= {"type": "axis", "toward": funnel.toward}
    specs: list[Spec] = [line] * (not funnel.symmetric)
    specs += [line | {"mirrored": True}] * (funnel.mouths == 2) + [line | {"component": "radial"}]
    levels: dict[float, list[str]] = {}
    for name, h in points.items():
        levels.setdefault(abs(h) if funnel.symmetric else h, []).append(name)
    outermost = np.argsort(-cdist([bound.centre], bound.positions[bound.ligand])[0], kind="stable")
    markers = _spread(bound, bound.ligand[outermost], _MARKERS)
    gates = _spread(bound, _lining(funnel, axis), _GATES) if points else []
    anchors: list[Group] = [[funnel.origin]]
    if levels:
        anchors = [
            levels[min(levels, key=lambda h: abs(h - at))] for at in (axis.pose[0], funnel.neck)
        ]
    # Only atoms that have no like can say how the ligand is turned about the axis.
    away = cdist([bound.centre], bound.positions)[0]
    anchors += sorted((g for g in gates if len(g) == 1), key=lambda g: away[g[0]])[:_ANCHORS]
    groups = [[[a, b] for a in own for b in other] for own in markers for other in anchors]
    groups += [[[atom, _beside(axis, points, atom)] for atom in gate] for gate in gates]
    specs += _entries({"type": "distances"}, "pairs", groups)
    if torsions := _torsions(bound):
        specs.append({"type": "torsions", "atoms": torsions})
    solvent = bound.topology.select("water and element O")
    if len(np.setdiff1d(solvent, bound.ligand)):
        about_ligand = _ABOUT_ION if bound.moving.sum() == 1 else _ABOUT_ATOM
        for sites, shape in ((markers, about_ligand), (list(levels.values()), _ABOUT_POINT)):
            count = {"type": "coordination", "neighbors": "water and element O", **shape}
            count["cutoff"] = f"{min(_CUTOFF, 0.45 * width):.2f} nm"
            specs += _entries(count, "sites", sites)
    return specs


def _entries(common: Spec, key: str, groups: Sequence[Sequence[Any]]) -> list[Spec]:
    """One for each size of group. Each group is sorted by itself."""
    return [
        common
        | {key: [each for group in groups if len(group) == size for each in group]}
        | ({"sorted": True, "group_size": size} if size > 1 else {})
        for size in sorted(set(map(len, groups)))
    ]


def _spread(bound: Complex, atoms: Array, most: int) -> list[list[int]]:
    """Classes of equivalent atoms: that of the first, then each as far from the others as can be."""
    x, classes = bound.positions[atoms], bound.classes[atoms]
    taken = classes == classes[0]
    groups = [sorted(atoms[taken].tolist())]
    while len(groups) < most and not taken.all():
        own = classes == classes[cdist(x, x[taken]).min(axis=1).argmax()]
        if (taken := taken | own).sum() > _MOST_ATOMS:
            break
        groups.append(sorted(atoms[own].tolist()))
    return groups


def _lining(funnel: Funnel, axis: Axis) -> Array:
    """The receptor's atoms around the site and the way out, the nearest first, with their likes."""
    bound = axis.bound
    start = -funnel.neck if funnel.mouths == 2 else axis.pose[0]
    way = axis.at(np.linspace(start, funnel.neck, 50))
    away = cdist(bound.positions[bound.receptor], way).min(axis=1)
    classes = bound.classes[bound.receptor]
    lining = np.isin(classes, classes[away < away.min() + _LINING])
    lining &= away < away.min() + 4 * _LINING  # not the likes in another chain's site
    return bound.receptor[lining][np.argsort(away[lining], kind="stable")]


def _beside(axis: Axis, points: dict[str, float], atom: int) -> str:
    """The point on the axis that is level with an atom, and with its likes on the same side."""
    bound = axis.bound
    likes = bound.receptor[bound.classes[bound.receptor] == bound.classes[atom]]
    heights = (bound.positions[likes] - axis.origin) @ axis.direction
    own = heights[likes == atom][0]
    if heights.std() > SPACING / 2:  # they lie at both mouths
        return min(points, key=lambda n: abs(points[n] - np.sign(own) * np.abs(heights).mean()))
    return min(points, key=lambda n: abs(points[n] - heights.mean()))


def _torsions(bound: Complex) -> list[list[int]]:
    """About the ligand's bonds outside rings, where no atom of the four has a like."""
    graph, counts = bound.graph(bound.ligand), np.bincount(bound.classes[bound.ligand])
    turning = set(map(frozenset, networkx.bridges(graph)))
    every = rotatable_torsions(np.array(graph.edges, int).reshape(-1, 2))
    single = (four for four in every if (counts[bound.classes[four]] == 1).all())
    return [four for four in single if frozenset(four[1:3]) in turning][:_TORSIONS]
