"""`run`: the whole method on one system."""

from argparse import Namespace
from pathlib import Path

from . import source_of


def main(arguments: Namespace) -> None:
    source = source_of(arguments)  # before the slow imports, so that a typo is met at once
    from ..display import Display
    from ..launch import launch
    from ..storage.folder import RunFolder

    folder = RunFolder(arguments.output or Path(f"{Path(arguments.system).stem}_run"))
    launch(source, folder, arguments.workers, arguments.scheduler, Display())
