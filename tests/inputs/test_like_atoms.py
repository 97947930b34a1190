"""The default descriptors, on atoms and particles that can take each other's place."""

from pathlib import Path

import numpy as np
import openmm
import pytest
from openmm import app

import openmm_committor as oc
from openmm_committor.inputs.checks.equivalence import equivalent_atoms
from openmm_committor.inputs.prepare import prepare
from openmm_committor.settings.root import load_source
from openmm_committor.states.features import Features

RING = [(n, (n + 1) % 6) for n in range(6)]


@pytest.mark.parametrize(
    ("symbols", "bonds", "expected"),
    [
        ("CCOO", [(0, 1), (1, 2), (1, 3)], [0, 1, 2, 2]),
        ("CCOOH", [(0, 1), (1, 2), (1, 3), (3, 4)], [0, 1, 2, 3, 4]),
        ("NCCCH", [(0, 1), (1, 2), (1, 3), (1, 4)], [0, 1, 2, 3, 4]),
        ("NCFFF", [(0, 1), (1, 2), (1, 3), (1, 4)], [0, 1, 2, 2, 2]),
        ("CCCCCCN", [*RING, (0, 6)], [0, 1, 2, 3, 2, 1, 6]),
        ("CCCCCCNF", [*RING, (0, 6), (1, 7)], list(range(8))),
        ("CCCCCCNO", [*RING, (6, 7)], [0] * 6 + [6, 7]),
    ],
    ids=["carboxylate", "acid", "isopropyl", "CF3", "phenyl", "ortho", "benzene as a guest"],
)
def test_only_a_turn_makes_atoms_equivalent(symbols, bonds, expected):
    assert equivalent_atoms(list(symbols), np.array(bonds), np.zeros(0)).tolist() == expected


def test_a_flipped_ring_or_carboxylate_is_the_same_state():
    pdb = app.PDBFile(str(Path(app.__file__).with_name("data") / "test.pdb"))
    model = app.Modeller(pdb.topology, pdb.positions)
    model.delete([residue for residue in pdb.topology.residues() if residue.index > 9])
    topology, a = model.topology, np.array(model.positions._value)
    system, springs = openmm.System(), openmm.HarmonicBondForce()
    for atom in topology.atoms():
        system.addParticle(atom.element.mass)
    for i, j in ((i.index, j.index) for i, j in topology.bonds()):
        springs.addBond(i, j, np.linalg.norm(a[i] - a[j]), 1e5)
    system.addForce(springs)
    order = np.arange(len(a))
    for residue in topology.residues():
        own = {atom.name: atom.index for atom in residue.atoms()}
        for stem in {"PHE": "CD CE HD HE", "ASP": "OD", "GLU": "OE"}.get(residue.name, "").split():
            order[[own[stem + "1"], own[stem + "2"]]] = own[stem + "2"], own[stem + "1"]
    assert np.count_nonzero(order != np.arange(len(a))) == 22

    b = a + 0.1 * np.sin(a[:, [1, 2, 0]])
    problem = prepare(oc.Setup(system, topology, a, b, temperature=300).source())
    features = Features(problem).all
    assert np.isin(np.flatnonzero(order != np.arange(len(a))), features.atoms).sum() > 6
    np.testing.assert_allclose(features([a, b]), features([a[order], b[order]]), atol=1e-12)
    with pytest.raises(oc.CommittorError, match="take equivalent atoms as alike"):
        prepare(oc.Setup(system, topology, a, a[order], temperature=300).source())


def test_a_cluster_is_described_without_regard_to_which_particle_is_where():
    problem, rng = prepare(load_source("lj7.yaml")), np.random.default_rng(0)
    x = problem.positions + rng.normal(0, 0.05, problem.positions.shape)
    features = Features(problem).all
    np.testing.assert_allclose(features(x), features(x[:, rng.permutation(7)]), atol=1e-12)
    assert np.ptp(features(x), axis=0).max() > 1


def test_many_particles_in_a_box_get_moments_and_bond_order():
    system, topology, pairs = openmm.System(), app.Topology(), openmm.NonbondedForce()
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    chain, box = topology.addChain(), 2.12 * np.eye(3)
    cells = np.indices((8, 8, 8)).reshape(3, -1).T
    crystal = 0.265 * cells[cells.sum(axis=1) % 2 == 0]
    for _ in crystal:
        system.addParticle(40)
        pairs.addParticle(0, 0.2, 1)
        topology.addAtom("AR", app.element.argon, topology.addResidue("AR", chain))
    system.addForce(pairs)
    system.setDefaultPeriodicBoxVectors(*box)
    shaken = crystal + np.random.default_rng(0).uniform(-0.06, 0.06, crystal.shape)
    problem = prepare(oc.Setup(system, topology, shaken, crystal, temperature=80).source())
    assert [kind.type for kind in problem.descriptors.kinds] == ["moments", *["steinhardt"] * 2]
    (*_, loose), (*_, ordered) = problem.descriptors([shaken, crystal], box)
    assert ordered == pytest.approx(0.5745, abs=0.002) and loose < 0.45


def test_a_state_that_does_not_outlast_the_equilibration_is_still_found(tmp_path, no_report):
    """The trapezoid lasts some thousands of steps. It alone has two particles 3.3 σ apart."""
    overrides = ["convergence.max_iterations=1", "training.steps=3", "sampling.time=10000 steps"]
    run = oc.run("lj7.yaml", tmp_path / "run", overrides=overrides, quiet=True)
    assert run.summary["iterations"][0]["failed_attempts"] > 0
    x = run.data.labeller.frames("B", np.arange(7)).positions
    widths = np.linalg.norm(x[:, :, None] - x[:, None], axis=-1).max(axis=(1, 2))
    assert len(x) > 20 and np.median(widths) > 3.25
