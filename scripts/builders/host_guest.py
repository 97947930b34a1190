"""Make systems/host_guest.pdb and its force field: acetonitrile in the cone of calix[4]arene.

python -m scripts.builders.host_guest

It needs the extra `molecules`, and AmberTools.
"""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import openmm
from rdkit import Chem
from rdkit.Chem import AllChem
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from openmm_committor.inputs.builders import build_system
from openmm_committor.settings.root import load_source

SYSTEMS = Path(__file__).resolve().parents[2] / "systems"
HOST, GUEST = "Oc1c2cccc1Cc1cccc(c1O)Cc1cccc(c1O)Cc1cccc(c1O)C2", "CC#N"
SETTINGS = """
system: {forcefield: amber99sb.xml, molecules: [CLX.sdf, CCN.sdf], temperature: 300 K}
states: {A: {structure: complex.pdb}, B: unbound}
ligand: resname CCN
"""


def conformers(smiles, residue, count):
    mol = Chem.AddHs(Chem.MolFromSmiles(smiles))
    AllChem.EmbedMultipleConfs(mol, count, randomSeed=1)
    energies = [energy for _, energy in AllChem.MMFFOptimizeMoleculeConfs(mol, maxIters=2000)]
    for atom in mol.GetAtoms():
        name = f"{atom.GetSymbol()}{atom.GetIdx() + 1}"
        info = Chem.AtomPDBResidueInfo(f" {name:3}", 0, "", residue, 1 + (residue == "CCN"))
        atom.SetMonomerInfo(info)
    return mol, energies


def cooled(system, positions):
    integrator = openmm.LangevinMiddleIntegrator(250, 5, 0.002)
    integrator.setRandomNumberSeed(1)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(positions)
    for temperature in range(250, 0, -50):
        integrator.setTemperature(temperature)
        integrator.step(5000)
    openmm.LocalEnergyMinimizer.minimize(context, 1)
    return context.getState(positions=True).getPositions(True).value_in_unit(openmm.unit.nanometer)


def main():
    host, energies = conformers(HOST, "CLX", 60)
    oxygens = [atom.GetIdx() for atom in host.GetAtoms() if atom.GetSymbol() == "O"]
    cones = [
        c.GetId() for c in host.GetConformers() if pdist(c.GetPositions()[oxygens]).max() < 4.4
    ]
    host = Chem.Mol(host, confId=min(cones, key=energies.__getitem__))
    x = host.GetConformer().GetPositions()
    up = x.mean(axis=0) - x[oxygens].mean(axis=0)
    up /= np.linalg.norm(up)

    guest, _ = conformers(GUEST, "CCN", 1)
    y = guest.GetConformer().GetPositions()
    turn = Rotation.align_vectors([up], [y[2] - y[0]])[0]
    guest.GetConformer().SetPositions(turn.apply(y - y[0]) + x[oxygens].mean(axis=0) + 4.2 * up)
    host.GetConformer().SetId(0)

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        Chem.MolToMolFile(host, str(folder / "CLX.sdf"))
        Chem.MolToMolFile(guest, str(folder / "CCN.sdf"))
        both = Chem.CombineMols(host, guest)
        Chem.SanitizeMol(both)
        AllChem.MMFFOptimizeMolecule(both, maxIters=2000, ignoreInterfragInteractions=False)
        Chem.MolToPDBFile(both, str(folder / "complex.pdb"), flavor=2)
        (folder / "in.yaml").write_text(SETTINGS)
        built = build_system(load_source(folder / "in.yaml"))
    relaxed = replace(built.prepared[0], positions=cooled(built.system, built.positions[0]))
    (SYSTEMS / "host_guest.pdb").write_text(relaxed.as_pdb())
    (SYSTEMS / "host_guest.xml").write_text(built.templates)


if __name__ == "__main__":
    main()
