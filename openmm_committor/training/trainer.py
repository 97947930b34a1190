"""Minimising the loss: L-BFGS under a weight decay that the frames set, or Adam."""

import logging
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from ..arrays import Array
from ..errors import CommittorError, Interrupted
from ..machine import usable_cores
from ..model import Committor, Network
from ..settings.method import TrainingSettings
from .dataset import Dataset
from .loss import Loss, Measurement, Strengths, flatten, random_network, unflatten

log = logging.getLogger(__name__)

Objective = Callable[[Array], tuple[float, Array]]

# The weight decay, which is η/K, is 1 over the effective frames behind K and these, as a prior's is.
_PRIOR_FRAMES = 25
_SMOOTH = 1e-2  # the least weight decay of a network that is kept smooth
_STAGES, _STEPS = 6, 60
# The fall in held-out K that earns another stage: within the usual number, and up to twice that.
_GAINS = (0.002, 0.25)
_ALPHA_OVER_K = 1e4
_CLASSIFIER_DECAY = 1e-3
# How firmly z is shaped in the basins, beside a K of 1. It must keep up with the weight decay.
_SHAPING, _SHAPING_FOR_DECAY = 0.01, 20.0
_GUIDANCE = 30.0  # over the weight decay, with which it fades
# In a basin B kT deep, the true z is about B/3.
_DEPTH_FOR_Z, _LEAST_END, _MOST_END = 3.5, 3.0, 11.0
_HOLD = 30.0


@dataclass(frozen=True)
class Fit:
    """A trained committor. `k` is K on the held-out frames, in amu⁻¹ nm⁻²."""

    committor: Committor
    k: float
    k_before: float  # of the starting model, on the same frames
    k_change_error: float  # the standard error of their difference
    k_fitted: float
    boundary: float
    effective_size: float
    alpha: float | None
    regularization: float | None


class _Measured(NamedTuple):
    theta: Array
    fitted: Measurement
    held_out: Measurement

    def score(self, alpha: float) -> float:
        """K + α·L_b on the held-out frames, by which networks are compared."""
        return self.held_out.k + alpha * self.held_out.boundary


def _measured(loss: Loss, theta: Array) -> _Measured:
    data = loss.data
    return _Measured(theta, loss.measure(theta, data.fitted), loss.measure(theta, data.held_out))


def default_hidden(descriptors: int) -> tuple[int, ...]:
    """The first layer costs most. Where steps are cheapest, it is kept to a thousand weights."""
    return (16 if 31 < descriptors <= 62 else 32 if descriptors <= 150 else 64), 32


@contextmanager
def _loss(data: Dataset, sizes: list[int], varied: bool = True) -> Iterator[Loss]:
    with threadpool_limits(1), ThreadPoolExecutor(min(usable_cores(), 16)) as pool:
        yield Loss(data, sizes, pool, varied)


def measure_k(network: Network, data: Dataset, held_out: bool = False) -> Measurement:
    """K of any network on all the frames of `data`, or on the held-out ones."""
    with _loss(data, network.sizes) as loss:
        chunks = data.held_out if held_out else data.fitted + data.held_out
        return loss.measure(flatten(data.scaled(network)), chunks)


def train(
    data: Dataset,
    settings: TrainingSettings | None = None,
    start: Network | None = None,
    seed: int = 0,
    *,
    only_classify: bool = False,
    regularization: float | None = None,
    keep_smooth: bool = False,
    stop: threading.Event | None = None,
    progress: Callable[[float], None] = lambda fraction: None,
) -> Fit:
    """Fit the committor to `data`, from `start` or else from a classifier of the two states.

    With `only_classify` the frames are taken to be unbiased, and to say nothing of the barrier.
    `regularization` is the weight decay of the first stage. `keep_smooth` never eases it.
    """
    settings = settings or TrainingSettings()
    if not data.fitted or not data.held_out:
        raise CommittorError("training needs frames to fit and frames to hold out: add more")
    if start is None:
        hidden = default_hidden(len(data.scale)) if settings.hidden is None else settings.hidden
        network = random_network([len(data.scale), *hidden, 1], seed)
    else:
        network = data.scaled(start)

    def tick(fraction: float) -> None:
        if stop and stop.is_set():
            raise Interrupted
        progress(fraction)

    theta, alpha, chosen = flatten(network), None, None
    with _loss(data, network.sizes, varied=not (only_classify or keep_smooth)) as loss:
        before = now = _measured(loss, theta)
        if settings.optimizer == "adam":
            alpha = settings.alpha or 1.0
            epochs = (settings.first_steps or 5000) if only_classify else (settings.steps or 20000)
            now = _measured(loss, _adam(loss, theta, alpha, epochs, settings, tick))
        elif settings.optimizer == "lbfgs":
            if start is None:
                objective = partial(loss.classifier, decay=_CLASSIFIER_DECAY)
                now = _measured(loss, _lbfgs(objective, theta, settings.first_steps or 200, tick))
            if not only_classify and now.fitted.k > 0:
                now, alpha, chosen = _descend(
                    loss, now, settings, regularization, keep_smooth, tick
                )
    theta, fitted, held_out = now
    descends = settings.optimizer == "lbfgs" and not only_classify
    if start and descends and fitted.effective_size < 2:  # a cliff, from which no slope leads away
        log.warning("The committor has collapsed onto a single frame: training afresh")
        afresh = settings.model_copy(update={"hidden": tuple(network.sizes[1:-1])})
        fit = train(data, afresh, None, seed, keep_smooth=keep_smooth, stop=stop, progress=progress)
        return replace(fit, k_before=before.held_out.k * data.held_out_balance)
    trained = (
        start
        if start and settings.optimizer == "none"
        else data.raw(Network(unflatten(theta, network.sizes)))
    )
    committor = Committor(data.descriptors, trained)
    return Fit(
        committor,
        held_out.k * data.held_out_balance,
        before.held_out.k * data.held_out_balance,
        float(np.linalg.norm(before.held_out.terms - held_out.terms)) * data.held_out_balance,
        fitted.k,
        fitted.boundary,
        fitted.effective_size,
        alpha,
        chosen,
    )


def _lbfgs(objective: Objective, theta: Array, steps: int, tick: Callable[[float], None]) -> Array:
    """Minimise the logarithm of a positive objective, which spans orders of magnitude."""
    calls = 0

    def logarithm(theta: Array) -> tuple[float, Array]:
        nonlocal calls
        tick(min((calls := calls + 1) / steps, 1.0))
        value, gradient = objective(theta)
        return np.log(value), gradient / value

    options = {"maxiter": steps, "maxfun": 2 * steps, "maxcor": 60, "ftol": 0.0, "gtol": 1e-7}
    return minimize(logarithm, theta, jac=True, method="L-BFGS-B", options=options).x


def _stage(
    loss: Loss,
    start: _Measured,
    decay: float,
    settings: TrainingSettings,
    tick: Callable[[float], None],
    held: bool,
) -> tuple[_Measured, float]:
    """One descent, with each term weighed against its size at the `start`. Returns α too."""
    fitted = start.fitted
    unit, shaping = max(start.held_out.k, fitted.k, 1e-100), _SHAPING + _SHAPING_FOR_DECAY * decay
    a, b = np.clip(np.divide(fitted.depths, _DEPTH_FOR_Z), _LEAST_END, _MOST_END)
    alpha, tension = settings.alpha or _ALPHA_OVER_K * unit, shaping / max(fitted.slope, 1e-100)
    guided = _GUIDANCE * decay, _HOLD * held
    strengths = Strengths(unit, alpha, decay, 1.0, tension, shaping / 2, (-a, b), *guided)
    objective = partial(loss.variational, strengths=strengths)
    return _measured(loss, _lbfgs(objective, start.theta, settings.steps or _STEPS, tick)), alpha


def _decay(now: _Measured) -> float:
    """A network that slips its step between the frames rests on fewer, and so is drawn back."""
    return 1 / (_PRIOR_FRAMES + now.fitted.effective_size)


def _descend(
    loss: Loss,
    now: _Measured,
    settings: TrainingSettings,
    first_decay: float | None,
    keep_smooth: bool,
    tick: Callable[[float], None],
) -> tuple[_Measured, float, float]:
    """Stage by stage, for as long as held-out frames reward it. Returns α and the decay too."""
    stages, least = (2, first_decay or _SMOOTH) if keep_smooth else (2 * _STAGES, 0.0)
    ends: list[tuple[_Measured, float, float]] = []
    for stage in range(stages):
        decay = settings.regularization or (not stage and first_decay) or max(_decay(now), least)
        last = now
        now, alpha = _stage(
            loss, last, decay, settings, lambda f: tick((len(ends) + f) / stages), not stage
        )
        gain = 1 - now.score(alpha) / last.score(alpha)
        log.debug(
            "regularization %.1e: K %.4g fitted, %.4g held out, on %.0f effective frames",
            decay,
            now.fitted.k,
            now.held_out.k,
            now.fitted.effective_size,
        )
        ends.append((now, alpha, decay))
        if stage and gain < _GAINS[len(ends) >= _STAGES]:
            return ends[-1 if gain > 0 else -2]
    return ends[-1]


def with_plateaus(data: Dataset, start: Network) -> Network:
    """`start`, held in each intermediate to the guide of `data` through every stage."""
    with _loss(data, start.sizes) as loss:
        now = _measured(loss, flatten(data.scaled(start)))
        for _ in range(_STAGES):
            now = _stage(loss, now, _decay(now), TrainingSettings(), lambda _: None, True)[0]
    return data.raw(Network(unflatten(now.theta, start.sizes)))


def _adam(
    loss: Loss,
    theta: Array,
    alpha: float,
    epochs: int,
    settings: TrainingSettings,
    tick: Callable[[float], None],
) -> Array:
    """Full-batch Adam on K + α·L_b, with a learning rate that decays each epoch."""
    strengths = Strengths(1.0, alpha, 0.0, 0.0)
    rate, mean, square = settings.learning_rate or 1e-3, 0 * theta, 0 * theta
    for epoch in range(1, epochs + 1):
        tick(epoch / epochs)
        gradient = loss.variational(theta, strengths)[1]
        mean += 0.1 * (gradient - mean)
        square += 0.001 * (gradient**2 - square)
        theta = theta - rate * mean / (1 - 0.9**epoch) / (
            np.sqrt(square / (1 - 0.999**epoch)) + 1e-8
        )
        rate *= settings.learning_rate_decay or 0.9999
    return theta
