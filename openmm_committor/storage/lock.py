"""Keeping two processes out of one run folder.

The operating system's lock answers at once, and dies with its process. But on a cluster's disks it
may be missing, or hold on one node alone. So the owner also keeps renewing a lease, which another
process may take once it has watched it stand still.
"""

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

from ..errors import CommittorError

log = logging.getLogger(__name__)

_NAME = ".lock"
_LEASE = ".lock.lease"
_LEASE_SECONDS = 60.0  # all who share a folder must agree on this
_held: list[SoftFileLease] = []


def is_lock(path: Path) -> bool:
    return path.name == _NAME or path.name.startswith(_LEASE)


def _native(folder: Path) -> BaseFileLock:
    return FileLock(folder / _NAME, fallback_to_soft=False)


def _lease(folder: Path) -> SoftFileLease:
    return SoftFileLease(
        folder / _LEASE, lease_duration=_LEASE_SECONDS, heartbeat_interval=_LEASE_SECONDS / 12
    )


@contextmanager
def holding(folder: Path) -> Iterator[None]:
    lease = _lease(folder)
    with ExitStack() as stack:
        try:
            _take_native(folder, stack)
            try:
                stack.enter_context(lease.acquire(timeout=_LEASE_SECONDS / 60))
            except Timeout:
                log.warning(
                    "Another process had %s. Watching for %.0f s whether it is still alive",
                    folder,
                    _LEASE_SECONDS,
                )
                stack.enter_context(lease.acquire(timeout=1.2 * _LEASE_SECONDS))
        except Timeout:
            raise CommittorError(
                f"another process is running in {folder}. Wait for it, or use another --output"
            ) from None
        _held.append(lease)
        stack.callback(_held.remove, lease)
        yield


def _take_native(folder: Path, stack: ExitStack) -> None:
    try:
        stack.enter_context(_native(folder).acquire(timeout=1))  # outlasts a look by `is_held`
    except Timeout:
        raise
    except OSError as error:  # if the fault is not the want of locks, the lease meets it too
        log.debug("%s has no locks (%s): relying on the lease", folder, error)


def confirm_held() -> None:
    """Call this before writing: a job that was suspended may have lost its folder meanwhile."""
    for lease in filter(lambda lease: lease.is_locked, list(_held)):  # those of this thread
        owner = lease.owner
        if lease.compromise or (owner and owner.token != lease.token):
            raise CommittorError(
                f"this process has lost its hold on {Path(lease.lock_file).parent}, and stops "
                "without writing. If no other has taken over, run the same command to resume"
            )


def is_held(folder: Path) -> bool:
    """Answers at once, so a process that died on another node counts until its lease is old."""
    locks = [_native(folder)] if (folder / _NAME).exists() else []
    with suppress(FileNotFoundError):
        if time.time() - (folder / _LEASE).stat().st_mtime < _LEASE_SECONDS:
            locks.append(_lease(folder))
    for lock in locks:
        try:
            with lock.acquire(timeout=0.1):
                pass
        except Timeout:
            return True
        except OSError:  # a folder that has no locks, or that we may only read
            pass
    return False
