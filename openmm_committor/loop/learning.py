"""What is learnt from the frames of an iteration: the committor, and a driver for the next bias.

The committor is level in every trap and steep on every ridge, so it is a poor collective variable
wherever there is more than one barrier, or a high one. The driver is the committor of the landscape
that OPES really meets, which concurrent metadynamics has flattened, and it is kept smooth. But its
V_K gathers few frames at the true transition state. So once many transitions have shown the way, the
committor takes over, unless there is a wall, an intermediate or tempering.
"""

import logging
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model import Committor, Network
from ..reweighting.ensemble import MANY_TRANSITIONS, Ensemble
from ..reweighting.run_data import RunData
from ..reweighting.thinning import fill
from ..settings.method import TrainingSettings
from ..simulation.engine import seed_of
from ..training import Dataset, Fit, train
from .record import Record, has_met

log = logging.getLogger(__name__)

# In kT. Over a higher barrier, K rewards a z that is flat up to wherever the frames run out, and
# steep there. That of a hotter system leads smoothly to the same place.
_HIGHEST_FOR_A_DRIVER = 14.0


@dataclass(frozen=True)
class Learner:
    """`progress` is told how much of one fit is done."""

    data: RunData
    iteration: int
    stop: threading.Event
    progress: Callable[[float], None] = lambda fraction: None

    @property
    def _options(self) -> TrainingSettings:
        return self.data.problem.settings.training

    @property
    def _seed(self) -> int:
        return seed_of(self.data.problem.settings.seed, self.iteration)

    def classifier(self) -> Fit:
        """From the unbiased frames. A given model knows more than they do, and stays as it is."""
        labeller, start = self.data.labeller, self.data.problem.initial_network
        labeller.fill_unbiased(frames := labeller.dataset())
        options = self._options.model_copy(update={"optimizer": "none"} if start else {})
        return self._train(frames, options, start, only_classify=True)

    def driver(self, ensemble: Ensemble, start: Network) -> Network:
        if not _reaches_both_states(ensemble):
            return start
        flattened = ensemble.flattened(start)
        most = (self._options.max_frames or 0) // 2
        frames = self._frames(flattened, start, most, _tempering(flattened))
        options = self._options.model_copy(update={"regularization": None})
        return self._train(frames, options, start, keep_smooth=True).committor.network

    def both(self, ensemble: Ensemble, start: Network, records: Sequence[Record]) -> Fit:
        """Store any driver, and return the committor. `start` is that of the last of `records`."""
        options, problem = self._options, self.data.problem
        informed = _reaches_both_states(ensemble)
        if options.optimizer == "lbfgs":
            informed, driver = ensemble.crossed, self.data.driver(self.iteration - 1).network
            few = ensemble.transitions < MANY_TRANSITIONS
            if few or has_met(records, "wall") or len(ensemble.intermediates) or ensemble.tempered:
                driver = self.driver(ensemble, driver)
                Committor(problem.descriptors, driver).save(self.data.stage(self.iteration).driver)
            if not (records[-1]["regularization"] or problem.initial_network):  # never yet trained
                start, ensemble = driver, ensemble.with_z(ensemble.z_of(driver))
        options = options if informed else options.model_copy(update={"optimizer": "none"})
        frames = self._frames(ensemble, start, options.max_frames or 0)
        fit = self._train(frames, options, start)
        if fit.regularization:
            log.debug("Chose regularization %.2g and alpha %.2g", fit.regularization, fit.alpha)
        return fit

    def _train(
        self, frames: Dataset, options: TrainingSettings, start: Network | None, **how: Any
    ) -> Fit:
        return train(
            frames, options, start, self._seed, stop=self.stop, progress=self.progress, **how
        )

    def _frames(self, ensemble: Ensemble, start: Network, most: int, power: float = 1.0) -> Dataset:
        carry_over = self.data.problem.settings.sampling.carry_over
        labelled = self.data.dataset(ensemble) if carry_over else self.data.labeller.dataset()
        return fill(labelled, ensemble, most, self._seed, start, power=power)


def _tempering(ensemble: Ensemble) -> float:
    """The power that takes the weights to a temperature at which a driver can span them."""
    low, high = np.quantile(np.log(ensemble.weights + 1e-300), (0.02, 0.98))
    return _HIGHEST_FOR_A_DRIVER / max(high - low, _HIGHEST_FOR_A_DRIVER)


def _reaches_both_states(ensemble: Ensemble) -> bool:
    """Otherwise K would be 0 for any q that steps between a state and the frames that left it."""
    return bool(np.isin((0, 1), ensemble.labels).all())
