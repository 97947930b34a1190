"""ΔG° from made-up frames of known weight."""

import re
from dataclasses import dataclass, replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from hosts import KT, ROD, cone, tube

from openmm_committor.analysis.binding import cylinder_area
from openmm_committor.analysis.free_energy import Estimate
from openmm_committor.inputs.prepare import prepare
from openmm_committor.results.poses import find_poses
from openmm_committor.reweighting.binding import Binding

DEPTH, WIDTH = 8.0, 0.2  # kT and nm, of a square well
AREA = cylinder_area(0.2, 2000, KT)
EXACT = -KT * np.log(AREA * WIDTH * np.exp(DEPTH) / 1.66054)


@dataclass
class Independent:
    """An ensemble of frames that are not correlated."""

    positions: np.ndarray
    weights: np.ndarray
    kt = KT
    crossed = True

    @property
    def walkers(self):
        return np.zeros(len(self.weights), int)

    def each(self, function, atoms):
        return function(SimpleNamespace(positions=self.positions[:, atoms], boxes=None))

    def frames(self, numbers):
        return SimpleNamespace(positions=self.positions[numbers], boxes=None)

    def values(self, descriptors):
        return descriptors(self.positions)

    def log_ratio(self, above, below):
        parts = [self.weights * each for each in (above, below)]
        if not all(part.any() for part in parts):
            return Estimate(np.nan, np.nan)
        a, b = (part / part.sum() for part in parts)
        return Estimate(np.log(parts[0].sum() / parts[1].sum()), np.linalg.norm(a - b))


@cache
def problem_of(host):
    return prepare(host().setup().source())


def binding(host, low=-1.0, tilt=lambda h: 0 * h, radius=0.0):
    """The guest is spread evenly along the axis, from `low` times the top upward."""
    problem, rng = problem_of(host), np.random.default_rng(0)
    h = problem.funnel.top * rng.uniform(low, 1, 8000)
    origin, out = (np.array(problem.points[n].position) for n in ("site_origin", "site_exit"))
    positions = np.repeat(problem.positions[:1], len(h), axis=0)
    positions[:, -1] = origin + np.outer(h, out - origin)
    positions[abs(h) < WIDTH / 2, -1, 0] += radius
    weights = np.exp(DEPTH * (abs(h) < WIDTH / 2) - tilt(h))
    return Binding(Independent(positions, weights / weights.sum()), problem)


@pytest.mark.parametrize(
    "host, low",
    [(tube, -1), (cone, -1), (cone, -0.3), (tube, 0)],
    ids=["like mouths", "unlike mouths", "one mouth never taken", "one half of a symmetric host"],
)
def test_each_mouth_counts_once(host, low):
    value, error = binding(host, low).free_energy
    assert value == pytest.approx(EXACT, abs=3 * error) and error < 0.2


def test_a_mouth_that_rests_on_one_heavy_frame_does_not_take_the_answer_with_it():
    found = binding(cone, tilt=lambda h: -np.log(1 + 20_000 * (h == h.min())))
    value, error = found.free_energy
    assert value == pytest.approx(EXACT, abs=3 * error) and error < 0.3


def test_the_error_grows_when_the_mouths_differ_beyond_chance():
    errors = [binding(cone, tilt=lambda h, k=k: k * (h > 0.5)).free_energy.error for k in (0, 1, 2)]
    assert errors[2] > 1.8 * errors[1] > 10 * errors[0]


@pytest.mark.parametrize(
    "flaw, warning",
    [
        ({}, None),
        ({"tilt": lambda h: 5 * abs(h)}, "not flat"),
        ({"tilt": lambda h: h > 0.5}, "differs by .* between the two mouths"),
        ({"low": -0.3}, "No walker has taken the mouth at negative h"),
        ({"radius": 0.6}, "presses on the bound ligand 100%"),
    ],
)
def test_each_flaw_gets_its_own_warning(flaw, warning):
    found = binding(cone, **flaw).warnings()
    assert len(found) == bool(warning) and all(re.search(warning, each) for each in found)


@pytest.mark.parametrize("symbols, shares", [("CO", [0.75, 0.25]), ("CC", [1.0])])
def test_two_orientations_are_two_poses_unless_the_ends_are_alike(symbols, shares):
    rod, rng = np.array([[0, 0, -ROD / 2], [0, 0, ROD / 2]]), np.random.default_rng(0)
    problem = prepare(replace(cone(), guest=rod, symbols=symbols).setup().source())
    turned = rng.random(2000) < 0.5
    positions = np.repeat(problem.positions[:1], len(turned), axis=0)
    positions[turned, -2:] *= -1
    positions[:, -2:] += rng.normal(0, 0.01, (len(turned), 2, 3))
    weights = np.where(turned, 0.25 / turned.sum(), 0.75 / np.sum(~turned))
    poses = find_poses(Binding(Independent(positions, weights), problem))
    assert [pose.share.value for pose in poses] == pytest.approx(shares, abs=0.01)
    assert len(poses) == 1 or turned[[pose.frame for pose in poses]].tolist() == [False, True]
