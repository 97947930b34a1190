"""PLUMED's COLVAR files."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import CommittorError
from ..settings.input_files import read_text
from ..storage.files import FORMAT, replacing

log = logging.getLogger(__name__)

_MAX_MEGABYTES = 4000
_LEFT_OUT = "%s. Leaving that line out, as cut short by a kill"


def read_colvar(path: str | PathLike[str]) -> dict[str, Array]:
    """The columns by name, across any restarts.

    A line that a kill cut short is dropped. Where a restart went back to an earlier time, its
    frames replace those that it repeats. Only columns present throughout are kept.
    """
    segments: list[tuple[list[str], list[list[float]]]] = []
    *lines, unfinished = read_text(Path(path), _MAX_MEGABYTES).split("\n")
    if unfinished.strip():
        log.warning("%s: leaving out the last line, which has no end and may be cut short", path)
    broken = None
    for number, line in enumerate(lines, 1):
        before, mark, after = line.partition("#!")
        if mark and after.split()[:1] == ["FIELDS"]:  # anything before it was cut short
            fields = after.split()[1:]
            if repeated := [name for name, count in Counter(fields).items() if count > 1]:
                raise CommittorError(
                    f"{path}, line {number}: two columns are named {repeated[0]}. Rename one"
                )
            segments.append((fields, []))
            if broken:
                log.warning(_LEFT_OUT, broken)
            broken = None
        elif words := before.partition("#")[0].split():
            if broken:
                raise CommittorError(broken)
            if not segments:
                raise CommittorError(
                    f"{path}, line {number}: there is no `#! FIELDS` line before the data"
                )
            names, rows = segments[-1]
            try:
                if len(words) != len(names):
                    raise ValueError(f"there are {len(words)} values for {len(names)} fields")
                rows.append([float(word) for word in words])
            except ValueError as error:  # forgiven only if a header or the end comes next
                broken = f"{path}, line {number}: {error}"
    tables = [dict(zip(names, np.array(rows).T, strict=True)) for names, rows in segments if rows]
    if not tables:
        raise CommittorError(broken or f"{path} holds no frames")
    if broken:
        log.warning(_LEFT_OUT, broken)
    joined = tables[0]
    for table in tables[1:]:
        keep = np.ones(len(next(iter(joined.values()))), bool)
        if "time" in joined and "time" in table:
            # A clock that starts again from the beginning marks a further run, not a repeat.
            run_start = 1 + np.flatnonzero(np.diff(joined["time"]) < 0).max(initial=-1)
            if table["time"][0] > joined["time"][run_start]:
                keep[run_start:] = joined["time"][run_start:] < table["time"][0]
        joined = {
            name: np.append(joined[name][keep], table[name]) for name in joined if name in table
        }
    return joined


def write_colvar(
    path: Path, names: Sequence[str], blocks: Iterable[Array], periodic: Sequence[str] = ()
) -> None:
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8") as file:
        file.write(f"#! FIELDS {' '.join(names)}\n#! SET openmm_committor_format {FORMAT}\n")
        file.writelines(f"#! SET min_{name} -pi\n#! SET max_{name} pi\n" for name in periodic)
        for block in blocks:
            np.savetxt(file, block, "%.10g")
