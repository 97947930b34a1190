"""The layout of a run folder.

No file is ever changed in place. While a walker runs, each checkpoint adds a small, closed HDF5
file to `NAME.parts/`; when it ends, they become the one file `NAME.h5`. So a kill can damage
nothing, and a reader never meets an open file.
"""

import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import CommittorError
from .checkpoint import Checkpoint
from .files import UNFINISHED, read_json, write_json
from .lock import holding, is_held, is_lock
from .trajectory import Frames, iterate_frames, open_trajectory, write_frames

NO_ATOMS = np.zeros(0, int)
#: After a walker's name, for the frames that hold every atom where its others hold only some.
WHOLE = "_whole"


@dataclass(frozen=True)
class Stage:
    """The folder of one iteration. Writing frames needs `topology` and `atoms`.

    `whole_topology` is that of the frames that have more atoms than those.
    """

    path: Path
    topology: str = ""
    atoms: Array | None = None
    whole_topology: str = ""

    @property
    def model(self) -> Path:
        """The committor trained at the end of the iteration."""
        return self.path / "model.npz"

    @property
    def driver(self) -> Path:
        """What is to bias the next iteration, if that is not `model`."""
        return self.path / "driver.npz"

    @property
    def bias_model(self) -> Path:
        """The committor that biased it, if that had to be a smoother one than the last trained."""
        return self.path / "bias_model.npz"

    @property
    def refined_model(self) -> Path:
        """`model` after refinement on shots, if that made it better."""
        return self.path / "refined_model.npz"

    @property
    def shots(self) -> Path:
        return self.path / "shots"

    @property
    def plan(self) -> Path:
        """How a biased iteration was to be run. Format 1 has no such file."""
        return self.path / "plan.json"

    @property
    def checkpoint(self) -> Path:
        return self.path / "checkpoint.npz"

    def walkers(self) -> list[str]:
        names = {p.stem for pattern in ("[AB]*.h5", "[AB]*.parts") for p in self.path.glob(pattern)}
        return sorted((n for n in names if n[1:].isdecimal()), key=lambda n: (n[0], int(n[1:])))

    def _parts(self, name: str) -> list[Path]:
        return sorted((self.path / f"{name}.parts").glob("[0-9]*.h5"))

    def frames(self, name: str, atoms: Array | None = None, done: int = 0) -> Iterator[Frames]:
        """The saved frames of a walker, in pieces. Safe while another process adds or merges.

        `done` skips as many as an earlier call gave.
        """
        whole = self.path / f"{name}.h5"
        while True:
            part = self.path / f"{name}.parts" / f"{done:012d}.h5"
            before = done
            for path, skip in ((part, 0), (whole, done)):
                try:
                    file = open_trajectory(path)
                except FileNotFoundError:
                    continue
                with file:
                    for frames in iterate_frames(file, atoms, skip):
                        done += len(frames)
                        yield frames
                break
            if done == before:
                return

    def read(self, name: str, atoms: Array | None = None) -> Frames | None:
        pieces = list(self.frames(name, atoms))
        return Frames.join(pieces) if pieces else None

    def resume(self) -> Checkpoint | None:
        """The last checkpoint. Frames written after it are dropped, as they will be made again."""
        checkpoint = Checkpoint.load(self.checkpoint) if self.checkpoint.exists() else None
        for name in (name + kind for name in self.walkers() for kind in ("", WHOLE)):
            saved = checkpoint.frames.get(name, 0) if checkpoint else 0
            for part in self._parts(name):
                if int(part.stem) >= saved:
                    part.unlink()
        return checkpoint

    def commit(self, checkpoint: Checkpoint, new: dict[str, list[Frames]]) -> None:
        """Save new frames, and then the checkpoint that counts them."""
        assert self.atoms is not None
        files: dict[str, list[Frames]] = {}
        for name, pieces in new.items():
            for piece in pieces:
                whole = piece.positions.shape[1] > len(self.atoms)
                files.setdefault(name + WHOLE * whole, []).append(piece)
        for name, pieces in files.items():
            saved = checkpoint.frames.get(name, 0)
            path = self.path / f"{name}.parts" / f"{saved:012d}.h5"
            write_frames(path, [Frames.join(pieces)], *self._contents(name, pieces[0]))
            checkpoint.frames[name] = saved + sum(map(len, pieces))
        checkpoint.save(self.checkpoint)

    def _contents(self, name: str, frames: Frames) -> tuple[str, Array]:
        """The topology and the atoms of a file."""
        if name.endswith(WHOLE):
            return self.whole_topology, np.arange(frames.positions.shape[1])
        assert self.atoms is not None
        return self.topology, self.atoms

    def merge(self, names: Iterable[str]) -> None:
        for name in (name + kind for name in names for kind in ("", WHOLE)):
            if self._parts(name):
                count = sum(map(len, self.frames(name, NO_ATOMS)))
                contents = self._contents(name, next(self.frames(name)))
                write_frames(self.path / f"{name}.h5", self.frames(name), *contents, count)
            shutil.rmtree(self.path / f"{name}.parts", ignore_errors=True)


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def setup(self) -> Path:
        return self.path / "setup.npz"

    @property
    def settings(self) -> Path:
        return self.path / "settings.yaml"

    @property
    def summary(self) -> Path:
        return self.path / "summary.json"

    @property
    def log(self) -> Path:
        return self.path / "run.log"

    def stage(self, iteration: int, attempt: int | None = None) -> Path:
        """The folder of an iteration, or the place to which a failed attempt at it is moved."""
        suffix = "" if attempt is None else f".failed_{attempt}"
        return self.path / f"iteration_{iteration:02d}{suffix}"

    def read_summary(self) -> dict[str, Any] | None:
        return read_json(self.summary) if self.summary.exists() else None

    def records(self) -> list[Any]:
        """What is known of each finished iteration."""
        return (self.read_summary() or {}).get("iterations", [])

    def latest_model(self) -> Path:
        if not (finished := len(self.records())):
            raise CommittorError(f"{self.path} holds no trained committor yet")
        return Stage(self.stage(finished - 1)).model

    def failures(self, iteration: int, only_left: bool = False) -> int:
        """How many attempts at it were set aside, or how many because a walker left its state."""
        folders = list(self.path.glob(f"{self.stage(iteration).name}.failed_*"))
        notes = (folder / "failure.json" for folder in folders)
        return (
            sum(n.exists() and read_json(n)["left"] for n in notes) if only_left else len(folders)
        )

    def failed_steps(self, iteration: int) -> int:
        """The steps that those attempts had saved."""
        saved = self.path.glob(f"{self.stage(iteration).name}.failed_*/checkpoint.npz")
        return sum(state.step for path in saved for state in Checkpoint.load(path).walkers.values())

    def set_aside(self, iteration: int, cause: str, left: bool) -> None:
        write_json(self.stage(iteration) / "failure.json", {"cause": cause, "left": left})
        self.stage(iteration).rename(self.stage(iteration, self.failures(iteration) + 1))

    def check_usable(self) -> None:
        """Refuse a place that holds anything but a run."""
        if self.setup.exists() or not self.path.exists():
            return
        if not self.path.is_dir() or any(
            not is_lock(entry) and not entry.name.endswith(UNFINISHED)
            for entry in self.path.iterdir()
        ):
            raise CommittorError(
                f"{self.path} exists and is not a run folder. Nothing was changed: "
                "choose another place with --output"
            )

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the folder against other processes, and clear away what a kill left half written."""
        self.path.mkdir(parents=True, exist_ok=True)
        with holding(self.path):
            for pattern in ("", "iteration_*/", "iteration_*/*/"):
                for leftover in self.path.glob(f"{pattern}.*{UNFINISHED}"):
                    leftover.unlink(missing_ok=True)
            yield

    def in_use(self) -> bool:
        return is_held(self.path)
