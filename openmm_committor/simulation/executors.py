"""Where walkers run: in this process, in local processes, or on a Dask cluster."""

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from ..errors import CommittorError
from .walker import set_slot

log = logging.getLogger(__name__)

Given = TypeVar("Given")
Result = TypeVar("Result")

_RESTARTS = 3
_GRACE_SECONDS = 15


class Executor:
    """Runs tasks in this process. The other executors change only where they run."""

    def map(
        self, function: Callable[[Given], Result], tasks: Sequence[Given], stop: threading.Event
    ) -> Iterator[Result]:
        """The results in order. Once `stop` is set, the last ones may be left out."""
        for task in tasks:
            if stop.is_set():
                return
            yield function(task)

    def close(self) -> None:
        """Release the workers."""


def _start_worker(slots: Any) -> None:
    # A signal to the whole job is the parent's to act on: it still wants this worker's frames.
    def leave_soon(*_: Any) -> None:
        timer = threading.Timer(_GRACE_SECONDS, os._exit, [1])
        timer.daemon = True
        timer.start()

    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, leave_soon)
    threading.Thread(target=follow_parent, daemon=True).start()
    threadpool_limits(1)
    set_slot(slots.get())


class LocalExecutor(Executor):
    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._pool = self._start()

    def _start(self) -> ProcessPoolExecutor:
        context = multiprocessing.get_context("spawn")
        slots = context.SimpleQueue()
        for slot in range(self._workers):
            slots.put(slot)
        return ProcessPoolExecutor(self._workers, context, _start_worker, (slots,))

    def map(
        self, function: Callable[[Given], Result], tasks: Sequence[Given], stop: threading.Event
    ) -> Iterator[Result]:
        done = 0
        for _ in range(_RESTARTS):
            futures = []
            try:
                futures = [self._pool.submit(function, task) for task in tasks[done:]]
                for future in futures:
                    if stop.is_set() and future.cancel():
                        return
                    yield future.result()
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
        raise CommittorError(
            "the worker processes keep dying. Try --workers 1 to see why. In a script, put the "
            'call under `if __name__ == "__main__":`'
        )

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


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

    def map(
        self, function: Callable[[Given], Result], tasks: Sequence[Given], stop: threading.Event
    ) -> Iterator[Result]:
        from distributed import KilledWorker

        # A partial hides the task from Dask, which would otherwise take it apart to look for keys.
        futures = [self._client.submit(partial(function, task), pure=False) for task in tasks]
        for future in futures:
            waited = 0
            while True:
                try:
                    result = future.result(timeout=2)
                    break
                except TimeoutError:
                    if stop.is_set():
                        return
                    if (waited := waited + 1) == 5 and not self._client.nthreads():
                        log.warning("Waiting for Dask workers to join")
                except (KilledWorker, CancelledError, OSError) as error:
                    raise CommittorError(
                        f"the Dask cluster failed ({error}). Run the same command to resume"
                    ) from error
            yield result

    def close(self) -> None:
        self._client.close()


def make_executor(workers: int, scheduler: str | None) -> Executor:
    if scheduler:
        return DaskExecutor(scheduler)
    return LocalExecutor(workers) if workers > 1 else Executor()
