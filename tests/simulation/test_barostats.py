"""Every Monte Carlo barostat is seeded, and resumes exactly on Reference."""

import itertools
import zlib

import numpy as np
import openmm
import pytest

from openmm_committor.simulation.engine import Job
from openmm_committor.simulation.platforms import Hardware
from openmm_committor.simulation.walker import Parcel, Task, advance
from openmm_committor.storage.checkpoint import WalkerState

MEMBRANE = openmm.MonteCarloMembraneBarostat
BAROSTATS = {
    "isotropic": lambda every: openmm.MonteCarloBarostat(50, 300, every),
    "anisotropic": lambda every: openmm.MonteCarloAnisotropicBarostat(
        (50, 50, 50), 300, True, True, True, every
    ),
    "membrane": lambda every: MEMBRANE(50, 0, 300, MEMBRANE.XYIsotropic, MEMBRANE.ZFree, every),
    "flexible": lambda every: openmm.MonteCarloFlexibleBarostat(50, 300, every),
}
BOX = 3.0 * np.eye(3)


def argon_after(barostat, stops, seed=1):
    system, force = openmm.System(), openmm.NonbondedForce()
    system.setDefaultPeriodicBoxVectors(*BOX)
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(0.7)
    positions = np.array(list(itertools.product([0.0, 1.0, 2.0], repeat=3)))
    for _ in positions:
        system.addParticle(40.0)
        force.addParticle(0.0, 0.34, 1.0)
    system.addForce(force)
    system.addForce(barostat)
    packed = zlib.compress(openmm.XmlSerializer.serialize(system).encode())
    parcel = Parcel.of(Job(packed, 300.0, 1.0, 0.004, Hardware("Reference", "compiled")))
    state = WalkerState(seed, positions, BOX)
    for stop in stops:
        while state.step < stop:
            state = advance(Task(parcel, state, stop))[0]
    return state


@pytest.mark.parametrize("kind", BAROSTATS)
def test_a_walker_under_a_barostat_is_the_same_however_it_is_cut(kind):
    make = BAROSTATS[kind]
    whole, cut = argon_after(make(7), [600]), argon_after(make(7), [3, 33, 70, 71, 333, 600])
    assert not np.array_equal(whole.box, BOX)
    np.testing.assert_array_equal(cut.box, whole.box)
    np.testing.assert_array_equal(cut.positions, whole.positions)
    assert not np.array_equal(argon_after(make(7), [600], seed=2).box, whole.box)


def test_a_barostat_that_moves_seldom_still_moves():
    end = argon_after(BAROSTATS["isotropic"](400), range(100, 2001, 100))
    assert not np.array_equal(end.box, BOX)
