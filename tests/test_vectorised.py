"""The kernels that make the validation runs cheap must be OpenMM's own physics."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import openmm
import pytest
from openmm import app, unit
from openmm.app.internal.customgbforces import GBSAHCTForce

from scripts.support import vectorised

ROOT = Path(__file__).resolve().parents[1]
BOXES = {
    "roomy": np.diag([2.1, 2.2, 2.3]),
    "tight": np.diag([1.7, 1.7, 1.7]),
    "leaning": np.array([[2.3, 0, 0], [0, 2.3, 0], [1.1, 1.1, 1.65]]),
}


def alanine(solvent):
    pdb = app.PDBFile(str(ROOT / "systems" / "alanine_a.pdb"))
    model = app.Modeller(pdb.topology, pdb.positions)
    field, how = app.ForceField("amber99sb.xml", "tip3p.xml"), {"constraints": app.HBonds}
    if solvent in BOXES:
        model.addSolvent(field, boxVectors=[openmm.Vec3(*edge) for edge in BOXES[solvent]])
        how |= {"nonbondedMethod": app.CutoffPeriodic, "nonbondedCutoff": 0.8}
    system = field.createSystem(model.topology, removeCMMotion=False, **how)
    if solvent == "implicit":
        [pairs] = (f for f in system.getForces() if isinstance(f, openmm.NonbondedForce))
        born = GBSAHCTForce(SA=None)
        for atom, own in enumerate(born.getStandardParameters(model.topology)):
            born.addParticle([pairs.getParticleParameters(atom)[0], *own])
        born.finalize()
        system.addForce(born)
    return system, model.positions


def context_of(system, positions):
    integrator = openmm.LangevinMiddleIntegrator(300, 20, 0.002)
    integrator.setRandomNumberSeed(1)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(positions)
    return context


def look(context):
    state = context.getState(positions=True, velocities=True, energy=True)
    forces = context.getState(forces=True).getForces(asNumpy=True)  # by the code that a step takes
    found = state.getPositions(asNumpy=True), state.getVelocities(asNumpy=True), forces
    return [
        q.value_in_unit_system(unit.md_unit_system) for q in (*found, state.getPotentialEnergy())
    ]


def walk(solvent, path):
    """In a process with the kernels: a last frame with its forces, and the mean temperature."""
    system, positions = alanine(solvent)
    context, atoms = context_of(system, positions), range(system.getNumParticles())
    openmm.LocalEnergyMinimizer.minimize(context, 10, 100)
    context.getIntegrator().step(1000)
    masses = np.array([system.getParticleMass(i).value_in_unit(unit.dalton) for i in atoms])
    heats = []
    for _ in range(50_000 // len(atoms)):
        context.getIntegrator().step(25)
        context.applyVelocityConstraints(1e-6)  # half a step behind, they lean along the bonds
        heats.append((masses @ look(context)[1] ** 2).sum())
    freedoms = 3 * len(atoms) - system.getNumConstraints()
    np.savez(path, *look(context), np.mean(heats) / freedoms / 0.0083144626)
    Path(f"{path}.xml").write_text(openmm.XmlSerializer.serialize(system))


@pytest.fixture(scope="module")
def with_kernels(tmp_path_factory):
    if not vectorised.can_run():
        pytest.skip("the kernels need g++ and AVX2")
    paths = {"PYTHONPATH": os.pathsep.join([str(ROOT), *sys.path])}
    return vectorised.environment(tmp_path_factory.mktemp("kernels")) | paths


@pytest.mark.parametrize("solvent", ["implicit", *BOXES])
def test_forces_constraints_and_temperature_are_openmms(solvent, with_kernels, tmp_path):
    path = tmp_path / "walk.npz"
    subprocess.run([sys.executable, __file__, solvent, path], env=with_kernels, check=True)
    positions, _, forces, energy, temperature = np.load(path).values()
    system = openmm.XmlSerializer.deserialize(Path(f"{path}.xml").read_text())
    *_, own_forces, own_energy = look(context_of(system, positions))
    assert 1e-6 < np.abs(forces - own_forces).max() < 0.05  # single precision, so the kernels ran
    assert energy == pytest.approx(own_energy, abs=0.01)
    assert temperature == pytest.approx(300, abs=5)
    for number in range(system.getNumConstraints()):
        i, j, length = system.getConstraintParameters(number)
        apart = np.linalg.norm(positions[i] - positions[j])
        assert apart == pytest.approx(length.value_in_unit(unit.nanometer), rel=1e-5)


if __name__ == "__main__":
    walk(*sys.argv[1:])
