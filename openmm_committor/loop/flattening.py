"""The biases with which concurrent metadynamics begins an iteration."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..bias.concurrent import TERMS, Span
from ..reweighting.ensemble import Ensemble
from ..reweighting.run_data import RunData
from ..storage.checkpoint import Checkpoint
from ..storage.folder import Stage
from ..storage.plan import Plan

_FIRST_HILLS = 50  # so that the first is a fraction of kT high
_TAILS = 0.02  # of the frames, at each end of a variable, in which its bias is level


class Series(NamedTuple):
    span: Span
    coefficients: Array
    hills: float


def opening_series(
    data: RunData, last: Stage, ensemble: Ensemble | None, names: Sequence[str]
) -> dict[str, Series]:
    """For each feature, the mean of what the walkers of the `last` iteration built, or no bias yet."""
    built = built_in(last)
    return {name: built.get(name) or _level(data, ensemble, name) for name in names}


def built_in(stage: Stage) -> dict[str, Series]:
    """For each feature with hills, the mean bias of the walkers at their last checkpoint."""
    begun = stage.plan.exists() and stage.checkpoint.exists()
    if not (spans := Plan.load(stage.plan).series if begun else {}):
        return {}
    walkers = Checkpoint.load(stage.checkpoint).walkers.values()
    rows = np.mean([state.opes["series"] for state in walkers], axis=0)
    return {
        name: Series(Span(*span), row[1:].reshape(TERMS, 2), row[0])
        for (name, span), row in zip(spans.items(), rows, strict=True)
    }


def _level(data: RunData, ensemble: Ensemble | None, name: str) -> Series:
    labeller = data.labeller
    column = labeller.features.names.index(name)
    if period := float(labeller.features.periods[column]):
        span = Span(-period / 2, period / 2, True)
    else:
        seen = [run[:, column] for run in labeller.runs.values()]
        seen += [ensemble.column(column)] if ensemble else []
        low, high = np.quantile(np.concatenate(seen), (_TAILS, 1 - _TAILS)).tolist()
        span = Span(low, high + 1e-9, False)
    return Series(span, np.zeros((TERMS, 2)), _FIRST_HILLS)
