"""`system.molecules`: SDF and mol2 files for what the force field lacks."""

import io
import sys

import numpy as np
import pytest
from helpers import SYSTEMS
from hypothesis import given, settings
from hypothesis import strategies as st
from inputs.toys import energy, prepared
from openmm import app

from openmm_committor import CommittorError
from openmm_committor.inputs.building.interactions import charges_of
from openmm_committor.inputs.problem import Problem
from openmm_committor.inputs.readers.structures import read_structure
from openmm_committor.settings.input_files import InputFile

Chem = pytest.importorskip("rdkit.Chem")
from rdkit.Chem import AllChem  # noqa: E402

from openmm_committor.inputs.molecules.gaff import parametrize  # noqa: E402
from openmm_committor.inputs.molecules.placing import with_molecules  # noqa: E402
from openmm_committor.inputs.molecules.reading import read_molecules  # noqa: E402
from openmm_committor.inputs.molecules.templates import force_field  # noqa: E402

METHANOL = """@<TRIPOS>MOLECULE
methanol
6 5
SMALL
USER_CHARGES

@<TRIPOS>ATOM
1 C1  0.000  0.000  0.000 {C} 1 MOL  0.12
2 O1  1.420  0.000  0.000 {O} 1 MOL -0.60
3 H1 -0.360  1.030  0.000 {H} 1 MOL  0.03
4 H2 -0.360 -0.510  0.890 {H} 1 MOL  0.03
5 H3 -0.360 -0.510 -0.890 {H} 1 MOL  0.03
6 H4  1.740 -0.910  0.000 {HO} 1 MOL  0.39
@<TRIPOS>BOND
1 1 2 1
2 1 3 1
3 1 4 1
4 1 5 1
5 2 6 1
"""
SYBYL = METHANOL.format(C="C.3", O="O.3", H="H", HO="H")
GAFF = METHANOL.format(C="c3", O="oh", H="h1", HO="ho")


def embedded(smiles):
    mol = Chem.AddHs(Chem.MolFromSmiles(smiles))
    AllChem.EmbedMolecule(mol, randomSeed=2)
    AllChem.MMFFOptimizeMolecule(mol)
    return mol


def read(folder, text, name="m.sdf", own_charges=False):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_molecules(InputFile(folder / name, "system.molecules.0"), own_charges)


def as_records(mol, order=None, shift=0.0):
    """Without bonds, as most programs write them."""
    rows = list(zip(mol.GetAtoms(), mol.GetConformer().GetPositions() + shift, strict=True))
    return "".join(
        f"HETATM{n:5} {a.GetSymbol() + str(n):4} LIG B   9    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00          {a.GetSymbol():>2}\n"
        for n, (a, (x, y, z)) in enumerate((rows[i] for i in order or range(len(rows))), 90)
    )


def placed(folder, smiles, records):
    (folder / "a.pdb").write_text(records)
    structure = read_structure(InputFile(folder / "a.pdb", "states.A.structure"))
    return with_molecules(structure, read(folder, Chem.MolToMolBlock(embedded(smiles))))


def with_peptide(folder, molecules, forcefield=("amber14-all.xml", "implicit/obc2.xml")):
    """Methanol lies beside it, without hydrogens."""
    lines = (SYSTEMS / "alanine_a.pdb").read_text().splitlines(True)
    x = app.PDBFile(str(SYSTEMS / "alanine_a.pdb")).getPositions(True)._value * 10
    guest = as_records(Chem.RemoveHs(embedded("CO")), shift=x[5] + 3 * (x[5] - x[4]))
    atoms = "".join(line for line in lines if line.startswith(("ATOM", "HETATM")))
    (folder / "a.pdb").write_text(f"{atoms}TER\n{guest}END\n")
    system = {"forcefield": list(forcefield), "molecules": molecules, "temperature": 300}
    states = {"A": {"structure": "a.pdb"}, "B": "unbound"}
    return prepared(folder, {"system": system, "ligand": "resname LIG", "states": states})


@settings(max_examples=8)
@given(st.permutations(range(10)))
def test_hydrogens_go_where_the_molecule_has_them_in_any_order(tmp_path, order):
    mol = embedded(smiles := "OC(=O)c1ccccc1N")
    structure = placed(tmp_path, smiles, as_records(Chem.RemoveHs(mol), order))
    x, bonds = structure.positions, structure.bonds
    assert len(x) == 17 == len(bonds) == len({atom.name for atom in structure.topology.atoms()})
    np.testing.assert_allclose(10 * x[:10], mol.GetConformer().GetPositions()[order], atol=1e-3)
    carriers = np.bincount(bonds[bonds.max(axis=1) >= 10].min(axis=1), minlength=10)
    assert carriers.tolist() == [mol.GetAtomWithIdx(i).GetTotalNumHs(True) for i in order]
    spans = np.linalg.norm(x[bonds[:, 0]] - x[bonds[:, 1]], axis=1)
    assert spans.min() > 0.09 and spans.max() < 0.16


def test_a_residue_with_all_its_hydrogens_keeps_them(tmp_path):
    structure = placed(tmp_path, "CC(=O)O", as_records(mol := embedded("CC(=O)O")))
    np.testing.assert_allclose(
        10 * structure.positions, mol.GetConformer().GetPositions(), atol=1e-3
    )
    assert len(structure.bonds) == 7


@pytest.mark.parametrize(
    "residue, cause",
    [("CC(=O)[O-]", "has other hydrogens than LIG9"), ("COC=O", "no free residue .* LIG is C2O2")],
)
def test_another_protonation_or_isomer_is_refused(tmp_path, residue, cause):
    with pytest.raises(CommittorError, match=f"system.molecules.0: .*{cause}"):
        placed(tmp_path, "CC(=O)O", as_records(embedded(residue)))


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.strip(),
        lambda text: "Größe\n" + text + "\n\n",
        lambda text: f"{text}$$$$\n{text}$$$$\n\n",
    ],
)
def test_an_sdf_file_reads_the_same_however_it_was_saved(tmp_path, saved):
    drawing = Chem.MolToMolBlock(Chem.MolFromSmiles("CC(=O)[O-]"))
    for molecule in read(tmp_path, saved(drawing)):
        assert (molecule.smiles, molecule.net_charge, molecule.mol.GetNumAtoms()) == (
            "CC(=O)[O-]",
            -1,
            7,
        )


@pytest.mark.parametrize("text", [SYBYL, GAFF], ids=["Sybyl", "GAFF"])
def test_the_charges_of_a_mol2_file_are_taken_only_if_asked_for(tmp_path, text):
    assert read(tmp_path, text, "m.mol2")[0].charges is None
    (molecule,) = read(tmp_path, text, "m.mol2", own_charges=True)
    assert molecule.smiles == "CO" and molecule.charges[[1, 5]].tolist() == [-0.6, 0.39]


@pytest.mark.parametrize(
    "name, text, own_charges, cause",
    [
        ("m.sdf", "CC.O", False, "holds 2 molecules"),
        ("m.sdf", "C[Si](C)(C)C", False, "holds Si"),
        ("m.sdf", "CO", True, "does not give a charge for every atom"),
        ("m.mol2", SYBYL.replace("0.39", "0.59"), True, "add up to 0.200"),
        ("m.mol2", SYBYL[:200], False, "cut short"),
        ("m.sdf", SYBYL, False, "cut short"),
        ("m.xyz", SYBYL, False, "format .* is not known"),
    ],
    ids=range(7),
)
def test_a_fault_in_a_file_is_named(tmp_path, name, text, own_charges, cause):
    text = text if "\n" in text else Chem.MolToMolBlock(Chem.MolFromSmiles(text))
    with pytest.raises(CommittorError, match=f"system.molecules.0: .*{cause}"):
        read(tmp_path, text, name, own_charges)


@pytest.mark.ambertools
def test_the_template_has_the_energy_of_ambers_own_topology(tmp_path):
    mol = embedded(smiles := "CC(=O)Nc1ccc(Cl)nc1")
    AllChem.ComputeGasteigerCharges(mol)
    for atom in mol.GetAtoms():
        atom.SetDoubleProp("PartialCharge", atom.GetDoubleProp("_GasteigerCharge"))
    Chem.CreateAtomDoublePropertyList(mol, "PartialCharge")
    (molecule,) = read(tmp_path, Chem.SDWriter.GetText(mol), own_charges=True)
    typed, structure = parametrize(molecule), placed(tmp_path, smiles, as_records(mol))
    expected = [atom.GetDoubleProp("PartialCharge") for atom in mol.GetAtoms()]
    np.testing.assert_allclose(typed.charges, expected, atol=1e-5)
    typed.charges[:] = 0  # as in Amber's topology, which is made before they are set
    forcefield = app.ForceField(io.StringIO(force_field({"one": (molecule, typed)})))
    x = structure.positions + np.random.default_rng(0).normal(0, 0.015, structure.positions.shape)
    ours = energy(forcefield.createSystem(structure.topology), x)
    assert ours == pytest.approx(energy(typed.system, x), abs=1e-3)


@pytest.mark.ambertools
def test_a_ligand_gets_am1_bcc_charges_that_a_run_keeps(tmp_path):
    (tmp_path / "m.sdf").write_text(Chem.MolToMolBlock(Chem.MolFromSmiles("CO")))
    with_peptide(tmp_path, "m.sdf").save(tmp_path / "setup.npz")
    problem = Problem.load(tmp_path / "setup.npz")
    pdb = app.PDBFile(io.StringIO(problem.prepared[0]))
    system = app.ForceField("amber14-all.xml", io.StringIO(problem.templates)).createSystem(
        pdb.topology
    )
    charges = charges_of(system)[22:]
    assert len(charges) == 6 and charges.sum() == pytest.approx(0, abs=1e-6)
    assert charges[1] == pytest.approx(-0.6, abs=0.02)  # an alcohol's oxygen


@pytest.mark.ambertools
def test_a_failed_charge_calculation_says_so(tmp_path):
    mol = embedded("CCO")
    mol.GetConformer().SetAtomPosition(8, mol.GetConformer().GetAtomPosition(3))
    with pytest.raises(CommittorError, match="the AM1-BCC calculation failed on .*m.sdf"):
        parametrize(read(tmp_path, Chem.MolToMolBlock(mol))[0])


def test_what_is_missing_is_named(tmp_path, monkeypatch):
    (tmp_path / "m.mol2").write_text(SYBYL)
    with pytest.raises(CommittorError, match="system.molecules: GAFF2 goes only with"):
        with_peptide(tmp_path, "m.mol2", ["amoeba2018.xml"])
    monkeypatch.setattr("shutil.which", lambda *arguments, **options: None)
    with pytest.raises(CommittorError, match="needs antechamber.*Install AmberTools"):
        with_peptide(tmp_path, [{"structure": "m.mol2", "charges": "given"}])
    monkeypatch.setitem(sys.modules, "rdkit", None)
    with pytest.raises(CommittorError, match=r"system.molecules: .*openmm-committor\[molecules\]"):
        with_peptide(tmp_path, "m.mol2")
