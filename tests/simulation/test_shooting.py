"""Shots start at their frame, in equilibrium, and walkers say what made them fail."""

import itertools
import signal
from dataclasses import replace

import numpy as np
import openmm
import pytest
import torch
from helpers import alanine
from simulation.models import BOND, PAIR, REFERENCE, job_of, particles, walk

from openmm_committor import Committor, Kolmogorov, Network, Wall
from openmm_committor.descriptors import Descriptors, TorchDescriptor, Torsions
from openmm_committor.errors import CommittorError, Interrupted, UnstableError
from openmm_committor.settings.units import GAS_CONSTANT
from openmm_committor.simulation.engine import Engine
from openmm_committor.simulation.executors import Executor
from openmm_committor.simulation.platforms import Hardware
from openmm_committor.simulation.shooting import Observation, ShotBatch, Start, shoot
from openmm_committor.simulation.signals import stop_on_signals
from openmm_committor.simulation.velocities import Velocities
from openmm_committor.simulation.walker import Parcel
from openmm_committor.storage.checkpoint import WalkerState
from openmm_committor.storage.shots import UNDECIDED, Aim

KT, BOX = 300 * GAS_CONSTANT, 3 * np.eye(3)


def spring(stiffness=1000.0):
    system, bond = particles(12.0, 12.0), openmm.HarmonicBondForce()
    bond.addBond(0, 1, 0.5, stiffness)
    system.addForce(bond)
    return system


def by_length(positions, boxes):
    lengths = BOND(positions)
    places = np.where(abs(lengths - 0.5) < 0.06, UNDECIDED, lengths > 0.5)[:, 0]
    return Observation(places, 1.0 * (places == UNDECIDED), lengths)


def batch_of(job, starts):
    return ShotBatch(Parcel.of(job), by_length, starts, 1, 5, 2, 5000)


def test_shots_have_the_velocities_of_a_walker_at_a_long_step():
    system, _, positions = alanine()
    kinds = [type(force) for force in system.getForces()]
    system.removeForce(kinds.index(openmm.CMMotionRemover))  # as a run does
    job = job_of(system, timestep=0.003, friction=20.0, minimize=30)
    engine, state, rng = Engine(job), WalkerState(1, positions, None), np.random.default_rng(0)
    states = [state := walk(job, state, [step])[0] for step in range(500, 20_500, 25)]
    engine.reset(1)
    drawn, kicks = [], []
    for state in states:
        velocities = Velocities(engine, state.positions, None)
        drawn.append(velocities.as_held(velocities.draw(rng)))
        kicks.append(velocities.as_held(0.0))
    walked = [state.velocities for state in states]
    heats = [np.mean(np.square(v).sum(axis=2) @ engine.masses) / KT for v in (drawn, walked, kicks)]
    assert heats[2] > 0.06 * heats[1]  # by which Maxwell's would be too hot
    assert heats[0] == pytest.approx(heats[1], rel=0.03)
    assert heats[0] == pytest.approx(3 * 22 - system.getNumConstraints(), rel=0.03)


def test_a_stiff_vibration_is_drawn_as_cold_as_the_integrator_has_it():
    system, hold = particles(*[1.0] * 3000), openmm.CustomExternalForce("0.5 * 350^2 * x^2")
    for atom in range(3000):
        hold.addParticle(atom)
    system.addForce(hold)
    engine = Engine(job_of(system, timestep=0.004))
    engine.reset(1)
    drawn = Velocities(engine, np.zeros((3000, 3)), None).draw(np.random.default_rng(0))
    np.testing.assert_allclose(drawn.var(axis=0) / KT, [1 - 0.7**2, 1, 1], rtol=0.08)


@pytest.mark.parametrize("hardware", [REFERENCE, Hardware("CPU", "compiled", threads=1)], ids=str)
def test_pairs_share_a_context_but_not_their_random_numbers(hardware, monkeypatch):
    made, make = [], Hardware.context
    monkeypatch.setattr(Hardware, "context", lambda *given: made.append(1) or make(*given))
    starts = [Start(Aim(True, number), 0, PAIR, None) for number in range(6)]
    batch = batch_of(job_of(spring(), hardware, friction=50.0), starts)
    batch.parcel.forget()
    pairs = shoot(batch)[0]
    assert len(made) == 1 and len({pair.exposure for pair in pairs}) > 3
    if hardware.name == "Reference":
        batch.parcel.forget()
        [alone] = shoot(replace(batch, starts=starts[4:5]))[0]
        np.testing.assert_array_equal(alone.samples, pairs[4].samples)


def in_a_box(restrained):
    system, pairs = spring(), openmm.NonbondedForce()
    system.setDefaultPeriodicBoxVectors(*BOX)
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    for _ in range(2):
        pairs.addParticle(0, 0.3, 0)
    hold = openmm.CustomExternalForce(f"{500 * restrained} * ((x + 1)^2 + (y + 1)^2 + (z + 1)^2)")
    hold.addParticle(0)
    system.addForce(pairs)
    system.addForce(hold)
    wall = Wall(Descriptors(BOND.kinds, [0, 0]), 100.0, above=0.1)
    return job_of(system, interval=10, walls=(wall,))


@pytest.mark.parametrize("restrained", [False, True])
def test_a_shot_starts_at_the_energy_of_its_frame_or_not_at_all(restrained):
    job = in_a_box(restrained)
    frames = walk(job, WalkerState(1, PAIR - 1, BOX), [50])[1]
    x, energy = frames.positions[-1].astype(float), frames.energy[-1]
    assert (x < 0).all() == restrained  # the others are wrapped, for the eye
    by_hand = 500 * (BOND(x[None])[0, 0] - 0.5) ** 2 + 500 * restrained * np.square(x[0] + 1).sum()
    assert energy == pytest.approx(by_hand, abs=1e-3)
    start = Start(Aim(True, 0), 7, x, BOX, energy=energy)
    assert UNDECIDED not in shoot(batch_of(job, [start]))[0][0].ends
    with pytest.raises(CommittorError, match="energy of frame 7"):
        shoot(batch_of(job, [start._replace(energy=energy + 5)]))
    older = batch_of(job, [start._replace(positions=x % 3, energy=np.nan)])
    if restrained:
        with pytest.raises(CommittorError, match="earlier release stored them wrapped"):
            shoot(older)
    else:
        assert shoot(older)[0]


class Root(torch.nn.Module):
    def forward(self, positions):
        return torch.sqrt(
            0.56 - torch.linalg.vector_norm(positions[:, :1] - positions[:, 1:], 2, 2)
        )


class Step(torch.nn.Module):
    def forward(self, positions):
        length = torch.linalg.vector_norm(positions[:, :1] - positions[:, 1:], 2, 2)
        return length + 3.0 * (length > 0.56)


def own(module):
    return Descriptors([TorchDescriptor(module, (0, 1), name="mine")])


def failure(job, positions=PAIR):
    with pytest.raises(CommittorError) as caught:
        walk(replace(job, interval=100, friction=10.0), WalkerState(1, positions, None), [20_000])
    return caught.value


def test_a_nan_in_a_descriptor_is_named_and_not_blamed_on_the_time_step():
    committor = Committor(Descriptors.join([BOND, own(Root())]), Network([([[1.0, 1.0]], [0.0])]))
    job = job_of(spring(), Hardware("Reference", "torch"), committor=committor, stride=2)
    error = failure(replace(job, kolmogorov=Kolmogorov(0.1)))
    assert type(error) is CommittorError and "descriptor mine" in str(error) and "NaN" in str(error)


def test_a_jump_in_a_wall_is_named():
    walls = Wall(BOND, 10.0, above=0.1), Wall(own(Step()), 1e5, above=1.0)
    error = failure(job_of(spring(), Hardware("Reference", "torch"), walls=walls))
    assert type(error) is CommittorError and "wall on mine" in str(error)
    assert "jumps from 0.56 to 3.56" in str(error)


def test_a_torsion_that_wraps_around_into_its_wall_is_named():
    system, square = particles(0.0, 0.0, 0.0, 12.0), [[0, 1, 0], [0, 0, 0], [1, 0, 0], [1, -1, 0.3]]
    wall = Wall(Descriptors([Torsions(((0, 1, 2, 3),), as_angle=True)]), 1e5, above=4.0, below=0.0)
    error = failure(job_of(system, walls=(wall,)), 0.1 * np.array(square))
    assert type(error) is CommittorError and "jumps from 3.14 to -3.14" in str(error)


def test_a_wall_that_is_only_too_stiff_is_a_matter_of_the_time_step():
    assert type(failure(job_of(spring(), walls=(Wall(BOND, 1e9, 0.51, 0.49),)))) is UnstableError


@pytest.mark.parametrize(("presses", "raised"), [(1, Interrupted), (2, KeyboardInterrupt)])
@pytest.mark.parametrize("trusted", [False, True])
def test_ctrl_c_within_a_force_keeps_only_whole_pairs(presses, raised, trusted):
    job = job_of(spring(), Hardware("Reference", "torch"), friction=50.0, trusted=trusted)
    starts = [Start(Aim(True, number), 0, PAIR, None) for number in range(4)]
    batch = batch_of(replace(job, walls=(Wall(BOND, 1.0, above=0.1),)), starts)
    whole, steps = shoot(batch)
    evaluator, calls, kept = batch.parcel.engine().bias.evaluator, itertools.count(), []

    def read(original=evaluator.read):
        if next(calls) == steps // 2:
            for _ in range(presses):
                signal.raise_signal(signal.SIGINT)
        return original()

    evaluator.read = read
    with pytest.raises(raised), stop_on_signals() as stop:
        kept += next(Executor().map(shoot, [batch], stop))[0]
    batch.parcel.forget()
    assert len(kept) < 4 and [p.exposure for p in kept] == [p.exposure for p in whole[: len(kept)]]
    assert kept or presses == 2
