"""Where walkers run: in this process, in local processes, or on a Dask cluster."""

import logging
import math
import multiprocessing
import os
import shutil
import signal
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from ..errors import CommittorError
from .assignment import Assignment, Given, Result
from .spool import Spooled, SpooledAhead, spool, unspool

log = logging.getLogger(__name__)

_RESTARTS = 3
_GRACE_SECONDS = 15
_POLL_SECONDS = 0.1
_DASK_GRACE_SECONDS = 3

# In a local worker: its slot, and shared memory with the number of the last call that was recalled.
_local: tuple[int, Any]
# In a Dask worker: the names of the calls that were recalled.
_recalled: set[str] = set()


class Executor:
    """Runs tasks in this process. The other executors change only where they run."""

    def map(
        self, function: Callable[[Given], Result], tasks: Sequence[Given], stop: threading.Event
    ) -> Iterator[Result]:
        """The results in order. `stop` recalls the tasks, and the last may then be left out."""
        for task in tasks:
            if stop.is_set():
                return
            yield Assignment(recalled=stop.is_set).run(function, task)

    def close(self) -> None:
        """Release the workers."""


def _start_worker(slots: Any, recalled: Any, folder: Path) -> None:
    global _local

    # A signal to the whole job is the parent's to act on: it still wants this worker's frames.
    def leave_soon(*_: Any) -> None:
        timer = threading.Timer(_GRACE_SECONDS, os._exit, [1])
        timer.daemon = True
        timer.start()

    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, leave_soon)
    threading.Thread(target=follow_parent, daemon=True).start()
    threadpool_limits(1)
    _local = slots.get(), recalled


def _run_locally(function: Callable[[Any], Any], task: Spooled, call: int, folder: Path) -> Spooled:
    slot, recalled = _local
    assignment = Assignment(
        slot, lambda: recalled.value >= call, partial(SpooledAhead, folder=folder)
    )
    return spool(assignment.run(function, unspool(task)), folder)


class LocalExecutor(Executor):
    def __init__(self, workers: int) -> None:
        self._workers, self._calls = workers, count(1)
        self._recalled = multiprocessing.RawValue("q", 0)  # has no lock for a dying worker to keep
        self._folder = Path(tempfile.mkdtemp(prefix="openmm-committor-workers-"))
        self._pool = self._start()

    def _start(self) -> ProcessPoolExecutor:
        context = multiprocessing.get_context("spawn")
        slots = context.SimpleQueue()
        for slot in range(self._workers):
            slots.put(slot)
        return ProcessPoolExecutor(
            self._workers, context, _start_worker, (slots, self._recalled, self._folder)
        )

    def map(
        self, function: Callable[[Given], Result], tasks: Sequence[Given], stop: threading.Event
    ) -> Iterator[Result]:
        done = 0
        for _ in range(_RESTARTS):
            futures, call = [], next(self._calls)
            try:
                for task in tasks[done:]:
                    given = function, spool(task, self._folder), call, self._folder
                    futures.append(self._pool.submit(_run_locally, *given))
                for future in futures:
                    while not stop.is_set() and not future.done():
                        wait([future], _POLL_SECONDS)
                    if stop.is_set():
                        for waiting in futures:
                            waiting.cancel()
                        self._recalled.value = call
                    if future.cancelled():
                        return
                    yield unspool(future.result())
                    done += 1
                return
            except BrokenProcessPool:
                if stop.is_set():
                    return
                log.warning("A worker process died: starting new ones")
                self._pool.shutdown(wait=False)
                self._pool = self._start()
            finally:
                for future in futures:
                    future.cancel()
                self._recalled.value = call
        raise CommittorError(
            "the worker processes keep dying. Try --workers 1 to see why. In a script, put the "
            'call under `if __name__ == "__main__":`'
        )

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        shutil.rmtree(self._folder, ignore_errors=True)


def _run_on_dask(
    function: Callable[[Given], Result], task: Given, call: str, slots: dict[str, int]
) -> Result:
    from distributed import get_worker

    slot = slots.get(get_worker().address)  # one that has only just joined gets its slot next time
    return Assignment(slot, lambda: call in _recalled).run(function, task)


def _recall_on_dask(call: str) -> None:
    _recalled.add(call)


class DaskExecutor(Executor):
    """Workers need this package but no shared disk. Dask repeats the task of one that dies."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise CommittorError("--scheduler needs Dask: install the extra `[dask]`") from None
        try:
            self._client = Client(address, timeout=15, set_as_default=False)
        except (OSError, ValueError) as error:
            raise CommittorError(f"no Dask scheduler answers at {address}: {error}") from None

        self._slots: dict[str, int] = {}

    def _number_workers(self) -> None:
        """Give each new worker the lowest slot that is free on its computer."""
        from distributed.comm import get_address_host as host

        alive = sorted(self._client.nthreads())
        self._slots = {worker: slot for worker, slot in self._slots.items() if worker in alive}
        for worker in alive:
            if worker not in self._slots:
                taken = {n for other, n in self._slots.items() if host(other) == host(worker)}
                self._slots[worker] = next(n for n in count() if n not in taken)

    def _recall(self, call: str) -> None:
        with suppress(OSError):  # a worker that does not answer is not waited for
            self._client.run(_recall_on_dask, call, on_error="ignore", callback_timeout=1)

    def map(
        self, function: Callable[[Given], Result], tasks: Sequence[Given], stop: threading.Event
    ) -> Iterator[Result]:
        from distributed import KilledWorker

        call, futures = uuid.uuid4().hex, []
        try:
            self._number_workers()
            workers = list(self._slots)
            for i, task in enumerate(tasks):
                # A partial hides the task from Dask, which would take it apart to look for keys.
                hidden = partial(_run_on_dask, function, task, call, self._slots)
                # A walker that stays with its worker keeps the device that its checkpoint fits.
                home = {"workers": workers[i % len(workers)]} if workers else {}
                futures.append(
                    self._client.submit(hidden, pure=False, allow_other_workers=bool(home), **home)
                )
            for future in futures:
                if not self._await(future, call, stop):
                    return
                yield future.result()
        except (KilledWorker, CancelledError, OSError) as error:
            raise CommittorError(
                f"the Dask cluster failed ({error}). Run the same command to resume"
            ) from error
        finally:
            if not all(future.done() for future in futures):
                self._recall(call)

    def _await(self, future: Any, call: str, stop: threading.Event) -> bool:
        """False if the task was recalled and has not come back in time."""
        warn_at, give_up_at = time.monotonic() + 10, math.inf
        while time.monotonic() < give_up_at:
            if stop.is_set() and give_up_at == math.inf:
                self._recall(call)
                give_up_at = time.monotonic() + _DASK_GRACE_SECONDS
            with suppress(TimeoutError):
                future.exception(timeout=_POLL_SECONDS)
                return True
            if time.monotonic() > warn_at:
                warn_at = math.inf
                if not self._client.nthreads():
                    log.warning("Waiting for Dask workers to join")
        return False

    def close(self) -> None:
        self._client.close()


def make_executor(workers: int, scheduler: str | None) -> Executor:
    if scheduler:
        return DaskExecutor(scheduler)
    return LocalExecutor(workers) if workers > 1 else Executor()
