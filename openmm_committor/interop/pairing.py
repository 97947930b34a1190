"""Finding each frame of a trajectory among the rows of its COLVAR file."""

import logging
import struct
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import CommittorError

log = logging.getLogger(__name__)

_AGREEMENT = 0.02  # of a descriptor's spread. Rounding in files stays below it, and motion above.


def _tolerance(times: Array) -> Array:
    """Trajectories hold times in single precision."""
    return 1e-4 + 2e-7 * np.abs(times)


def starts_late(path: Path) -> bool:
    """Whether a DCD file says that its first frame came after step 0, as OpenMM's and NAMD's do."""
    with path.open("rb") as file:
        header = file.read(16)
    return header[4:8] == b"CORD" and struct.unpack("i", header[12:16])[0] != 0


@dataclass(frozen=True)
class Pairing:
    trajectory: Path
    colvar: Path
    values: Array  # the descriptors of each frame
    times: Array  # of each row, or NaN
    listed: Array | None  # the descriptors of each row, if the COLVAR file has them

    def by_time(self, times: Array) -> Array:
        """The row of each frame, for a trajectory that has times."""
        rows = np.arange(len(self.times))
        if len(rows) == len(times):
            if np.isnan(self.times).all() or (abs(self.times - times) <= _tolerance(times)).all():
                return rows
            # `plumed driver` counts the frames, and a continued run may restart one clock only.
            counted = np.array_equal(self.times, rows)
            apart = times[0] > self.times[-1] or times[-1] < self.times[0]
            in_step = np.ptp(self.times - times) <= 2 * _tolerance(times).max()
            found = (self._rows_at(times) >= 0).all() if self._ordered() else False
            if not found and (counted or (apart and in_step) or self._agree(rows)):
                log.warning(
                    "The times of %s are not those of %s: pairing rows and frames in order",
                    self.colvar,
                    self.trajectory,
                )
                return rows
        self._need_times()
        if len(lost := np.flatnonzero((rows := self._rows_at(times)) < 0)):
            raise CommittorError(
                f"{self.colvar} has no row for the frame of {self.trajectory} at time "
                f"{times[lost[0]]:g}"
            )
        return rows

    def by_interval(self, interval: float | None) -> Array:
        """The row of each frame, for a trajectory without times. Both files must span one run."""
        frames, rows = len(self.values), np.arange(len(self.times))
        late = self.times[0] == 0 and starts_late(self.trajectory)
        if len(rows) == frames and (self._agree(rows) or np.isnan(self.times).all()):
            return rows
        if interval is None:
            if len(rows) == frames and not late:
                return rows
            raise CommittorError(
                f"{self.trajectory} has no times, so its {frames} frames cannot be found among the "
                f"{len(rows)} rows of {self.colvar}. Give the time between frames, as in "
                "--set 'sampling.frame_interval=10 ps'"
            )
        self._need_times()
        if self.listed is not None:
            for start in self.times[self.times <= self.times[0] + 1.001 * interval]:
                found = self._rows_at(start + interval * np.arange(frames))
                if (found >= 0).all() and self._agree(found):
                    return found
        # MD programs write at multiples of the interval. They differ on whether 0 is one.
        off = np.abs(self.times - interval * np.round(self.times / interval))
        due = rows[off <= _tolerance(self.times)][int(late) :]
        if (
            len(due) != frames
            or np.abs(np.diff(self.times[due]) / interval - 1).max(initial=0) > 0.5
        ):
            raise CommittorError(
                f"{self.trajectory} has {frames} frames, but {self.colvar} has {len(due)} rows at "
                f"multiples of {interval:g}{' after 0' * int(late)}. Correct "
                "sampling.frame_interval, or cut both files to the same stretch of time"
            )
        log.info(
            "Taking the frames of %s to be at times %g to %g",
            self.trajectory,
            *self.times[due[[0, -1]]],
        )
        return due

    def _ordered(self) -> bool:
        return bool(np.isfinite(self.times).all() and (np.diff(self.times) >= 0).all())

    def _need_times(self) -> None:
        if not self._ordered():
            raise CommittorError(
                f"{self.colvar} needs a column `time` that only rises, to be matched with the "
                f"frames of {self.trajectory}"
            )

    def _rows_at(self, times: Array) -> Array:
        """The nearest rows, or -1 where none is at that time."""
        after = np.minimum(np.searchsorted(self.times, times), len(self.times) - 1)
        sides = np.array([np.maximum(after - 1, 0), after])
        rows = sides[np.abs(self.times[sides] - times).argmin(axis=0), np.arange(len(times))]
        return np.where(np.abs(self.times[rows] - times) <= _tolerance(times), rows, -1)

    def _agree(self, rows: Array) -> bool:
        if self.listed is None:
            return False
        errors = np.abs(self.listed[rows] - self.values).mean(axis=0)
        return bool(errors.sum() < _AGREEMENT * self.values.std(axis=0).sum())
