"""Files that appear whole or not at all, and that carry a format version."""

import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import CommittorError

FORMAT = 3
UNFINISHED = ".unfinished"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a name to write to. The file takes the place of `path` once it is safely on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{os.getpid()}{UNFINISHED}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def check_format(path: Path, found: Any) -> None:
    if not isinstance(found, int | np.integer):
        raise CommittorError(
            f"{path} was not written by openmm-committor: it has no format version"
        )
    if found > FORMAT:
        raise CommittorError(
            f"{path} has format {found}, and this version reads up to {FORMAT}: "
            "upgrade openmm-committor"
        )


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def _plain(value: Any) -> Any:
    """`value` in JSON's own types. A number that is not finite becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def write_json(path: Path, data: Mapping[str, Any]) -> None:
    write_text(path, json.dumps(_plain({"format": FORMAT, **data}), indent=1) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    try:
        data = json.loads(path.read_text(encoding="utf-8"))
    except ValueError as error:
        raise CommittorError(f"{path} is damaged: {error}") from error
    check_format(path, data.get("format") if isinstance(data, dict) else None)
    return data


def as_array(data: bytes) -> Array:
    return np.frombuffer(data, np.uint8)


def write_arrays(path: Path, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
    """An `.npz` file whose array `header` is JSON text."""
    contents: dict[str, Any] = {
        "header": json.dumps(_plain({"format": FORMAT, **header})),
        **arrays,
    }
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **contents)


def read_arrays(path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as contents:
            arrays = dict(contents)
        header = json.loads(str(arrays.pop("header", "{}")))
    except (ValueError, zipfile.BadZipFile, EOFError, TypeError) as error:
        raise CommittorError(f"{path} is damaged, or is not a file of plain arrays") from error
    check_format(path, header.get("format"))
    return header, arrays
