"""`resume`: go on with the settings that a run folder holds."""

from argparse import Namespace

from ..display import Display
from ..errors import CommittorError
from ..launch import launch
from ..storage.folder import RunFolder
from . import source_of


def main(arguments: Namespace) -> None:
    folder = RunFolder(arguments.folder)
    if not (folder.setup.is_file() and folder.settings.is_file()):
        raise CommittorError(f"{folder.path} is not a run folder")
    source = source_of(arguments, folder.settings)
    launch(source, folder, arguments.workers, arguments.scheduler, Display(), arguments.trust)
