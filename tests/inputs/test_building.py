"""Building systems from the files that users have."""

import json
import shutil
from dataclasses import replace

import numpy as np
import openmm
import pytest
from helpers import SYSTEMS, alanine, merged, write_yaml
from hypothesis import given
from hypothesis import strategies as st
from inputs import toys
from openmm import app

from openmm_committor import Bias, Committor, CommittorError, Kolmogorov, Network
from openmm_committor.commands.check import state_energies
from openmm_committor.inputs.prepare import prepare
from openmm_committor.settings.root import load_source, located
from openmm_committor.simulation.engine import Engine
from openmm_committor.simulation.molecules import make_whole
from openmm_committor.simulation.platforms import Hardware
from openmm_committor.simulation.timing import settle

REFERENCE = Hardware("Reference", "compiled")
ALANINE = {
    "system": {"forcefield": ["amber99sb.xml"], "temperature": "300 K"},
    "states": {"A": {"structure": "alanine_a.pdb"}, "B": {"structure": "alanine_b.pdb"}},
}


def build(folder, settings):
    for state in "ab":
        shutil.copy(SYSTEMS / f"alanine_{state}.pdb", folder)
    source = load_source(write_yaml(folder / "in.yaml", settings))
    with located(source.document):
        return prepare(source)


def with_b(name, **more):
    return merged(ALANINE, states={"B": {"structure": name, **more}})


def system_of(problem):
    return Engine(problem.plain_job(REFERENCE)).system


def test_alanine_is_the_l_form_in_amber_order(tmp_path):
    problem = build(tmp_path, ALANINE)
    heavy = [(a.index, a.name) for a in problem.topology.atoms if a.element.symbol != "H"]
    assert [i for i, _ in heavy] == [1, 4, 5, 6, 8, 10, 14, 15, 16, 18]
    for x in problem.positions:  # N, C and CB turn anticlockwise, seen from HA's far side
        assert np.linalg.det(x[[6, 14, 10]] - x[8]) > 0
    assert "ALA2:CA–NME3:N" in problem.descriptors.names
    assert "sin(ACE1:C–ALA2:N–ALA2:CA–ALA2:C)" in problem.descriptors.names


def pdb_forms():
    a, b = ((SYSTEMS / f"alanine_{state}.pdb").read_text() for state in "ab")
    atoms_a, atoms_b = (
        [line for line in t.splitlines(True) if line[:4] in ("ATOM", "HETA")] for t in (a, b)
    )
    models = "".join(
        f"MODEL     {n:4}\n{''.join(m)}TER\nENDMDL\n" for n, m in ((1, atoms_a), (2, atoms_b))
    )
    return {
        "windows": ("état B.PDB", b.replace("\n", "\r\n").encode("utf-8-sig"), {}),
        "utf16": ("b.pdb", b.encode("utf-16"), {}),
        "cell": (
            "b.pdb",
            (
                "CRYST1   10.000   10.000   10.000  90.00  90.00  90.00 P 1           1\n" + b
            ).encode(),
            {},
        ),
        "models": ("b.pdb", models.encode(), {"model": 2}),
    }


@pytest.mark.parametrize("form", pdb_forms())
def test_a_pdb_file_is_read_however_it_was_saved(tmp_path, form):
    name, contents, more = pdb_forms()[form]
    (tmp_path / name).write_bytes(contents)
    problem, clean = build(tmp_path, with_b(name, **more)), build(tmp_path, ALANINE)
    np.testing.assert_array_equal(problem.positions, clean.positions)
    assert problem.system == clean.system


def test_chains_stay_apart_and_are_named(tmp_path):
    _, topology, x = alanine()
    for name, gap in (("a", 1.0), ("b", 2.0)):
        model = app.Modeller(topology, x.tolist() * openmm.unit.nanometer)
        model.add(topology, (x + [0, 0, gap]).tolist() * openmm.unit.nanometer)
        app.PDBFile.writeFile(model.topology, model.positions, str(tmp_path / f"two_{name}.pdb"))
    problem = build(
        tmp_path, merged(ALANINE, states={s: {"structure": f"two_{s.lower()}.pdb"} for s in "AB"})
    )
    assert (problem.topology.n_chains, problem.topology.n_bonds) == (2, 42)
    assert "A/ALA2:CA–B/ALA2:CA" in problem.descriptors.names


def test_mmcif_and_a_serialized_system_give_the_same_energies(tmp_path):
    clean = build(tmp_path, ALANINE)
    pdb = app.PDBFile(str(SYSTEMS / "alanine_b.pdb"))
    app.PDBxFile.writeFile(pdb.topology, pdb.positions, str(tmp_path / "b.CIF"))
    (tmp_path / "system.xml").write_text(openmm.XmlSerializer.serialize(alanine()[0]))
    for settings in (
        with_b("b.CIF"),
        ALANINE | {"system": {"xml": "system.xml", "temperature": 300}},
    ):
        np.testing.assert_allclose(
            state_energies(build(tmp_path, settings), REFERENCE), state_energies(clean, REFERENCE)
        )


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("source", "suffix"), [("gromacs", "gro"), ("amber", "inpcrd"), ("charmm", "crd")]
)
def test_each_kind_of_topology_gives_the_energy_of_its_bonds(tmp_path, source, suffix, encoding):
    atoms = [toys.Atom(1, "TRI", f"C{n}", "C") for n in (1, 2, 3)]
    a, b = (np.array([[0, 0, 0], [0.15, 0, 0], [0.15, y, 0]]) for y in (0.15, 0.17))
    toy = toys.Toy(atoms, [(0, 1), (1, 2)], a, b, epsilon=0.0)
    settings = toy.write(tmp_path, source, suffix)
    for path in tmp_path.iterdir():
        path.write_text(path.read_text(), encoding, newline="\n" if encoding == "ascii" else "\r\n")
    problem = build(tmp_path, settings)
    assert problem.boxes is None
    np.testing.assert_allclose(
        np.array(state_energies(problem, REFERENCE))[:, 0], [0, 0.5e5 * 0.02**2], atol=1e-4
    )


def test_solvation_gives_both_states_the_same_atoms_and_box(tmp_path):
    water = {"padding": "0.9 nm", "ionic_strength": "0.5 M", "shape": "dodecahedron"}
    system = {
        "forcefield": ["amber14-all.xml", "amber14/tip3p.xml"],
        "solvate": water,
        "cutoff": "0.7 nm",
    }
    problem = build(
        tmp_path, merged(ALANINE, system=system | {"pressure": "1 atm", "hydrogen_mass": "3 amu"})
    )
    count = [
        len(problem.topology.select(text))
        for text in ("water and element O", "element Na", "element Cl")
    ]
    assert count[0] > 100 and count[1] == count[2] > 0
    assert problem.boxes[0, 2, 0] != 0 and np.array_equal(*problem.boxes)
    assert problem.masses[0] == pytest.approx(3) and problem.settings.system.timestep == 0.004
    assert problem.descriptors.atoms.max() < 22
    assert any(
        isinstance(force, openmm.MonteCarloBarostat) for force in system_of(problem).getForces()
    )
    # Waters that meet across the box's faces touch until the minimiser has parted them.
    job = problem.plain_job(REFERENCE)
    relaxed = [settle(job, x, problem.boxes[0]).positions for x in problem.positions]
    energies = state_energies(replace(problem, positions=np.array(relaxed)), REFERENCE)
    assert max(potential for potential, _ in energies) < -30 * count[0]


def test_implicit_solvent_lowers_the_energy(tmp_path):
    wet = build(
        tmp_path, merged(ALANINE, system={"forcefield": ["amber99sb.xml", "amber99_obc.xml"]})
    )
    assert (
        state_energies(wet, REFERENCE)[0][0]
        < state_energies(build(tmp_path, ALANINE), REFERENCE)[0][0] - 20
    )


@given(st.integers(0, 2**32 - 1))
def test_a_split_molecule_is_made_whole(seed):
    rng, box = np.random.default_rng(seed), np.array([[2.0, 0, 0], [0.6, 2.1, 0], [-0.5, 0.8, 1.9]])
    order = rng.permutation(
        40
    )  # a chain longer than the box, in no particular order, and a lone atom
    x = np.zeros((41, 3))
    x[order] = np.cumsum([0.1, 0, 0] + 0.05 * rng.normal(size=(40, 3)), axis=0)
    split = x + rng.integers(-2, 3, (41, 3)) @ box
    whole = make_whole(split[None], box, np.column_stack([order[1:], order[:-1]]))[0]
    np.testing.assert_allclose(whole[:40] - whole[0], x[:40] - x[0], atol=1e-9)


def distances(**spec):
    return ALANINE | {"descriptors": [{"type": "distances", **spec}]}


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (with_b("lost.pdb"), "states.B.structure: there is no file lost.pdb"),
        (with_b("short.pdb"), r"short.pdb does not match .*alanine_a.pdb.*atom 21 .*NME:H3"),
        (with_b("renamed.pdb"), r"renamed.pdb does not match .*atom 10 .* is ALA:SB"),
        (with_b("torn.pdb"), r"torn.pdb, the bonded atoms .*ALA2:CB"),
        (with_b("in.yaml"), "format of .*in.yaml is not known"),
        (with_b("alanine_b.pdb", model=3), "model 3 was asked for"),
        (with_b("alanine_a.pdb"), "cannot tell the two states apart"),
        (with_b("mirror.pdb"), "mirror.pdb is another stereoisomer .* at ALA2:CA"),
        (
            distances(among="resname TRP"),
            "descriptors.0.among: the selection 'resname TRP' matches no atom",
        ),
        (
            distances(pairs=[[1, 22]]),
            "descriptors.0.pairs.0: there is no atom 22: .* the last is 21",
        ),
        (distances(pairs=[[1, -1]]), "there is no atom -1"),
        (distances(pairs=[[1, "name C"]]), "must match one atom, but matches 3: ACE1:C"),
        (distances(among="name name ("), "not an atom index"),
        (merged(ALANINE, system={"forcefield": ["amber99.xm"]}), "system.forcefield: .*amber99.xm"),
        (merged(ALANINE, system={"pressure": "1 bar"}), "needs a periodic system"),
        (merged(ALANINE, system={"cutoff": "1 nm"}), "does not go with"),
        (ALANINE | {"bias": {"opes": {"variables": ["phi"]}}}, "there is no variable 'phi'"),
        (ALANINE | {"system": {"xml": "code.xml", "temperature": 300}}, "would run code"),
    ],
)
def test_a_faulty_input_is_named_with_its_file_and_atom(tmp_path, settings, cause):
    lines = [
        line
        for line in (SYSTEMS / "alanine_a.pdb").read_text().splitlines(True)
        if line[:4] in ("ATOM", "HETA")
    ]
    files = {
        "short.pdb": lines[:-1],
        "renamed.pdb": [line.replace(" CB ", " SB ") for line in lines],
        "torn.pdb": [
            line[:30] + "  40.000" + line[38:] if " CB " in line else line for line in lines
        ],
        "mirror.pdb": [line[:30] + line[38:46] + line[30:38] + line[46:] for line in lines],
        "code.xml": ['<System type="System"><Forces><Force type="PythonForce"/></Forces></System>'],
    }
    for name, contents in files.items():
        (tmp_path / name).write_text("".join(contents))
    with pytest.raises(CommittorError, match=f"in.yaml.*{cause}"):
        build(tmp_path, settings)


@pytest.mark.parametrize(
    ("name", "structures"),
    [
        ("calixarene", ("b.gro", "u.gro")),
        ("chignolin", ("folded.gro", "unfolded.gro")),
        ("chignolin", ("newfolded.gro", "unfolded.gro")),
    ],
)
def test_the_published_systems_match_plumed_and_gromacs(data, name, structures):
    overrides = [
        f"states.{state}.structure={file}" for state, file in zip("AB", structures, strict=True)
    ]
    problem = prepare(
        load_source(f"{name}.yaml", [*overrides, "system.ewald_tolerance=1e-5"], data / name)
    )
    expected = json.loads((data / name / "expected.json").read_text())
    committor = Committor(
        problem.descriptors, Network.from_arrays(np.load(data / name / "published_z.npz"))
    )
    energies = state_energies(problem, Hardware("CPU", "compiled"))
    for file, x, box, (energy, _) in zip(
        structures, problem.positions, problem.boxes, energies, strict=True
    ):
        theirs = expected[file]
        np.testing.assert_allclose(
            problem.descriptors(x[None], box)[0], theirs["descriptors"], atol=1e-5
        )
        assert committor.z(x[None], box)[0] == pytest.approx(theirs["z"], abs=1e-4)
        if "gromacs_potential" in theirs:
            assert energy == pytest.approx(theirs["gromacs_potential"], abs=10)
        if name == "calixarene":
            system = system_of(problem)
            walls = [
                Bias(system, None, walls=[wall]).read(x, box).v_walls for wall in problem.walls()
            ]
            values = [
                problem.variables[key](x[None], box)[0, 0] for key in ("funnel_h", "funnel_r")
            ]
            np.testing.assert_allclose(
                values + walls,
                [theirs[k] for k in ("h", "r", "funnel_wall", "upper_wall")],
                atol=1e-5,
                rtol=0,
            )
            v_k = Bias(system, committor, Kolmogorov(1.5, delta=1e-11)).read(x, box).v_k
            assert v_k + 1.5 * np.log(1e-7) == pytest.approx(theirs["v_k"], abs=1e-3)
