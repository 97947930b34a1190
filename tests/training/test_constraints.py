"""K counts only the motions that constraints allow."""

import numpy as np
import openmm
import pytest
from helpers import slope
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import null_space

from openmm_committor import Committor
from openmm_committor.descriptors import Center, Descriptors, Distances
from openmm_committor.simulation.serialized import constrained_pairs, serialize_system
from openmm_committor.training import Dataset
from openmm_committor.training.loss import random_network
from openmm_committor.training.trainer import measure_k

MASSES = np.array([12.0, 3.0, 1.0, 16.0, 1.0, 2.0, 14.0, 1.0, 12.0, 1.0])
PAIRS = [(0, 1), (2, 0), (3, 4), (3, 5), (4, 5), (7, 6), (8, 9), (6, 8)]


def allowed_square(gradient, x, pairs):
    """By a basis of the mass-weighted motions that change no constrained distance."""
    rows = np.zeros((len(pairs), *x.shape))
    for row, (i, j) in zip(rows, pairs, strict=True):
        row[i], row[j] = x[i] - x[j], x[j] - x[i]
    roots = np.sqrt(MASSES)[:, None]
    basis = null_space((rows / roots).reshape(len(pairs), -1))
    return np.sum(((gradient / roots).ravel() @ basis) ** 2)


@settings(deadline=None, max_examples=15)
@given(
    st.lists(st.sampled_from(PAIRS), min_size=1, unique=True),
    st.lists(
        st.sampled_from([(0, 3), (3, 7), (1, 6), (0, 8), (Center((0, 4, 6), (3, 1, 2)), 8)]),
        min_size=1,
        unique=True,
    ),
    st.booleans(),
)
def test_k_is_the_mean_square_of_the_gradient_along_allowed_motions(pairs, distances, whole):
    x, descriptors = np.random.default_rng(0).normal(size=(12, 10, 3)), Distances(distances)
    descriptors = Descriptors([descriptors])
    values = descriptors(x)
    data = Dataset(descriptors, MASSES, values[:6], values[6:], dtype=float, constraints=pairs)
    data.add(x if whole else x[:, data.atoms], np.ones(len(x)))
    committor = Committor(descriptors, random_network([len(descriptors), 4, 1], 0))
    squares = [allowed_square(slope(lambda y: committor(y[None])[0], f), f, pairs) for f in x]
    assert measure_k(committor.network, data).k == pytest.approx(np.mean(squares), rel=1e-6)


def test_the_constraints_of_a_system_are_read_from_its_text():
    system = openmm.System()
    for mass in MASSES:
        system.addParticle(mass)
    for pair in PAIRS:
        system.addConstraint(*pair, 0.1)
    np.testing.assert_array_equal(constrained_pairs(serialize_system(system)), PAIRS)
