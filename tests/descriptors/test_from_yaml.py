"""Descriptors that a YAML file defines by selections and reference structures."""

import itertools

import mdtraj
import numpy as np
import pytest
from helpers import HEAVY, SYSTEMS, write_yaml

from openmm_committor.errors import CommittorError
from openmm_committor.inputs.prepare import prepare
from openmm_committor.inputs.variables.selection import Selector
from openmm_committor.settings import atoms as written
from openmm_committor.settings.input_files import Finder
from openmm_committor.settings.root import load_source

A, B = (str(SYSTEMS / f"alanine_{state}.pdb") for state in "ab")
CONTACTS = {"type": "contacts", "structure": A, "among": "not element H", "separation": 2}
RMSD = {"type": "rmsd", "structure": A, "atoms": "not element H"}
COUNTS = {"type": "coordination", "sites": HEAVY, "neighbors": HEAVY, "r0": "3 A", "cutoff": "1 nm"}
ORDER = {"type": "steinhardt", "atoms": HEAVY, "inner": "0.2 nm", "cutoff": "0.3 nm"}


def problem_with(folder, **sections):
    base = {
        "system": {"forcefield": "amber99sb.xml", "temperature": "300 K"},
        "states": {"A": {"structure": A}, "B": {"structure": B}},
    }
    return prepare(load_source(write_yaml(folder / "in.yaml", base | sections)))


def test_contacts_rmsd_and_gyration_agree_with_mdtraj(tmp_path):
    both = mdtraj.load([A, B])
    both[0].atom_slice(HEAVY).save(str(tmp_path / "heavy.pdb"))
    residue = [atom.residue.index for atom in both.topology.atoms]
    pairs = np.array([(i, j) for i in HEAVY for j in HEAVY if residue[j] - residue[i] >= 2])
    r = mdtraj.compute_distances(both, pairs)
    native = r[0] < 0.45
    assert 0 < native.sum() < len(pairs)
    listed = {"pairs": pairs[native].tolist(), "stretch": 1.1, "width": "0.5 A"}
    specs = {
        "found": CONTACTS | {"stretch": 1.2},
        "listed": {"type": "contacts", "structure": A} | listed,
        "whole": RMSD,
        "part": RMSD | {"structure": "heavy.pdb"},
        "size": {"type": "gyration", "atoms": "all"},
        "inertia": {"type": "gyration", "atoms": "all", "mass_weighted": True},
    }
    problem = problem_with(tmp_path, variables=specs, descriptors=list(specs.values()))
    r, x, masses = r[:, native], both.xyz, problem.masses
    squares = np.square(x - np.average(x, 1, masses)[:, None]).sum(-1)
    expected = [
        np.mean(1 / (1 + np.exp(50 * (r - 1.2 * r[0]))), 1),
        np.mean(1 / (1 + np.exp(20 * (r - 1.1 * r[0]))), 1),
        *[[0, mdtraj.rmsd(both[1], both[0], atom_indices=HEAVY)[0]]] * 2,
        mdtraj.compute_rg(both),
        np.sqrt(np.average(squares, 1, masses)),
    ]
    np.testing.assert_allclose(problem.descriptors(problem.positions).T, expected, atol=1e-5)
    variables = [variable(problem.positions)[:, 0] for variable in problem.variables.values()]
    np.testing.assert_allclose(variables, expected, atol=1e-5)
    assert {"variables.found.structure", "descriptors.3.structure"} <= set(problem.hashes)


def test_sorted_values_moments_and_bond_order_ignore_which_atom_is_which(tmp_path):
    specs = [
        {"type": "distances", "among": HEAVY, "sorted": True},
        COUNTS | {"sorted": True},
        COUNTS | {"moments": [1, 3]},
        ORDER | {"degree": 4},
    ]
    problem = problem_with(tmp_path, descriptors=specs, variables={"v": COUNTS | {"moments": 2}})
    exchanged, values = problem.positions.copy(), problem.descriptors(problem.positions)
    exchanged[:, HEAVY] = exchanged[:, np.roll(HEAVY, 3)]
    np.testing.assert_allclose(problem.descriptors(exchanged), values, atol=1e-12)
    np.testing.assert_allclose(problem.variables["v"](exchanged)[:, 0], values[:, 45:55].var(1))
    assert problem.descriptors.names[-1] == "Q4(ACE1:CH3…NME3:C)"


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (CONTACTS | {"separation": 3}, r"v.among.*alanine_a.pdb, no two of these atoms"),
        (CONTACTS | {"pairs": [[1, 18]]}, "v.pairs.*either"),
        (CONTACTS | {"among": None, "pairs": [[1, 18]]}, "v.separation.*`pairs` lists them"),
        (RMSD | {"atoms": [1, 4]}, "v.atoms.*three or more atoms"),
        (RMSD | {"structure": "none.pdb"}, "v.structure.*there is no file none.pdb"),
        (RMSD | {"structure": str(SYSTEMS / "valine_a.pdb")}, "v.structure.*has 28 atoms"),
        (RMSD | {"structure": "first.pdb"}, "v.structure.*first.pdb, atom 0 .* is H"),
        (COUNTS | {"sorted": True, "moments": 2}, "v.moments.*two entries"),
        (COUNTS | {"moments": [2, 2]}, "v.moments.*each given once"),
        (ORDER | {"degree": 5}, "variables.v.*degree must be an even number"),
        (ORDER | {"inner": "0.3 nm"}, "variables.v.*inner < cutoff"),
        ({"type": "gyration", "atoms": 3}, "v.atoms.*two or more atoms"),
    ],
)
def test_a_fault_names_its_key(tmp_path, spec, message):
    mdtraj.load(A).atom_slice(range(10)).save(str(tmp_path / "first.pdb"))
    with pytest.raises(CommittorError, match=message):
        problem_with(tmp_path, variables={"v": spec})


def chains_of(*chains):
    """Bonded chains, with a residue for each named atom."""
    topology = mdtraj.Topology()
    for names in chains:
        chain, carbon = topology.add_chain(), mdtraj.element.carbon
        atoms = [topology.add_atom(n, carbon, topology.add_residue("BEA", chain)) for n in names]
        for pair in itertools.pairwise(atoms):
            topology.add_bond(*pair)
    return topology


def test_a_reference_that_its_box_has_split_is_mended(tmp_path):
    topology, box = chains_of(["C"] * 8, ["C"] * 8), 3.0 * np.eye(3)
    strand = np.column_stack([0.4 * np.arange(8), 0.05 * (np.arange(8) % 2), np.zeros(8)])
    x = np.concatenate([strand, strand[::-1] + [0, 0, 0.4]]) - [1.0, 0.02, 0.2]
    wrapped = mdtraj.Trajectory(x % 3.0, topology, None, [3.0] * 3, [90.0] * 3)
    wrapped.save(str(tmp_path / "split.pdb"))
    bonds = np.array([(a.index, b.index) for a, b in topology.bonds])
    selector = Selector(topology, np.ones(16), bonds, x[None], box[None], Finder((tmp_path,)))
    shared = {"structure": "split.pdb"}
    rmsd = selector.kind(written.RmsdSpec(type="rmsd", atoms=("chainid 1", "all"), **shared), "v")
    assert selector.bind(rmsd)(x[None], box) == pytest.approx(0, abs=1e-6)
    spec = written.ContactsSpec(type="contacts", among="all", cutoff="0.42 nm", **shared)
    contacts = selector.kind(spec, "v")
    assert contacts.pairs == tuple((i, 15 - i) for i in range(8))
    np.testing.assert_allclose(contacts.lengths, 0.4, atol=1e-6)
    frame = written.FrameSpec(template="split.pdb", atoms="all")
    selector.define_points({"f": frame}, {"p": written.PointSpec(frame="f", position=["0 nm"] * 3)})
    assert np.ptp(selector.points["p"].frame.template - x, axis=0).max() < 1e-6


@pytest.mark.parametrize(
    ("selection", "atoms"),
    [
        ("name O4'", (1,)),
        ("name O4' or name C1'", (1, 2)),
        ("(name H5'' H5' O4) and index > 0", (3, 4)),
        ("name \"O4'\" 'O4'", (0, 1)),
        ("name C2* Na+ Cl- H2'1", (5, 6, 7, 8)),
        ("name =~ 'H5.*'", (3, 4)),
    ],
)
def test_names_with_primes_need_no_quotes(selection, atoms):
    topology = chains_of(["O4", "O4'", "C1'", "H5'", "H5''", "C2*", "Na+", "Cl-", "H2'1"])
    assert (
        Selector(topology, np.ones(9), None, None, None, Finder(())).atoms([selection], "v")
        == atoms
    )
