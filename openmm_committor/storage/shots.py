"""The unbiased shots of a run, saved a batch to a file, so that a kill loses only the last batch."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from .files import read_arrays, write_arrays
from .trajectory import Frames

UNDECIDED = -1


class Aim(NamedTuple):
    """Which pair of shots this is. Its frame and its random numbers follow from this alone.

    The two shots of an `opposed` pair start with opposite velocities, and so form one trajectory.
    The others are independent, and several pairs `repeat` the same frame.
    """

    opposed: bool
    number: int
    repeat: int = 0


@dataclass(frozen=True)
class Pair:
    aim: Aim
    frame: int  # its number in the ensemble
    ends: tuple[int, int]  # 0 for A, 1 for B, 2 and up for the intermediates, or `UNDECIDED`
    exposure: float  # ∫ s dt from end to end, where s is the density by which frames are drawn
    duration: float
    samples: Array  # the descriptors of some frames, to each of which these outcomes apply
    path: Frames | None = None  # from the first end to the second


def save_batch(folder: Path, pairs: Sequence[Pair], steps: int, about: dict[str, Any]) -> None:
    arrays = {"samples": np.array([pair.samples for pair in pairs], np.float32)}
    for number, pair in enumerate(pairs):
        if path := pair.path:
            columns = {"positions": path.positions, "boxes": path.boxes, "time": path.time}
            arrays |= {f"{number}/{key}": v for key, v in columns.items() if v is not None}
    rows = [(*pair.aim, pair.frame, *pair.ends, pair.exposure, pair.duration) for pair in pairs]
    number = 1 + max((int(path.stem) for path in batch_files(folder)), default=0)
    write_arrays(
        folder / f"{number:05d}.npz", {"about": about, "steps": steps, "pairs": rows}, arrays
    )


def batch_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("[0-9][0-9][0-9][0-9][0-9].npz"))


def load_batches(folder: Path) -> Iterator[tuple[list[Pair], int, dict[str, Any]]]:
    """Of each batch: its pairs, the steps that it took, and what it says of the ensemble."""
    for file in batch_files(folder):
        header, arrays = read_arrays(file)
        pairs = []
        for n, (*aim, frame, first, second, exposure, duration) in enumerate(header["pairs"]):
            path = None
            if f"{n}/time" in arrays:
                path = unbiased_frames(
                    *(arrays.get(f"{n}/{k}") for k in ("positions", "boxes", "time"))
                )
            ends = first, second
            pairs.append(
                Pair(Aim(*aim), frame, ends, exposure, duration, arrays["samples"][n], path)
            )
        yield pairs, header["steps"], header["about"]


def unbiased_frames(positions: Any, boxes: Any, time: Any) -> Frames:
    return Frames(positions, boxes, time, np.full(len(time), np.nan), 0 * time, 0 * time)
