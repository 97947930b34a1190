"""Basins from frames, and one ensemble from walks that each saw a part of it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from openmm_committor.analysis import effective_size
from openmm_committor.analysis.basins import Grid
from openmm_committor.analysis.pooling import Passages, pool_walks

SEEDS = st.integers(0, 10_000)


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


@given(SEEDS)
def test_walks_that_overlap_are_joined_whatever_their_scale(seed):
    rng, truth = np.random.default_rng(seed), np.exp(-np.arange(12.0))
    cells = np.concatenate([rng.integers(low, low + 6, 300) for low in (0, 3, 6)])
    walks = np.repeat([0, 1, 2], 300)
    counts = np.bincount(walks * 12 + cells)[walks * 12 + cells]
    pooled = pool_walks(cells, walks, truth[cells] / counts * np.exp(rng.normal(0, 20, 3))[walks])
    np.testing.assert_allclose(np.bincount(cells, pooled), truth / truth.sum(), rtol=1e-3)


@given(SEEDS)
def test_within_a_cell_the_effective_frames_of_the_walks_add_up(seed):
    rng, walks = np.random.default_rng(seed), np.repeat([0, 1, 2], 200)
    weights = np.exp(rng.normal(size=600) * rng.uniform(0, 3, 3)[walks])
    best = sum(effective_size(weights[walks == n]) for n in range(3))
    assert effective_size(pool_walks(0 * walks, walks, weights)) == pytest.approx(best, rel=1e-4)


def hopping(rng, energy, bias, frames, allowed):
    """Basins and weights of a walk that hops along a chain of basins, under a bias."""
    here, basins = allowed[0], np.empty(frames, int)
    for n, (step, chance) in enumerate(
        zip(rng.choice([-1, 1], frames), rng.random(frames), strict=True)
    ):
        if here + step in allowed and chance < 0.02 * np.exp(energy[here] + bias[here]):
            here += step
        basins[n] = here
    return basins, np.exp(bias[basins])


def populations(*walks):
    basins, weights = map(np.concatenate, zip(*walks, strict=True))
    number = np.repeat(np.arange(len(walks)), [len(walk[0]) for walk in walks])
    guess = np.ones(basins.max() + 1)
    return Passages(basins, basins >= 0, weights, number, number, guess).solve()


def test_one_walk_that_returns_gives_what_reweighting_does():
    basins = np.repeat([0, 1, 0, 1, 0], [50, 20, 70, 90, 10])
    weights = np.where(basins, 0.01, 1.0)
    assert np.diff(populations((basins, weights)).logs)[0] == pytest.approx(np.log(1.1 / 130), 1e-3)


def test_walks_that_each_cross_one_barrier_give_the_whole_and_a_stuck_one_has_no_say():
    energy, pulls = np.array([0.0, 4.0, 9.0]), []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        parts = [
            hopping(rng, energy, rng.normal(-energy, 0.4), 6000, ends) for ends in ((0, 1), (2, 1))
        ]
        found = populations(*parts)
        with_stuck = populations(*parts, (np.full(9000, 2), np.ones(9000)))
        np.testing.assert_allclose(with_stuck.logs, found.logs, atol=1e-6)
        across = np.array([1, 0, -1])
        pulls.append((across @ found.logs - 9) / np.sqrt(across @ found.covariance @ across))
    assert abs(np.mean(pulls)) < 0.6 and 0.6 < np.std(pulls) < 1.4


def test_a_cell_that_one_short_walk_saw_is_diluted_by_those_that_did_not():
    cells = np.r_[np.zeros(5000, int), np.zeros(16, int), np.ones(4, int)]
    walks, weights = (
        np.repeat([0, 1], [5000, 20]),
        np.r_[np.full(5000, 1 / 5000), np.full(20, 0.05)],
    )
    alone, diluted = (
        pool_walks(cells, walks, weights, bottom=b)[cells == 1].sum() for b in (None, cells == 0)
    )
    assert alone > 0.15 and diluted == pytest.approx(4 / 5020, rel=0.3)


def test_a_walk_that_grazed_a_basin_cannot_outweigh_it():
    """Its weights are far out between the one cell that it shares and the one that it alone saw."""
    cells, walks = np.repeat([0, 1, 1, 2], [3000, 500, 50, 20]), np.repeat([0, 1], [3500, 70])
    weights = np.repeat([1.0, 1e-2, 1e-7, 1.0], [3000, 500, 50, 20])
    assert pool_walks(cells, walks, weights, 5.0)[cells == 2].sum() > 0.9
    assert pool_walks(cells, walks, weights, 5.0, cells == 0)[cells == 2].sum() < 0.01
