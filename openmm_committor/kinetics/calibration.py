"""The committor of a run against its shots: refining it on some, and testing it on others."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..analysis.rates import ShootingTest, compare_with_shots
from ..analysis.weights import draw
from ..arrays import Array
from ..errors import CommittorError
from ..model import Committor, Network, q_of_z
from ..results.reader import Run
from ..reweighting.thinning import fill
from ..storage.shots import UNDECIDED, Pair
from ..training.refinement import Outcomes, refine
from ..training.trainer import with_plateaus
from .rates import Kinetics, attempt
from .shooter import Shooter, for_test

log = logging.getLogger(__name__)

_FEWEST_PAIRS = 20
_ANCHORS = 50  # frames from the bottom of each basin
_ANCHOR_SHARE = 0.05  # of the shots, that those of a basin are worth at least
_FIRMNESS, _MOST_LEAK = 30.0, 0.15
_OFF_PLATEAU = 0.05  # in q
_SURE_BY = 2.0  # standard errors. A refinement that gains less may add more noise than it removes


class QError(NamedTuple):
    """The RMS error of q less the noise of the shots, and the same at two standard errors more."""

    value: float
    at_most: float


class Targets:
    """Frames with several independent shots each, to which no model is fitted.

    A shot that ends in an intermediate is credited with its q, from `committors`.
    """

    def __init__(self, pairs: Sequence[Pair], committors: Array, most: int | None = None) -> None:
        credits = np.append(committors, np.nan)  # the last is for `UNDECIDED`
        by_frame: dict[int, list[Pair]] = {}
        for pair in pairs:
            by_frame.setdefault(pair.aim.number, []).append(pair)
        values, self._outcomes = [], []
        for own in by_frame.values():
            outcomes = credits[np.ravel([pair.ends for pair in own])[:most]]
            if np.isfinite(outcomes).any():
                values.append(own[0].samples[0])
                self._outcomes.append(outcomes[np.isfinite(outcomes)])
        if not values:
            raise CommittorError(
                "no shot reached a state in time"
                if pairs
                else "the shooting test has not been run. `openmm-committor analyze` runs it"
            )
        self.shots = np.array([len(each) for each in self._outcomes])
        self._reached_b = np.array([each.mean() for each in self._outcomes])
        self._values = np.array(values, float)

    def test(self, network: Network) -> ShootingTest:
        predicted = q_of_z(network(self._values))
        return compare_with_shots(predicted, self._reached_b * self.shots, self.shots)

    def error(self, network: Network) -> QError | None:
        """It takes several frames with two shots or more to tell the error from the noise."""
        q, used = q_of_z(network(self._values)), np.flatnonzero(self.shots > 1)
        if len(used) < 3:
            return None
        noise = np.array([self._outcomes[n].var(ddof=1) / self.shots[n] for n in used])
        excess = (q - self._reached_b)[used] ** 2 - noise
        square = max(excess.mean(), 0.0)
        # Few frames can agree by luck, so their scatter is taken as no less than chance gives.
        chance = np.sqrt(2) * (square + np.mean((q * (1 - q) / self.shots)[used]))
        doubt = max(excess.std(ddof=1), chance) / np.sqrt(len(used))
        return QError(float(np.sqrt(square)), float(np.sqrt(square + 2 * doubt)))


def committors_of(run: Run, kinetics: Kinetics | None) -> Array:
    """The q of A, of B and of each intermediate: by the shots if they tell, else by the network."""
    ensemble = run.variational_ensemble
    basins = ensemble.landscape.of_frames
    means = np.bincount(basins, ensemble.weights * ensemble.q) / np.bincount(
        basins, ensemble.weights
    )
    guesses = np.r_[0.0, 1.0, means[ensemble.intermediates]]
    known = kinetics.network.committors if kinetics else guesses
    return np.where(np.isfinite(known), known, guesses)


def _anchors(run: Run, committors: Array, shots: float) -> list[tuple[Array, ...]]:
    """The bottoms of the basins, whose q is known without shooting from them.

    A state's are worth so much that its q cannot add much to the other state's weight.
    """
    ensemble, own = run.variational_ensemble, run.problem.descriptors
    rows: list[tuple[Array, ...]] = []
    places, populations = ensemble.frame_places, ensemble.state_weights
    for place, q in enumerate(committors):
        inside, worth = (places == place) & ensemble.landscape.settled, _ANCHOR_SHARE * shots
        if place < 2:
            inside = ensemble.labels == place
            worth = max(worth, _FIRMNESS * populations[place] / populations[1 - place])
        if inside.any():
            frames = ensemble.frames(draw(ensemble.weights * inside, _ANCHORS), own.atoms)
            each = np.ones(_ANCHORS)
            values = own.values(frames.positions, frames.boxes)
            rows.append((values, q * each, worth / _ANCHORS * each, np.full(_ANCHORS, -1)))
    return rows


def _leak(run: Run, network: Network, states: list[tuple[Array, ...]]) -> float:
    """The most that q within one state adds to the weight of the other, as a share of it."""
    populations = run.variational_ensemble.state_weights
    wrong = [np.abs(q_of_z(network(values)) - q).mean() for values, q, *_ in states]
    return float(np.max(wrong * populations / populations[::-1]))


def _starting_networks(run: Run, committors: Array) -> list[Network]:
    """The variational one and, if it has an intermediate's q wrong, one that is held to that q."""
    ensemble, start = run.variational_ensemble, run.variational_model.network
    if np.abs(committors - committors_of(run, None)).max() < _OFF_PLATEAU:
        return [start]
    most, seed = run.problem.settings.training.max_frames or 0, run.problem.settings.seed
    data = fill(run.data.dataset(ensemble), ensemble, most, seed, start, committors)
    return [start, with_plateaus(data, start)]


def refined_model(shooter: Shooter, committors: Array) -> Committor | None:
    """The variational model refined on the opposed pairs, if cross-validation clearly favours that.

    The shots of the test have no say, so that they can score what is chosen.
    """
    run = shooter.run
    pairs = [pair for pair in shooter.pairs(True) if UNDECIDED not in pair.ends]
    if len(pairs) < _FEWEST_PAIRS:
        return None
    rows = _anchors(run, committors, 2 * len(pairs))
    for pair in pairs:
        each = np.ones(count := len(pair.samples))
        outcome = committors[list(pair.ends)].mean()
        rows.append((pair.samples, outcome * each, 2 / count * each, np.full(count, pair.frame)))
    data, before = (
        Outcomes(*map(np.concatenate, zip(*rows, strict=True))),
        run.variational_model.network,
    )
    best, most, plain = None, 0.0, before(data.values)
    most_leak = max(_MOST_LEAK, 2 * _leak(run, before, rows[:2]))
    for start in _starting_networks(run, committors):
        after, gains = refine(start, data, shooter.points.rule.scale)
        gains += data.gains(plain, start(data.values))
        gain, error = gains.sum(), np.std(gains) * np.sqrt(len(gains))
        log.debug("Refining gains %.1f ± %.1f in log-likelihood on unseen shots", gain, error)
        if gain > max(most, _SURE_BY * error) and _leak(run, after, rows[:2]) < most_leak:
            best, most = Committor(run.problem.descriptors, after), gain
    return best


def shooting_test(run: Run, frames: int = 40, shots: int = 50) -> ShootingTest:
    """Shoot from `frames` transition-state frames, `shots` times each, and compare with q."""
    shooter = Shooter(run)
    shooter.fire(aims := for_test(frames, shots))
    found = attempt(lambda: Kinetics(shooter, shooter.pairs(True)))
    kinetics = None if isinstance(found, str) else found
    pairs = [shooter.fired.pairs[aim] for aim in aims]
    return Targets(pairs, committors_of(run, kinetics), shots).test(run.model.network)
