"""How one biased iteration is run. It is stored with the iteration, so that a resumed one agrees."""

from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from .files import read_json, write_json


@dataclass(frozen=True)
class Plan:
    """`steps` are for each walker."""

    steps: int
    barrier: float | None
    further: tuple[str, ...] = ()  # the features that OPES drives beside its own variables
    sigma: tuple[float, ...] | None = None  # the widths of all its variables, unless they adapt
    bias_factor: float | None = None  # if it is not barrier/kT
    epsilon: float | None = None  # of V_K, unless the settings fix it
    seeded: bool = False  # whether OPES starts from the earlier frames
    friction: float | None = None  # if it is not that of the settings
    stride: int | None = None  # likewise
    series: dict[str, Any] = field(default_factory=dict)  # a `Span` for each feature with hills
    ladder: tuple[Any, ...] = ()  # a `Ladder`, if the walkers are tempered

    def save(self, path: Path) -> None:
        write_json(path, asdict(self))

    @classmethod
    def load(cls, path: Path) -> "Plan":
        stored = read_json(path)  # format 2 also planned in transitions
        known = (each.name for each in fields(cls) if each.name in stored)
        data = {k: tuple(v) if isinstance(v := stored[k], list) else v for k in known}
        return cls(**data)  # type: ignore[arg-type]
