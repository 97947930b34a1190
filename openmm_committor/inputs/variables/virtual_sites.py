"""Descriptors on virtual sites, rewritten on the atoms that place them.

K weighs the gradient on each atom by its inverse mass. A virtual site has no mass and moves with
its parents, so it is they who must get its gradient, as they do for a `Center`.
"""

import dataclasses
import typing
from collections import defaultdict
from typing import Any

import openmm

from ...descriptors import Center, Descriptors
from ...descriptors.points import Point
from ...errors import SettingError

_AVERAGES = (openmm.TwoParticleAverageSite, openmm.ThreeParticleAverageSite)


def on_real_atoms(descriptors: Descriptors, system: openmm.System, key: str) -> Descriptors:
    """The same values, from atoms that have mass. What cannot be put so is refused."""
    if not any(map(system.isVirtualSite, descriptors.atoms.tolist())):
        return descriptors
    names, molecules = dict(descriptors.atom_names), descriptors.molecules
    labels = dict(molecules or {})

    def shares(atom: int, weight: float) -> list[tuple[int, float]]:
        site = system.getVirtualSite(atom) if system.isVirtualSite(atom) else None
        if not isinstance(site, _AVERAGES):
            return [(atom, weight)]
        found = []
        for number in range(site.getNumParticles()):
            names.setdefault(parent := site.getParticle(number), str(parent))
            if molecules:
                labels[parent] = labels[atom]
            found += shares(parent, weight * site.getWeight(number))
        return found

    def real(point: Point) -> Point:
        if isinstance(point, int) and system.isVirtualSite(point):
            point = Center((point,), None, names[point])
        if not isinstance(point, Center) or not any(map(system.isVirtualSite, point.atoms)):
            return point
        weights: dict[int, float] = defaultdict(float)
        for atom, weight in zip(
            point.atoms, point.weights or [1.0] * len(point.atoms), strict=True
        ):
            for parent, share in shares(atom, weight):
                weights[parent] += share
        return Center(tuple(weights), tuple(weights.values()), point.name)

    def rewritten(annotation: Any, value: Any) -> Any:
        if annotation == Point:
            return real(value)
        if typing.get_origin(annotation) is tuple:
            return tuple(rewritten(typing.get_args(annotation)[0], each) for each in value)
        return value

    kinds: list[Any] = list(descriptors.kinds)
    for number, kind in enumerate(kinds):
        if dataclasses.is_dataclass(kind) and not isinstance(kind, type):
            fields = (field for field in dataclasses.fields(kind) if field.init)
            values = {f.name: rewritten(f.type, getattr(kind, f.name)) for f in fields}
            kinds[number] = dataclasses.replace(kind, **values)
    result = Descriptors(kinds, molecules and dataclasses.replace(molecules, labels=labels), names)
    for atom in filter(system.isVirtualSite, result.atoms.tolist()):
        raise SettingError(
            key,
            f"{names[atom]} (atom {atom}) is a virtual site, whose gradient cannot be handed to its "
            "parent atoms here. Use those instead; `not element VS` leaves such sites out",
        )
    return result
