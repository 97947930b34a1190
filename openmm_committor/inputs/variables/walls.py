"""From the walls, restraints and funnel of a YAML file to `Wall` objects."""

import math
from collections.abc import Sequence

from ...bias import Wall
from ...descriptors import Descriptors
from ...errors import SettingError
from ...settings import atoms as written
from ...settings import units
from ...settings.fields import suggest
from ...settings.funnel import Funnel


def find_variable(variables: dict[str, Descriptors], name: str, key: str) -> Descriptors:
    if name not in variables:
        hint = suggest(name, variables) if variables else "Define it under `variables`"
        raise SettingError(key, f"there is no variable {name!r}. {hint}")
    return variables[name]


def in_units_of(
    text: str, unit: str, scales: units.Scales, key: str, stiffness: bool = False
) -> float:
    """A value of a variable with this `unit`, or a stiffness along it."""
    dimension = {unit: -2 if stiffness else 1} if unit else {}
    try:
        return units.convert(text, {"kJ/mol": 1} | dimension if stiffness else dimension, scales)
    except ValueError as error:
        raise SettingError(key, str(error)) from None


def make_walls(
    specs: Sequence[written.WallSpec],
    variables: dict[str, Descriptors],
    scales: units.Scales,
    key: str,
) -> list[Wall]:
    walls = []
    for number, spec in enumerate(specs):
        at = f"{key}.{number}"
        variable = find_variable(variables, spec.variable, f"{at}.variable")
        unit = variable.units[0]
        limits = {
            side: in_units_of(text, unit, scales, f"{at}.{side}")
            for side, text in (("above", spec.above), ("below", spec.below))
            if text is not None
        }
        stiffness = in_units_of(spec.stiffness, unit, scales, f"{at}.stiffness", stiffness=True)
        walls.append(wall := Wall(variable, stiffness, **limits))
        if stiffness <= 0:
            raise SettingError(f"{at}.stiffness", "this must be greater than 0")
        if wall.below > wall.above:
            raise SettingError(f"{at}.below", "this is greater than `above`, which leaves no room")
        if variable.kinds[0].period and len(limits) < 2:
            raise SettingError(at, "a wall on a periodic variable needs both `above` and `below`")
    return walls


def funnel_walls(funnel: Funnel, variables: dict[str, Descriptors]) -> list[Wall]:
    floor = -math.inf if funnel.floor is None else funnel.floor
    return [
        Wall(variables["funnel_x"], funnel.stiffness, above=funnel.radius),
        Wall(variables[funnel.outward], funnel.top_stiffness, above=funnel.top, below=floor),
    ]
