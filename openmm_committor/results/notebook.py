"""What a notebook shows: a bar while a run goes on, and its verdict and figures afterwards."""

import base64
import html
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

from rich.console import Console

from ..display import Display, log, verdict_lines

_WIDTH = 30
_SECONDS_BETWEEN_DRAWINGS = 0.5
_FIGURES = ("delta_f.png", "fes_*.png", "kolmogorov.png", "sensitivity.png")


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


class NotebookDisplay(Display):
    """A cell cannot move its cursor up, so a bar is one line that overwrites itself."""

    def __init__(self, quiet: bool = False) -> None:
        self.console = Console(
            markup=False,
            highlight=False,
            emoji=False,
            quiet=quiet,
            force_jupyter=False,
            force_terminal=False,
        )

    @contextmanager
    def task(self, title: str, total: float, done: float = 0) -> Iterator[Callable[[float], None]]:
        log.debug("%s", title)
        started = shown = time.monotonic()
        longest = 0

        def write(line: str) -> None:
            nonlocal longest
            longest = max(longest, len(line))
            if not self.console.quiet:
                print(line.ljust(longest), end="\r", flush=True)

        def draw(now: float, left: str = "") -> None:
            share = min(1, now / total) if total else 1
            write(f"{title} {'█' * round(_WIDTH * share):░<{_WIDTH}} {share:.0%}{left}")

        def update(now: float) -> None:
            nonlocal shown
            if time.monotonic() - shown > _SECONDS_BETWEEN_DRAWINGS and now > done:
                shown = time.monotonic()
                seconds = max(0, round((shown - started) * (total - now) / (now - done)))
                draw(now, f", {timedelta(seconds=seconds)} left")

        draw(done)
        try:
            yield update
        finally:
            write("")


def as_html(folder: Path, summary: dict[str, Any]) -> str:
    """The verdict, and the main figures of the report if there is one."""
    parts = [f"<p>{html.escape(line)}</p>" for line in verdict_lines(summary)]
    for path in (path for name in _FIGURES for path in sorted(folder.glob(f"report/{name}"))):
        data, name = base64.b64encode(path.read_bytes()).decode(), html.escape(path.stem)
        parts.append(f'<img src="data:image/png;base64,{data}" alt="{name}" width="420">')
    return "\n".join(parts)
