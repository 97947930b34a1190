"""One module for each command, with a `main` that takes the parsed arguments."""

import json
from argparse import Namespace
from pathlib import Path

from ..settings.root import Source, load_source


def source_of(arguments: Namespace, system: Path | None = None) -> Source:
    """The settings that a command names, with its flags applied."""
    overrides: list[str | tuple[str, str]] = list(arguments.set)
    for flag, key in (("seed", "seed"), ("platform", "platform.name"), ("force", "platform.force")):
        if (value := getattr(arguments, flag)) is not None:
            overrides.append((f"{key}={json.dumps(value)}", f"--{flag} {value}"))
    return load_source(system or arguments.system, overrides, getattr(arguments, "inputs", None))
