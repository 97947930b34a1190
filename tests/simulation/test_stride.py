"""A bias with a stride is the same bias, applied as impulses."""

import itertools
import logging
from dataclasses import replace

import numpy as np
import openmm
import pytest
from simulation.models import BOND, PAIR, REFERENCE, job_of, particles, walk

from openmm_committor import Committor, Kolmogorov, Network, Wall
from openmm_committor.bias.fast_reads import nanometers
from openmm_committor.descriptors import Descriptors, Distances
from openmm_committor.simulation import toys
from openmm_committor.simulation.engine import Engine
from openmm_committor.simulation.platforms import Hardware
from openmm_committor.simulation.proofs import check_free_energy
from openmm_committor.simulation.stride import choose_stride, highest_frequency, soft_walls
from openmm_committor.simulation.walker import Parcel, Task, advance
from openmm_committor.storage.checkpoint import WalkerState

HARDWARE = [
    REFERENCE,
    Hardware("Reference", "torch"),
    pytest.param(Hardware("Reference", "torchforce"), marks=pytest.mark.torchforce),
    pytest.param(Hardware("OpenCL", "compiled", "double"), marks=pytest.mark.opencl),
]


@pytest.mark.parametrize("hardware", HARDWARE, ids=str)
def test_the_bias_acts_as_impulses_and_a_stiff_wall_at_every_step(hardware):
    """Against leapfrog by hand. z = 2(r - 0.3), so V_K has a slope of 2·kT·3·2·tanh(3z/2)."""
    walls = Wall(BOND, 3000.0, above=0.2), Wall(BOND, 50.0, above=0.1)
    job = job_of(particles(10.0, 10.0), hardware, friction=0.0, stride=3, soft_walls=(1,))
    committor = Committor(BOND, Network([([[2.0]], [-0.6])]))
    job = replace(job, walls=walls, committor=committor, kolmogorov=Kolmogorov(2.5, delta=0.0))
    end = walk(job, WalkerState(1, PAIR, None, velocities=0 * PAIR), [1, 2, 7, 20])[0]
    r, speed = 0.5, 0.0
    for step in range(20):
        slow = 100 * max(r - 0.1, 0) + 30 * np.tanh(3 * (r - 0.3))
        speed -= 0.002 * (6000 * max(r - 0.2, 0) + 3 * slow * (step % 3 == 0)) / 5.0
        r += 0.002 * speed
    assert end.positions[1, 0] - end.positions[0, 0] == pytest.approx(r, abs=1e-6)


@pytest.mark.parametrize("last", ["free", "fixed", "virtual"])
def test_a_change_of_the_velocities_does_what_the_force_does(last):
    """With a constraint and a thermostat. An atom without mass is left to the force."""
    system = particles(3.0, 12.0, 16.0, 14.0 * (last == "free"))
    system.addConstraint(0, 1, 0.1)
    if last == "virtual":
        system.setVirtualSite(3, openmm.TwoParticleAverageSite(0, 2, 0.5, 0.5))
    start = np.array([[0.0, 0, 0], [0.1, 0, 0], [0.2, 0.4, 0], [0.1, 0.2, 0.3]])
    committor = Committor(Descriptors([Distances(((1, 3),))]), Network([([[2.0]], [-0.2])]))
    ends = []
    for carrier, strength in (("compiled", 2.5), ("torch", 2.5), ("compiled", 0.0)):
        job = job_of(system, Hardware("Reference", carrier), stride=4, committor=committor)
        engine = Engine(replace(job, kolmogorov=Kolmogorov(strength)))
        engine.reset(1)
        engine.place(start, None)
        engine.run(2, 99)
        assert bool(engine._kick) == (carrier == "compiled" and last == "free")
        ends.append(nanometers(engine.context.getState(positions=True).getPositions(True)))
    np.testing.assert_allclose(ends[0], ends[1], atol=1e-8)
    assert np.abs(ends[0] - ends[2]).max() > 0.01


def test_the_bias_is_not_evaluated_in_the_steps_between():
    job = replace(toys.dimer(Hardware("Reference", "torch"), 1)[0], stride=5)
    engine, calls = Engine(job), []
    read = engine.bias.evaluator.read
    engine.bias.evaluator.read = lambda: calls.append(1) or read()
    engine.reset(1)
    engine.place(PAIR, None)
    engine.run(3, 50)
    assert len(calls) == 10 and engine.context.getStepCount() == 50


def test_frames_carry_the_plain_energies_and_do_not_depend_on_the_cuts():
    job, walkers = toys.dimer(REFERENCE, 1)
    job = replace(job, stride=4)  # which does not divide the 50 steps between frames
    end, frames = walk(job, walkers["A0"], [3000])
    cut = walk(job, walkers["A0"], [1, 6, 1201, 1999, 3000])[1]
    for name in ("positions", "v_k", "v_opes"):
        np.testing.assert_array_equal(getattr(cut, name), getattr(frames, name))
    more = walk(job, end, [3050])[1]  # before the next kernel
    plain = Engine(replace(job, stride=1))
    plain.opes.restore(end.opes)
    reading = plain.bias.read(more.positions[0])
    assert plain.opes.kernels
    assert (more.v_k[0], more.v_opes[0]) == pytest.approx(reading[1:3], abs=1e-3)


def test_a_free_energy_is_right_with_a_stride(monkeypatch):
    dimer = toys.dimer

    def strided(*arguments):
        job, walkers = dimer(*arguments)
        return replace(job, stride=2), walkers

    monkeypatch.setattr(toys, "dimer", strided)
    assert check_free_energy(REFERENCE)[0].passed


def gas(hardware=REFERENCE, frequency=5, **more):
    """Eight ideal particles at a pressure that gives them 27 nm³ at 300 K, and a wall on one."""
    system, force = particles(*[40.0] * 8), openmm.CustomNonbondedForce("0")
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(0.01)
    for _ in range(8):
        force.addParticle()
    system.addForce(force)
    system.setDefaultPeriodicBoxVectors(*3 * np.eye(3))
    system.addForce(openmm.MonteCarloBarostat(9 * 300 * 0.138065 / 27, 300, frequency))
    positions = 0.5 + np.array(list(itertools.product([0.0, 1.5], repeat=3)))
    return job_of(system, hardware, **more), WalkerState(1, positions, 3 * np.eye(3))


def pair_wall(stiffness):
    return Wall(Descriptors([Distances(((0, 1),))], np.arange(8)), stiffness, 1.5, 1.5)


@pytest.mark.parametrize("hardware", [REFERENCE, Hardware("CPU", "compiled", threads=1)], ids=str)
def test_a_barostat_feels_a_bias_that_has_a_stride(hardware):
    """Scaling the box would stretch a very stiff spring, so no large move can be accepted."""
    changes = []
    for stiffness in (1e-4, 1e7):
        more = {"walls": (pair_wall(stiffness),), "soft_walls": (0,), "stride": 4, "interval": 1}
        job, state = gas(hardware, timestep=1e-5, **more)
        sides = walk(job, state, [3, 10, 400])[1].boxes[:, 0, 0]
        assert set(np.flatnonzero(np.diff(sides)) % 8) == {7}  # in the step from a multiple of 8
        changes.append(np.ptp(sides))
    assert changes[1] < 0.01 < changes[0]


def test_a_strided_walker_under_a_barostat_is_the_same_however_it_is_cut():
    job, state = gas(walls=(pair_wall(5.0),), soft_walls=(0,), stride=3)
    whole, cut = walk(job, state, [400])[0], walk(job, state, [1, 6, 7, 61, 333, 400])[0]
    assert not np.array_equal(whole.box, state.box)
    np.testing.assert_array_equal(cut.positions, whole.positions)


def test_a_barostat_follows_the_temperature_of_the_job_even_from_a_checkpoint():
    job, state = gas()
    hot = Parcel.of(replace(job, temperature=600.0))
    advance(Task(hot, walk(job, state, [10])[0], 20))
    assert hot.engine().context.getParameter(openmm.MonteCarloBarostat.Temperature()) == 600


def diatomics(*frequencies):
    """Unconnected molecules of 2 Da atoms, with these frequencies in rad/ps."""
    system, bonds = particles(*[2.0] * 2 * len(frequencies)), openmm.HarmonicBondForce()
    for n, frequency in enumerate(frequencies):
        bonds.addBond(2 * n, 2 * n + 1, 0.5, frequency**2)
    system.addForce(bonds)
    return system, np.concatenate([PAIR + n for n in range(len(frequencies))])[None], None


def test_only_the_vibrations_that_move_the_atoms_count():
    molecules = diatomics(300.0, 700.0)
    assert highest_frequency(*molecules, np.array([0])) == pytest.approx(300, rel=1e-3)
    assert highest_frequency(*molecules, np.array([0, 3])) == pytest.approx(700, rel=1e-3)


@pytest.mark.parametrize(
    ("frequency", "timestep", "stride"),
    [(330, 0.002, 4), (360, 0.002, 2), (330, 0.004, 1), (100, 0.004, 2), (700, 0.002, 1)],
)
def test_the_default_is_short_and_far_from_resonance(frequency, timestep, stride):
    assert choose_stride(None, *diatomics(frequency), [BOND], timestep) == stride


def test_a_given_stride_is_kept_with_a_warning_if_it_resonates(caplog):
    with caplog.at_level(logging.WARNING, "openmm_committor"):
        assert choose_stride(4, *diatomics(330), [BOND], 0.002) == 4 and not caplog.text
        assert choose_stride(5, *diatomics(330), [BOND], 0.002) == 5
    assert "half period of 4.7 steps" in caplog.text


def test_a_wall_is_soft_if_its_own_vibration_is_slow():
    walls = [Wall(BOND, 2000.0, above=1.0), Wall(BOND, 1e5, above=1.0)]
    assert soft_walls(walls, np.array([12.0, 12.0]), PAIR[None], None, 0.004) == (0,)
    assert soft_walls(walls, np.array([1e4, 1e4]), PAIR[None], None, 0.004) == (0, 1)
