"""Systems whose bonds can break."""

from dataclasses import replace

import numpy as np
import openmm
import pytest
from helpers import SYSTEMS
from openmm import app

import openmm_committor as oc
from openmm_committor.errors import UnstableError
from openmm_committor.inputs.prepare import prepare
from openmm_committor.settings.root import load_source
from openmm_committor.simulation.platforms import Hardware
from openmm_committor.simulation.walker import Parcel, Task, advance
from openmm_committor.states.features import Features
from openmm_committor.storage.checkpoint import WalkerState

REFERENCE = Hardware("Reference", "compiled")
A, B = (app.PDBFile(str(SYSTEMS / f"malonaldehyde_{state}.pdb")) for state in "ab")
START = np.array(A.positions._value)
O1, O3, PROTON = 0, 4, 5


class Tether:
    """Holds each atom near its place in A, and fails as an SCF would if one is `reach` from it."""

    def __init__(self, reach=np.inf, stiffness=2e5, shift=0.0):
        self.reach, self.stiffness, self.home = reach, stiffness, START + shift

    def __call__(self, state):
        away = state.getPositions(asNumpy=True)._value - self.home
        if np.abs(away).max() > self.reach:
            raise RuntimeError("SCF not converged")
        return self.stiffness / 2 * np.sum(away**2), -self.stiffness * away


def problem_of(force=None, b=B.positions, change=lambda system: None, shift=0.0, **sections):
    system = openmm.System()
    for atom in A.topology.atoms():
        system.addParticle(atom.element.mass)
    system.addForce(force or openmm.PythonForce(Tether()))
    change(system)
    a, b = START + shift, np.array(getattr(b, "_value", b)) + shift
    return prepare(oc.Setup(system, A.topology, a, b, temperature=300, **sections).source())


def walk(problem, steps, positions=None, **changes):
    job = replace(problem.plain_job(REFERENCE), **changes)
    box = None if problem.boxes is None else problem.boxes[0]
    state = WalkerState(1, problem.positions[0] if positions is None else positions, box)
    return advance(Task(Parcel.of(job), state, steps, np.inf))


def test_a_proton_that_moves_is_described_and_sets_the_step(caplog):
    caplog.set_level("INFO")
    problem = problem_of(sampling={"time": "6000 steps"})
    assert problem.descriptors.atoms.tolist() == [0, 1, 2, 3, 4, PROTON]
    assert problem.settings.system.timestep == 0.0005 and problem.settings.sampling.time == 3.0
    assert "break: MAL1:O1 (atom 0) – MAL1:HO" in caplog.text
    assert (
        problem.topology.n_bonds == 7
        and PROTON not in problem.skeleton
        and not A.topology.getNumBonds()
    )
    assert len(Features(problem).torsions) == 2


def test_a_hydroxyl_that_turns_is_described():
    turned, axis = START.copy(), (START[O1] - START[1]) / np.linalg.norm(START[O1] - START[1])
    arm = START[PROTON] - START[O1]
    turned[PROTON] = START[O1] + 2 * (arm @ axis) * axis - arm
    assert problem_of(b=turned).descriptors.atoms.tolist() == [0, 1, 2, 3, 4, PROTON]


def test_a_constraint_on_the_bond_that_breaks_is_refused():
    with pytest.raises(oc.CommittorError, match="a constraint ties it to MAL1:O1"):
        problem_of(change=lambda system: system.addConstraint(O1, PROTON, 0.1))


def test_the_minimiser_takes_no_step_that_breaks_the_force():
    problem = problem_of(openmm.PythonForce(Tether(reach=0.08)))
    state, _ = walk(problem, 1, START + 0.03, minimize=300)
    assert np.abs(state.positions - START).max() < 0.003


def test_a_force_that_fails_is_unstable_dynamics():
    problem = problem_of(openmm.PythonForce(Tether(reach=0.08, stiffness=1.0)))
    with pytest.raises(UnstableError, match="SCF not converged"):
        walk(problem, 2000)


def test_a_molecule_across_the_face_of_a_box_stays_whole():
    force = openmm.PythonForce(Tether(shift=1.5))
    force.setUsesPeriodicBoundaryConditions(True)

    def boxed(system):
        system.setDefaultPeriodicBoxVectors(*1.5 * np.eye(3))

    problem = problem_of(force, change=boxed, shift=1.5)
    _, frames = walk(problem, 40, interval=10)
    assert np.ptp(frames.positions, axis=1).max() < 0.5
    scattered = frames.positions + 1.5 * np.random.default_rng(0).integers(-1, 2, (4, 9, 3))
    expected = problem_of().descriptors(frames.positions)
    np.testing.assert_allclose(problem.descriptors(scattered, frames.boxes), expected, atol=1e-5)


@pytest.mark.xtb
def test_malonaldehyde_runs_under_xtb(tmp_path, no_report):
    overrides = [
        "system.equilibration=100 steps",
        "sampling={unbiased_time: 400 steps, max_unbiased_time: 400 steps, time: 300 steps}",
        "training.steps=3",
        "convergence.max_iterations=1",
    ]
    run = oc.run("malonaldehyde.yaml", tmp_path / "run", overrides=overrides, quiet=True)
    assert "MAL1:O1–MAL1:HO from 0.09" in run.data.labeller.describe()[0]
    q = run.committor(prepare(load_source("malonaldehyde.yaml")).positions)
    assert q[0] < 0.05 < 0.95 < q[1] and not run.summary["iterations"][1]["failed_attempts"]
