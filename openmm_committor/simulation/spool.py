"""Passing objects between local processes, with their large parts in temporary files.

A pipe moves a few kilobytes at a time, and takes several times as long. A GPU would wait for it.
"""

import pickle
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

Spooled = list[bytearray | Path]

_LARGE = 2**20
_background = ThreadPoolExecutor(1)


def spool(value: Any, folder: Path) -> Spooled:
    arrays: list[pickle.PickleBuffer] = []
    head = pickle.dumps(value, 5, buffer_callback=arrays.append)
    return [_put(part, folder) for part in (memoryview(head), *(array.raw() for array in arrays))]


def _put(part: memoryview, folder: Path) -> bytearray | Path:
    if part.nbytes >= _LARGE:
        path = folder / uuid.uuid4().hex
        try:
            path.write_bytes(part)
            return path
        except OSError:  # the disk is full, but the pipe still works
            path.unlink(missing_ok=True)
    return bytearray(part)


class SpooledAhead:
    """A value that is written while other work goes on. Pickled and unpickled, it is the value."""

    def __init__(self, value: Any, folder: Path) -> None:
        self._parts = _background.submit(spool, value, folder)

    def __reduce__(self) -> tuple[Any, ...]:
        return unspool, (self._parts.result(),)


def unspool(parts: Spooled) -> Any:
    """The value, once: its files are removed."""
    head, *arrays = (_take(part) if isinstance(part, Path) else part for part in parts)
    return pickle.loads(head, buffers=arrays)


def _take(path: Path) -> Any:
    try:
        return np.fromfile(path, np.uint8)
    finally:
        path.unlink()
