"""`train`: fit a committor to frames that already exist."""

from argparse import Namespace

from ..display import Display
from ..errors import CommittorError
from ..inputs.prepare import prepare
from ..interop.recordings import read_recording, train_on_recordings
from ..settings.root import located
from . import source_of


def main(arguments: Namespace) -> None:
    if arguments.output.exists():
        raise CommittorError(
            f"{arguments.output} exists. Nothing was changed: choose another --output"
        )
    if arguments.bias_files and (
        len(arguments.bias_files) != len(arguments.biased) or not arguments.bias
    ):
        raise CommittorError(
            "--bias-files needs one file for each of --biased, and --bias to name the columns"
        )
    source, display = source_of(arguments), Display()
    with display.showing_log():
        with located(source.document):
            problem = prepare(source)
        a, b = (
            [read_recording(problem, p, arguments.columns) for p in side]
            for side in (arguments.a, arguments.b)
        )
        biased = []
        for path, bias_file in zip(
            arguments.biased, arguments.bias_files or [None] * len(arguments.biased), strict=True
        ):
            biased.append(
                read_recording(problem, path, arguments.columns, arguments.bias, bias_file)
            )
            if biased[-1].bias is None:
                raise CommittorError(
                    f"the bias of {path} is not known: name its columns with --bias, and for a "
                    "trajectory its COLVAR file with --bias-files"
                )
        fit = train_on_recordings(problem, a, b, biased)
    fit.committor.save(arguments.output)
    display.say(
        f"K = {fit.k:.4g} on held-out frames, {fit.k_fitted:.4g} on fitted ones. Wrote {arguments.output}"
    )
