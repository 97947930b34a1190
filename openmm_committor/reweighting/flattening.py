"""The biases of concurrent metadynamics and of tempering, which flatten the landscape that OPES sees."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..bias.concurrent import POINTS, TERMS, Span
from ..bias.tempering import Ladder
from ..settings.units import GAS_CONSTANT
from ..states.labelling import Labeller
from ..storage.checkpoint import Checkpoint
from ..storage.folder import Stage
from ..storage.plan import Plan
from .ensemble import MANY_TRANSITIONS, Ensemble

_FIRST_HILLS = 150  # so that the first is a fraction of kT high
# Of a variable's target. Much more would leave the barrier too little time, and less the states.
_SHARE_OF_STATES, _SHARE_AS_FOUND = 1 / 3, 1 / 2
_HEATING = 1.7  # the highest temperature on a rough landscape, over the system's own
_MANY_TRAPS = 3  # intermediates
# In kT, by which heat may favour one state over the other. With more, that one is never cold.
_MOST_TILT = 8.0
_TAILS = 0.02  # of the frames, at each end of an order parameter, in which its bias is level


class Series(NamedTuple):
    span: Span
    coefficients: Array
    hills: float
    favoured: Array


def built_in(stage: Stage) -> dict[str, Series]:
    """For each feature with hills, the mean bias of the walkers at their last checkpoint."""
    begun = stage.plan.exists() and stage.checkpoint.exists()
    if not (spans := Plan.load(stage.plan).series if begun else {}):
        return {}
    walkers = Checkpoint.load(stage.checkpoint).walkers.values()
    rows, favoured = (np.mean([w.opes[key] for w in walkers], 0) for key in ("series", "favoured"))
    return {
        name: Series(Span(*span), row[1:].reshape(TERMS, 2), row[0], density)
        for (name, span), row, density in zip(spans.items(), rows, favoured, strict=True)
    }


def _is_rough(labeller: Labeller, ensemble: Ensemble | None) -> bool:
    """Whether the way leads through more traps than the bias can tell apart.

    A small molecule shows that in its first transitions. Later, too many frames would be given up.
    """
    if labeller.features.fold:
        return labeller.features.rugged
    turns = labeller.features.periods[list(labeller.states.order_parameters)].any()
    if not turns or not ensemble or labeller.problem.funnel:
        return False
    return ensemble.transitions < MANY_TRANSITIONS and len(ensemble.intermediates) >= _MANY_TRAPS


def opening_ladder(labeller: Labeller, ensemble: Ensemble | None) -> Ladder | None:
    """The temperatures of an iteration, with weights that would have evened out the earlier ones."""
    walks = ensemble.walks if ensemble else []
    if tempered := [(walk.energies, walk.ladder) for walk in walks if walk.ladder]:
        pairs = ((energies, ladder.bias(energies)) for energies, ladder in tempered)
        return tempered[-1][1].balanced(*map(np.concatenate, zip(*pairs, strict=True)))
    problem = labeller.problem
    settings, kt, given = problem.settings, problem.kt, problem.settings.sampling.max_temperature
    # Explicit solvent would take up nearly all the heat, and need very many rungs.
    if not (
        settings.asks_for_heat if given else problem.boxes is None and _is_rough(labeller, ensemble)
    ):
        return None
    energies = [labeller.frames(state, problem.stored_atoms[:1]).energy for state in "AB"]
    means, variances = np.transpose([(each.mean(), each.var()) for each in energies])
    beta = max(1 / (_HEATING * kt), 1 / kt - _MOST_TILT / np.ptp(means))
    highest = GAS_CONSTANT * given if given else 1 / beta
    return Ladder.guessed(kt, highest, means.mean(), variances.mean() / kt**2)


def opening_series(
    name: str, labeller: Labeller, series: Series | None, ensemble: Ensemble | None, narrow: bool
) -> Series:
    """The `series` that walkers have built on a variable, or else no bias yet, with its target.

    An order parameter is drawn to the two states, the more if they are `narrow`. A slow motion is
    drawn to where it was when it was found, since the way between the states may need that.
    """
    driven = labeller.driven
    of = partial(driven.values, name)
    runs = [of(labeller.features_in(state)) for state in "AB"]
    values = ensemble.of_features(of) if ensemble else np.zeros(0)
    if series:
        span = series.span
    elif period := driven.variable(name).kinds[0].period:
        span = Span(-period / 2, period / 2, True)
    else:
        seen = [values, *map(of, labeller.runs.values())]
        tails = _TAILS * (name in driven.order_parameters)  # a slow motion's second well is rare
        low, high = np.quantile(np.concatenate(seen), (tails, 1 - tails)).tolist()
        span = Span(low, high + 1e-9, False)
    level = Series(span, np.zeros((TERMS, 2)), _FIRST_HILLS, np.zeros(POINTS))
    if name not in driven.order_parameters:
        return series or level._replace(favoured=_SHARE_AS_FOUND * span.density(values))
    densities = [span.density(run) for run in runs]
    if ensemble and ensemble.crossed:
        densities = [span.density(values, ensemble.weights * part) for part in ensemble.shares]
    share = _SHARE_OF_STATES * (1 + narrow)
    return (series or level)._replace(favoured=share * np.mean(densities, axis=0))
