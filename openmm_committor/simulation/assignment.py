"""What an executor tells the task that it runs: which worker has it, and when to return early."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

Given = TypeVar("Given")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Assignment:
    slot: int | None = None  # the number of this worker among those on its computer
    recalled: Callable[[], bool] = lambda: False
    # Takes a part of the result, to start it on its way. What it returns goes into the result, and
    # arrives as that part.
    send_ahead: Callable[[Any], Any] = lambda part: part

    def run(self, function: Callable[[Given], Result], task: Given) -> Result:
        token = _current.set(self)
        try:
            return function(task)
        finally:
            _current.reset(token)


_current: ContextVar[Assignment] = ContextVar("assignment")


def current_assignment() -> Assignment:
    return _current.get(Assignment())
