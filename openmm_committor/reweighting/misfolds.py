"""Finding a compact form of a chain that has much of a state's weight, and that walkers seldom meet.

Heat gets a walker out of such a misfold, but nothing leads it in. So its weight, and with it ΔF,
rests on a few chance visits. Hills on the RMSD from it lead there as they do to the native fold.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import mdtraj
import numpy as np

from ..analysis.weights import draw
from ..arrays import Array
from ..descriptors import Descriptors, Rmsd
from ..states.labelling import Labeller
from ..storage.plan import Plan
from .ensemble import Ensemble

_MOST = 3
_FRAMES, _TRIED = 1000, 100  # drawn from each state, and those of them that are tried as its middle
_HEAVY = 0.2  # of a state's weight. A misfold is dropped at half of that
_SELDOM = 0.1  # of the walkers' time


def rmsd_from(labeller: Labeller, template: Sequence[Any]) -> Descriptors:
    assert labeller.features.fold is not None
    return labeller.features.bind(Rmsd(labeller.features.fold.trace, tuple(template)))


def variable_in(plan: Plan, labeller: Labeller, name: str) -> Descriptors:
    """Any that has hills."""
    template = plan.misfolds.get(name)
    return rmsd_from(labeller, template) if template else labeller.driven.variable(name)


def find_misfolds(
    ensemble: Ensemble, labeller: Labeller, known: Mapping[str, Any]
) -> dict[str, Any]:
    """Those of the `known` templates that still matter, and at most one more, by their names.

    A misfold is all that lies within half the RMSD of unrelated structures from its template.
    """
    fold = labeller.features.fold
    if not (fold and fold.rugged and ensemble.two_state and ensemble.round_trips):
        return {}
    views = (*(ensemble.shares * ensemble.weights), np.ones(len(ensemble.z)))
    numbers = np.concatenate([draw(view, _FRAMES) for view in views])
    positions = ensemble.frames(numbers, np.array(fold.trace)).positions
    frames = mdtraj.Trajectory(positions.copy(), None)

    def near(template: Any) -> Array:
        """Which of the frames of A, of B and of the walkers' time belong to it."""
        rmsds = mdtraj.rmsd(frames, mdtraj.Trajectory(np.array([template]), None), parallel=False)
        return (rmsds < fold.unrelated / 2).reshape(3, -1)

    kept = {name: x for name, x in known.items() if near(x)[:2].mean(axis=1).max() > _HEAVY / 2}
    free = ~np.any([np.zeros((3, _FRAMES), bool), *map(near, kept.values())], axis=0)
    for state in (1, 0) if len(kept) < _MOST else ():
        tried = positions[state * _FRAMES :][:_TRIED]
        best = max(tried, key=lambda template: (near(template) & free)[state].sum())
        if (near(best) & free)[state].mean() > _HEAVY and near(best)[2].mean() < _SELDOM:
            name = f"RMSD from the misfold of iteration {ensemble.walks[-1].iteration}"
            return kept | {name: best.astype(float).round(4).tolist()}
    return kept
