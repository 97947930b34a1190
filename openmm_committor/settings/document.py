"""YAML as plain lists, mappings and strings, with the line of every key.

Scalars stay text, for the key that owns them to interpret. So `1e-3` is a number and `no` a
name wherever one is expected, and no tag can construct an object.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from ..errors import CommittorError
from .input_files import UNREADABLE, read_text

MAX_MEGABYTES = 2
MAX_DEPTH = 20
MAX_ALIASES = 200
MAX_NODES = 200_000

Key = tuple[str, ...]


@dataclass
class Document:
    name: str
    data: dict[str, Any]
    lines: dict[Key, int] = field(default_factory=dict)
    overrides: dict[Key, str] = field(default_factory=dict)

    def error(self, key: str, cause: str) -> CommittorError:
        """An error that says where `key`, or the nearest section around it, was written."""
        parts = tuple(key.split("."))
        for length in range(len(parts), 0, -1):
            if parts[:length] in self.overrides:
                return CommittorError(
                    f"{self.name}, {self.overrides[parts[:length]]}: {key}: {cause}"
                )
            if parts[:length] in self.lines:
                return CommittorError(
                    f"{self.name}, line {self.lines[parts[:length]]}: {key}: {cause}"
                )
        return CommittorError(f"{self.name}: {key}: {cause}")

    def typed_values(self) -> frozenset[str]:
        """The values that were given on the command line."""

        def within(data: Any, key: Key) -> Iterator[str]:
            if isinstance(data, dict | list):
                for part, value in data.items() if isinstance(data, dict) else enumerate(data):
                    yield from within(value, (*key, str(part)))
            elif any(key[:n] in self.overrides for n in range(1, len(key) + 1)):
                yield data

        return frozenset(within(self.data, ()) if self.overrides else ())

    def override(self, assignment: str, origin: str | None = None) -> None:
        """Apply `dotted.key=value`, where the value is YAML."""
        origin = origin or f"--set {assignment}"
        key, equals, text = assignment.partition("=")
        parts = tuple(key.strip().split("."))
        if not equals or not all(parts):
            raise CommittorError(f"{origin}: write it as dotted.key=value")
        place: Any = self.data
        try:
            for depth, part in enumerate(parts[:-1], 1):
                if isinstance(place, dict) and place.get(part) is None:
                    place[part] = {}
                    self.overrides[parts[:depth]] = origin
                place = place[int(part) if isinstance(place, list) else part]
            place[int(parts[-1]) if isinstance(place, list) else parts[-1]] = parse(text, origin)
        except (ValueError, IndexError, TypeError):
            raise CommittorError(f"{origin}: {key} is not a key of {self.name}") from None
        self.lines = {k: line for k, line in self.lines.items() if k[: len(parts)] != parts}
        self.overrides[parts] = origin


def _line(event: Any) -> int:
    return event.start_mark.line + 1


class _Builder:
    def __init__(self, text: str, name: str) -> None:
        loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
        self.events: Iterator[Any] = yaml.parse(text, loader)
        self.name = name
        self.lines: dict[Key, int] = {}
        self.anchors: dict[str, Any] = {}
        self.nodes = self.aliases = 0

    def fail(self, event: Any, cause: str) -> CommittorError:
        return CommittorError(f"{self.name}, line {_line(event)}: {cause}")

    def count(self, event: Any, depth: int) -> None:
        self.nodes += 1
        if depth > MAX_DEPTH:
            raise self.fail(event, f"the nesting is deeper than the limit of {MAX_DEPTH}")
        if self.nodes > MAX_NODES:
            raise self.fail(event, f"with aliases expanded there are over {MAX_NODES} values")

    def copy(self, value: Any, event: Any, depth: int) -> Any:
        self.count(event, depth)
        if isinstance(value, dict):
            return {key: self.copy(item, event, depth + 1) for key, item in value.items()}
        return [self.copy(v, event, depth + 1) for v in value] if isinstance(value, list) else value

    def node(self, event: Any, key: Key) -> Any:
        self.count(event, len(key))
        if isinstance(event, yaml.AliasEvent):
            self.aliases += 1
            if self.aliases > MAX_ALIASES:
                raise self.fail(event, f"there are more aliases than the limit of {MAX_ALIASES}")
            if event.anchor not in self.anchors:
                raise self.fail(event, f"the alias *{event.anchor} has no anchor before it")
            return self.copy(self.anchors[event.anchor], event, len(key))
        if event.tag and event.tag.rpartition(":")[2] not in ("!", "str", "int", "float", "bool"):
            raise self.fail(event, f"YAML tags such as {event.tag} are not accepted")
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            if UNREADABLE in event.value:
                raise self.fail(event, f"{event.value!r} is not Unicode: save the file as UTF-8")
            empty = not event.style and event.value.lower() in ("", "~", "null")
            value = None if empty else event.value.strip()
        elif isinstance(event, yaml.SequenceStartEvent):
            value = []
            while not isinstance(item := next(self.events), yaml.SequenceEndEvent):
                inner = (*key, str(len(value)))
                self.lines[inner] = _line(item)
                value.append(self.node(item, inner))
        else:
            value = self.mapping(key)
        if event.anchor:
            self.anchors[event.anchor] = value
        return value

    def mapping(self, key: Key) -> dict[str, Any]:
        result: dict[str, Any] = {}
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            line = _line(event)
            if not isinstance(event, yaml.ScalarEvent):
                raise self.fail(event, "a key must be a plain name")
            inner = (*key, event.value)
            if event.value in result:
                first = self.lines[inner]
                raise self.fail(event, f"{'.'.join(inner)}: duplicate key, first on line {first}")
            self.lines[inner] = line
            result[event.value] = self.node(next(self.events), inner)
        merged = result.pop("<<", [])
        for other in merged if isinstance(merged, list) else [merged]:
            if not isinstance(other, dict):
                raise self.fail(event, "only a mapping can be merged with <<")
            result = other | result
        return result

    def build(self) -> Any:
        value = None
        try:
            for event in self.events:
                if isinstance(event, yaml.DocumentStartEvent):
                    found = self.node(next(self.events), ())
                    if value is not None and found is not None:
                        raise self.fail(event, "a second YAML document starts here: keep one")
                    value = value if found is None else found
        except yaml.MarkedYAMLError as error:
            mark = error.problem_mark
            line = f", line {mark.line + 1}" if mark else ""
            hint = "Check the indentation (spaces, not tabs), and quote text that has : or # in it"
            raise CommittorError(
                f"{self.name}{line}: not valid YAML: {error.problem}. {hint}"
            ) from None
        except yaml.YAMLError:
            raise CommittorError(f"{self.name} is not a YAML text file") from None
        return value


def parse(text: str, name: str) -> Any:
    return _Builder(text, name).build()


def read_document(path: Path) -> Document:
    builder = _Builder(read_text(path, MAX_MEGABYTES), str(path))
    data = builder.build()
    if not isinstance(data, dict):
        raise CommittorError(f"{path} must be a YAML mapping with `system` and `states`")
    return Document(str(path), data, builder.lines)
