"""Basins from frames, by flooding a grid."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from openmm_committor.analysis.basins import Grid


def line(energy, period=0):
    """A grid with one cell for each energy, and 30 frames in each."""
    cells = np.repeat(np.arange(len(energy)), 30)
    return Grid(cells[:, None] + 0.5, np.array([period])), np.array(energy, float)


def test_a_dip_is_a_basin_only_if_it_is_deep():
    grid, energy = line([4, 0, 4, 9, 7, 9, 10, 5, 1, 6])
    np.testing.assert_array_equal(grid.basins(energy), [0] * 6 + [1] * 4)
    assert grid.basins(energy, apart=(1, 4)).max() == 2
    assert grid.saddle(energy, 1, 8) == 10


def test_a_basin_reaches_round_a_periodic_variable():
    energy = [0, 5, 9, 5, 1, 5, 12, 5, 1]
    assert line(energy)[0].basins(np.array(energy)).max() == 2
    grid, energy = line(energy, period=9)
    basins = grid.basins(energy)
    assert basins.max() == 1 and basins[0] == basins[-1] != basins[4]
    assert grid.passes(energy, basins)[0, 1] == grid.saddle(energy, 8, 4) == 9


@given(st.lists(st.floats(0, 25), min_size=3, max_size=30))
def test_the_committor_of_a_line_is_the_integral_of_its_resistance(energy):
    grid, energy = line(energy)
    ends = np.eye(len(energy), dtype=bool)[[0, -1]]
    resistance = np.exp((energy[1:] + energy[:-1]) / 2)
    odds = np.log(np.cumsum(resistance)[:-1] / np.cumsum(resistance[::-1])[-2::-1])
    found = grid.log_odds(energy, *ends, np.zeros((0, 2), int))
    np.testing.assert_allclose(found[1:-1], odds, atol=0.02)
