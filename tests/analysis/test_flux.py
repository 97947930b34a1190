"""The flux through a network of places, from trajectories that join them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from openmm_committor.analysis.flux import FluxNetwork
from openmm_committor.analysis.weights import draw_in_turn

FLUXES = st.floats(1e-3, 1e3)


def network(fluxes, duration=0.0):
    """One trajectory for each link, whose exposure gives it that flux."""
    exposures = 1 / (2 * len(fluxes) * np.array(list(fluxes.values())))
    ends = np.array(list(fluxes))
    return FluxNetwork(
        ends.max() + 1, ends, exposures, duration + 0 * exposures, np.arange(len(ends))
    )


@given(FLUXES, FLUXES, FLUXES, FLUXES)
def test_fluxes_add_like_conductances(first, second, direct, dead_end):
    found = network({(0, 2): first, (2, 1): second, (1, 0): direct, (3, 2): dead_end})
    through = 1 / (1 / first + 1 / second)
    assert found.total == pytest.approx(through + direct, rel=1e-6)
    assert found.committors[2:] == pytest.approx([second / (first + second)] * 2, rel=1e-6)
    assert found.routes[0, 1] == pytest.approx(direct / found.total)
    assert sum(found.routes.values()) == pytest.approx(1, abs=2e-3)


def test_a_place_that_nothing_leads_to_has_no_committor():
    found = network({(0, 1): 1.0, (2, 3): 1.0})
    assert np.isnan(found.committors[2:]).all() and found.total == pytest.approx(1)


@given(FLUXES, FLUXES, st.floats(0, 1))
def test_a_transition_lasts_two_passages_and_one_stay(first, second, population):
    found = network({(0, 2): first, (2, 1): second}, duration=0.25)
    stay = population / (first + second)
    assert found.transit_time(np.array([0, 0, population])) == pytest.approx(0.5 + stay)


@pytest.mark.parametrize("density", [[0, 0, 0, 1, 0, 0, 0], [0, 5, 1, 0, 1, 2, 0]])
def test_a_random_walk_has_its_flux_and_duration_wherever_the_shots_start(density):
    """On seven sites of weight 1, the flux between the two ends is 1/12 in each step."""
    rng, density, rows = np.random.default_rng(0), np.array(density, float), []
    for start in draw_in_turn(density, np.arange(6000)):
        ends, exposure, steps = [], density[start], 0
        for _ in range(2):
            site = start
            while 0 < site < 6:
                site += 1 if rng.random() < 0.5 else -1
                exposure, steps = exposure + density[site], steps + 1
            ends.append(site // 6)
        rows.append((ends, exposure / density.sum(), steps, len(rows)))
    found = FluxNetwork(2, *map(np.array, zip(*rows, strict=True)))
    error = found.error_of(lambda part: part.total)
    assert abs(found.total - 1 / 12) < 3 * error < 0.1 / 12
    assert found.leg_time(0, 1) == pytest.approx(1 + 35 / 3, rel=0.05)


def test_an_unfinished_trajectory_can_add_its_own_weight_up_to_the_usual_one():
    ends, exposures = np.array([(0, 1)] * 4 + [(0, 0)] * 2), np.array([1, 1, 1, 1, 2, 1e-9])
    found = FluxNetwork(2, ends, exposures, exposures, np.arange(6))
    assert found.most_added_by(np.arange(6) == 4) == pytest.approx(1 / 8)
    assert found.most_added_by(np.arange(6) >= 4) == pytest.approx(1 / 8 + 1 / 4)
