"""The one place where users' text files are read, whatever their encoding and line ends."""

import codecs
from pathlib import Path

from .errors import CommittorError

MEGABYTE = 2**20
UNREADABLE = "\ufffd"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_file(path: Path, megabytes: int) -> None:
    if not path.is_file():
        cause = "is not a regular file" if path.exists() else "does not exist"
        raise CommittorError(f"{path} {cause}")
    if path.stat().st_size > megabytes * MEGABYTE:
        raise CommittorError(f"{path} is larger than the limit of {megabytes} MB")


def read_text(path: Path, megabytes: int) -> str:
    """The text, with `\\n` line ends. Bytes that fit no Unicode encoding become `UNREADABLE`."""
    check_file(path, megabytes)
    data = path.read_bytes()
    unmarked = {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(0), "utf-8-sig")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), unmarked)
    text = data.decode(encoding, errors="replace").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
