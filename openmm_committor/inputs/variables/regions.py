"""The regions that users draw around their states."""

import math

import numpy as np

from ...arrays import Array
from ...descriptors import Descriptors
from ...errors import SettingError
from ...settings.root import Settings
from .walls import find_variable, in_units_of

#: The least and the greatest value of each variable. A periodic one runs upward between them.
Region = dict[str, tuple[float, float]]


def read_region(settings: Settings, state: str, variables: dict[str, Descriptors]) -> Region:
    region = {}
    for name, interval in (getattr(settings.states, state).region or {}).items():
        key = f"states.{state}.region.{name}"
        variable = find_variable(variables, name, key)
        low, high = (
            in_units_of(text, variable.units[0], settings.scales, f"{key}.{end}") if text else limit
            for end, text, limit in (
                ("min", interval.min, -math.inf),
                ("max", interval.max, math.inf),
            )
        )
        if period := variable.kinds[0].period:
            if math.isinf(high - low):
                raise SettingError(key, "a torsion needs both `min` and `max`")
            if abs(math.remainder(high - low, period)) < 1e-6 or high - low > period:
                raise SettingError(key, "this is either no angle or every angle")
        elif low >= high:
            raise SettingError(f"{key}.min", "this is not less than `max`, which leaves no room")
        region[name] = low, high
    return region


def within(value: Array, low: float, high: float, period: float) -> Array:
    if period:
        return (value - low) % period <= (high - low) % period
    return (value >= low) & (value <= high)


def check_regions(
    regions: list[Region],
    variables: dict[str, Descriptors],
    positions: Array,
    boxes: Array | None,
    ensemble: bool,
) -> None:
    """Refuse regions that overlap, or that hold the structure of the other state.

    Where B is an `ensemble`, it has no structure of its own.
    """
    periods = {name: variable.kinds[0].period for name, variable in variables.items()}
    for own, region in list(enumerate(regions))[ensemble:]:
        values = {name: variables[name](positions, boxes)[1 - own, 0] for name in region}
        if region and all(within(values[n], *region[n], periods[n]) for n in region):
            found = ", ".join(f"{name} = {value:.3g}" for name, value in values.items())
            cause = f"this holds the structure of {'BA'[own]}, which has {found}"
            raise SettingError(f"states.{'AB'[own]}.region", cause)

    def meet(name: str) -> bool:
        a, b = (region[name] for region in regions)
        return any(within(np.array(x[0]), *y, periods[name]) for x, y in ((a, b), (b, a)))

    if regions[0] and regions[0].keys() == regions[1].keys() and all(map(meet, regions[0])):
        raise SettingError("states.B.region", "this overlaps the region of A")
