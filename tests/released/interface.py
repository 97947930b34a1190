"""The interface of the package as a flat list of facts, each of which a user's program may rely on.

At a release, `python tests/released/interface.py RUN_FOLDER` adds the new ones to `interface.txt`.
"""

import argparse
import importlib
import inspect
import json
import sys
import typing
from pathlib import Path

from pydantic import BaseModel

from openmm_committor.cli import build_parser
from openmm_committor.settings.root import Settings

PINNED = Path(__file__).with_suffix(".txt")
PACKAGES = [f"openmm_committor{p}" for p in ("", ".descriptors", ".training", ".analysis")]


def _arguments(name, function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return
    for place, each in enumerate(p for p in parameters if p.name != "self"):
        by_place = each.kind in (each.POSITIONAL_OR_KEYWORD, each.POSITIONAL_ONLY)
        yield f"argument {name} {each.name}" + f" at {place}" * by_place
        if each.default is not each.empty:
            yield f"optional {name} {each.name}"
        elif each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
            yield f"needed {name} {each.name}"


def python_facts():
    for package in map(importlib.import_module, PACKAGES):
        for short in package.__all__:
            name, thing = f"{package.__name__}.{short}", getattr(package, short)
            yield f"name {name}"
            yield from _arguments(name, thing)
            ours = [c for c in getattr(thing, "__mro__", ()) if "openmm_committor" in c.__module__]
            for member in {m for c in ours for m in vars(c) if not m.startswith(("_", "model_"))}:
                yield f"name {name}.{member}"
                if inspect.isroutine(method := getattr(thing, member, None)):
                    yield from _arguments(f"{name}.{member}", method)


def command_facts():
    commands = next(a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        yield f"command {command}"
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                yield f"flag {command} {flag}"
                yield from (f"choice {command} {flag} {c}" for c in action.choices or ())
                if action.required:
                    yield f"needed {command} {flag}"


def yaml_facts(annotation=Settings, key=""):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        if "type" in annotation.model_fields:
            key += f"[{typing.get_args(annotation.model_fields['type'].annotation)[0]}]"
        for name, field in annotation.model_fields.items():
            inner = f"{key}.{name}".lstrip(".")
            yield f"yaml {inner}"
            if field.is_required():
                yield f"needed {key or 'yaml'} {name}"
            yield from yaml_facts(field.annotation, inner)
    elif typing.get_origin(annotation) is typing.Literal:
        yield from (f"choice {key} {value}" for value in typing.get_args(annotation))
    else:
        for argument in typing.get_args(annotation):
            yield from yaml_facts(argument, key)


def summary_facts(data, key="summary"):
    for name, value in data.items():
        yield f"key {key}.{name}"
        for inner in value if isinstance(value, list) else [value]:
            if isinstance(inner, dict):
                yield from summary_facts(inner, f"{key}.{name}")


def facts(folder):
    summary = json.loads((Path(folder) / "summary.json").read_text("utf-8"))
    return {*python_facts(), *command_facts(), *yaml_facts(), *summary_facts(summary)}


def pinned():
    return set(PINNED.read_text("utf-8").splitlines())


if __name__ == "__main__":
    PINNED.touch()
    kept = {fact for fact in pinned() if not fact.startswith("needed ")}
    PINNED.write_text("".join(f"{fact}\n" for fact in sorted(kept | facts(sys.argv[1]))), "utf-8")
