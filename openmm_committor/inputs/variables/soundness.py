"""Whether descriptors and variables are defined in both states, and stay so as molecules move."""

import logging
from collections.abc import Callable, Iterator

import numpy as np

from ...arrays import Array
from ...descriptors import AxisOffset, Center, Descriptors, Distances
from ...descriptors.base import Derived, Kind
from ...descriptors.points import Point, atoms_of
from ...errors import SettingError

log = logging.getLogger(__name__)


def check_values(
    descriptors: Descriptors,
    variables: dict[str, Descriptors],
    positions: Array,
    boxes: Array | None,
) -> None:
    sets = {"descriptors": descriptors} | {f"variables.{k}": v for k, v in variables.items()}
    notes: dict[str, str] = {}
    for key, each in sets.items():
        for side, column in np.argwhere(~np.isfinite(each(positions, boxes)))[:1]:
            cause = f"{each.names[column]} is not a finite number in state {'AB'[side]}"
            raise SettingError(key, cause)
        if boxes is not None:
            for kind in each.kinds:
                notes = dict.fromkeys(_filling_groups(key, each, kind, boxes[0]), key) | notes
    for note, key in notes.items():
        log.warning("%s: %s", key, note)


def _filling_groups(key: str, descriptors: Descriptors, kind: Kind, box: Array) -> Iterator[str]:
    """What to say of the groups that fill the box. A value that needs their middle is refused."""
    assert descriptors.molecules
    sites = {atoms_of(point): point for point in kind.points() if not isinstance(point, int)}
    for group in map(tuple, kind.groups()):
        if not (axes := descriptors.molecules.filled_by(group)):
            continue
        site, across = sites.get(group), np.delete(box[list(axes)], axes, axis=1)
        name = site.name if site else f"the group from {descriptors.atom_names[group[0]]}"
        said = f"the molecules of {name} fill the box along {' and '.join('xyz'[k] for k in axes)}"
        if site is None:
            yield f"{said}. There they have no middle, and what depends on one jumps as they move"
        elif len(axes) == 3 or not isinstance(site, Center) or np.abs(across).max() > 1e-6:
            raise SettingError(key, f"{said}, so that point has no place. Take fewer molecules")
        else:
            said += f", so that centre is a {('line', 'plane')[len(axes) - 1]}"
            if not _measures_across(kind, descriptors.index.filled):
                raise SettingError(
                    key,
                    f"{said}. It can be one end of `distances`, or the `origin` of an `axis` with "
                    "`component: axial`. For anything else, take a point on one molecule",
                )
            yield f"{said}, and distances from it are taken at right angles"


def _measures_across(kind: Kind, filled: Callable[[Point], tuple[int, ...]]) -> bool:
    if isinstance(kind, AxisOffset) and kind.component == "axial":
        return {*filled(kind.point), *filled(kind.toward)} <= set(filled(kind.origin))
    return isinstance(kind.source if isinstance(kind, Derived) else kind, Distances)
