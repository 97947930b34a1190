"""Keeping two processes out of one run folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from ..errors import CommittorError

_NAME = ".lock"


def is_lock(path: Path) -> bool:
    return path.name == _NAME


@contextmanager
def holding(folder: Path) -> Iterator[None]:
    """The operating system holds the lock, and frees it when the process dies in any way."""
    lock = FileLock(folder / _NAME)
    try:
        lock.acquire(timeout=1)  # long enough to outlast a look by `is_held`
    except Timeout:
        raise CommittorError(
            f"another process is running in {folder}. Wait for it, or use another --output"
        ) from None
    try:
        yield
    finally:
        lock.release()


def is_held(folder: Path) -> bool:
    if not (folder / _NAME).exists():
        return False
    try:
        with FileLock(folder / _NAME, timeout=0):
            return False
    except Timeout:
        return True
    except OSError:  # a folder that we may only read
        return False
