"""The state of the walkers of one iteration, as one file of arrays."""

from dataclasses import dataclass, field
from pathlib import Path

from ..arrays import Array
from .files import as_array, read_arrays, write_arrays

_SCALARS = ("seed", "step", "signature", "rung")
_ARRAYS = ("positions", "box", "velocities", "deposits", "settled_positions", "settled_box")


@dataclass(frozen=True)
class WalkerState:
    seed: int
    positions: Array
    box: Array | None
    step: int = 0
    velocities: Array | None = None
    # OpenMM's own checkpoint adds the random generator, but fits only the device that wrote it.
    checkpoint: bytes = b""
    signature: str = ""
    opes: dict[str, Array] = field(default_factory=dict)
    deposits: Array | None = None  # kernels that other walkers have not yet been given
    settled_positions: Array | None = None  # at the end of equilibration
    settled_box: Array | None = None
    rung: int = 0  # of the ladder of temperatures, if there is one


@dataclass
class Checkpoint:
    walkers: dict[str, WalkerState]
    frames: dict[str, int] = field(default_factory=dict)  # how many of each walker are saved
    shared: dict[str, Array] = field(default_factory=dict)  # the common OPES state
    seconds: float = 0.0
    planned_steps: int = 0

    def save(self, path: Path) -> None:
        walkers, arrays = {}, {f"shared/{key}": value for key, value in self.shared.items()}
        for name, state in self.walkers.items():
            walkers[name] = {key: getattr(state, key) for key in _SCALARS}
            own = {key: getattr(state, key) for key in _ARRAYS}
            own["checkpoint"] = as_array(state.checkpoint)
            arrays |= {f"{name}/{key}": value for key, value in own.items() if value is not None}
            arrays |= {f"{name}.opes/{key}": value for key, value in state.opes.items()}
        write_arrays(
            path,
            {
                "walkers": walkers,
                "frames": self.frames,
                "seconds": self.seconds,
                "planned_steps": self.planned_steps,
            },
            arrays,
        )

    @classmethod
    def load(cls, path: Path) -> "Checkpoint":
        header, arrays = read_arrays(path)
        groups: dict[str, dict[str, Array]] = {}
        for key, value in arrays.items():
            group, _, name = key.partition("/")
            groups.setdefault(group, {})[name] = value
        walkers = {
            name: WalkerState(
                **scalars,
                **{key: groups[name].get(key) for key in _ARRAYS},  # type: ignore[arg-type]
                checkpoint=groups[name]["checkpoint"].tobytes(),
                opes=groups.get(f"{name}.opes", {}),
            )
            for name, scalars in header["walkers"].items()
        }
        return cls(
            walkers,
            header["frames"],
            groups.get("shared", {}),
            header["seconds"],
            header["planned_steps"],
        )
