"""One ensemble from walks that each saw a part of it, and errors that hold."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_up import diffused, ensemble_of, swept, walk
from scipy.sparse import coo_array

from openmm_committor import Network
from openmm_committor.analysis import effective_size
from openmm_committor.loop.obstacles import diagnose
from openmm_committor.reweighting.collective import find_projection
from openmm_committor.reweighting.dham import Dham
from openmm_committor.reweighting.ensemble import Ensemble
from openmm_committor.reweighting.landscape import Landscape
from openmm_committor.reweighting.uncertainty import variances
from openmm_committor.states.definition import NEITHER, Axis

SEEDS = st.integers(0, 10_000)
X = np.linspace(-1.3, 1.3, 2601)


def wells(tilt):
    return lambda x: 8 * (x**2 - 1) ** 2 + tilt * x / 2


def exact(energy):
    return np.log(np.exp(-energy(X[X < 0])).sum() / np.exp(-energy(X[X > 0])).sum())


@given(SEEDS)
def test_one_walk_that_returns_gives_what_reweighting_does(seed):
    rng = np.random.default_rng(seed)
    cells, weights = np.r_[0, rng.permutation(np.arange(300) % 6), 0], np.exp(rng.normal(0, 3, 302))
    found = Dham(cells, 0 * cells, 0 * cells, weights)
    np.testing.assert_allclose(found.weights, weights / weights.sum(), rtol=1e-4)


@given(SEEDS)
def test_walks_that_overlap_are_joined_whatever_their_scale_and_a_stuck_one_has_no_say(seed):
    rng, truth = np.random.default_rng(seed), np.exp(-np.arange(12.0))
    visits = [low + np.r_[0, rng.integers(0, 6, 300), 0] for low in (0, 3, 6)]
    cells, walks = np.concatenate([*visits, np.full(302, 11)]), np.repeat(range(4), 302)
    counts = np.bincount(walks * 12 + cells)[walks * 12 + cells]
    weights = truth[cells] / counts * np.exp(rng.normal(0, 20, 4))[walks]
    found = Dham(cells, walks, walks, weights).weights
    np.testing.assert_allclose(np.bincount(cells, found), truth / truth.sum(), rtol=1e-3)


@given(SEEDS)
def test_within_a_cell_the_effective_frames_of_the_walks_add_up(seed):
    rng, walks = np.random.default_rng(seed), np.repeat([0, 1, 2], 200)
    weights = np.exp(rng.normal(size=600) * rng.uniform(0, 3, 3)[walks])
    best = sum(effective_size(weights[walks == n]) for n in range(3))
    assert effective_size(Dham(0 * walks, walks, walks, weights).weights) == pytest.approx(best)


def test_a_walk_that_grazed_a_cell_does_not_fill_it_with_its_rim():
    cells = np.r_[np.tile([0, 1, 2], 500), np.tile([1, 2], 500), np.tile([1, 0], 5), 1]
    walks = np.repeat([0, 1], [1500, 1011])
    rim = (walks == 1) & (cells == 0)
    assert Dham(cells, walks, walks, np.where(rim, 1e-6, 1.0)).weights[rim].sum() < 1e-6


def test_errors_of_free_energies_and_of_profiles_are_the_scatter_of_repeated_runs():
    energy, edges, pulls, profiles = wells(3), [np.linspace(-1.2, 1.2, 7)], [], []
    for rng in map(np.random.default_rng, range(30)):
        ensemble = ensemble_of([diffused(energy, rng, 10_000, name=name) for name in ("A0", "B0")])
        value, error = ensemble.delta_f()
        pulls.append((value - exact(energy)) / error)
        x = ensemble.of_features(lambda f: f[:, :1])
        shares = np.histogram(x[:, 0], edges[0], weights=ensemble.weights)[0]
        profiles.append((np.log(shares / shares.sum()), ensemble.free_energy(x, edges).error))
    assert abs(np.mean(pulls)) < 0.5 and 0.7 < np.std(pulls) < 1.3
    logs, errors = np.swapaxes(profiles, 0, 1)
    np.testing.assert_allclose(logs.std(axis=0), errors.mean(axis=0), rtol=0.35)


def test_the_error_holds_where_a_few_blocks_have_most_of_the_weight():
    """The blocks lie on the two sides in turn, and their weights are as those of random traps."""
    rng, blocks, pulls = np.random.default_rng(0), np.repeat(np.arange(24), 5), []
    for _ in range(400):
        weights, signs = np.exp(rng.normal(0, 2, 24))[blocks], 1 - 2 * (blocks % 2)
        sums = np.bincount(blocks % 2, weights)
        parts = coo_array((signs * weights / sums[blocks % 2])[:, None])
        found = Dham(0 * blocks, 0 * blocks, blocks, weights).influences(parts)
        errors = [variances(each, ()).error[0] for each in (found, replace(found, leverages=0))]
        pulls.append(np.abs(np.log(sums[0] / sums[1])) / errors)
    corrected, plain = np.mean(np.less(pulls, 2), axis=0)
    assert corrected > 0.93 and plain < 0.9


def test_walks_that_only_overlap_give_the_free_energy_and_those_that_do_not_give_none():
    rng, energy = np.random.default_rng(0), wells(3)

    def reaching(x):
        return ensemble_of(
            [diffused(energy, rng, high=x), diffused(energy, rng, low=-x, name="B0")]
        )

    joined = reaching(0.4)
    value, error = joined.delta_f()
    assert joined.transitions == 0 and abs(value - exact(energy)) < 3 * error < exact(energy) / 2
    assert diagnose(joined, 1) == "diffusion"
    assert (apart := reaching(-0.3)).delta_f() is None and diagnose(apart, 1) == "wall"


def test_states_are_not_joined_while_most_of_one_lies_where_no_walker_returned_from():
    there = np.linspace(-1.3, 1.1, 200)
    beyond = np.r_[np.linspace(1.1, 2, 400), np.random.default_rng(0).uniform(1.7, 2, 2000)]
    x = np.r_[np.tile(np.r_[there, there[::-1]], 12), there, beyond]
    ensemble = ensemble_of([walk(x, np.exp(-wells(0)(np.minimum(x, 1))))])
    assert ensemble.round_trips and not ensemble.crossed and ensemble.delta_f() is None


def test_walkers_that_turn_just_short_of_the_states_are_told_from_slow_ones():
    there = np.linspace(0.88, -0.88, 200)
    x = np.r_[np.linspace(-1, 1, 200), np.linspace(1, 0.88, 9), np.tile(np.r_[there, -there], 9)]
    assert diagnose(ensemble_of([walk(x, np.exp(-wells(0)(x)))]), 1) == "narrow state"


def test_the_error_grows_steadily_as_two_walkers_disagree_until_it_covers_both():
    errors = []
    for gap in (0, 0.5, 1, 2, 2.5, 3, 6):
        rng, sides = np.random.default_rng(0), {"A0": gap / 2, "B0": -gap / 2}
        walks = [
            diffused(wells(tilt), rng, 10_000, name=name, iteration=iteration)
            for iteration in (1, 2, 3)
            for name, tilt in sides.items()
        ]
        errors.append(ensemble_of(walks).delta_f().error)
    assert np.all(np.diff(errors) > 0) and errors[-1] > 0.8 * exact(wells(3)) > 10 * errors[0]


def test_a_first_walk_with_skewed_weights_fades_out():
    rng, tilts = np.random.default_rng(0), {1: (15, 2000), 2: (3, 60_000)}
    walks = [diffused(wells(tilt), rng, n, iteration=i) for i, (tilt, n) in tilts.items()]
    alone = ensemble_of(walks[1:]).delta_f().value
    assert ensemble_of(walks).delta_f().value == pytest.approx(alone, abs=0.02)


def test_where_a_side_basin_may_or_may_not_count_the_error_covers_both_answers():
    def found(ridge):
        def energy(x):
            side = ridge * np.sin(np.pi * x) ** 2 + 2 * (x + 1)
            return np.where(x < -1, side, 20 * np.cos(np.pi * x / 2) ** 2)

        return ensemble_of([swept(energy, -2.4, 1.3), swept(energy, 1.3, -2.4)]).delta_f()

    values, errors = np.transpose([found(ridge) for ridge in np.arange(4, 14, 0.5)])
    jump = np.abs(np.diff(values)).argmax()
    assert (size := abs(values[jump + 1] - values[jump])) > 1
    assert errors[jump : jump + 2].min() > 0.9 * size and errors[[0, -1]].max() < size / 2


def test_a_dip_that_is_the_states_whether_or_not_it_is_a_basin_adds_no_error():
    """Its ridge would be high only under a second threshold that is stricter too."""

    def energy(x):
        return np.interp(x, [-2.4, -2, -1.5, -1, 0, 1, 1.3], [8, 1.8, 4.9, 0, 11, 0, 8])

    ensemble = ensemble_of([swept(energy, -2.4, 1.3), swept(energy, 1.3, -2.4)])
    finer = Landscape(ensemble.landscape.grid, ensemble.weights, ensemble.labels, 0.8)
    assert (ensemble.landscape.count, finer.count) == (2, 3)
    assert NEITHER in finer.owners(ensemble.weights, ensemble.labels, 0.8)
    assert ensemble.basin_errors[2] < 0.01


@pytest.mark.parametrize("bias", ["multithermal", "hills"])
def test_a_bias_flattens_the_ensemble_without_changing_the_answer(bias):
    energy, rng = wells(3), np.random.default_rng(0)
    walks = [diffused(energy, rng, 40_000, name=name) for name in ("A0", "B0")]
    ensemble = ensemble_of(walks, **{bias: lambda x: -energy(x)})
    value, error = ensemble.delta_f()
    assert abs(value - exact(energy)) < 3 * error < 0.5
    flattened = ensemble.flattened(Network([([[2.0, 0.0]], [0.0])]))
    assert (
        effective_size(flattened.weights)
        > 0.95 * len(ensemble.z)
        > 3 * effective_size(ensemble.weights)
    )
    np.testing.assert_allclose(flattened.z, 2 * ensemble.column(0))


def test_a_shallow_state_does_not_drain_into_a_much_deeper_intermediate():
    def energy(x):
        return np.interp(x, [-1.4, -1, -0.7, 0, 0.6, 1, 1.4], [15, 10, 11, 0, 15, 10, 15])

    ensemble = ensemble_of([swept(energy, -1.4, 1.4), swept(energy, 1.4, -1.4)])
    assert len(ensemble.intermediates) == 1 and abs(ensemble.delta_f().value) < 1


def test_the_slowest_collective_motion_is_found_among_many_features():
    rng = np.random.default_rng(0)
    known, slow = (np.sign(np.sin(np.arange(20_000) / period)) for period in (30, 170))
    mixed = np.column_stack([known, slow]) @ rng.normal(size=(2, 30)) + rng.normal(
        0, 2, (20_000, 30)
    )
    features = np.column_stack([known, mixed])
    projection = find_projection([features], [Axis(0, 2.0)], range(1, 31), np.zeros(30))
    first, second = projection(features).T
    np.testing.assert_array_equal(first, known)
    single = max(abs(np.corrcoef(x, slow)[0, 1]) for x in mixed.T)
    assert abs(np.corrcoef(second, slow)[0, 1]) > 0.88 > single


def test_between_two_states_a_trap_is_divided_by_q_and_not_set_aside():
    def energy(x):
        return wells(0.0)(x) - 9 * np.exp(-(((x - 0.1) / 0.15) ** 2))

    walks, density = [swept(energy, -1.3, 1.3)], np.exp(-energy(X))
    assert ensemble_of(walks).delta_f().value == pytest.approx(0, abs=0.05)
    both, odds = ensemble_of(walks, two_state=True), np.outer([1, 0.5, 2], np.exp(12 * X))
    exact = np.log((1 / (1 + odds)) @ density / ((odds / (1 + odds)) @ density))
    assert both.delta_f().value == pytest.approx(exact[0], abs=0.05)
    assert both.basin_errors[2] == pytest.approx(np.abs(exact - exact[0]).max(), abs=0.02)


def test_a_ridge_is_not_low_merely_because_the_other_state_lies_high():
    """It is a quarter of the climb from A, but as high as the barrier out of B."""

    def energy(x):
        return np.interp(x, [-1.3, -1, -0.7, -0.4, 0.6, 1, 1.3], [6, 0, 6, 0, 24, 18, 24])

    ensemble = ensemble_of([swept(energy, -1.3, 1.3)])
    assert len(ensemble.intermediates) == 1
    assert ensemble.delta_f().value == pytest.approx(17.85, abs=0.15)


def test_traps_that_one_walk_each_met_weigh_by_their_share_of_all_the_walks():
    """Each walk is unbiased, and spends a fifth of its time at a y of its own, on B's side."""
    rng, walks = np.random.default_rng(0), []
    for number in range(4):
        x = diffused(np.zeros_like, rng, 8000).features[:, 0]
        at = np.flatnonzero(x > 1)[200]
        walks.append(walk(np.insert(x, at, rng.normal(x[at], 0.01, 2000)), np.ones(10_000)))
        walks[-1].features[at : at + 2000, 1] += 5 * (number + 1)
    features = np.concatenate([each.features for each in walks])
    projection = find_projection([w.features for w in walks], [Axis(0, 1.0)], [0, 1], np.zeros(2))
    none, trapped = np.zeros(len(features)), features[:, 1] > 2
    ensemble = Ensemble(walks, 4 * features[:, 0], projection, 1.0, none, none, True)
    assert ensemble.weights @ trapped == pytest.approx(0.2, abs=0.03)


def test_the_course_of_a_live_run_allows_for_a_walk_whose_kept_frames_begin_late():
    energy, rng = wells(3), np.random.default_rng(0)
    late, early = (diffused(energy, rng, name=name) for name in ("A0", "B0"))
    late.time += 5000
    ensemble = ensemble_of([late, early])
    values = ensemble.delta_f_over_time()[1]
    assert np.isfinite(values).all() and values[-1] == pytest.approx(ensemble.delta_f().value)
