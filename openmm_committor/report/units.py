"""The units in which the page shows numbers. The CSV files keep those of the run."""

import math
import re
from typing import Any

from ..errors import CommittorError

#: What 1 kJ/mol is in each.
ENERGY_UNITS = {"kJ/mol": 1.0, "kcal/mol": 1 / 4.184}


class Units:
    """`scale` turns an energy in the run's `own` unit into one in `energy`."""

    def __init__(self, own: str, asked: str | None = None) -> None:
        if asked and asked not in ENERGY_UNITS:
            raise CommittorError(
                f"the energy unit must be {' or '.join(ENERGY_UNITS)}, not {asked}"
            )
        if asked and own not in ENERGY_UNITS:
            raise CommittorError(f"a model surface has energies in {own}, and none in {asked}")
        self.energy, self.scale = asked or own, ENERGY_UNITS[asked] if asked else 1.0

    def estimate(self, value: float | None, error: float | None) -> dict[str, Any]:
        value, error = (
            self.scale * x if x is not None and math.isfinite(x) else None for x in (value, error)
        )
        return {"value": value, "error": error, "unit": self.energy}

    def summary(self, summary: dict[str, Any]) -> dict[str, Any]:
        """A copy to show, with its free energies converted."""

        def converted(record: dict[str, Any]) -> dict[str, Any]:
            return record | {
                key: record[key] | self.estimate(record[key]["value"], record[key]["error"])
                for key in ("delta_f", "binding_free_energy")
                if record.get(key)
            }

        records, reason = list(map(converted, summary["iterations"])), summary["reason"]
        if self.scale != 1:  # the numbers in this sentence stay as the run wrote them
            reason = re.sub(r"the target of [\d.e+-]*\d", r"\g<0> kJ/mol", reason)
        return converted(summary) | {"iterations": records, "reason": reason}


def shown_unit(unit: str) -> tuple[float, str]:
    """The factor and the unit with which a variable is shown. Angles are in degrees."""
    return (180 / math.pi, "°") if unit == "rad" else (1.0, unit)
