"""Writing the report: one HTML page that needs nothing else, and its figures and numbers as files."""

import base64
import csv
import hashlib
import io
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from ..storage.files import FORMAT, read_json, replacing, write_json, write_text
from .figures import as_png

Table = tuple[Sequence[str], Iterable[Sequence[Any]]]


@dataclass
class Panel:
    """`name` is that of its files. `numbers` go to the CSV file, and `shown` on the page."""

    name: str
    caption: str
    numbers: Table
    figure: Figure | None = None
    shown: Table | None = None
    wide: bool = False


@dataclass
class Section:
    title: str
    notes: list[str] = field(default_factory=list)
    panels: list[Panel] = field(default_factory=list)
    files: list[str] = field(default_factory=list)  # structures, already written beside the figures
    verbatim: str = ""
    scene: dict[str, Any] | None = None  # for the viewer


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would take for a formula gets a quote in front."""
    if isinstance(value, str):
        return (
            f"'{value}"
            if value.lstrip().startswith(("=", "+", "-", "@")) or value[:1] in "\t\r" and value
            else value
        )
    return "" if value is None or not math.isfinite(value) else f"{value:.8g}"


def as_csv(table: Table) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        map(_cell, row) for row in (table[0], *table[1])
    )
    return text.getvalue()


def write_report(
    folder: Path, title: str, converged: bool, verdict: list[str], sections: list[Section]
) -> Path:
    files, images, manifest = (
        [name for s in sections for name in s.files],
        {},
        folder / "report" / "manifest.json",
    )
    for panel in (panel for section in sections for panel in section.panels):
        files.append(f"{panel.name}.csv")
        write_text(folder / "report" / files[-1], as_csv(panel.numbers))
        if panel.figure:
            files.append(f"{panel.name}.png")
            with replacing(folder / "report" / files[-1]) as temporary:
                temporary.write_bytes(png := as_png(panel.figure))
            images[panel.name] = base64.b64encode(png).decode()
    # What an earlier report listed, and this one does not, would now be out of date.
    for name in set(read_json(manifest)["files"] if manifest.exists() else ()) - set(files):
        (folder / "report" / Path(name).name).unlink(missing_ok=True)
    write_json(manifest, {"files": files})
    write_text(folder / "report.html", render(title, converged, verdict, sections, images))
    return folder / "report.html"


def render(
    title: str, converged: bool, verdict: list[str], sections: list[Section], images: dict[str, str]
) -> str:
    """`images` are the figures in base 64, by the names of their panels."""
    source, viewer = (
        Path(__file__).with_name(name).read_text("utf-8")
        for name in ("template.html", "viewer.html")
    )
    # The page's policy lets this script run, by its hash, and no other.
    script = viewer.partition("<script>")[2].partition("</script>")[0]
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    return template.render(
        title=title,
        converged=converged,
        verdict=verdict,
        sections=sections,
        images=images,
        format=FORMAT,
        viewer=viewer,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
