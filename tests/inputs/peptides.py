"""Peptides of any sequence, with their backbone at given torsions."""

import random

import numpy as np
import openmm
from openmm import app

HELIX, STRAND = (-60, -45), (-140, 140)


def next_atom(a, b, c, length, angle, torsion):
    angle, torsion = np.radians([angle, torsion])
    along = (c - b) / np.linalg.norm(c - b)
    normal = np.cross(b - a, along)
    normal /= np.linalg.norm(normal)
    outward = np.cos(torsion) * np.cross(normal, along) + np.sin(torsion) * normal
    return c + length * (np.sin(angle) * outward - np.cos(angle) * along)


def backbone(sequence, torsions):
    """For each residue, its name and the positions in nm of N, CA, C, O and any CB."""
    n, ca, c = np.array([[0, 0, 0], [0.146, 0, 0], [0.2, 0.142, 0]])
    residues, (phi, psi) = [], torsions
    for name in sequence.split():
        atoms = {"N": n, "CA": ca, "C": c, "O": next_atom(n, ca, c, 0.123, 121, psi + 180)}
        if name != "GLY":
            atoms["CB"] = next_atom(c, n, ca, 0.153, 110, -122)
        residues.append((name, atoms))
        n = next_atom(n, ca, c, 0.133, 116, psi)
        ca, before = next_atom(ca, c, n, 0.146, 122, 180), c
        c = next_atom(before, n, ca, 0.152, 111, phi)
    return residues


def polyalanine(count, torsions):
    """With hydrogens and charged ends."""
    topology, positions = app.Topology(), []
    chain, residues = topology.addChain("A"), backbone("ALA " * count, torsions)
    last = residues[-1][1]
    last["OXT"] = next_atom(last["O"], last["CA"], last["C"], 0.125, 118, 180)
    for name, atoms in residues:
        residue = topology.addResidue(name, chain)
        for atom, position in atoms.items():
            topology.addAtom(atom, app.element.get_by_symbol(atom[0]), residue)
            positions.append(position)
    topology.createStandardBonds()
    modeller = app.Modeller(topology, [openmm.Vec3(*x) for x in positions] * openmm.unit.nanometer)
    random.seed(0)
    modeller.addHydrogens(platform=openmm.Platform.getPlatformByName("Reference"))
    return modeller.topology, np.array(modeller.positions.value_in_unit(openmm.unit.nanometer))


def entry(residues, others=(), sequence="", first=1, chain="A", cell="P 21 21 21"):
    """The text of a crystal structure. A residue that is None is missing, and `others` are (name, atoms)."""
    lines = [f"SEQRES   1 {chain}   {len(sequence.split()):2}  {sequence}"] * bool(sequence)
    lines += [f"CRYST1   40.000   40.000   40.000  90.00  90.00  90.00 {cell}"] * bool(cell)
    for record, start, group in (("ATOM", first, residues), ("HETATM", 101, others)):
        for number, (name, atoms) in ((n, r) for n, r in enumerate(group, start) if r):
            for atom, (x, y, z) in atoms.items():
                element = atom if atom in (name, "SE") else atom[0]
                lines.append(
                    f"{record:6}{len(lines):5} {' ' * (2 - len(element)) + atom:4} {name:>3} {chain}{number:4}    "
                    f"{10 * x:8.3f}{10 * y:8.3f}{10 * z:8.3f}  1.00  0.00          {element:>2}"
                )
        lines.append("TER")
    return "\n".join(lines) + "\n"


def write_pdb(path, topology, positions):
    with open(path, "w") as file:
        app.PDBFile.writeFile(topology, 10 * np.asarray(positions), file)
    return str(path)
