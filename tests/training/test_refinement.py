"""A committor corrected by the outcomes of shots."""

import numpy as np
import pytest
from helpers import random_network

from openmm_committor.analysis import q_of_z
from openmm_committor.training.refinement import Outcomes, refine


def refined(network, truth, seed=0, frames=4000):
    rng = np.random.default_rng(seed)
    values, unseen = rng.normal(0, 0.4, (2, frames, 3))
    outcomes = rng.binomial(2, q_of_z(truth(values))) / 2
    data = Outcomes(values, outcomes, np.full(frames, 2.0), np.arange(frames))
    better, gains = refine(network, data, np.ones(3))
    return (
        gains.sum(),
        *(np.std(q_of_z(n(unseen)) - q_of_z(truth(unseen))) for n in (network, better)),
        better,
    )


@pytest.mark.parametrize("hidden", [[], [5], [6, 4]])
def test_a_wrong_steepness_and_a_missing_descriptor_are_learnt(hidden):
    network = random_network([3, *hidden, 1], gain=1.5)
    gain, before, after, _ = refined(
        network, lambda x: 0.6 * network(x) + 0.25 * x[:, 1] - 0.25 * x[:, 2] - 0.1
    )
    assert gain > 50 and after < 0.02 < 0.08 < before


def test_a_true_committor_gains_nothing_on_average():
    network = random_network([3, 6, 4, 1], gain=1.5)
    gains, after = np.transpose([refined(network, network, seed)[:3:2] for seed in range(10)])
    assert gains.mean() < 0 and after.mean() < 0.015


def test_the_correction_levels_off_far_from_the_shots():
    network = random_network([3, 6, 4, 1], gain=1.5)
    *_, better = refined(network, lambda x: network(x) + 0.4 * x[:, 2])
    far = np.array([[0, 0, 100.0], [0, 0, -100.0]])
    assert np.abs(better(far) - network(far)).max() < 1
