"""`export`: the committor and the frames, for PLUMED."""

from argparse import Namespace

from ..interop.plumed import export
from ..results.reader import load


def main(arguments: Namespace) -> None:
    folder = arguments.output or arguments.folder / "plumed"
    files = export(load(arguments.folder, arguments.trust), folder)
    print(f"Wrote z.pt, plumed.dat and {len(files) - 2} COLVAR files to {folder}")
    if missing := (folder / "plumed.dat").read_text("utf-8").count("# TO DO"):
        print(f"{missing} descriptors have no PLUMED line yet: see TO DO in plumed.dat")
