"""Whether descriptors and variables are defined in both states, and stay so as molecules move."""

import logging

import numpy as np

from ...arrays import Array
from ...descriptors import Descriptors
from ...descriptors.images import image_table, shifts_of
from ...errors import SettingError

log = logging.getLogger(__name__)

_NEAR_THE_FACE = 0.4  # of a box vector, from the middle of a group. Its images change at a half.


def check_values(
    descriptors: Descriptors,
    variables: dict[str, Descriptors],
    positions: Array,
    boxes: Array | None,
) -> None:
    sets = {"descriptors": descriptors} | {f"variables.{k}": v for k, v in variables.items()}
    seen = set()
    for key, each in sets.items():
        for side, column in np.argwhere(~np.isfinite(each(positions, boxes)))[:1]:
            cause = f"{each.names[column]} is not a finite number in state {'AB'[side]}"
            raise SettingError(key, cause)
        for group in (tuple(group) for kind in each.kinds for group in kind.groups()):
            if boxes is not None and group not in seen:
                seen.add(group)
                _warn_if_box_is_filled(key, each, group, positions[0], boxes[0])


def _warn_if_box_is_filled(
    key: str, descriptors: Descriptors, group: tuple[int, ...], x: Array, box: Array
) -> None:
    assert descriptors.molecules
    if len(guides := descriptors.molecules.guides_of(group)) < 3:
        return
    middles = np.array([x[list(own)].mean(axis=0) for own in guides])
    middles += shifts_of(x, box, image_table(guides))
    reach = np.ptp(middles @ np.linalg.inv(box), axis=0) / 2
    if filled := [axis for axis, far in zip("xyz", reach, strict=True) if far > _NEAR_THE_FACE]:
        log.warning(
            "%s: the %d molecules of the group from %s fill the box along %s. There the group has "
            "no middle, and what depends on one jumps as they move",
            key,
            len(guides),
            descriptors.atom_names[group[0]],
            " and ".join(filled),
        )
