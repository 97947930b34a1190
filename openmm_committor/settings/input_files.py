"""Users' files: finding one by name, reading it in any encoding, and reporting a fault in it."""

import codecs
import gzip
import logging
import os
import re
import tempfile
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from ..errors import CommittorError, SettingError
from .bundled import bundled_folder

log = logging.getLogger(__name__)

MEGABYTE = 2**20
UNREADABLE = "\ufffd"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GZIP = b"\x1f\x8b"
_MOST_WARNINGS = 5
# What a reader says when it trips over a file, rather than finding fault with it.
_STUMBLE = re.compile(
    r"invalid literal|out of range|could not convert|values to unpack|codec can't|^$"
)


def check_file(path: Path, megabytes: int) -> None:
    if not path.is_file():
        cause = "is not a regular file" if path.exists() else "does not exist"
        raise CommittorError(f"{path} {cause}")
    if path.stat().st_size > megabytes * MEGABYTE:
        raise CommittorError(f"{path} is larger than the limit of {megabytes} MB")


def plain_name(path: Path) -> Path:
    """The name that tells the format: in lower case, and without any `.gz`."""
    return Path(path.name.lower().removesuffix(".gz"))


def read_bytes(path: Path, megabytes: int) -> bytes:
    """The contents, unpacked if they are gzipped."""
    check_file(path, megabytes)
    with path.open("rb") as file:
        if not file.peek(2).startswith(_GZIP):
            return file.read()
        try:
            data = gzip.GzipFile(fileobj=file).read(megabytes * MEGABYTE + 1)
        except (OSError, EOFError, zlib.error):
            raise CommittorError(f"{path} is a gzip file that is damaged or cut short") from None
    if len(data) > megabytes * MEGABYTE:
        raise CommittorError(f"{path}, unpacked, is larger than the limit of {megabytes} MB")
    return data


def read_text(path: Path, megabytes: int) -> str:
    """The text, with `\\n` line ends. Bytes that fit no Unicode encoding become `UNREADABLE`."""
    data = read_bytes(path, megabytes)
    unmarked = {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(0), "utf-8-sig")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), unmarked)
    text = data.decode(encoding, errors="replace").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")


def read_filled(path: Path, megabytes: int) -> str:
    """The text of a file that must hold something."""
    if not (text := read_text(path, megabytes)).strip():
        raise CommittorError(f"{path} is empty")
    return text


@contextmanager
def clean_copy(path: Path, megabytes: int) -> Iterator[str]:
    """The file in ASCII, under its own name, for readers that take no text and include no files."""
    text = read_filled(path, megabytes)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / plain_name(path)
        copy.write_text(text.rstrip() + "\n", "ascii", "replace")
        try:
            yield str(copy)
        except Exception as error:
            if str(copy) in str(error):
                raise CommittorError(explain(error).replace(str(copy), str(path))) from error
            raise


def explain(error: Exception) -> str:
    """What a third-party reader raised, in words that are about the file."""
    said = " ".join(str(error).split())[:400]
    if isinstance(error, KeyError):
        return f"it lacks {said}, or uses that without defining it"
    stumbled = isinstance(error, IndexError | AttributeError | TypeError | NameError)
    if stumbled or _STUMBLE.search(said):
        return f"it is cut short, damaged or in another format ({said or type(error).__name__})"
    return said


@contextmanager
def reading(path: Path | str, key: str) -> Iterator[None]:
    """Turn whatever a third-party reader raises into an error about `key`, and log its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for about_code in (DeprecationWarning, FutureWarning, ResourceWarning, ImportWarning):
            warnings.simplefilter("ignore", about_code)
        try:
            yield
        except SettingError:
            raise
        except CommittorError as error:
            raise SettingError(key, str(error)) from error
        except Exception as error:
            raise SettingError(key, f"cannot use {path}: {explain(error)}") from error
        finally:
            said = list(dict.fromkeys(" ".join(str(each.message).split()) for each in caught))
            for text in said[:_MOST_WARNINGS]:
                log.warning("%s: %.300s", path, text.removeprefix("WARNING: "))
            if len(said) > _MOST_WARNINGS:
                log.warning("%s: and %d more warnings", path, len(said) - _MOST_WARNINGS)


@dataclass(frozen=True)
class InputFile:
    """A file that is there, with the key of the settings that named it."""

    path: Path
    key: str

    def __str__(self) -> str:
        return str(self.path)

    def fault(self, cause: str) -> SettingError:
        return SettingError(self.key, cause)

    @contextmanager
    def reading(self) -> Iterator[Path]:
        with reading(self.path, self.key):
            yield self.path


@dataclass(frozen=True)
class Finder:
    """Looks in `folders`, and last among the bundled force fields.

    The names in `typed` came from the command line, and are first tried from the working folder,
    as in any command. `advice` is added when any other name is not found.
    """

    folders: tuple[Path, ...]
    typed: frozenset[str] = frozenset()
    advice: str = ""

    def _searched(self, name: str) -> list[Path]:
        return list(dict.fromkeys([Path.cwd()] * (name in self.typed) + list(self.folders)))

    def find(self, name: str) -> Path | None:
        places = (*self._searched(name), bundled_folder("forcefields"))
        paths = (place / Path(name).expanduser() for place in places)
        return next((path for path in paths if os.path.exists(path)), None)  # any text is safe here

    def require(self, name: str, key: str) -> InputFile:
        if found := self.find(name):
            return InputFile(found, key)
        cause = f"there is no file {name} in {' or '.join(map(str, self._searched(name)))}"
        raise SettingError(key, cause if name in self.typed else cause + self.advice)
