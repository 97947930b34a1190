"""Tempered walks, reweighted, give the ensemble of the lowest temperature."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from simulation.models import BOND, REFERENCE, walk
from simulation.test_stride import HARDWARE

from openmm_committor import Wall
from openmm_committor.analysis import reweight
from openmm_committor.bias.tempering import Ladder
from openmm_committor.simulation import toys
from openmm_committor.simulation.engine import Engine
from openmm_committor.storage.checkpoint import Checkpoint

KT = toys.KT
LADDER = Ladder((KT, 2 * KT, 4 * KT), (0.0, 0.0, -0.5))


def tempered_dimer(hardware=REFERENCE, **changes):
    job, walkers = toys.dimer(hardware, 1)
    return replace(job, ladder=LADDER, **changes), walkers["A0"]


def test_the_reweighted_bond_has_its_exact_distribution():
    """The wall is a force of its own, and is heated. Each limit is four times the seeds' scatter."""
    job, start = tempered_dimer(stride=2, walls=(Wall(BOND, 3000.0, below=0.37),))
    frames = walk(job, start, [600_000])[1][1000:]
    weights = reweight(frames.v_k + frames.v_opes, KT)
    z = np.linspace(-3, 3, 2001)
    r, energy = 0.45 + 0.1 * z, 8 * (z**2 - 1) ** 2 + 2 * z
    exact = r**2 * np.exp(-energy - 3000 * np.minimum(r - 0.37, 0) ** 2 / KT)
    for ours, theirs, limit in (
        (frames.energy / KT, energy, 0.045),
        (frames.z > 0, z > 0, 0.009),
        (frames.z < -1, z < -1, 0.04),
    ):
        expected = np.average(theirs, weights=exact)
        assert np.average(ours, weights=weights) == pytest.approx(expected, abs=limit)
    assert np.mean(frames.z < -1.4) > 20 * exact[z < -1.4].sum() / exact.sum()


@pytest.mark.parametrize("hardware", HARDWARE, ids=str)
def test_the_forces_of_the_bias_grow_with_the_temperature(hardware):
    job, start = tempered_dimer(hardware)
    engine, forces = Engine(job), []
    engine.reset(1)
    for rung in (0, 2):
        engine.take_rung(rung)
        engine.place(start.positions, None)
        state = engine.context.getState(forces=True, groups={engine.bias.force_group})
        forces.append(state.getForces(asNumpy=True)._value)
    assert np.abs(forces[0]).max() > 10
    np.testing.assert_allclose(forces[1], 4 * forces[0], rtol=1e-6)


def test_a_walker_keeps_its_rung_in_a_checkpoint(tmp_path):
    job, start = tempered_dimer()
    state, rungs = start, set()
    for step in range(73, 1500, 73):
        Checkpoint({"A0": walk(job, state, [step])[0]}).save(tmp_path / "checkpoint")
        state = Checkpoint.load(tmp_path / "checkpoint").walkers["A0"]
        rungs.add(state.rung)
    assert len(rungs) == 3
    np.testing.assert_array_equal(state.positions, walk(job, start, [state.step])[0].positions)


@given(st.floats(20, 500), st.floats(-1e5, 1e3), st.floats(1.1, 2.0), st.floats(-3, 3))
def test_a_ladder_gives_each_rung_of_a_harmonic_system_equal_time(capacity, floor, ratio, tilt):
    """The guess does at once. A tilted ladder does once it is balanced on its own frames."""
    ladder = Ladder.guessed(KT, ratio * KT, floor + capacity * KT, capacity)
    rng, rungs = np.random.default_rng(0), len(ladder.kts)
    tilts = tilt * np.linspace(0, 1, rungs)
    energies = floor + rng.choice(ladder.kts, 3000) * rng.gamma(capacity, size=3000)
    drawn = [ladder.draw(energy, rng.random()) for energy in energies]
    np.testing.assert_allclose(np.bincount(drawn) / 3000, 1 / rungs, atol=0.04)

    tilted = ladder._replace(offsets=tuple(ladder.offsets + tilts))
    kts = rng.choice(ladder.kts, 20_000, p=np.exp(tilts) / np.exp(tilts).sum())
    energies = floor + kts * rng.gamma(capacity, size=len(kts))
    mended = tilted.balanced(energies, tilted.bias(energies))
    np.testing.assert_allclose(mended.offsets, ladder.offsets, atol=0.3)
