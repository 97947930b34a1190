"""Where the walkers of a biased iteration begin."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..analysis.weights import draw
from ..arrays import Array
from ..errors import CommittorError
from ..model import dq_dz
from ..reweighting.ensemble import Ensemble
from ..reweighting.run_data import RunData
from ..reweighting.whole import WholeFrames
from ..storage.checkpoint import Checkpoint
from .record import Record

Start = tuple[Array, Array | None]  # positions and box


def in_their_states(data: RunData) -> dict[str, Start]:
    """As they were once equilibrated. An unfolded state is made only by the end of its run."""
    unfolded, starts = data.problem.settings.states.B.unfolded, {}
    for name, state in Checkpoint.load(data.stage(0).checkpoint).walkers.items():
        assert state.settled_positions is not None
        starts[name] = state.settled_positions, state.settled_box
        if unfolded and name[0] == "B":
            starts[name] = state.positions, state.box
    return starts


def carried_over(data: RunData, records: Sequence[Record], ensemble: Ensemble) -> dict[str, Start]:
    """A walker goes on from where it was, unless none crossed or it is in a basin that none has left.

    It then takes a frame of its own from the Kolmogorov distribution, which is as near to the
    barrier as it has come. Walkers never share a frame, so that they stay independent.
    """
    last = Checkpoint.load(data.stage(len(records) - 1).checkpoint).walkers
    starts = {name: (state.positions, state.box) for name, state in last.items()}
    names = np.array([walk.name for walk in ensemble.walks])[ensemble.walkers]
    free = ensemble.joined[ensemble.landscape.of_frames]
    for name in np.unique(names).tolist():
        if records[-1]["transitions"] >= 2 and free[names == name][-1]:
            continue
        with suppress(CommittorError):  # an older folder may have no whole frames
            whole = WholeFrames(ensemble, data.problem)
            weights = ensemble.weights * dq_dz(ensemble.z) ** 2 * whole.boosts * (names == name)
            if (weights * free).any():
                frame = whole.read(draw(weights * free, 1, len(records)))
                starts[name] = frame.positions[0], None if frame.boxes is None else frame.boxes[0]
    return starts
