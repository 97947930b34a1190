"""Two crystal structures of one peptide, each damaged in its own ways, become one molecule."""

import itertools
import logging

import numpy as np
import pytest
from helpers import write_yaml
from hypothesis import given
from hypothesis import strategies as st
from inputs.peptides import HELIX, STRAND, backbone, entry, polyalanine, write_pdb
from inputs.toys import build, prepared
from openmm import app

import openmm_committor
from openmm_committor import CommittorError
from openmm_committor.inputs.building.interactions import charges_of
from openmm_committor.inputs.readers.structures import read_structure
from openmm_committor.inputs.repair.entries import Residue
from openmm_committor.inputs.repair.sequences import _aligned
from openmm_committor.settings.input_files import InputFile

SEQUENCE = "GLY SER HIS ASP THR LYS ILE ALA"
SYSTEM = {"forcefield": ["amber99sb.xml", "tip3p.xml"], "temperature": 300}
FAR = np.array([0, 0, 1.6])
WATER, SULFATE = ("HOH", {"O": FAR}), ("SO4", {"S": -FAR, "O1": -FAR + [0.15, 0, 0]})


def chains(sequence=SEQUENCE):
    return backbone(sequence, HELIX), backbone(sequence, STRAND)


def settings(folder, a, b, **system):
    for name, text in (("a.pdb", a), ("b.pdb", b)):
        (folder / name).write_text(text if isinstance(text, str) else entry(text))
    return {
        "system": SYSTEM | system,
        "states": {s: {"structure": f"{s.lower()}.pdb"} for s in "AB"},
    }


def names(built):
    return " ".join(residue.name for residue in built.topology.residues())


def where(built, number, name):
    (residue,) = (r for r in built.topology.residues() if r.id == str(number))
    found = [atom.index for atom in residue.atoms() if atom.name == name]
    return built.positions[:, found[0]] if found else None


def hands(built, number, centre, *around):
    """The sign of a centre in A and in B."""
    arms = np.stack(
        [where(built, number, name) - where(built, number, centre) for name in around], 1
    )
    return np.sign(np.linalg.det(arms)).tolist()


def test_ends_side_chains_water_and_buffer_are_mended_and_logged(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    a, b = chains()
    del b[4][1]["CB"]
    for (_, before), (_, atoms) in itertools.chain(*map(itertools.pairwise, (a, b))):
        atoms["H"] = atoms["N"] + 0.8 * (before["C"] - before["O"])  # only the polar ones
    files = (
        entry(a[:-1], [WATER, SULFATE]),
        entry(b[1:], [("GOL", {"C1": FAR})], first=22, chain="X"),
    )
    built = build(tmp_path, settings(tmp_path, *files))
    assert names(built) == "SER HIS ASP THR LYS ILE" and built.boxes is None
    assert charges_of(built.system).sum() == pytest.approx(0, abs=1e-4) and built.settings.ph == 7
    np.testing.assert_allclose(where(built, 3, "CB"), [a[2][1]["CB"], b[2][1]["CB"]], atol=1e-4)
    assert hands(built, 5, "CA", "N", "C", "CB") == hands(built, 2, "CA", "N", "C", "CB") == [1, 1]
    for said in (
        "a.pdb: leaving out A/GLY1, an end",
        "b.pdb: leaving out X/ALA28, an end",
        "1 × HOH, as crystal water",
        "1 × SO4, as buffer",
        "1 × GOL, as buffer",
        "A/THR5 (CB CG2 OG1)",
        "for pH 7: A/HIS3 HI",
    ):
        assert said in caplog.text


@pytest.mark.parametrize(("ph", "charge"), [(3, 2), (6, 1), (11, -1)])
def test_the_charge_follows_the_ph(tmp_path, ph, charge):
    built = build(tmp_path, settings(tmp_path, *chains("GLY HIS ASP LYS GLY")), ph=ph)
    assert charges_of(built.system).sum() == pytest.approx(charge, abs=1e-4)


def test_the_forms_of_a_file_with_hydrogens_are_kept_unless_a_ph_is_given(tmp_path):
    given = settings(tmp_path, *chains("GLY HIS ASP GLY"))
    (tmp_path / "a.pdb").write_text(build(tmp_path, given, ph=3).prepared[0].as_pdb())
    for system, charge in (({}, 1), ({"ph": 7}, -1)):
        assert charges_of(build(tmp_path, given, **system).system).sum() == pytest.approx(
            charge, abs=1e-4
        )


@pytest.mark.parametrize("in_both", [False, True])
def test_a_loop_is_built_or_cut_only_when_asked(tmp_path, in_both):
    a, b = chains()
    a[3:5] = None, None
    b[3:5] = b[3:5] if not in_both else (None, None)
    given = settings(tmp_path, entry(a, sequence=SEQUENCE * in_both), b)
    with pytest.raises(
        CommittorError, match="a.pdb lacks .* A/HIS3 and A/LYS6. Set system.repair.loops"
    ):
        build(tmp_path, given)
    built = build(tmp_path, given, repair={"loops": "build"})
    assert names(built) == SEQUENCE and built.topology.getNumChains() == 1
    assert hands(built, 4, "CA", "N", "C", "CB") == hands(built, 5, "CA", "N", "C", "CB") == [1, 1]
    np.testing.assert_allclose(
        np.linalg.norm(where(built, 4, "CA") - where(built, 5, "CA"), axis=1), 0.38, atol=0.02
    )
    cut = build(tmp_path, given, repair={"loops": "cut"})
    assert names(cut) == "GLY SER HIS LYS ILE ALA" and where(cut, 3, "OXT") is not None
    if in_both:
        with pytest.raises(CommittorError, match="no file gives the sequence"):
            build(tmp_path, settings(tmp_path, a, b), repair={"loops": "build"})


def test_a_mutation_or_a_modified_residue_is_undone_only_when_asked(tmp_path):
    a, b = chains("GLY MSE SER ALA GLY")[0], chains("GLY MET SER VAL GLY")[1]
    given = settings(tmp_path, a, b)
    with pytest.raises(CommittorError, match="A/ALA4 is VAL. Set system.repair.mutations"):
        build(tmp_path, given)
    with pytest.raises(CommittorError, match="repair.modified to `replace`, to turn A/MSE2 to MET"):
        build(tmp_path, given, repair={"mutations": "A"})
    for side, residue in (("A", "ALA"), ("B", "VAL")):
        built = build(tmp_path, given, repair={"mutations": side, "modified": "replace"})
        assert names(built) == f"GLY MET SER {residue} GLY"
    with pytest.raises(CommittorError, match="two different molecules"):
        build(tmp_path, settings(tmp_path, chains()[0], chains(SEQUENCE.replace("ASP ", ""))[1]))


def test_a_ligand_or_a_metal_is_left_out_only_when_asked(tmp_path):
    a, b = chains("GLY SER ALA GLY")
    ligand, metal = ("LIG", {"C1": FAR}), ("MG", {"MG": -FAR})
    given = settings(tmp_path, entry(a, [ligand, metal]), entry(b, [ligand]))
    cause = (
        r"no template for LIG .*; A has 1 MG and B has 0. .* system.repair.remove to \[LIG, MG\]"
    )
    with pytest.raises(CommittorError, match=cause):
        build(tmp_path, given)
    with pytest.raises(CommittorError, match="repair.remove: there is no ATP"):
        build(tmp_path, given, repair={"remove": "atp"})
    assert names(build(tmp_path, given, repair={"remove": ["LIG", "MG"]})) == "GLY SER ALA GLY"


def sulfur(atoms, toward):
    return atoms["CB"] + 0.18 * (toward - atoms["CB"]) / np.linalg.norm(toward - atoms["CB"])


def test_metals_of_both_states_stay_in_their_sites_and_keep_a_thiolate(tmp_path):
    files = []
    for order, residues in zip((1, -1), chains("GLY CYS ALA GLY"), strict=True):
        atoms = residues[1][1]
        atoms["SG"] = sulfur(atoms, 2 * atoms["CB"] - atoms["N"] / 2 - atoms["CA"] / 2)
        bound = atoms["SG"] + 1.3 * (atoms["SG"] - atoms["CB"])
        files.append(entry(residues, [("MG", {"MG": bound}), ("MG", {"MG": 2 * FAR})][::order]))
    built = build(tmp_path, settings(tmp_path, *files))
    assert where(built, 2, "HG") is None and charges_of(built.system).sum() == pytest.approx(
        3, abs=1e-4
    )
    np.testing.assert_allclose(built.positions[:, -1], [2 * FAR] * 2)


def test_both_states_get_the_same_disulfides(tmp_path):
    a, b = chains("GLY CYS ALA ALA CYS GLY")
    first, second = a[1][1], a[4][1]
    across = np.cross(second["CB"] - first["CB"], first["CA"] - second["C"])
    for atoms, other in ((first, second), (second, first)):
        atoms["SG"] = sulfur(atoms, other["CB"] + 0.3 * across / np.linalg.norm(across))
    assert np.linalg.norm(first["SG"] - second["SG"]) < 0.3
    near = backbone("GLY CYS ALA ALA CYS GLY", (-65, -35))
    built = build(tmp_path, settings(tmp_path, a, near))
    assert where(built, 2, "HG") is None
    assert np.linalg.norm(where(built, 2, "SG") - where(built, 5, "SG"), axis=1)[1] < 0.26
    with pytest.raises(
        CommittorError, match="lacks the disulfide A/CYS2 – A/CYS5 .*repair.disulfides"
    ):
        build(tmp_path, settings(tmp_path, a, b))
    assert (
        where(build(tmp_path, settings(tmp_path, a, b), repair={"disulfides": "shared"}), 2, "HG")
        is not None
    )


def test_chains_are_chosen_with_what_is_bound_to_them(tmp_path):
    a, b = chains("GLY SER ALA GLY")
    copy = [(name, {k: x + 2 * FAR for k, x in atoms.items()}) for name, atoms in a]
    both = entry(a) + entry(copy, [("LIG", {"C1": 2.5 * FAR})], chain="B", cell="")
    given = settings(tmp_path, both, b)
    with pytest.raises(CommittorError, match=r"has A \(4 residues\), B \(4 .* states.A.chains"):
        build(tmp_path, given)
    for chain, cause in (("B", "A has 1 LIG"), ("C", "states.A.chains: .* no chain C, only A, B")):
        given["states"]["A"]["chains"] = chain
        with pytest.raises(CommittorError, match=cause):
            build(tmp_path, given)
    given["states"]["A"]["chains"] = ["A"]
    assert names(build(tmp_path, given)) == "GLY SER ALA GLY"


def test_one_entry_is_enough_to_unfold_and_complete_files_are_left_alone(tmp_path):
    given = settings(tmp_path, *chains())
    given["states"]["B"] = "unfolded"
    assert len(prepared(tmp_path, given).prepared) == 1
    write_pdb(tmp_path / "a.pdb", *polyalanine(6, HELIX))
    assert not prepared(tmp_path, given).prepared


def test_the_sequence_of_an_mmcif_file_is_read(tmp_path):
    with open(path := tmp_path / "a.cif", "w") as file:
        topology, x = polyalanine(3, HELIX)
        app.PDBxFile.writeFile(topology, 10 * x, file)
        columns = "".join(
            f"_entity_poly_seq.{c} \n" for c in ("entity_id", "num", "mon_id", "hetero")
        )
        file.write(f"#\nloop_\n{columns}1 1 MET n\n1 2 ALA y\n1 2 GLY y\n2 1 DA n\n#\n")
    assert read_structure(InputFile(path, "key")).sequences == (("MET", "ALA"), ("DA",))


def test_the_models_of_an_mmcif_file_may_have_other_atoms(tmp_path):
    with open(path := tmp_path / "a.cif", "w") as file:
        peptides = [polyalanine(count, HELIX) for count in (3, 2)]
        app.PDBxFile.writeHeader(peptides[0][0], file)
        for number, (topology, x) in enumerate(peptides, 1):
            app.PDBxFile.writeModel(topology, 10 * x, file, number)
    second = read_structure(InputFile(path, "key"), 2)
    assert second.models == 2
    np.testing.assert_allclose(second.positions, peptides[1][1], atol=1e-4)


@given(
    sequence=st.lists(st.sampled_from(["ALA", "GLY", "SER"]), min_size=30, max_size=30),
    missing=st.tuples(*[st.sets(st.integers(0, 29), max_size=4)] * 2),
)
def test_residues_find_their_partners_whatever_each_file_lacks(sequence, missing):
    whole = [
        Residue(
            name, "A", str(n), atoms={"N": np.array([0.4 * n]), "C": np.array([0.4 * n + 0.27])}
        )
        for n, name in enumerate(sequence)
    ]
    first, second = ([r for n, r in enumerate(whole) if n not in own] for own in missing)
    pairs = {(x.number, y.number) for x, y in _aligned(first, second) if x and y}
    assert pairs >= {(str(n), str(n)) for n in range(30) if n not in missing[0] | missing[1]}


def test_a_run_keeps_the_prepared_files_and_makes_the_same_again(tmp_path, no_report):
    given = settings(tmp_path, *chains("GLY SER THR GLY")) | {
        "variables": {"from_a": {"type": "rmsd", "structure": "a.pdb", "atoms": "all"}},
        "sampling": {"unbiased_time": "300 steps", "time": "300 steps"},
        "training": {"hidden": [4], "steps": 2},
        "convergence": {"max_iterations": 1},
    }
    given["system"]["equilibration"] = "100 steps"
    file, folder = write_yaml(tmp_path / "in.yaml", given), tmp_path / "run"
    openmm_committor.run(file, folder, quiet=True)
    again = prepared(tmp_path, given)
    assert again.variables["from_a"](again.positions)[0, 0] < 1e-6
    assert "building the missing atoms" in (folder / "run.log").read_text("utf-8")
    (folder / "prepared_B.pdb").unlink()
    openmm_committor.run(file, folder, quiet=True)
    for state, text, x in zip("AB", again.prepared, again.positions, strict=True):
        assert (path := folder / f"prepared_{state}.pdb").read_text() == text
        np.testing.assert_allclose(read_structure(InputFile(path, "key")).positions, x, atol=1e-9)
