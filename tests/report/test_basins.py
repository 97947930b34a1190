"""Basins and barriers, on walks that sweep a known free energy with its exact weights."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import ROOT

import openmm_committor
from openmm_committor import Frames
from openmm_committor.report.basins import add_basins
from openmm_committor.report.page import Section
from openmm_committor.report.units import Units
from openmm_committor.results.basins import Basins
from openmm_committor.reweighting.ensemble import Ensemble
from openmm_committor.states.definition import NEITHER, Axis

X = np.linspace(-1.3, 1.3, 2601)


def three_wells(x):
    """At -1, 0 and 1, each 1 kT above the last."""
    return 9 * np.sin(np.pi * x) ** 2 + x


def walk(x, energy, rng):
    x, weights = x + rng.normal(0, 0.004, len(x)), np.exp(-energy(x))
    positions = np.column_stack([x, rng.normal(0, 0.2, len(x)), 0 * x])[:, None]
    frames = Frames(positions, None, x, x, x, x)
    labels = np.select([abs(x + 1) < 0.1, abs(x - 1) < 0.1], [0, 1], NEITHER)
    return SimpleNamespace(
        z=10 * (x + 0.5),  # a network that takes the middle well for a part of B
        weights=weights / weights.mean(),
        labels=labels,
        loose_labels=labels,
        coordinates=x[:, None],
        seeded=True,
        transitions=np.count_nonzero(np.diff(labels[labels != NEITHER])),
        pieces=lambda atoms, chosen: [frames[np.flatnonzero(chosen)]],
    )


def basins_of(energy, *ranges):
    run, rng = (
        openmm_committor.load(ROOT / "tests/released/format_1/killed"),
        np.random.default_rng(0),
    )
    sweeps = (np.r_[np.linspace(a, b, 200), np.linspace(b, a, 200)] for a, b in ranges)
    walks = [walk(np.tile(sweep, 12), energy, rng) for sweep in sweeps]
    run.ensemble = Ensemble(walks, [Axis(0, 1.0)], 1.0)
    return run, Basins(run)


def test_an_intermediate_has_its_boltzmann_weight_and_the_q_of_diffusion():
    run, found = basins_of(three_wells, (-1.3, 1.3), (1.3, -1.3))
    a, middle, b = found.basins
    assert (a.name, middle.name, b.name) == ("A", "I1", "B")
    assert [each.free_energy.value for each in found.basins] == pytest.approx([0, 1, 2], abs=0.1)
    assert b.free_energy == pytest.approx(run.ensemble.delta_f()) and middle.free_energy.error > 0
    resistance = np.exp(three_wells(X)) * (abs(X) < 1)
    assert middle.q.value == pytest.approx(resistance[X < 0].sum() / resistance.sum(), abs=0.03)
    assert middle.network_q > 0.99
    for basin, place in zip(found.basins, (-1, 0, 1), strict=True):
        (trait,) = basin.traits
        assert trait.name == "x" and trait.centre == pytest.approx(place, abs=0.03)
        assert run.ensemble.frames([basin.frame]).positions[0, 0, 0] == pytest.approx(
            place, abs=0.05
        )
    assert [each.name for each in found.passes] == ["A–I1", "I1–B"]
    for each, place in zip(found.passes, (-0.5, 0.5), strict=True):
        assert each.heights == pytest.approx((9.5, 8.5), abs=0.4)
        assert run.ensemble.frames([each.frame]).positions[0, 0, 0] == pytest.approx(
            place, abs=0.07
        )


def test_the_parts_of_a_state_add_up_to_it():
    def split(x):  # the ridge at -1.5 is low beside the barrier to B
        return np.where(
            x < -1, 5 * np.sin(np.pi * x) ** 2 - (x + 1), 20 * np.cos(np.pi * x / 2) ** 2
        )

    _, found = basins_of(split, (-2.4, 1.3), (1.3, -2.4))
    assert [basin.name for basin in found.basins] == ["A1", "A2", "B"]
    first, second = (basin.free_energy.value for basin in found.basins[:2])
    assert np.exp(-first) + np.exp(-second) == pytest.approx(1) and first < second


def test_without_a_round_trip_basins_have_no_free_energy_and_no_barriers():
    _, found = basins_of(three_wells, (-1.3, -0.7), (1.3, 0.7))
    add_basins(section := Section(""), found, "kT", Units("kT"))
    (table,) = section.panels
    assert table.shown[1][1][:2] == ("B", "not known") and "barriers" in section.notes[0]


def test_what_moves_out_and_back_is_named_and_what_goes_straight_is_not(well_run):
    """The path dips from y = 0.3 to 0 and rises again, while x goes from -1 to 1."""
    lines = (well_run.path / "report" / "strains.csv").read_text("utf-8-sig").splitlines()
    ((name, *values, _),) = (line.split(",") for line in lines[1:])
    assert name == "y"
    np.testing.assert_allclose(np.array(values, float), [0.3, 0, 0.3], atol=0.07)


@pytest.mark.parametrize(("reach", "share"), [(2.3, np.exp(5)), (1.3, 1.0)])
def test_a_heavy_basin_that_walkers_no_longer_reach_is_filled_like_the_lighter_state(reach, share):
    rng, walks = np.random.default_rng(0), []
    for iteration, end in enumerate((2.3, reach), 1):
        sweep = np.r_[np.linspace(-1.3, end, 300), np.linspace(end, -1.3, 300)]
        walks.append(walk(np.tile(sweep, 12), lambda x: three_wells(x) - 6 * (x > 1.5), rng))
        walks[-1].iteration = iteration
    ensemble = Ensemble(walks, [Axis(0, 1.0)], 1.0)
    x, weights = np.concatenate([w.coordinates[:, 0] for w in walks]), ensemble.weights_to_fill
    assert weights[x > 1.5].sum() / weights[abs(x - 1) < 0.5].sum() == pytest.approx(share, 0.1)
    np.testing.assert_array_equal(weights[x < 1.3], ensemble.weights[x < 1.3])
