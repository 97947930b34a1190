"""GAFF2 parameters and AM1-BCC charges, by the programs of AmberTools."""

import logging
import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import openmm
from openmm import app
from rdkit import Chem

from ...arrays import Array
from ...bias.fast_reads import nanometers
from ..building.bonding import REACH, lengths, radii_of
from .reading import Molecule, mol2_table

log = logging.getLogger(__name__)

_LEAP = """source leaprc.gaff2
loadamberparams missing.frcmod
molecule = loadmol2 typed.mol2
saveamberparm molecule molecule.prmtop molecule.inpcrd
quit
"""
_AS_GIVEN = "qm_theory='AM1', scfconv=1.d-10, ndiis_attempts=700, maxcyc=0"


@dataclass(frozen=True)
class Typed:
    """The GAFF2 type and the charge of each atom of a molecule, and a System of it alone."""

    types: list[str]
    charges: Array
    system: openmm.System


def parametrize(molecule: Molecule) -> Typed:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def call(words: str, makes: str, *more: str) -> None:
            _call(molecule, folder, [*words.split(), *more], folder / makes)

        Chem.MolToMolFile(molecule.mol, str(folder / "given.sdf"))
        typing = "antechamber -i given.sdf -fi mdl -o typed.mol2 -fo mol2 -at gaff2 -dr no -rn MOL"
        if molecule.charges is None:
            log.info("%s: finding AM1-BCC charges, which can take minutes", molecule.file)
            typing += f" -c bcc -nc {molecule.net_charge}"
        call(typing, "typed.mol2")
        if molecule.charges is None and _has_reacted(molecule, folder / "sqm.pdb"):
            log.warning(
                "%s: a bond broke as AM1 relaxed it in vacuum, so its charges are those of its "
                "geometry in the file",
                molecule.file,
            )
            call(typing, "typed.mol2", "-ek", _AS_GIVEN)
        call("parmchk2 -i typed.mol2 -f mol2 -o missing.frcmod -s gaff2", "missing.frcmod")
        for line in (folder / "missing.frcmod").read_text().splitlines():
            if "ATTN" in line:  # and a force constant of 0
                term = line[:11].replace(" ", "").rstrip("0123456789.")
                raise molecule.file.fault(
                    f"GAFF2 has nothing like the term {term} of {molecule.file}"
                )
        (folder / "leap.in").write_text(_LEAP)
        call("tleap -f leap.in", "molecule.prmtop")
        rows = mol2_table((folder / "typed.mol2").read_text(), "ATOM")
        system = app.AmberPrmtopFile(str(folder / "molecule.prmtop")).createSystem()
    charges = molecule.charges
    charges = np.array([row[8] for row in rows], float) if charges is None else charges
    rounding = (charges.sum() - molecule.net_charge) / len(charges)
    return Typed([row[5] for row in rows], charges - rounding, system)


def _call(molecule: Molecule, folder: Path, command: list[str], product: Path) -> None:
    """These programs may fail with an exit status of 0."""
    homes = [Path(home) / "bin" for home in (sys.prefix, os.environ.get("AMBERHOME")) if home]
    search = os.pathsep.join([os.environ.get("PATH", ""), *map(str, homes)])
    if not (program := shutil.which(command[0], path=search)):
        raise molecule.file.fault(
            f"this needs {command[0]}, which is not on the PATH. Install AmberTools, as with "
            "`conda install -c conda-forge ambertools`"
        )
    product.unlink(missing_ok=True)
    done = subprocess.run(
        [program, *command[1:]],
        cwd=folder,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    if not done.returncode and product.exists() and product.stat().st_size:
        return
    said, advice = done.stdout + done.stderr, ""
    if (folder / "sqm.out").exists() and command[0] == "antechamber":
        said = (folder / "sqm.out").read_text(errors="replace")
        advice = ". Check its geometry and protonation, or supply charges with `charges: given`"
    last = " ".join(" ".join([line for line in said.splitlines() if line.strip()][-3:]).split())
    what = "the AM1-BCC calculation" if advice else command[0]
    raise molecule.file.fault(f"{what} failed on {molecule.file} ({last[-240:]}){advice}")


def _has_reacted(molecule: Molecule, relaxed: Path) -> bool:
    """Without its solvent, a zwitterion may pass a proton back."""
    x = nanometers(app.PDBFile(str(relaxed)).getPositions(True))
    bonds = np.array([(b.GetBeginAtomIdx(), b.GetEndAtomIdx()) for b in molecule.mol.GetBonds()])
    radii = radii_of([atom.GetSymbol() for atom in molecule.mol.GetAtoms()])
    return bool((lengths(x, bonds) > REACH * radii[bonds].sum(axis=1)).any())
