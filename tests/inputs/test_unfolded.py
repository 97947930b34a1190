"""One folded structure, where the other state is the unfolded ensemble."""

import numpy as np
import openmm
import pytest
from helpers import SYSTEMS, WELL
from inputs.peptides import HELIX, STRAND, polyalanine, write_pdb
from inputs.toys import prepared
from openmm import app

from openmm_committor import CommittorError, Setup
from openmm_committor.inputs.prepare import prepare
from openmm_committor.inputs.problem import Problem
from openmm_committor.states.features import Features

SYSTEM = {"forcefield": ["amber99sb.xml", "tip3p.xml"], "temperature": "300 K"}


def helix(folder, count=8, torsions=HELIX, **system):
    structure = write_pdb(folder / "a.pdb", *polyalanine(count, torsions))
    return {"system": SYSTEM | system, "states": {"A": {"structure": structure}, "B": "unfolded"}}


def test_b_starts_as_a_and_is_described_by_what_holds_a_together(tmp_path):
    problem = prepared(tmp_path, helix(tmp_path))
    np.testing.assert_array_equal(*problem.positions)
    names = set(problem.descriptors.names)
    assert {f"ALA{i}:O–ALA{i + 4}:N" for i in range(1, 5)} < names
    assert {f"ALA{i}:CA–ALA{j}:CA" for i in range(1, 9) for j in range(i + 3, 9)} < names
    assert "ALA1:CA–ALA3:CA" not in names
    assert problem.descriptors.kinds[1].size == 2 * 14
    problem.save(tmp_path / "setup.npz")
    states = Problem.load(tmp_path / "setup.npz").settings.states
    assert states.B.unfolded and not states.A.unfolded


def test_a_long_chain_has_a_bounded_number_of_descriptors_that_cover_it(tmp_path):
    problem = prepared(tmp_path, helix(tmp_path, 60))
    distances, torsions = problem.descriptors.kinds
    assert (distances.size, torsions.size) == (200, 40)
    residues = {problem.topology.atom(atom).residue.index for atom in distances.points()}
    assert residues == set(range(60))


def test_a_region_of_a_may_hold_the_one_structure_but_that_of_b_may_not(tmp_path):
    settings = helix(tmp_path) | {"variables": {"size": {"type": "gyration", "atoms": "all"}}}
    settings["states"]["A"]["region"] = {"size": {"max": "0.6 nm"}}
    settings["states"]["B"] = {"structure": "unfolded", "region": {"size": {"min": "0.7 nm"}}}
    assert prepared(tmp_path, settings).settings.states.B.unfolded
    settings["states"]["B"]["region"] = {"size": {"min": "0.1 nm"}}
    with pytest.raises(CommittorError, match="states.B.region: this holds the structure of A"):
        prepared(tmp_path, settings)


def test_the_box_has_room_for_the_coil(tmp_path, caplog):
    settings = helix(tmp_path, 6, solvate={}, pressure="1 bar", nonbonded="reaction_field")
    problem = prepared(tmp_path, settings)
    stretched = polyalanine(6, STRAND)[1]
    assert problem.boxes[0, 0, 0] > np.linalg.norm(stretched[-1] - stretched[0]) + 0.9
    np.testing.assert_array_equal(*problem.positions)
    assert "unfolded chain needs" not in caplog.text
    prepared(tmp_path, helix(tmp_path, box="2.5 nm", nonbonded="reaction_field"))
    assert "The box is 2.5 nm wide, and the unfolded chain needs" in caplog.text


def test_a_setup_of_beads_takes_the_word():
    system, springs, topology = openmm.System(), openmm.HarmonicBondForce(), app.Topology()
    residue = topology.addResidue("POL", topology.addChain())
    for bead in range(8):
        system.addParticle(100)
        topology.addAtom(f"B{bead}", None, residue)
        if bead:
            springs.addBond(bead - 1, bead, 0.4, 1000)
    system.addForce(springs)
    hairpin = 0.4 * np.array([[min(i, 7 - i), i > 3, 0] for i in range(8)])
    problem = prepare(Setup(system, topology, hairpin, "unfolded", temperature=300).source())
    assert problem.settings.states.B.unfolded and len(problem.descriptors) == 15
    assert Features(problem).fold.undriven == ("RMSD from A",)
    with pytest.raises(CommittorError, match="only B can be `unfolded`"):
        Setup(system, topology, "unfolded", hairpin, temperature=300)
    with pytest.raises(CommittorError, match="the arguments of Setup give this state"):
        Setup(system, topology, hairpin, hairpin, temperature=300, states={"B": "unfolded"})


def test_what_cannot_unfold_is_refused(tmp_path):
    small = {"structure": str(SYSTEMS / "alanine_a.pdb")}
    for settings, cause in (
        (WELL | {"states": WELL["states"] | {"B": "unfolded"}}, "states.B: .* is for molecules"),
        ({"system": SYSTEM, "states": {"A": "unfolded", "B": small}}, "states.A: only B can be"),
        ({"system": SYSTEM, "states": {"A": small, "B": "unfolded"}}, "states.B: .* needs a chain"),
        ({"system": SYSTEM, "states": {"A": small, "B": "unfold"}}, "Did you mean unfolded"),
        (helix(tmp_path, 6, STRAND), "states.B: .* needs a folded state A"),
    ):
        with pytest.raises(CommittorError, match=cause):
            prepared(tmp_path, settings)
