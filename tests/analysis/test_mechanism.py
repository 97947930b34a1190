import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest, norm

from openmm_committor.analysis import (
    binding_free_energy,
    compare_with_shots,
    find_channels,
    lasso_relevance,
    medoids_along_z,
    sensitivity,
)
from openmm_committor.descriptors import Descriptors, Distances
from openmm_committor.training import Dataset, TrainingSettings, train


def test_a_minor_channel_is_found_with_its_share():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(6000, 2)) * [0.05, 0.2] + np.repeat([[0, -1], [0, 1]], 3000, axis=0)
    main, minor = find_channels(features, np.repeat([0.95, 0.05], 3000))
    assert (main.share.value, minor.share.value) == pytest.approx((0.95, 0.05), abs=0.002)
    assert features[[main.medoid, minor.medoid], 1] == pytest.approx([-1, 1], abs=0.1)


@pytest.mark.parametrize("widths", [[1, 0.02], [1] * 20, [3, 1, 0.3]])
def test_one_broad_channel_is_not_split(widths):
    features = np.random.default_rng(0).normal(size=(4000, len(widths))) * widths
    assert len(find_channels(features, np.ones(4000))) == 1


def test_medoids_follow_the_path_from_a_to_b():
    rng = np.random.default_rng(0)
    z = rng.uniform(-3, 3, 3000)
    features = np.column_stack([z, np.sin(z) + 0.2 * rng.normal(size=3000)])
    slices = medoids_along_z(z, features, np.ones(3000), np.linspace(-3, 4, 8))
    middles = features[[s.medoids[0] for s in slices]]
    np.testing.assert_allclose(middles[:, 0], np.arange(-2.5, 3), atol=0.15)
    np.testing.assert_allclose(middles[:, 1], np.sin(middles[:, 0]), atol=0.15)
    assert all(
        s.z_range[0] <= z[s.samples].min() and z[s.samples].max() < s.z_range[1] for s in slices
    )


def test_relevance_finds_the_true_variable_among_decoys():
    """A double well in one of five distances. One decoy is wider, and one is a noisy copy of it."""
    rng = np.random.default_rng(0)

    def frames(s):
        lengths = 2 + rng.normal(size=(len(s), 5)) * [0.1, 0.3, 0, 0.1, 0.1]
        lengths[:, 2] += 0.3 * s
        lengths[:, 4] += 0.3 * s
        x = np.zeros((len(s), 10, 3))
        x[:, 1::2, 0] = lengths
        return x

    descriptors, s = (
        Descriptors([Distances([(i, i + 1) for i in range(0, 10, 2)])]),
        rng.uniform(-1.2, 1.2, 4000),
    )
    a, b = (descriptors(frames(side + 0.05 * rng.normal(size=300))) for side in (-1, 1))
    data, x, weights = (
        Dataset(descriptors, np.ones(10), a, b),
        frames(s),
        np.exp(-8 * (s**2 - 1) ** 2),
    )
    data.add(x, weights)
    committor = train(data, TrainingSettings(hidden=(8,), steps=50)).committor
    values, q = descriptors(x), committor(x)
    shares = sensitivity(committor.network.gradient(values), values, weights * (q * (1 - q)) ** 2)
    assert shares.argmax() == 2 and shares[2] > 0.6
    by_bin = lasso_relevance(
        committor.z(x), values, np.ones(4000), np.array([-1.5, -0.5, 0.5, 1.5, 50, 60])
    )
    assert (by_bin[:3].argmax(axis=1) == 2).all() and np.isnan(by_bin[-1]).all()


@given(st.integers(1, 200), st.floats(0, 1))
def test_shooting_error_bars_are_binomial(shots, share):
    reached = round(share * shots)
    test = compare_with_shots(np.array([0.5]), np.array([reached]), np.array([shots]))
    interval = binomtest(reached, shots).proportion_ci(2 * norm.cdf(1) - 1, "wilson")
    assert (test.low[0], test.high[0]) == pytest.approx(interval, abs=1e-9)


def test_a_ligand_that_feels_nothing_binds_as_the_volume_of_the_site_says():
    h = np.random.default_rng(0).uniform(0, 2, 200_000)
    value, error = binding_free_energy(h, np.ones_like(h), (0, 0.5), (1, 2), 2 * 1.66054, 2.5)
    assert abs(value) < 3 * error < 0.1
