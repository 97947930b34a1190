"""Where a set of frames lies in the features of a run, in the terms that a reader is shown."""

from dataclasses import dataclass

import numpy as np

from ..analysis.weights import draw
from ..arrays import Array
from ..states.definition import Cloud, offsets
from .reader import Run

_SAMPLES = 300
_MOST_STRAINS = 4


@dataclass(frozen=True)
class Trait:
    """Where some frames lie in one column of the run's features."""

    column: int
    name: str
    centre: float
    spread: float
    unit: str

    @classmethod
    def of(cls, run: Run, cloud: Cloud, column: int) -> "Trait":
        features = run.data.labeller.features
        return cls(
            column,
            short_name(features.names[column]),
            float(offsets(cloud.centre[column], 0.0, features.periods[column])),
            float(cloud.spread[column]),
            "" if run.problem.settings.system.reduced else features.all.units[column],
        )


def short_name(feature: str) -> str:
    """`φ of ALA2` needs no list of its atoms."""
    return feature.partition(", torsion(")[0]


def locate(run: Run, weights: Array) -> tuple[Cloud, int]:
    """Where frames of these weights lie, and the frame that is nearest to their middle."""
    features = run.data.labeller.features
    drawn = draw(weights, _SAMPLES, run.problem.settings.seed)
    values = run.ensemble.features(drawn)[:, : len(features.periods)]
    cloud = Cloud.of(values, features.periods)
    away = np.abs(offsets(values, cloud.centre, features.periods)) / cloud.deviation
    return cloud, int(drawn[away.sum(axis=1).argmin()])


def strains(run: Run) -> list[list[Trait]]:
    """What is out of the range of both states at the barrier: its value in A, there, and in B.

    Such a feature must move out and back for the transition to happen, as a donor and an acceptor
    draw together to pass a proton. q need not respond to it at all, so no sensitivity shows it.
    """
    ensemble, features = run.ensemble, run.data.labeller.features
    if not ensemble.state_weights.all():
        return []
    in_a, in_b = ensemble.shares * ensemble.weights
    a, top, b = (locate(run, w)[0] for w in (in_a, run.weights_near_barrier(), in_b))
    shifts = [offsets(top.centre, end.centre, features.periods) / end.spread for end in (a, b)]
    # The sine and cosine of a torsion peak on their way, though the torsion itself goes straight.
    turning = [
        kind.type == "torsions" and not kind.period
        for kind in features.all.kinds
        for _ in range(kind.size)
    ]
    beyond = np.abs(shifts).min(axis=0) * (shifts[0] * shifts[1] > 0) * ~np.array(turning)
    columns = [c for c in np.argsort(-beyond)[:_MOST_STRAINS].tolist() if beyond[c] > 1]
    return [[Trait.of(run, cloud, column) for cloud in (a, top, b)] for column in columns]
