"""The command line. It imports the rest only once a command needs it, so that help is instant."""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from . import __version__
from .errors import CommittorError, Interrupted


def _system_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--system",
        required=True,
        metavar="FILE",
        help="a YAML file, or a bundled one such as alanine.yaml",
    )
    add(
        "--inputs", type=Path, metavar="DIR", help="a folder in which to look first for input files"
    )
    _override_options(parser)


def _override_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--seed", metavar="N", help="the random seed (default 1)")
    add(
        "--platform",
        metavar="NAME",
        help="Reference, CPU, CUDA, HIP or OpenCL (default: by system size)",
    )
    add(
        "--force", choices=["auto", "compiled", "torch", "torchforce"], help="what carries the bias"
    )
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a key, as in 'sampling.time=2 ns'",
    )


def _worker_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--workers", type=int, default=1, metavar="N", help="run walkers in N local processes")
    add("--scheduler", metavar="ADDRESS", help="run walkers on this Dask cluster")


def _folder_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="a run folder")
    parser.add_argument(
        "--trust", action="store_true", help="allow TorchScript descriptors stored in it"
    )


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="openmm-committor",
        description="From two structures to the committor, free energies, the mechanism and rates.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, *groups: Any) -> Any:
        own = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        for group in groups:
            group(own)
        return own.add_argument

    add = command("run", "run the method, or resume it", _system_options, _worker_options)
    add("--output", type=Path, metavar="DIR", help="the run folder (default: NAME_run)")
    command(
        "resume",
        "go on from a run folder alone",
        _folder_options,
        _override_options,
        _worker_options,
    )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):  # Δ and ± must not crash an ASCII terminal
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        import_module(f".commands.{arguments.command}", __package__).main(arguments)
    except Interrupted as stopped:
        print("Stopped, with a checkpoint saved. Run the same command to resume.", file=sys.stderr)
        return 128 + stopped.args[0]
    except KeyboardInterrupt:
        print("Stopped.", file=sys.stderr)
        return 130
    except CommittorError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except OSError as error:
        print(
            f"error: {error.filename or 'input or output'}: {error.strerror or error}",
            file=sys.stderr,
        )
        return 1
    return 0
