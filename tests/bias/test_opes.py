import numpy as np
import pytest
from helpers import slope
from hypothesis import given
from hypothesis import strategies as st

from openmm_committor import CommittorError, Opes
from openmm_committor.bias.opes import opes_term


@pytest.mark.parametrize(
    ("name", "columns", "options"),
    [
        ("adaptive", "x", {"barrier": 20}),
        ("fixed", "x", {"barrier": 12, "sigma": [0.3]}),
        ("two_d", "xy", {"barrier": 15, "periods": [0, 0]}),
    ],
)
def test_opes_follows_plumed(data, name, columns, options):
    trace = np.genfromtxt(data / "opes" / "plumed_trace.csv", delimiter=",", names=True)
    opes, ours = Opes(kt=1, pace=10, stride=1, **options), []
    for row in trace:
        s = [row[column] for column in columns]
        bias = opes.energy(s)
        opes.update(int(row["step"]), s)
        ours.append((bias, opes.rct, opes.zed, opes.neff, opes.kernels))
    theirs = [trace[f"{name}_{key}"] for key in ("bias", "rct", "zed", "neff", "nker")]
    np.testing.assert_allclose(np.transpose(ours), theirs, rtol=0, atol=1e-8)


def test_the_bias_converges_to_a_fraction_of_the_free_energy():
    grid, rng = np.linspace(-1.6, 1.6, 65), np.random.default_rng(0)
    free_energy, opes = 5 * (grid**2 - 1) ** 2, Opes(10, 1, pace=1, sigma=[0.12])
    for step in range(6000):
        if step % 20 == 0:
            bias = np.array([opes.energy([s]) for s in grid])
            p = np.exp(-free_energy - bias)
        opes.update(step, [rng.choice(grid, p=p / p.sum())])
    assert np.std((bias + 0.9 * free_energy)[free_energy < 6]) < 0.2
    assert opes.kernels < 200


@given(st.lists(st.floats(-3.1, 3.1), min_size=3, max_size=40), st.floats(-9, 9))
def test_a_periodic_variable_has_no_seam(series, shift):
    first, second = (Opes(15, 1, pace=1, sigma=[0.4], periods=[2 * np.pi]) for _ in range(2))
    for step, s in enumerate(series):
        s += 1e-3 * step**0.5  # no ties between kernels
        first.update(step, [s])
        second.update(step, [np.angle(np.exp(1j * (s + shift)))])
    for s in (-np.pi, 0.3, np.pi):
        assert second.energy([s + shift]) == pytest.approx(first.energy([s]), abs=1e-6)


@pytest.mark.parametrize("series", [np.zeros(300), np.sin(np.arange(300.0)), np.arange(300.0)])
@pytest.mark.parametrize("barrier", [30, 2000])
def test_neither_a_huge_barrier_nor_a_constant_variable_overflows(series, barrier):
    opes = Opes(barrier, 2.494, pace=2, stride=1)
    assert opes.energy([0]) == pytest.approx(-barrier)
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        for step, s in enumerate(series):
            opes.update(step, [s])
    assert opes.kernels and np.isfinite([opes.rct, opes.zed, opes.neff]).all()
    assert -barrier < opes.energy([series[-2]]) < 20
    assert opes.energy([1e9]) == pytest.approx(-barrier)


def test_a_restored_opes_goes_on_as_the_original():
    series = np.random.default_rng(0).normal(size=500)
    original = Opes(12, 1, pace=5, stride=1)
    for step, s in enumerate(series):
        copy = Opes(12, 1, pace=5, stride=1)
        copy.restore(original.state())
        np.testing.assert_array_equal(copy.update(step, [s]), original.update(step, [s]))
        assert copy.energy([0.1]) == original.energy([0.1])


def test_a_barrier_below_kt_is_refused():
    with pytest.raises(CommittorError, match="must exceed kT"):
        Opes(2.0, 2.5)


@pytest.mark.parametrize("d", [1, 2, 3, 4, 5])
def test_the_bias_is_the_log_of_a_sum_of_gaussians_in_any_dimension(d):
    rng, periods = np.random.default_rng(d), np.where(np.arange(d) % 2, 2.0, 0.0)
    opes = Opes(12.0, 1.0, pace=1, sigma=[0.1 * d] * d, periods=periods)
    for step in range(1, 80):
        opes.update(step, rng.uniform(-1, 1, d))
    table, s, epsilon = opes.table[1 : 1 + opes.kernels], np.full(d, 0.8), np.exp(opes.log_epsilon)
    offsets = s - table[:, :d]
    offsets -= periods * np.rint(offsets / 2.0)
    peaks = np.exp(-0.5 * np.square(offsets * table[:, d:-1]).sum(1))
    density, slopes = table[:, -1] @ np.maximum(peaks - epsilon, 0) / opes.zed, np.empty(d)
    value = opes_term(opes.table, opes.periods, opes.log_epsilon, s, slopes)
    assert value == pytest.approx(np.log(density + epsilon), abs=1e-12)
    np.testing.assert_allclose(opes.prefactor * slopes, slope(opes.energy, s), rtol=1e-6)
