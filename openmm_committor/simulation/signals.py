"""Ctrl-C and SIGTERM while OpenMM runs.

OpenMM turns an exception in a force's callback into an error of its own, so a `KeyboardInterrupt`
there would pass for a force that failed.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import Interrupted

_insisting = threading.Event()


@contextmanager
def stop_on_signals() -> Iterator[threading.Event]:
    """The first Ctrl-C or SIGTERM asks for a checkpoint and a stop. A second Ctrl-C does not wait."""
    stop, received = threading.Event(), []

    def handle(number: int, frame: object) -> None:
        if stop.is_set() and number == signal.SIGINT:
            _insisting.set()
            raise KeyboardInterrupt
        received.append(number)
        stop.set()

    in_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main else ()
    previous = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield stop
        if stop.is_set():
            raise Interrupted
    except Interrupted:
        raise Interrupted(received[0]) from None
    finally:
        _insisting.clear()
        for number, handler in previous.items():
            signal.signal(number, handler)


def repeat_interrupt() -> None:
    """Raise again the second Ctrl-C, if OpenMM may have swallowed one."""
    if _insisting.is_set():
        raise KeyboardInterrupt from None
