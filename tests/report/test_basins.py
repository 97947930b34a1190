"""Basins and barriers, on walks that sweep a known free energy with its exact weights."""

import numpy as np
import pytest
from helpers import ROOT
from made_up import ensemble_of, swept

import openmm_committor
from openmm_committor.report.basins import add_basins
from openmm_committor.report.page import Section
from openmm_committor.report.units import Units
from openmm_committor.results.basins import Basins

X = np.linspace(-1.3, 1.3, 2601)


def three_wells(x):
    """At -1, 0 and 1, each 1 kT above the last."""
    return 9 * np.sin(np.pi * x) ** 2 + x


def basins_of(energy, *ranges):
    run = openmm_committor.load(ROOT / "tests/released/format_1/killed")
    # The network takes the middle well for a part of B.
    run.ensemble = ensemble_of([swept(energy, *ends) for ends in ranges], lambda x: 10 * (x + 0.5))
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


def test_without_overlap_basins_have_no_free_energy_and_no_barriers():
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
