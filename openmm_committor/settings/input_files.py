"""Users' files: finding one by name, reading it in any encoding, and reporting a fault in it."""

import codecs
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from ..errors import CommittorError, SettingError
from .bundled import bundled_folder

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


@contextmanager
def reading(path: Path | str, key: str) -> Iterator[None]:
    """Turn whatever a third-party reader raises into an error about `key`."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except SettingError:
        raise
    except CommittorError as error:
        raise SettingError(key, str(error)) from error
    except Exception as error:
        cause = " ".join(str(error).split())[:400] or type(error).__name__
        raise SettingError(key, f"cannot use {path}: {cause}") from error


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
