"""How one biased iteration is run. It is stored with the iteration, so that a resumed one agrees."""

from dataclasses import asdict, dataclass
from pathlib import Path

from .files import read_json, write_json

_LEGS = 16
_SURE_BY = 12  # expected transitions, by which a walk that makes few is not just unlucky
_STALLED = 0.2


@dataclass(frozen=True)
class Plan:
    """Steps are for each walker, and transitions for all of them together."""

    steps: int
    barrier: float | None
    further: tuple[str, ...] = ()  # the features that OPES drives beside its own variables
    sigma: tuple[float, ...] | None = None  # the widths of all its variables, unless they adapt
    bias_factor: float | None = None  # if it is not barrier/kT
    epsilon: float | None = None  # of V_K, unless the settings fix it
    seeded: bool = False  # whether OPES starts from the earlier frames
    enough: int | None = None  # transitions at which the walk ends early
    for_error: bool = False  # whether it is the error of ΔF that they are wanted for
    expected: float = 0.0  # transitions in `steps`, at the pace of the last iteration

    def legs(self, least: int, interval: int) -> list[int]:
        """The steps at which the walk is looked at, and may end."""
        if self.enough is None or self.steps <= least:
            return [max(self.steps, least)]
        stride = max(least // 2, self.steps // _LEGS, interval) // interval * interval
        return [*range(least, self.steps - stride // 2, stride), self.steps]

    def is_over(self, steps: int, transitions: int) -> bool:
        """Whether it has crossed enough, or so seldom that its bias is not worth more steps."""
        due = self.expected * steps / self.steps
        enough = self.enough is not None and transitions >= self.enough
        return enough or (due >= _SURE_BY and transitions < _STALLED * due)

    def save(self, path: Path) -> None:
        write_json(path, asdict(self))

    @classmethod
    def load(cls, path: Path) -> "Plan":
        data = {k: tuple(v) if isinstance(v, list) else v for k, v in read_json(path).items()}
        del data["format"]
        return cls(**data)  # type: ignore[arg-type]
