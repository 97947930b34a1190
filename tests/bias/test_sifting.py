"""Kernels that pass over most of their items give the sums over all."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from openmm_committor import Opes
from openmm_committor.bias.opes import opes_term
from openmm_committor.descriptors import Coordination, Descriptors

BOXES = [None, 3 * np.eye(3), np.array([[3.0, 0, 0], [1.2, 2.8, 0], [-1.0, 1.3, 2.6]])]


@given(
    st.integers(0, 2**32),
    st.sampled_from(BOXES),
    st.sampled_from([(6, 12), (6, 10), (2, 6), (3, 7), (1, 2)]),
    st.sampled_from([1, 63, 64, 65, 400]),
    st.sampled_from([(0, 0, 0), (0.05, 0.05, 0.6), (3, 3, 3)]),
    st.booleans(),
)
def test_a_coordination_number_meets_every_neighbour(seed, box, powers, count, extent, shuffled):
    rng, (n, m) = np.random.default_rng(seed), powers
    x = rng.uniform(-1.5, 1.5, (5 + count, 3))
    x[:5] = x[5] + 0.1 + rng.uniform(-1, 1, (5, 3)) * extent
    images = np.zeros((1, 3))
    if box is not None:
        x += rng.integers(-1, 2, x.shape) @ box
        images = np.array(list(itertools.product(range(-6, 7), repeat=3))) @ box
    neighbors = 5 + (rng.permutation(count) if shuffled else np.arange(count))
    kind = Coordination(range(5), neighbors.tolist(), 0.3, 0.7, n, m)
    found = Descriptors([kind], None if box is None else range(len(x)))(x[None], box)[0]
    for site, value in enumerate(found):
        d = x[5:] - x[site]
        r = np.sqrt(((d**2).sum(1)[:, None] + 2 * d @ images.T + (images**2).sum(1)).min(axis=1))
        f, floor = ((1 - (s / 0.3) ** n) / (1 - (s / 0.3) ** m) for s in (r[r < 0.7], 0.7))
        assert value == pytest.approx(np.sum(f - floor) / (1 - floor), abs=1e-8)


@pytest.mark.parametrize("width", [0.15, 0.35, 2.0], ids=["few reach", "some reach", "all reach"])
@pytest.mark.parametrize("d", [3, 4, 5])
def test_opes_meets_every_kernel(d, width):
    rng, count = np.random.default_rng(0), 1000
    opes = Opes(25.0, 2.5, sigma=[width] * d, periods=[2 * np.pi] * d)
    centres, heights = rng.uniform(-np.pi, np.pi, (count, d)), rng.random(count)
    opes.table[0, 0] = count
    opes.table[1 : 1 + count] = np.column_stack([centres, np.full((count, d), 1 / width), heights])
    epsilon, slopes = np.exp(opes.log_epsilon), np.empty(d)
    for s in centres[[0, 63, 64, 500, 999]] + 0.05:
        offsets = ((s - centres + np.pi) % (2 * np.pi) - np.pi) / width
        peaks = np.exp(-0.5 * np.square(offsets).sum(axis=1))
        density = heights @ np.maximum(peaks - epsilon, 0) + epsilon
        found = opes_term(opes.table, opes.periods, opes.log_epsilon, s, slopes)
        assert found == pytest.approx(np.log(density), abs=1e-10)
        expected = -(heights * peaks * (peaks > epsilon)) @ offsets / width / density
        np.testing.assert_allclose(slopes, expected, atol=1e-9)
