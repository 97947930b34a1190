"""Build the structures of the bundled peptides from ideal internal coordinates.

    python -m scripts.builders.peptides [FOLDER]

Atoms are in Amber's order. Each structure is minimised in vacuum with amber99sb.
"""

import sys
from pathlib import Path

import numpy as np
import openmm
from openmm import app, unit

SYSTEMS = Path(__file__).resolve().parents[2] / "systems"

# name: (residues, {state: (omega, phi, psi) of each residue, in degrees})
PEPTIDES = {
    "alanine": (["ALA"], {"a": [(180, -80, 65)], "b": [(180, 62, -42)]}),
    "valine": (["VAL"], {"a": [(180, -80, 75)], "b": [(180, 58, -35)]}),
    "proline": (["PRO"], {"a": [(180, -72, 65)], "b": [(0, -72, -15)]}),
    "tripeptide": (["ALA"] * 2, {"a": [(180, -80, 65)] * 2, "b": [(180, 62, -42)] * 2}),
}
ORDER = {
    "ACE": "H1 CH3 H2 H3 C O",
    "ALA": "N H CA HA CB HB1 HB2 HB3 C O",
    "VAL": "N H CA HA CB HB CG1 HG11 HG12 HG13 CG2 HG21 HG22 HG23 C O",
    "PRO": "N CD HD2 HD3 CG HG2 HG3 CB HB2 HB3 CA HA C O",
    "NME": "N H C H1 H2 H3",
}


def methyl(names, carbon, second, third):
    return [
        (name, carbon, second, third, 0.109, 109.5, 60 + 120 * i) for i, name in enumerate(names)
    ]


def recipe(residue, omega, phi, psi):
    """Rows of (atom, bonded to, angle with, torsion with, nm, degrees, degrees).

    A name that starts with - or + is in the residue before or after.
    """
    rows = [
        ("CA", "N", "-C", "-CA", 0.145, 121.9, omega),
        ("H", "N", "-C", "-CA", 0.101, 119.8, omega - 180),
        ("C", "CA", "N", "-C", 0.152, 109.5, phi),
        ("HA", "CA", "N", "-C", 0.109, 109.5, phi + 120),  # the L form
        ("CB", "CA", "N", "-C", 0.1525, 109.5, phi - 120),
        ("+N", "C", "CA", "N", 0.1335, 116.6, psi),
        ("O", "C", "CA", "N", 0.123, 120.5, psi + 180),
    ]
    if residue == "ALA":
        return rows + methyl(["HB1", "HB2", "HB3"], "CB", "CA", "N")
    if residue == "PRO":
        rows += [
            ("CD", "N", "-C", "-CA", 0.147, 125, omega - 180),
            ("CG", "CB", "CA", "N", 0.15, 104, 20),
        ]
        for carbon, second, third, ring in (
            ("B", "CA", "N", 20),
            ("G", "CB", "CA", -25),
            ("D", "CG", "CB", 20),
        ):
            for name, turn in (("2", 120), ("3", -120)):
                rows.append(
                    (f"H{carbon}{name}", f"C{carbon}", second, third, 0.109, 110, ring + turn)
                )
        return rows
    for name, length, torsion in (("HB", 0.109, 60), ("CG1", 0.1525, 180), ("CG2", 0.1525, -60)):
        rows.append((name, "CB", "CA", "N", length, 109.5, torsion))
    for n in "12":
        rows += methyl([f"HG{n}{i}" for i in "123"], f"CG{n}", "CB", "CA")
    return rows


def place(bonded, second, third, length, angle, torsion):
    axis = (bonded - second) / np.linalg.norm(bonded - second)
    normal = np.cross(second - third, axis)
    normal /= np.linalg.norm(normal)
    angle, torsion = np.radians([angle, torsion])
    sideways = np.cos(torsion) * np.cross(normal, axis) + np.sin(torsion) * normal
    return bonded + length * (np.sin(angle) * sideways - np.cos(angle) * axis)


def build(residues, torsions):
    at = {
        (0, "CA"): np.zeros(3),
        (0, "C"): np.array([0.152, 0, 0]),
        (0, "O"): np.array([0.214, 0.106, 0]),
    }
    hydrogens = ["H1", "H2", "H3"]
    first = [("+N", "C", "CA", "O", 0.1335, 116.6, 180), *methyl(hydrogens, "CA", "C", "O")]
    last = [*recipe("ALA", 180, 0, 0)[:2], *methyl(hydrogens, "CA", "N", "-C")]
    middle = [recipe(residue, *angles) for residue, angles in zip(residues, torsions, strict=True)]
    for number, rows in enumerate([first, *middle, last]):
        for row in rows:
            new, *known = (
                (number + {"-": -1, "+": 1}.get(n[0], 0), n.lstrip("+-")) for n in row[:4]
            )
            at[new] = place(*(at[atom] for atom in known), *row[4:])
    topology, positions = app.Topology(), []
    chain = topology.addChain()
    for number, residue in enumerate(["ACE", *residues, "NME"]):
        added = topology.addResidue(residue, chain)
        for name in ORDER[residue].split():
            topology.addAtom(name, app.Element.getBySymbol(name[0]), added)
            cap = (residue, name) in (("ACE", "CH3"), ("NME", "C"))
            positions.append(at[number, "CA" if cap else name])
    topology.createStandardBonds()
    system = app.ForceField("amber99sb.xml").createSystem(topology, constraints=app.HBonds)
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), platform)
    context.setPositions(np.array(positions) * unit.nanometer)
    openmm.LocalEnergyMinimizer.minimize(context, 1.0)
    return topology, context.getState(positions=True).getPositions()


def main(folder):
    for name, (residues, states) in PEPTIDES.items():
        for state, torsions in states.items():
            topology, positions = build(residues, torsions)
            with (folder / f"{name}_{state}.pdb").open("w") as file:
                app.PDBFile.writeModel(topology, positions, file)
                app.PDBFile.writeFooter(topology, file)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else SYSTEMS)
