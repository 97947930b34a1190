"""The command line. It imports the rest only once a command needs it, so that help is instant."""

import argparse
import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from . import __version__
from .errors import CommittorError, Interrupted
from .machine import limit_openmm


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 0 or more")
    return int(text)


def _positive(kind: type) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        if not 0 < (value := kind(text)) < float("inf"):
            raise argparse.ArgumentTypeError(f"{text!r} is not greater than 0")
        return value

    return number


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
    add(
        "--workers",
        type=_positive(int),
        default=1,
        metavar="N",
        help="run walkers in N local processes",
    )
    add("--scheduler", metavar="ADDRESS", help="run walkers on this Dask cluster")


def _folder_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="a run folder")
    parser.add_argument(
        "--trust", action="store_true", help="allow descriptors and forces in it that are code"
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
    command("status", "say how far a run has got")(
        "folder", type=Path, metavar="DIR", help="a run folder"
    )

    add = command(
        "analyze",
        "mechanism, rates, a shooting test and the report",
        _folder_options,
        _worker_options,
    )
    add(
        "--variable",
        action="append",
        default=[],
        metavar="NAME=DEFINITION",
        help="a further variable to plot along",
    )
    add(
        "--surface",
        action="append",
        default=[],
        nargs=2,
        metavar=("X", "Y"),
        help="draw this 2D surface",
    )
    add(
        "--replicas",
        nargs="+",
        default=[],
        type=Path,
        metavar="DIR",
        help="runs with other seeds, for ΔF against time",
    )
    add("--rank", type=Path, metavar="FILE", help="rank the sets of descriptors in this YAML file")
    add("--shots", type=_count, metavar="N", help="pairs of shots for the rates (0 for none)")
    add("--test-frames", type=_count, metavar="N", help="frames in the shooting test (0 for none)")
    add("--test-shots", type=_positive(int), metavar="N", help="shots from each of those frames")
    add("--energy-unit", choices=["kJ/mol", "kcal/mol"], help="on the page (default kJ/mol)")
    add("--platform", metavar="NAME", help="the platform for the shots (default: that of the run)")

    command("check", "build the system and say what a run would do", _system_options)
    add = command("benchmark", "time plain MD and each carrier on this computer", _system_options)
    add("--seconds", type=_positive(float), default=3.0, help="how long to time each (default 3)")
    add(
        "--workers", type=_positive(int), default=1, metavar="N", help="also time N walkers at once"
    )

    add = command("selftest", "check that a platform gives the right answers on this computer")
    add("--platform", metavar="NAME", help="the one to test (default: that for a large system)")
    add("--precision", choices=["single", "mixed", "double"], help="on a GPU (default: as a run)")
    add("--device", type=_count, metavar="N", help="the number of the GPU")
    add(
        "--stride",
        type=_positive(int),
        default=4,
        metavar="N",
        help="your bias.stride (default 4, which most runs at 2 fs get)",
    )

    add = command("fetch", "download the input files of a published system")
    add("name", metavar="NAME", help="chignolin or calixarene")
    add("--output", type=Path, metavar="DIR", help="where to put them (default: NAME_inputs)")
    add("--origin", metavar="URL", help="a mirror of the authors' repository")

    add = command("export", "write the committor and the frames for PLUMED", _folder_options)
    add("--output", type=Path, metavar="DIR", help="a new folder (default: DIR/plumed)")

    add = command(
        "train", "fit a committor to existing trajectories or COLVAR files", _system_options
    )
    files: dict[str, Any] = {"nargs": "+", "type": Path, "metavar": "FILE"}
    add("--a", required=True, help="unbiased runs in state A", **files)
    add("--b", required=True, help="unbiased runs in state B", **files)
    add("--biased", required=True, help="biased runs", **files)
    add("--bias-files", help="the COLVAR file of each biased trajectory", **files)
    add(
        "--bias",
        nargs="+",
        default=[],
        metavar="COLUMN",
        help="the columns that add up to the bias",
    )
    add(
        "--columns",
        nargs="+",
        default=[],
        metavar="COLUMN",
        help="the descriptors' columns (default: d1 d2 ...)",
    )
    add(
        "--output",
        required=True,
        type=Path,
        metavar="FILE",
        help="the model to write, such as model.npz",
    )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):  # Δ and ± must not crash an ASCII terminal
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    limit_openmm()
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
