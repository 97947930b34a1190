"""Reading SDF and mol2 files: what a molecule is, and any charges that come with it."""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from rdkit import Chem, rdBase
from rdkit.Chem import rdDetermineBonds, rdDistGeom

from ...arrays import Array
from ...settings.input_files import InputFile, plain_name, read_filled

log = logging.getLogger(__name__)

_MAX_MEGABYTES = 20
_ELEMENTS = ("H", "C", "N", "O", "F", "P", "S", "Cl", "Br", "I")  # those of GAFF2
_ROUNDING = 0.02  # e, in a sum of charges
_CHARGE = "PartialCharge"


@dataclass(frozen=True)
class Molecule:
    """`mol` has all its hydrogens, and a conformer. `charges` are the user's own, if asked for."""

    file: InputFile
    mol: Chem.Mol
    charges: Array | None

    @property
    def smiles(self) -> str:
        return Chem.MolToSmiles(Chem.RemoveHs(self.mol), isomericSmiles=False)

    @property
    def net_charge(self) -> int:
        return Chem.GetFormalCharge(self.mol)


def read_molecules(file: InputFile, own_charges: bool) -> list[Molecule]:
    """One for each record."""
    with file.reading() as path, rdBase.BlockLogs():
        if (suffix := plain_name(path).suffix) not in _READERS:
            raise file.fault(f"the format of {file} is not known: use one of {', '.join(_READERS)}")
        records = list(_READERS[suffix](read_filled(path, _MAX_MEGABYTES)))
        if not records or None in records:
            raise file.fault(f"{file} is cut short, damaged or in another format")
        return [_completed(file, record, own_charges) for record in records]


def _sdf_records(text: str) -> Iterator[Chem.Mol | None]:
    """The header is three lines of free text, which editors add to and strip."""
    for block in re.split(
        r"^\s*\$\$\$\$.*\n?", text.encode("ascii", "replace").decode(), flags=re.M
    ):
        if counts := re.search(r"^.*V[23]000[ \t]*$", block, re.M):
            block = "\n\n\n" + block[counts.start() :]
        if block.strip():
            supplier = Chem.SDMolSupplier()
            supplier.SetData(block.rstrip() + "\n\n$$$$\n", sanitize=False, removeHs=False)
            yield next(supplier, None)


def mol2_table(text: str, name: str) -> list[list[str]]:
    """The rows of one section.

    >>> mol2_table("@<TRIPOS>BOND\\n 1 1 2 ar\\n# a comment\\n@<TRIPOS>SET\\n", "BOND")
    [['1', '1', '2', 'ar']]
    """
    section = text.partition(f"@<TRIPOS>{name}")[2].partition("@<TRIPOS>")[0]
    return [row for row in map(str.split, section.split("\n")) if row and row[0][0] != "#"]


def _mol2_records(text: str) -> Iterator[Chem.Mol | None]:
    for block in text.split(start := "@<TRIPOS>MOLECULE")[1:]:
        atoms, bonds = (mol2_table(block, name) for name in ("ATOM", "BOND"))
        charges = [float(row[8]) if len(row) > 8 else 0.0 for row in atoms]
        if atoms and all(row[5].islower() for row in atoms):
            mol = _from_gaff_types(atoms, bonds, round(sum(charges)))
        else:
            tables = {"ATOM": atoms, "BOND": bonds}
            lines = [start, "molecule", f"{len(atoms)} {len(bonds)}", "SMALL", "USER_CHARGES", ""]
            for name, rows in tables.items():
                lines += [f"@<TRIPOS>{name}", *map(" ".join, rows)]
            mol = Chem.MolFromMol2Block("\n".join([*lines, ""]), sanitize=False, removeHs=False)
        for atom, charge in zip(mol.GetAtoms() if mol else (), charges, strict=False):
            atom.SetDoubleProp(_CHARGE, charge)
        yield mol


def _from_gaff_types(atoms: list[list[str]], bonds: list[list[str]], charge: int) -> Chem.Mol:
    """As antechamber writes them, which RDKit does not read. Such a file has all its hydrogens."""
    mol, conformer = Chem.RWMol(), Chem.Conformer(len(atoms))
    numbers = {
        row[0]: mol.AddAtom(Chem.Atom((row[5] if row[5] in ("cl", "br") else row[5][0]).title()))
        for row in atoms
    }
    for row in bonds:
        mol.AddBond(numbers[row[1]], numbers[row[2]], Chem.BondType.SINGLE)
    conformer.SetPositions(np.array([row[2:5] for row in atoms], float))
    mol.AddConformer(conformer)
    rdDetermineBonds.DetermineBondOrders(mol, charge=charge)
    return mol.GetMol()


_READERS = {".sdf": _sdf_records, ".mol": _sdf_records, ".mol2": _mol2_records}


def _completed(file: InputFile, record: Chem.Mol, own_charges: bool) -> Molecule:
    for problem in Chem.DetectChemistryProblems(record):
        raise file.fault(
            f"in {file}, the bonds and formal charges do not fit (atoms count from 0): "
            + problem.Message()
        )
    Chem.SanitizeMol(record)
    if (parts := len(Chem.GetMolFrags(record))) != 1:
        raise file.fault(f"a record of {file} holds {parts} molecules: leave out any counter-ion")
    for atom in record.GetAtoms():
        if atom.GetSymbol() not in _ELEMENTS:
            raise file.fault(f"{file} holds {atom.GetSymbol()}, for which GAFF2 has no parameters")
        if atom.GetNumRadicalElectrons():
            raise file.fault(
                f"in {file}, atom {atom.GetIdx()} (counting from 0) is a radical: check its "
                "hydrogens, bonds and formal charge"
            )
    mol = Chem.AddHs(record, addCoords=True)
    if not np.ptp(record.GetConformer().GetPositions()[:, 2]):  # a drawing, or a flat molecule
        flat = Chem.Conformer(mol.GetConformer())
        if rdDistGeom.EmbedMolecule(mol, randomSeed=1) < 0:
            mol.AddConformer(flat)
    charges = np.array([a.GetPropsAsDict().get(_CHARGE, np.nan) for a in mol.GetAtoms()], float)
    if not own_charges:
        if np.nan_to_num(charges).any():
            log.info("%s: passing over its partial charges. For them, write `charges: given`", file)
        return Molecule(file, mol, None)
    if not (np.isfinite(charges).all() and charges.any()):
        raise file.fault(
            f"{file} does not give a charge for every atom, hydrogens too. In an SDF file they are "
            f"the property atom.dprop.{_CHARGE}"
        )
    if abs(charges.sum() - (formal := Chem.GetFormalCharge(mol))) > _ROUNDING:
        raise file.fault(
            f"the charges of {file} add up to {charges.sum():.3f}, but its formal charge is {formal}"
        )
    return Molecule(file, mol, charges)
