import numpy as np
import pytest
from helpers import ROOT
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.integrate import quad
from scipy.signal import lfilter

from openmm_committor.analysis import (
    count_transitions,
    delta_f,
    effective_size,
    free_energy_surface,
    reweight,
    solve_on_grid,
)
from openmm_committor.inputs.building.surface import surface_energy, surface_system


@given(arrays(float, st.integers(1, 50), elements=st.floats(-3000, 3000)), st.floats(-1e4, 1e4))
def test_weights_have_mean_one_and_ignore_a_constant(bias, constant):
    weights = reweight(bias, 2.5)
    assert weights.mean() == pytest.approx(1)
    np.testing.assert_allclose(reweight(bias + constant, 2.5), weights, atol=1e-8)
    assert 1 - 1e-9 <= effective_size(weights) <= len(bias) + 1e-9


def test_a_reweighted_histogram_is_boltzmann():
    x = np.random.default_rng(0).uniform(-2, 2, (200_000, 2))
    energy = 3 * x[:, 0] ** 2 + x[:, 1]
    edges = np.linspace(-1, 1, 21) ** 3 / 2 + np.linspace(-0.5, 0.5, 21)  # bins of unequal width
    (centers,), free_energy, error = free_energy_surface(
        x[:, 0], reweight(-energy, 2.0), 2.0, [edges]
    )
    residual = free_energy - 3 * centers**2
    assert 0.4 < np.std((residual - residual.mean()) / error) < 2
    surface = free_energy_surface(x, reweight(-energy, 2.0), 2.0, [edges, np.linspace(-2, 3, 6)])
    assert np.isnan(surface.free_energy[:, -1]).all()
    assert np.diff(surface.free_energy[:, :-1]).mean() == pytest.approx(1, abs=0.03)


def test_the_error_allows_for_correlation():
    rng, pulls = np.random.default_rng(0), []
    for _ in range(200):
        q = (lfilter([1], [1, -0.98], rng.normal(size=20_000)) > 0).astype(float)
        value, error = delta_f(q, np.where(q, 1, np.e), kt=2.0)
        pulls.append((value - 2.0) / error)
    assert 0.85 < np.std(pulls) < 1.25


def test_walkers_that_disagree_widen_the_error():
    q, walkers = np.tile([0.0, 1.0], 1500), np.repeat([0, 1, 2], 1000)
    weights, blocks = np.where(q, np.exp(walkers), 1), np.arange(3000) // 50
    assert delta_f(q, weights, 1, blocks, walkers).error > 3 * delta_f(q, weights, 1, blocks).error


def test_only_full_crossings_count():
    crossing, stuck = np.array([-3, 1, -1, 1, -3, 3, -1, 3, -3.0]), np.array([-3, 1.9, -3.0])
    assert (count_transitions(crossing), count_transitions(stuck)) == (2, 0)


def test_the_grid_solver_gives_the_closed_form_of_a_separable_surface():
    def u(x):
        return 10 * (x**2 - 1) ** 2 + x

    exact = solve_on_grid(
        lambda p: u(p[..., 0]) + 5 * p[..., 1] ** 2, (-1, 0), (1, 0), (-1.8, 1.8), (-1.5, 1.5)
    )
    left, right = (quad(lambda x: np.exp(-u(x)), *limits)[0] for limits in ((-2, 0), (0, 2)))
    assert exact.k == pytest.approx(
        1 / (left + right) / quad(lambda x: np.exp(u(x)), -0.9, 0.9)[0], rel=2e-3
    )
    assert exact.delta_f == pytest.approx(np.log(left / right), abs=2e-3)


@pytest.mark.parametrize(
    ("name", "states", "ranges", "k", "difference"),
    [
        (
            "muller_brown",
            [(-0.558, 1.442), (0.623, 0.028)],
            [(-1.4, 1.1), (-0.25, 2)],
            4.1813e-6,
            5.691,
        ),
        (
            "double_path",
            [(-1.033, -0.350), (1.122, 0.043)],
            [(-2, 2), (-1.6, 1.6)],
            1.3297e-5,
            2.082,
        ),
    ],
)
def test_the_bundled_surfaces_have_their_known_answers(name, states, ranges, k, difference):
    lines = (ROOT / "forcefields" / f"{name}.potential").read_text("utf-8").splitlines()
    system = surface_system(" ".join(line.partition("#")[0] for line in lines))[0]
    exact = solve_on_grid(lambda points: surface_energy(system, points), *states, *ranges)
    assert exact.k == pytest.approx(k, rel=1e-3)
    assert exact.delta_f == pytest.approx(difference, abs=2e-3)
