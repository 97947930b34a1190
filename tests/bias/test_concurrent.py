"""Concurrent metadynamics beside OPES."""

import numpy as np
import pytest
from helpers import alanine, energy_and_forces, make_context, slope

from openmm_committor import BiasReporter, Opes, Wall
from openmm_committor.bias.concurrent import BIAS_FACTOR, Concurrent, Span
from openmm_committor.bias.effective import StridedBias
from openmm_committor.descriptors import Descriptors, Distances, Torsions

PHI = Descriptors([Torsions([(4, 6, 8, 14)], as_angle=True)])
ENDS = Descriptors([Distances([(0, 21)])])
CIRCLE = Span(-np.pi, np.pi, True)
VARIABLES, SPANS = [PHI, ENDS, ENDS], [CIRCLE, Span(0.1, 1.3, False), Span(0.0, 0.2, False)]
OPES = {"barrier": 30, "kt": 2.5, "pace": 1, "sigma": [0.05]}


def biased(carrier, opes, series):
    system, _, x = alanine()
    how = {"variables": [ENDS], "walls": [Wall(ENDS, 50.0, above=0.3)], "force": carrier}
    bias = StridedBias(1, system, None, None, opes, series=series, **how)
    return make_context(system, x), bias, x


@pytest.mark.parametrize(
    "carrier", ["compiled", "torch", pytest.param("torchforce", marks=pytest.mark.torchforce)]
)
def test_the_force_feels_new_hills_and_is_minus_the_slope_of_the_energy(carrier):
    opes = Concurrent(SPANS, **OPES)
    opes.update(1, [9.0, 1.0, 0.5, 0.1])
    context, bias, x = biased(carrier, opes, VARIABLES)
    opes.update(2, [9.0, -1.0, 0.9, 0.3])
    values = [variable([x])[0] for variable in VARIABLES]
    expected = sum(map(Span.energy, SPANS, values, opes.coefficients))[0] - 30
    (energy, forces), reading = energy_and_forces(context, bias), bias.read(x)
    assert abs(expected + 30) > 0.1 and reading.v_opes == pytest.approx(expected)
    assert reading.variables[1:] == pytest.approx(np.ravel(values))
    assert energy == pytest.approx(expected + reading.v_walls)
    numerical = slope(lambda y: energy_and_forces(context, bias, y)[0], x)
    np.testing.assert_allclose(forces, -numerical, atol=1e-6 * np.abs(forces).max())


def test_opes_weighs_its_kernels_by_its_own_energy_alone():
    states = []
    for opes, series in ((Concurrent(SPANS, **OPES), VARIABLES), (Opes(**OPES), [])):
        context, bias, _ = biased("compiled", opes, series)
        (reporter := BiasReporter(bias)).attach(context)
        for step in (1, 2, 3):
            reporter.observe(step, context.getState(positions=True))
        states.append(bias.opes.state()["totals"])
    np.testing.assert_allclose(*states)


GRID = np.linspace(-np.pi, np.pi, 192, endpoint=False)


def settled(free_energy, favoured=0.0):
    """The density under the bias, and the logarithm of the mean weight, after each hill."""
    opes, rng, found = Concurrent([CIRCLE], **OPES), np.random.default_rng(1), []
    opes.hills[:], opes.favoured[:] = 150, favoured
    for step in range(1, 5000):
        bias = CIRCLE.energy(GRID, opes.coefficients[0]) / opes.kt
        chances = np.exp(-free_energy - bias)
        found.append((chances := chances / chances.sum(), np.log(chances @ np.exp(bias))))
        opes.update(step, [0.0, rng.choice(GRID, p=chances)])
    return map(np.array, zip(*found, strict=True))


@pytest.mark.parametrize("share", [0, 0.5])
def test_the_variable_settles_at_the_mixture_of_a_favoured_and_a_well_tempered_density(share):
    free_energy = 5 * np.cos(2 * GRID) + 2 * np.sin(GRID)
    favoured, tempered = np.exp(2 * np.cos(GRID - 1)), np.exp(-free_energy / BIAS_FACTOR)
    densities, _ = settled(free_energy, share * CIRCLE.density(GRID, favoured))
    target = share * favoured / favoured.sum() + (1 - share) * tempered / tempered.sum()
    assert np.std(np.log(densities[2000:].mean(axis=0) / target)) < 0.15


def test_weights_do_not_grow_with_time_where_a_variable_cannot_go_everywhere():
    _, levels = settled(np.where(abs(GRID) < 1, GRID**2, np.inf))
    assert abs(levels[1000:1500].mean() - levels[-500:].mean()) < 0.3


def test_a_shared_or_restored_bias_is_the_same():
    own, other, restored = (Concurrent(SPANS, **OPES) for _ in range(3))
    for step, values in enumerate(np.random.default_rng(2).random((5, 4)).tolist(), 1):
        restored.restore(own.state())
        other.add(own.update(step, values))
    restored.update(step, values)
    for each in (other, restored):
        np.testing.assert_array_equal(each.table, own.table)
