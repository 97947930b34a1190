"""Minimising the loss: L-BFGS with a regularisation chosen on held-out frames, or Adam."""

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
from .loss import Loss, Measurement, Strengths, flatten, unflatten

log = logging.getLogger(__name__)

Objective = Callable[[Array], tuple[float, Array]]

STRONGEST = 1e-2  # the regularisation is η/K, which makes it the same number for every system
_WEAKEST = 3e-6
_EASING = 4.0
_STAGES, _STEPS = 4, 60
_SHAKE = 0.4  # of the weights of a new network
_ALPHA_OVER_K = 1e4
_CLASSIFIER_DECAY = 1e-3
# How firmly z is shaped in the basins, beside a K of 1. It must keep up with the weight decay.
_SHAPING, _SHAPING_FOR_DECAY = 0.01, 20.0
_GUIDANCE = 30.0  # over the weight decay, with which it fades
# In a basin B kT deep, the true z is about B/3.
_DEPTH_FOR_Z, _LEAST_END, _MOST_END = 3.5, 3.0, 11.0
# With fewer effective frames than this behind K, the step of q is hiding in a gap in the data.
_FEWEST_EFFECTIVE = 100
_COLLAPSED = 5
_THINNED = 10  # times fewer effective frames than before, which no better q explains
# In z. A grid knows nothing of masses, so its q of an intermediate may be this far out.
_LEEWAY = 0.3
_HOLD = 30.0
_FOR_PLATEAUS = 1e-4  # the strongest decay under which one lasts
_FLOOD_LEVELS = (4.0, 7.0, 10.0, 14.0)  # kT
_ENOUGH_FOR_PLATEAUS = 1000  # effective frames behind K
_FAST = 0.5  # a fall in held-out K that no overfitting explains
_NOISE = 0.002  # a rise in held-out K that is no sign of overfitting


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


def _hides(new: _Measured, old: _Measured) -> bool:
    """Whether K fell because q now steps between frames, as held-out ones miss just as well.

    A bias on such a z changes within one time step. Walkers then cross it without feeling it.
    """
    return new.fitted.effective_size < min(old.fitted.effective_size / _THINNED, _FEWEST_EFFECTIVE)


def _measured(loss: Loss, theta: Array) -> _Measured:
    data = loss.data
    return _Measured(theta, loss.measure(theta, data.fitted), loss.measure(theta, data.held_out))


def default_hidden(descriptors: int) -> tuple[int, ...]:
    """The first layer costs most. Where steps are cheapest, it is kept to a thousand weights."""
    return (16 if 31 < descriptors <= 62 else 32 if descriptors <= 150 else 64), 32


@contextmanager
def _loss(data: Dataset, sizes: list[int]) -> Iterator[Loss]:
    with threadpool_limits(1), ThreadPoolExecutor(min(usable_cores(), 16)) as pool:
        yield Loss(data, sizes, pool)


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
    `regularization` is the one chosen for `start`: the search then begins there. `keep_smooth`
    ends it there too.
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
    with _loss(data, network.sizes) as loss:
        before = now = _measured(loss, theta)
        if settings.optimizer == "adam":
            alpha = settings.alpha or 1.0
            epochs = (settings.first_steps or 5000) if only_classify else (settings.steps or 20000)
            now = _measured(loss, _adam(loss, theta, alpha, epochs, settings, tick))
        elif settings.optimizer == "lbfgs":
            if start is None:
                objective = partial(loss.classifier, decay=_CLASSIFIER_DECAY)
                now = _measured(loss, _lbfgs(objective, theta, settings.first_steps or 200, tick))
            # An eased model has rested on many frames. One new heavy frame does not undo that.
            proven = not settings.regularization and (regularization or STRONGEST) < STRONGEST
            collapsed = start and not proven and now.fitted.effective_size < _COLLAPSED
            if not only_classify and not collapsed:
                miss = loss.miss(now.theta)
                held = miss is not None and miss < 2 * _LEEWAY
                ample = regularization == _WEAKEST and now.fitted.effective_size > len(theta)
                ample = ample and not (keep_smooth or settings.regularization)
                shaken = _shaken(loss, now, settings, held, seed, tick) if ample else None
                now, alpha, chosen = shaken or _search(
                    loss, now, settings, regularization, keep_smooth, held, tick
                )
                enough = now.fitted.effective_size > _ENOUGH_FOR_PLATEAUS
                if miss is not None and enough and not held and not keep_smooth:
                    gentle = min(chosen, settings.regularization or _FOR_PLATEAUS)
                    new = _onto_plateaus(loss, now, settings, gentle, seed, tick)
                    old_k, new_k = now.score(alpha), new.score(alpha)
                    log.debug("On the plateaus, held-out K is %.3f times as large", new_k / old_k)
                    if new_k < old_k:
                        now, chosen = new, gentle
    theta, fitted, held_out = now
    searched = settings.optimizer == "lbfgs" and not only_classify
    if start and searched and fitted.effective_size < _COLLAPSED:
        log.warning("The committor has collapsed onto a few frames: training afresh")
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


def random_network(sizes: list[int], seed: int) -> Network:
    rng = np.random.default_rng(seed)
    shapes = zip(sizes[1:], sizes, strict=False)
    return Network(
        [(rng.uniform(-1, 1, (n, m)) / m**0.5, rng.uniform(-1, 1, n) / m**0.5) for n, m in shapes]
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


def _strengths(
    fitted: Measurement, k: float, decay: float, settings: TrainingSettings
) -> Strengths:
    unit, shaping = max(k, 1e-100), _SHAPING + _SHAPING_FOR_DECAY * decay
    a, b = np.clip(np.divide(fitted.depths, _DEPTH_FOR_Z), _LEAST_END, _MOST_END)
    alpha, tension = settings.alpha or _ALPHA_OVER_K * unit, shaping / max(fitted.slope, 1e-100)
    return Strengths(unit, alpha, decay, 1.0, tension, shaping / 2, (-a, b), _GUIDANCE * decay)


def _strengths_of_stage(
    start: _Measured, decay: float, settings: TrainingSettings, held: bool
) -> Strengths:
    k = max(start.held_out.k, start.fitted.k)
    strengths = _strengths(start.fitted, k, decay, settings)
    return strengths._replace(hold=_HOLD * held, leeway=_LEEWAY)


def _onto_plateaus(
    loss: Loss,
    now: _Measured,
    settings: TrainingSettings,
    decay: float,
    seed: int,
    tick: Callable[[float], None],
    leeway: float = _LEEWAY,
) -> _Measured:
    """A new network that gives the intermediates their own q.

    A network gets a deep intermediate out of K most easily by putting it beside a state, where q
    is flat anyway. The true plateau is lower still, but no slope leads there, and the decay has
    left the old network too few distinct units to build one. So a new one copies the rough z, and
    learns to be flat as the intermediates are let down to their real depth.
    """
    *hidden, output = random_network(list(loss.sizes), seed).layers
    theta = flatten(Network([*((2 * weight, 2 * bias) for weight, bias in hidden), output]))
    usual = _strengths(now.fitted, now.fitted.k, decay, settings)._replace(hold=_HOLD)
    deepest = max(chunk.depths.max() for chunk in loss.data.fitted if chunk.depths is not None)
    for strengths in (
        usual._replace(unit=1e6 * usual.unit, guidance=10.0),
        *(usual._replace(flooded_to=level) for level in _FLOOD_LEVELS if level < deepest - 1),
        usual,
        usual._replace(leeway=leeway),
    ):
        objective = partial(loss.variational, strengths=strengths)
        theta = _lbfgs(objective, theta, settings.steps or _STEPS, lambda _: tick(1.0))
    return _measured(loss, theta)


def with_plateaus(data: Dataset, start: Network, seed: int) -> Network:
    """A network of the shape of `start`, held in each intermediate to the guide of `data`."""
    with _loss(data, start.sizes) as loss:
        now = _measured(loss, flatten(data.scaled(start)))
        found = _onto_plateaus(
            loss, now, TrainingSettings(), _FOR_PLATEAUS, seed, lambda _: None, 0
        )
    return data.raw(Network(unflatten(found.theta, start.sizes)))


def _shaken(
    loss: Loss,
    start: _Measured,
    settings: TrainingSettings,
    held: bool,
    seed: int,
    tick: Callable[[float], None],
) -> tuple[_Measured, float, float] | None:
    """One long descent from shaken weights, if held-out frames prefer where it ends.

    With more effective frames than weights, the optimiser limits K and the data do not. The early,
    strong decay has made the units alike, which is a saddle that short stages do not leave.
    """
    strengths = _strengths_of_stage(start, _WEAKEST, settings, held)
    theta = start.theta + _SHAKE * flatten(random_network(list(loss.sizes), seed))
    objective, steps = partial(loss.variational, strengths=strengths), settings.steps or _STEPS
    end = _measured(loss, _lbfgs(objective, theta, _STAGES * steps, tick))
    alpha = strengths.alpha
    better = end.score(alpha) < start.score(alpha) and not _hides(end, start)
    return (end, alpha, _WEAKEST) if better else None


def _search(
    loss: Loss,
    start: _Measured,
    settings: TrainingSettings,
    previous: float | None,
    keep_smooth: bool,
    held: bool,
    tick: Callable[[float], None],
) -> tuple[_Measured, float, float]:
    """Ease the weight decay stage by stage, for as long as held-out frames reward it.

    The decay acts beside K, inside the logarithm, where it bounds the loss from below. Without
    it the network would hide the step of q in any gap in the data, and K would fall without end.
    `held` says that z is on the plateaus of the intermediates, and is to stay there.
    """
    given = settings.regularization
    decay = given or min(STRONGEST, previous or STRONGEST)
    stages, steps = (
        _STAGES + (0 if previous or given else 2),
        settings.steps or (_STEPS if previous else 100),
    )
    stages = 2 if keep_smooth else stages
    best: tuple[_Measured, float, float] | None = None
    reached, drift = start, 0.0
    for stage in range(stages):
        last, theta = reached, reached.theta
        strengths = _strengths_of_stage(last, decay, settings, held)
        objective, alpha = partial(loss.variational, strengths=strengths), strengths.alpha
        theta = _lbfgs(objective, theta, steps, lambda f, done=stage: tick((done + f) / stages))  # type: ignore[misc]
        reached = _measured(loss, theta)
        fitted, gain = reached.fitted, 1 - reached.score(alpha) / last.score(alpha)
        log.debug(
            "regularization %.1e: K %.4g fitted, %.4g held out, %.0f effective frames, gain %.4f, |θ|² %.0f",
            decay,
            fitted.k,
            reached.held_out.k,
            fitted.effective_size,
            gain,
            theta @ theta,
        )
        if decay < STRONGEST and (_hides(reached, last) or _hides(reached, start)):
            return best or (start, alpha, decay)
        drift = min(drift + gain, 0.0) if best else 0.0
        few = fitted.effective_size < _FEWEST_EFFECTIVE
        if best and (drift < -_NOISE or (few and gain < _FAST / 2)):
            break
        best = reached, alpha, decay
        if decay == (given or _WEAKEST) and gain < _NOISE / 4:
            break
        # While K is still falling fast, η falls with it, and that is easing enough.
        if not given and gain < _FAST:
            if keep_smooth or few:
                break
            decay = max(decay / _EASING, _WEAKEST)
    assert best is not None
    return best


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
