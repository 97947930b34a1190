"""What a molecule is, and where it goes when its box is taken away."""

import copy
import zlib
from dataclasses import replace

import numpy as np
import openmm
import pytest
from helpers import alanine
from inputs.peptides import write_pdb
from inputs.toys import Atom, Toy, build, energy, prepared
from openmm import app
from simulation.models import REFERENCE, walk

from openmm_committor import CommittorError, Setup, Wall, molecules_of
from openmm_committor.inputs.changes import changes
from openmm_committor.inputs.prepare import prepare
from openmm_committor.simulation.serialized import serialize_system
from openmm_committor.storage.checkpoint import WalkerState

HOLDERS = ["bond", "compound", "points", "with an angle", "centroid", "variable", "atm"]


def within_atm(forces, atoms):
    outer = openmm.ATMForce("u0")
    for force in forces:
        outer.addForce(force)
    for _ in range(atoms):
        outer.addParticle()
    return outer


def holding(holder, expression, pairs, atoms):
    """A force with this energy of r for each pair. The last atom is only the end of an angle."""
    force, terms = openmm.CustomBondForce(expression), pairs
    if holder in ("compound", "points"):
        r = "distance(p2, p1)" if holder == "compound" else "pointdistance(x1,y1,z1, x2,y2,z2)"
        force = openmm.CustomCompoundBondForce(2, f"{expression}; r={r}")
        terms = [[pair] for pair in pairs]
    elif holder == "with an angle":
        bend = "cos(angle(p1,p2,p3))*exp(-distance(p1,p2))"
        force = openmm.CustomCompoundBondForce(3, f"{bend}+{expression}; r=distance(p2,p3)")
        terms = [[(atoms - 1, *pair)] for pair in pairs]
    elif holder == "centroid":
        force = openmm.CustomCentroidBondForce(2, f"{expression}; r=distance(g1,g2)")
        terms = [[[force.addGroup([atom]) for atom in pair]] for pair in pairs]
    force.addPerBondParameter("k")
    force.addGlobalParameter("off", 0)
    for term in terms:
        force.addBond(*term, [1000])
    force.setUsesPeriodicBoundaryConditions(True)
    if holder == "variable":
        force, inner = openmm.CustomCVForce("inner"), force
        force.addCollectiveVariable("inner", inner)
    return within_atm([force], atoms) if holder == "atm" else force


def beads(count, force, side, names=None):
    system, topology, pairs = openmm.System(), app.Topology(), openmm.NonbondedForce()
    system.setDefaultPeriodicBoxVectors(*side * np.eye(3))
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    chain = topology.addChain()
    for name in names or ["BB"] * count:
        element = app.element.get_by_symbol(name) if names else None
        topology.addAtom(name, element, topology.addResidue(name, chain))
        system.addParticle(30)
        pairs.addParticle(0, 0.1, 0)
    system.addForce(pairs)
    system.addForce(force)
    return system, topology


def problem_of(system, topology, a, b, *descriptors, **sections):
    listed = {"descriptors": list(descriptors)} if descriptors else {}
    return prepare(Setup(system, topology, a, b, temperature=300, **listed, **sections).source())


@pytest.mark.parametrize(
    ("expression", "bonded"),
    [
        ("k*(r-0.47)^2", True),
        ("-50*log(1-x^2); x=(r-0.47)/0.2", True),
        ("-0.5*k*0.7^2*log(1-(r/0.7)^2)", True),
        ("20*r^2", True),
        ("400*(1-exp(-20*(r-0.47)))^2", True),
        ("off*k*(r-0.47)^2", False),
        ("k*max(0, r-1.5)^2", False),
        ("48*((0.5/r)^12-(0.5/r)^6)", False),
        ("-138.9/r", False),
    ],
)
@pytest.mark.parametrize("holder", HOLDERS)
def test_a_custom_term_is_a_bond_if_it_holds_its_atoms(expression, bonded, holder):
    labels = molecules_of(beads(3, holding(holder, expression, [(0, 1)], 3), 3)[0])
    assert (labels[0] == labels[1]) == bonded and labels[2] not in labels[:2]


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_chain_is_stored_and_measured_whole_whichever_force_holds_it(holder):
    force = holding(holder, "k*(r-0.47)^2", [(i, i + 1) for i in range(5)], 7)
    straight = 0.47 * np.arange(7)[:, None] * [1, 0, 0] + 2
    bent = 0.47 * np.array([[min(i, 5 - i), i > 2, 0] for i in range(7)])
    ends = {"type": "distances", "pairs": [[0, 5]]}
    system, topology = beads(7, force, 3)
    problem = problem_of(system, topology, straight % 3, bent, ends)
    wall = Wall(problem.descriptors, 1.0, above=0.1)
    job = replace(problem.plain_job(REFERENCE), interval=1, walls=(wall,))
    frames = walk(job, WalkerState(1, problem.positions[0], problem.boxes[0]), [3])[1]
    np.testing.assert_allclose(problem.descriptors(frames.positions, frames.boxes), 2.35, atol=0.02)
    as_released = zlib.compress(serialize_system(system).encode())
    assert changes(replace(problem, system=as_released), problem) == []


def test_a_force_field_within_an_atm_force_has_its_bonds_and_its_defaults():
    system, topology, x = alanine()
    plain = problem_of(system, topology, x, x * [1.02, 1, 1])
    inner = [copy.deepcopy(f) for f in system.getForces() if "Remover" not in f.getName()]
    while system.getNumForces():
        system.removeForce(0)
    system.addForce(within_atm(inner, len(x)))
    wrapped = problem_of(system, topology, *plain.positions)
    assert len(set(molecules_of(system))) == 1 and wrapped.settings == plain.settings


@pytest.mark.parametrize("listed", [False, True])
def test_a_chain_of_custom_bonds_is_measured_along_itself(listed):
    force = openmm.CustomBondForce("-50*log(1-((r-0.47)/0.2)^2)")
    for i in range(9):
        force.addBond(i, i + 1)
    system, topology = beads(10, force, 5.2)
    atoms = list(topology.atoms())
    for i in range(9 * listed):
        topology.addBond(atoms[i], atoms[i + 1])
    straight = 0.47 * np.arange(10)[:, None] * [1, 0, 0] + 3
    hairpin = 0.47 * np.array([[min(i, 9 - i), i > 4, 0] for i in range(10)])
    both = {"type": "distances", "pairs": [[0, 9]]}, {"type": "gyration", "atoms": "all"}
    problem = problem_of(system, topology, straight % 5.2, hairpin, *both)
    values = problem.descriptors(problem.positions, problem.boxes)[0]
    np.testing.assert_allclose(values, [4.23, 1.35], atol=1e-3)


@pytest.mark.parametrize("stiffness", [0, 500])
def test_a_restraint_does_not_make_two_ions_one_molecule(stiffness):
    force = openmm.HarmonicBondForce()
    force.addBond(0, 1, 0.3, stiffness)
    a, b = np.array([[[1, 1, 1], [1.3, 1, 1]], [[1, 1, 1], [1.5, 1, 1]]])
    problem = problem_of(*beads(2, force, 2.4, ["NA", "CL"]), a, b)
    assert problem.descriptors([a + [[0, 0, 0], [2.4, 0, 0]]], problem.boxes[0]) == pytest.approx(
        0.3
    )


def test_a_chain_may_be_bonded_to_its_own_image():
    force = openmm.HarmonicBondForce()
    force.setUsesPeriodicBoundaryConditions(True)
    for i in range(8):
        force.addBond(i, (i + 1) % 8, 0.1**0.5, 5000)
    system, topology = beads(8, force, 2.4)
    a = np.array([[0.3 * i + 1, 0.1 * (i % 2), 0] for i in range(8)])
    b = a.copy()
    b[1] = [1.3, 0, 0.1]
    pairs = {"type": "distances", "pairs": [[7, 0], [1, 3], [6, 0]]}
    problem = problem_of(system, topology, a % 2.4, b, pairs)
    assert energy(system, problem.positions[0]) == pytest.approx(0, abs=1e-9)
    values = problem.descriptors(problem.positions, problem.boxes)[0]
    np.testing.assert_allclose(values, [0.1**0.5, 0.6, 0.6])
    force.setUsesPeriodicBoundaryConditions(False)
    with pytest.raises(CommittorError, match="are 2.10 nm apart"):
        problem_of(system, topology, a, b, pairs)


def test_a_topology_may_bond_a_chain_to_its_own_image(tmp_path):
    x = np.array([[0.12 * i, 0.09 * (i % 2), 0] for i in range(20)])
    atoms = [Atom(1, "POL", f"C{i}", "C") for i in range(20)]
    toy = Toy(atoms, [(i, (i + 1) % 20) for i in range(20)], x, x)
    built = build(tmp_path, toy.write(tmp_path, "gromacs", "gro"), box="2.4 nm")
    assert abs(energy(built.system, built.positions[0])) < 1


@pytest.mark.parametrize(
    "system", [{}, {"box": "5 nm"}, {"solvate": {"padding": "0.5 nm"}, "pressure": "1 bar"}]
)
def test_a_ligand_that_is_bound_across_a_face_stays_bound_without_that_box(tmp_path, system):
    _, topology, x = alanine()
    normal = np.linalg.svd(x - x.mean(0))[2][2]
    pair = app.Modeller(topology, list(x))
    pair.add(topology, pair.positions)
    pair.topology.setUnitCellDimensions([3, 3, 3])
    states = {}
    for label, apart, image in (("A", 0.55, [3, 0, -3]), ("B", 1.3, [0, 0, 0])):
        both = np.concatenate([x % 3, x + apart * normal + image])
        states[label] = {"structure": write_pdb(tmp_path / f"{label}.pdb", pair.topology, both)}
    problem = prepared(
        tmp_path,
        {
            "system": {"forcefield": ["amber99sb.xml", "tip3p.xml"], "temperature": 300} | system,
            "states": states,
            "points": {"one": {"center": "chainid 0"}, "two": {"center": "chainid 1"}},
            "descriptors": [
                {"type": "distances", "pairs": [["one", "two"]]},
                {"type": "rmsd", "structure": "A.pdb", "atoms": "chainid 0 1"},
            ],
        },
    )
    values = problem.descriptors(problem.positions, problem.boxes)
    np.testing.assert_allclose([*values[:, 0], values[0, 1]], [0.55, 1.3, 0], atol=1e-3)
