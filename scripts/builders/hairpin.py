"""Make systems/hairpin.pdb: chignolin, from the torsions and hydrogen bonds of a hairpin.

    python -m scripts.builders.hairpin

It is pulled shut, let go in the force field of hairpin.yaml, and minimised.
"""

import io
import random

import numpy as np
import openmm
from openmm import app, unit
from pdbfixer import PDBFixer

from scripts.builders.peptides import SYSTEMS, place

# φ and ψ in degrees: two strands, a type I turn, and a glycine in the left-handed region.
CHAIN = [
    ("GLY", 180, 180), ("TYR", -95, 145), ("ASP", -70, 110), ("PRO", -65, -20), ("GLU", -70, -35),
    ("THR", -105, 0), ("GLY", 85, 15), ("THR", -120, 150), ("TRP", -90, 135), ("GLY", -110, 180),
]  # fmt: skip
HYDROGEN_BONDS = [(3, 8), (7, 3), (8, 3), (10, 1)]  # the residues of an N and of an O
STEPS = 10_000, 25_000  # held and free


def backbone():
    topology, positions = app.Topology(), []
    chain, n, ca = topology.addChain(), np.zeros(3), np.array([0.145, 0, 0])
    before = place(n, ca, np.array([0, 1.0, 0]), 0.1335, 121.9, 0)
    for name, phi, psi in CHAIN:
        c = place(ca, n, before, 0.152, 110.5, phi)
        atoms = {"N": n, "CA": ca, "C": c, "O": place(c, ca, n, 0.123, 120.5, psi + 180)}
        atoms |= {} if name == "GLY" else {"CB": place(ca, n, before, 0.1525, 109.5, phi - 120)}
        residue = topology.addResidue(name, chain)
        for atom, position in atoms.items():
            topology.addAtom(atom, app.Element.getBySymbol(atom[0]), residue)
            positions.append(position)
        n = place(c, ca, n, 0.1335, 116.6, psi)
        before, ca = c, place(n, c, ca, 0.145, 121.9, 180)
    app.PDBFile.writeFile(topology, np.array(positions) * unit.nanometer, text := io.StringIO())
    return io.StringIO(text.getvalue())


def main():
    random.seed(1)
    fixer = PDBFixer(pdbfile=backbone(), platform=openmm.Platform.getPlatformByName("Reference"))
    fixer.findMissingResidues()
    fixer.findMissingAtoms()
    fixer.addMissingAtoms(seed=1)
    fixer.addMissingHydrogens()
    field = app.ForceField("amber14-all.xml", "implicit/gbn2.xml")
    system = field.createSystem(fixer.topology, constraints=app.HBonds, hydrogenMass=3 * unit.amu)
    index = {(atom.residue.index + 1, atom.name): atom.index for atom in fixer.topology.atoms()}
    pull = openmm.CustomBondForce("stiffness * max(r - 0.31, 0)^2")
    pull.addGlobalParameter("stiffness", 1000)
    for donor, acceptor in HYDROGEN_BONDS:
        pull.addBond(index[donor, "N"], index[acceptor, "O"])
    system.addForce(pull)
    integrator = openmm.LangevinMiddleIntegrator(280, 1, 0.004)
    integrator.setRandomNumberSeed(1)
    cpu = openmm.Platform.getPlatformByName("CPU")
    context = openmm.Context(system, integrator, cpu, {"Threads": "1"})
    context.setPositions(fixer.positions)
    openmm.LocalEnergyMinimizer.minimize(context)
    for steps in STEPS:
        integrator.step(steps)
        context.setParameter("stiffness", 0)
    openmm.LocalEnergyMinimizer.minimize(context)
    positions = context.getState(positions=True).getPositions()
    for donor, acceptor in HYDROGEN_BONDS:
        gap = unit.norm(positions[index[donor, "N"]] - positions[index[acceptor, "O"]])
        print(f"N of {donor} to O of {acceptor}: {gap.value_in_unit(unit.nanometer):.2f} nm")
    with (SYSTEMS / "hairpin.pdb").open("w") as file:
        app.PDBFile.writeModel(fixer.topology, positions, file)
        app.PDBFile.writeFooter(fixer.topology, file)


if __name__ == "__main__":
    main()
