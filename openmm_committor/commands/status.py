"""`status`: how far a run has got. It only reads, so it is safe while the run goes on."""

from argparse import Namespace
from contextlib import suppress

from ..display import Display
from ..errors import CommittorError
from ..storage.checkpoint import Checkpoint
from ..storage.folder import RunFolder, Stage


def main(arguments: Namespace) -> None:
    folder, display = RunFolder(arguments.folder), Display()
    if not folder.setup.is_file():
        raise CommittorError(f"{folder.path} is not a run folder")
    summary = folder.read_summary()
    finished = bool(summary and summary["finished"])
    display.say(
        f"{folder.path}: {'running' if folder.in_use() else 'finished' if finished else 'stopped'}"
    )
    iteration = len(summary["iterations"]) if summary else 0
    with suppress(FileNotFoundError):
        checkpoint = Checkpoint.load(Stage(folder.stage(iteration)).checkpoint)
        for name, state in checkpoint.walkers.items():
            saved = f"{state.step:,} of {checkpoint.planned_steps:,} steps"
            display.say(
                f"Iteration {iteration}, walker {name}: {saved}, "
                f"{checkpoint.frames.get(name, 0):,} frames saved"
            )
    if summary and iteration:
        display.result(summary)
