"""The frames of an ensemble from which dynamics can go on, because all their atoms were stored."""

import numpy as np

from ..arrays import Array
from ..errors import CommittorError
from ..inputs.problem import Problem
from ..simulation.walker import whole_frame_stride
from ..storage.folder import NO_ATOMS, WHOLE
from ..storage.trajectory import Frames
from .ensemble import Ensemble


class WholeFrames:
    """`boosts` say how many frames of the ensemble each stands for, and are 0 if it is not whole."""

    def __init__(self, ensemble: Ensemble, problem: Problem) -> None:
        self._ensemble, self._all = ensemble, len(problem.stored_atoms) == len(problem.masses)
        self.boosts = np.full(len(ensemble.z), float(self._all))
        self._rows = np.zeros(len(ensemble.z), int)  # in the file of the walk's whole frames
        for number, walk in enumerate([] if self._all else ensemble.walks):
            if kept := walk.stage.read(walk.name + WHOLE, NO_ATOMS):
                _, own, rows = np.intersect1d(walk.time, kept.time, return_indices=True)
                own = np.flatnonzero(ensemble.walkers == number)[own]
                self.boosts[own], self._rows[own] = whole_frame_stride(kept.z[rows]), rows
        if not self.boosts.any():
            raise CommittorError(
                "shots need every atom, and this run has kept only those of sampling.store_atoms. "
                "One more iteration will keep some whole frames"
            )

    def read(self, numbers: Array) -> Frames:
        """The frames with these numbers in the ensemble, in this order."""
        if self._all:
            return self._ensemble.frames(numbers)
        unique, order = np.unique(numbers, return_inverse=True)
        walkers, pieces = self._ensemble.walkers[unique], []
        for number in np.unique(walkers):
            walk, rows = self._ensemble.walks[number], self._rows[unique[walkers == number]]
            for frames in walk.stage.frames(walk.name + WHOLE):
                pieces.append(frames[rows[(rows >= 0) & (rows < len(frames))]])
                rows = rows - len(frames)
        return Frames.join(pieces)[order]
