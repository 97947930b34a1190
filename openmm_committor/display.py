"""What a run shows: progress bars and tables on a terminal, plain lines anywhere else."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table

from .storage.files import FORMAT

log = logging.getLogger("openmm_committor")

_SECONDS_BETWEEN_LINES = 30
_ROUGH_Q = 0.1  # the RMS error beyond which a committor is only a guide
_FEW_ROUND_TRIPS = 10  # with fewer, blocks of frames are too short to be independent
_TIME_UNITS = ("ps", "ns", "µs", "ms", "s")


def plus_minus(estimate: dict[str, Any] | None, unit: str = "") -> str:
    """A value to the precision that its error allows."""
    if not estimate or estimate["value"] is None:
        return "not known"
    value, error = estimate["value"], estimate["error"]
    if not error:
        return f"{value:.3g} {unit} (error not known)"
    if not 0.01 <= max(abs(value), error) < 1e4:
        power = math.floor(math.log10(max(abs(value), error)))
        return f"({value / 10**power:.2f} ± {error / 10**power:.2f})e{power} {unit}".strip()
    digits = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{digits}f} ± {error:.{digits}f} {unit}".strip()


def percent(share: dict[str, Any]) -> str:
    return f"{share['value']:.0%}" + (f" ± {share['error']:.0%}" if share["error"] else "")


def per_second(rate: dict[str, Any], unit: str = "") -> str:
    """Of a rate per ps."""
    return plus_minus({key: rate[key] and 1e12 * rate[key] for key in ("value", "error")}, unit)


def mean_time(rate: dict[str, Any]) -> str:
    """The inverse of a rate per ps, in a unit that suits it."""
    if not rate["value"] or rate["value"] < 0:
        return "not known"
    value = 1 / rate["value"]
    return duration(value, rate["error"] and value * rate["error"] / rate["value"])


def duration(value: float, error: float | None) -> str:
    """A time in ps, in a unit that suits it."""
    step = min(max(math.floor(math.log10(value) / 3), 0), len(_TIME_UNITS) - 1)
    value, error = value / 1000**step, error and error / 1000**step
    if error and error > value / 2:  # such an error is far from symmetric
        return f"roughly {float(f'{value:.1g}'):g} {_TIME_UNITS[step]}"
    return plus_minus({"value": value, "error": error}, _TIME_UNITS[step])


def _describe_rate(rate: dict[str, Any]) -> str:
    if rate["unit"] != "1/ps":
        return plus_minus(rate, "per unit time")
    return f"{plus_minus(rate, 'per ps')} = {per_second(rate, 'per s')}, a mean time of {mean_time(rate)}"


def judged_by(record: Mapping[str, Any]) -> tuple[str, str]:
    """The key and the name of the free energy on whose error a run converges."""
    return ("binding_free_energy", "ΔG°") if "binding_free_energy" in record else ("delta_f", "ΔF")


def _doubt(record: Mapping[str, Any]) -> list[str]:
    """What to add to a free energy whose error cannot be relied on yet."""
    trips = record["round_trips"]
    if trips >= _FEW_ROUND_TRIPS or record[judged_by(record)[0]]["value"] is None:
        return []
    return [f"After only {trips} round trip{'s' * (trips != 1)}, it can be many error bars off."]


def iteration_rows(summary: dict[str, Any]) -> tuple[list[str], list[list[str]]]:
    key, name = judged_by(summary["iterations"][-1] if summary["iterations"] else {})
    header = [
        "iteration",
        "K",
        "transitions",
        "effective frames",
        f"{name} ({summary['delta_f']['unit']})",
    ]
    return header, [
        [
            str(record["iteration"]),
            f"{record['k']:.4g}" if record["iteration"] else "-",
            str(record["transitions"]),
            f"{record['effective_sample_size']:.0f}" if record["iteration"] else "-",
            plus_minus(record.get(key)) if record["iteration"] else "-",
        ]
        for record in summary["iterations"]
    ]


def verdict_lines(summary: dict[str, Any]) -> list[str]:
    """The answer in plain words, as the terminal and the report both give it."""
    state = (
        "Converged"
        if summary["converged"]
        else "Not converged"
        if summary["finished"]
        else "Not finished"
    )
    lines = [f"{state}: {summary['reason']}. {summary['advice']}".strip()]
    delta_f, rates = summary["delta_f"], summary["rates"]
    caution = "" if summary["converged"] else " (provisional)"
    lines += _binding_lines(summary, caution)
    if delta_f["value"] is None:
        lines.append("ΔF is not known, because the frames do not join the two states.")
    else:
        lines.append(f"ΔF = F(B) - F(A) = {plus_minus(delta_f, delta_f['unit'])}{caution}")
        lines += _doubt(summary["iterations"][-1])
    if count := summary.get("intermediates"):
        many = f"{count} intermediates count" if count > 1 else "One intermediate counts"
        divided = summary["iterations"][-1].get("two_state")
        lines.append(
            f"{many} for {'both states, as q divides them' if divided else 'neither state'}."
        )
    if slow := summary.get("slow_motions"):
        lines.append(f"Slow motions that z does not drive: {'; '.join(slow)}.")
    for key, name in (("a_to_b", "A→B"), ("b_to_a", "B→A")):
        if rates[key]["value"] is not None:
            lines.append(f"k({name}) = {_describe_rate(rates[key])}{caution}")
    if rates.get("note"):
        lines.append(f"Rates: {rates['note']}")
    return [*lines, *_shooting_lines(summary)]


def _binding_lines(summary: dict[str, Any], caution: str) -> list[str]:
    if not (energy := summary.get("binding_free_energy")):
        return []
    lines = [f"Standard binding free energy = {plus_minus(energy, energy['unit'])}{caution}"]
    constant, rates = summary.get("dissociation_constant", {}), summary["rates"]
    if value := constant.get("value"):
        factor = math.exp(min(constant["error"] / value, 99))
        lines.append(f"K_d = {value:.2g} M, to a factor of {factor:.3g}{caution}")
    if (off := rates.get("k_off", {})).get("value"):
        time = mean_time({key: off[key] and off[key] / 1e12 for key in ("value", "error")})
        lines.append(f"k_off = {plus_minus(off, 'per s')}, a residence time of {time}{caution}")
        lines.append(f"k_on = {plus_minus(rates['k_on'], 'per M and s')}{caution}")
    return lines + [f"Warning: {text}." for text in energy.get("warnings", ())]


def _shooting_lines(summary: dict[str, Any]) -> list[str]:
    lines, shooting = [], summary.get("shooting")
    if time := summary.get("transition_time"):
        in_ps = time["unit"] == "ps" and time["value"]
        long = (
            duration(time["value"], time["error"]) if in_ps else plus_minus(time, "units of time")
        )
        stays = ", with its stays in intermediates" if summary.get("intermediates") else ""
        lines.append(f"A transition takes {long} on average{stays}.")
    if any(len(route["through"]) > 2 for route in summary.get("routes", ())):
        main = (r for r in summary["routes"] if r["share"]["value"] > 0.02)
        routes = (f"{' → '.join(r['through'])} ({percent(r['share'])})" for r in main)
        lines.append(f"Routes: {'; '.join(routes)}.")
    return [*lines, judge_q(shooting)] if shooting else lines


def judge_q(shooting: Mapping[str, Any]) -> str:
    """How good the committor is, from the `shooting` of a summary."""
    error, most = shooting["q_error"], shooting["q_error_at_most"]
    if error is None:
        return f"q has not been tested against shots. {shooting['note']}".strip()
    name = "The refined q" if shooting["refined"] else "q"
    shots = f"{shooting['test_shots']} shots that it did not see"
    if 2 * error**2 > most**2:  # the square of the error is two standard errors above 0
        rough = " It is only a rough guide." if error > _ROUGH_Q else ""
        return (
            f"{name} is off by {error:.2f} at the barrier ({most:.2f} at most), on {shots}.{rough}"
        )
    if most > _ROUGH_Q:
        return (
            f"There are too few shots to judge q: the {shots} only bound its error at the barrier "
            f"({most:.2f} at most). `openmm-committor analyze` fires more."
        )
    return f"{name} is off at the barrier by less than {shots} can show ({most:.2f} at most)."


class _Printer(logging.Handler):
    def __init__(self, console: Console, details: bool) -> None:
        super().__init__(logging.INFO)
        self.console, self.details = console, details

    def emit(self, record: logging.LogRecord) -> None:
        if getattr(record, "detail", False) and not self.details:
            return
        style = "yellow" if record.levelno >= logging.WARNING else None
        self.console.print(record.getMessage(), style=style, soft_wrap=True)


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported by the write of the data, not by each line of the log."""


class Display:
    def __init__(self, quiet: bool = False) -> None:
        self.console = Console(markup=False, highlight=False, emoji=False, quiet=quiet)

    @contextmanager
    def showing_log(self, details: bool = False) -> Iterator[None]:
        """A line that is logged with `extra={"detail": True}` is shown only with `details`."""
        with _handling(_Printer(self.console, details)):
            yield

    @contextmanager
    def task(self, title: str, total: float, done: float = 0) -> Iterator[Callable[[float], None]]:
        """Yields a function that takes how much of `total` is done.

        The log tells of it at even times, also during work that cannot report, as a minimiser's.
        A terminal shows a bar in place of those lines.
        """
        terminal, started, ended = self.console.is_terminal, time.monotonic(), threading.Event()
        say = partial(log.info, "%s%s", title, extra={"detail": terminal})
        columns = TextColumn(title), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
        bar = Progress(
            *columns, TextColumn("left"), console=self.console, transient=True, refresh_per_second=2
        )
        task = bar.add_task(title, total=total, completed=int(done))

        def keep_telling() -> None:
            while not ended.wait(_SECONDS_BETWEEN_LINES):
                now, spent = bar.tasks[0].completed, time.monotonic() - started
                if done < now <= total:
                    left = timedelta(seconds=round(spent * (total - now) / (now - done)))
                    say(f": {now / total:.0%}, {left} left")
                else:
                    say(f": under way for {timedelta(seconds=round(spent))}")

        say(f", from {done / total:.0%}" if done else "")
        (teller := threading.Thread(target=keep_telling, daemon=True)).start()
        try:
            with bar if terminal else nullcontext():
                yield lambda now: bar.update(task, completed=now)
        finally:
            ended.set()
            teller.join()

    def iteration(self, record: Mapping[str, Any], unit: str) -> None:
        if record["iteration"]:
            key, name = judged_by(record)
            log.info(
                "Iteration %d: K = %.4g, %d transitions, %s so far %s",
                record["iteration"],
                record["k"],
                record["transitions"],
                name,
                ". ".join([plus_minus(record[key], unit), *_doubt(record)]),
            )

    def table(self, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        if self.console.is_terminal:
            table = Table(*header, box=box.SIMPLE_HEAD)
            for row in rows:
                table.add_row(*row)
            self.console.print(table)
            return
        widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
        for row in (header, *rows):
            self.say(
                "  ".join(
                    cell.ljust(width) for cell, width in zip(row, widths, strict=True)
                ).rstrip()
            )

    def say(self, *lines: str) -> None:
        for line in lines:
            self.console.print(line, soft_wrap=True)

    def result(self, summary: dict[str, Any]) -> None:
        self.table(*iteration_rows(summary))
        self.say(*verdict_lines(summary))


@contextmanager
def _handling(handler: logging.Handler) -> Iterator[None]:
    level = log.level
    log.setLevel(logging.DEBUG)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        with suppress(OSError):
            handler.close()


@contextmanager
def holding_log() -> Iterator[list[logging.LogRecord]]:
    """Keeps what is said before there is a folder to write it to."""
    records: list[logging.LogRecord] = []
    handler = logging.Handler()
    handler.emit = records.append  # type: ignore[assignment]
    with _handling(handler):
        yield records


@contextmanager
def logging_to(path: Path, earlier: Sequence[logging.LogRecord] = ()) -> Iterator[None]:
    if not path.exists():
        path.write_text(f"# openmm-committor log, format {FORMAT}\n")
    handler = _LogFile(path, encoding="utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    for record in earlier:
        handler.handle(record)
    with _handling(handler):
        yield
