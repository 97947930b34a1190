"""Both states, and what the walkers get, are the system that the user built."""

import zlib

import numpy as np
import openmm
import pytest
from helpers import SYSTEMS, alanine, make_context
from inputs.toys import Atom, Toy, build, energy, prepared
from openmm import app
from scipy.spatial.transform import Rotation

from openmm_committor import CommittorError, Setup
from openmm_committor.inputs.building.periodicity import density
from openmm_committor.inputs.prepare import prepare
from openmm_committor.simulation.serialized import deserialize_system

B = app.PDBFile(str(SYSTEMS / "alanine_b.pdb")).getPositions(True)._value


def problem_of(system, topology, a, b, **sections):
    return prepare(Setup(system, topology, a, b, temperature=300, **sections).source())


def stored(problem):
    return deserialize_system(zlib.decompress(problem.system).decode(), "the run")


def restraint(positions, atoms, expression="k*((x-x0)^2+(y-y0)^2+(z-z0)^2)"):
    force = openmm.CustomExternalForce(expression)
    force.addGlobalParameter("k", 500)
    for name in ("x0", "y0", "z0"):
        force.addPerParticleParameter(name)
    for atom in atoms:
        force.addParticle(atom, positions[atom])
    return force


def test_frozen_atoms_must_lie_alike_in_both_states():
    system, topology, a = alanine()
    for atom in (5, 10):
        system.setParticleMass(atom, 0)
    with pytest.raises(CommittorError, match=r"states.B: .* is frozen, but .* lies 0.050 nm from"):
        problem_of(system, topology, a, B)
    system, topology, a = alanine()
    for atom in (4, 5):
        system.setParticleMass(atom, 0)
    turned = Rotation.from_rotvec([1, 2, 3]).apply(B) + 1
    assert problem_of(system, topology, a, turned).masses[5] == 0
    centre = {"points": {"both": {"center": [4, 5], "mass_weighted": True}}}
    with pytest.raises(CommittorError, match="both.mass_weighted: ACE1:C, ACE1:O have no mass"):
        problem_of(system, topology, a, B, **centre)
    system.addForce(restraint(a, [0], "0.1*z"))
    with pytest.raises(CommittorError, match="is frozen"):
        problem_of(system, topology, a, turned)


def test_a_restraint_must_suit_both_states_but_a_field_need_not():
    system, topology, a = alanine()
    system.addForce(restraint(a, [1, 4, 6]))
    problem_of(system, topology, a, B + a[4] - B[4])
    with pytest.raises(CommittorError, match="states.B: the CustomExternalForce holds atoms at"):
        problem_of(system, topology, a, B + 1)
    system.getForces()[-1].setEnergyFunction("k*z")
    problem = problem_of(system, topology, a, B + 1)
    assert np.subtract(*(energy(system, x) for x in problem.positions[::-1])) > 1000


@pytest.mark.parametrize("nested", [False, True])
def test_the_parameters_of_the_states_are_those_of_the_run(nested):
    system, topology, a = alanine()
    force = restraint(a, [1, 4, 6, 8, 14, 16, 18])
    if nested:
        force, inner = openmm.CustomCVForce("inner"), force
        force.addCollectiveVariable("inner", inner)
    system.addForce(force)
    context = make_context(system, a)

    def state(positions, k):
        context.setParameter("k", k)
        context.setPositions(positions)
        return context.getState(positions=True, energy=True, parameters=True)

    problem = problem_of(system, topology, state(a, 0), state(B, 0))
    assert energy(stored(problem), B) == pytest.approx(energy(alanine()[0], B))
    assert energy(system, B) > energy(stored(problem), B) + 100
    with pytest.raises(CommittorError, match="states.B: the parameter k is 0 in this State, but 5"):
        problem_of(system, topology, state(a, 5), state(B, 0))


@pytest.mark.parametrize("cell", [None, [3, 3, 3]])
def test_a_periodic_restraint_does_not_make_a_system_periodic(cell):
    topology = app.Topology()
    for name in ("NA", "CL"):
        residue = topology.addResidue(name, topology.addChain())
        topology.addAtom(name, app.element.get_by_symbol(name), residue)
    topology.setUnitCellDimensions(cell)
    system = app.ForceField("amber14/tip3p.xml").createSystem(topology)
    a, b = np.array([[[0, 0, 0], [0.5, 0, 0]], [[0.1, 0, 0], [1.8, 0, 0]]])
    system.addForce(restraint(a, [0], "k*periodicdistance(x, y, z, x0, y0, z0)^2"))
    problem = problem_of(system, topology, a, b)
    assert problem.boxes is None
    np.testing.assert_allclose(problem.descriptors(problem.positions), [[0.5], [1.7]])
    assert energy(stored(problem), b) == pytest.approx(energy(system, b))


def amoeba_pair():
    system, topology, force = openmm.System(), app.Topology(), openmm.AmoebaVdwForce()
    system.setDefaultPeriodicBoxVectors(*1.5 * np.eye(3))
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(0.6)
    force.setUseDispersionCorrection(False)
    for atom in range(2):
        topology.addAtom("AR", app.element.argon, topology.addResidue("AR", topology.addChain()))
        system.addParticle(40)
        force.addParticle(atom, 0.2, 5.0, 0.0)
    system.addForce(force)
    return system, topology, *np.array([[[0, 0, 0], [r, 0, 0]] for r in (0.4, 0.5)])


def test_what_the_xml_of_openmm_drops_is_kept_or_refused(monkeypatch):
    system, topology, a, b = amoeba_pair()
    meant = energy(system, a)
    assert abs(energy(openmm.XmlSerializer.clone(system), a) - meant) > 0.02
    assert energy(stored(problem_of(system, topology, a, b)), a) == pytest.approx(meant, abs=1e-9)
    monkeypatch.setattr("openmm_committor.simulation.serialized._uncorrected", lambda system: [])
    with pytest.raises(CommittorError, match="XML does not keep all of this System"):
        problem_of(system, topology, a, b)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (
            "TOY 3",
            "TOY 1",
            "TOY has nrexcl 1, but OpenMM would exclude the pair of its atoms 1 and 3",
        ),
        (" 1 0 12.01078", " 1 1 72", "the bead ALA:CA is charged, .* dielectric constant"),
        ("[ system ]", "[ constraints ]\n3 4 1 0.47\n[ system ]", "would not exclude .* 1 and 4"),
    ],
)
def test_a_coarse_grained_topology_that_openmm_misreads_is_refused(tmp_path, old, new, cause):
    x = 0.47 * np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [2, 1, 0]])
    toy = Toy([Atom(n, "ALA", "CA", "C") for n in (1, 2, 3, 4)], [(0, 1), (1, 2)], x, x)
    settings = toy.write(tmp_path, "gromacs", "gro")
    (tmp_path / "t.top").write_text(
        toy.gromacs().replace("0.15 100000.0", "0.47 1250").replace(old, new)
    )
    with pytest.raises(CommittorError, match=f"system.gromacs: .*{cause}.*under `python` or `xml`"):
        build(tmp_path, settings)


def test_added_water_has_its_density_at_constant_volume(tmp_path):
    system = {"forcefield": ["amber99sb.xml", "tip3p.xml"], "temperature": 300, "cutoff": "0.7 nm"}
    system |= {"solvate": {"padding": "1 nm"}}  # so that the denser peptide adds little
    states = {s: {"structure": str(SYSTEMS / f"alanine_{s.lower()}.pdb")} for s in "AB"}
    settings = {"system": system, "states": states, "platform": {"name": "CPU", "threads": 1}}
    cut, problem = build(tmp_path, settings), prepared(tmp_path, settings)
    assert density(problem.masses.sum(), cut.boxes[0]) < 0.93
    # TIP3P has 0.98 g/cm³, about which a box this small fluctuates by 0.02.
    assert density(problem.masses.sum(), problem.boxes[0]) == pytest.approx(0.98, abs=0.025)
    np.testing.assert_array_equal(*problem.boxes)
    np.testing.assert_array_equal(problem.positions[:, :22], cut.positions[:, :22])
    assert stored(problem).getDefaultPeriodicBoxVectors()[0][0]._value == problem.boxes[0, 0, 0]
    assert max(energy(stored(problem), x) for x in problem.positions) < -10 * len(problem.masses)
