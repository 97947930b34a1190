"""What an executor tells the task that it runs: which worker has it, and when to return early."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

Given = TypeVar("Given")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Assignment:
    slot: int | None = None  # the number of this worker among those on its computer
    recalled: Callable[[], bool] = lambda: False

    def run(self, function: Callable[[Given], Result], task: Given) -> Result:
        token = _current.set(self)
        try:
            return function(task)
        finally:
            _current.reset(token)


_current: ContextVar[Assignment] = ContextVar("assignment")


def current_assignment() -> Assignment:
    return _current.get(Assignment())
