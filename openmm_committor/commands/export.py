"""`export`: the committor and the frames, for PLUMED."""

from argparse import Namespace

from ..display import Display
from ..interop.plumed import export
from ..results.reader import load


def main(arguments: Namespace) -> None:
    folder = arguments.output or arguments.folder / "plumed"
    with Display().showing_log():
        files = export(load(arguments.folder, arguments.trust), folder)
    others = [file.name for file in files if file.suffix != ".COLVAR"]
    print(f"Wrote {', '.join(others)} and {len(files) - len(others)} COLVAR files to {folder}")
