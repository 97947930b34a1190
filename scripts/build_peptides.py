"""Build the structures of the bundled dipeptides from ideal internal coordinates.

    python scripts/build_peptides.py [FOLDER]

Atoms are in Amber's order. Each structure is minimised in vacuum with amber99sb.
"""

import sys
from pathlib import Path

import numpy as np
import openmm
from openmm import app, unit

SYSTEMS = Path(__file__).resolve().parent.parent / "systems"

# name: (side chain, {state: (phi, psi)} in degrees)
PEPTIDES = {
    "alanine": ("ALA", {"a": (-80, 65), "b": (62, -42)}),
    "valine": ("VAL", {"a": (-80, 75), "b": (58, -35)}),
}


def recipe(residue, phi, psi):
    """Rows of (atom, bonded to, angle with, torsion with, nm, degrees, degrees), in any order."""

    def methyl(prefix, names, carbon, second, third):
        return [
            (f"{prefix}:{name}", carbon, second, third, 0.109, 109.5, 60 + 120 * i)
            for i, name in enumerate(names)
        ]

    def on_alpha(name, length, turn):
        return (f"X:{name}", "X:CA", "X:N", "ACE:C", length, 109.5, phi + turn)

    rows = [
        ("X:N", "ACE:C", "ACE:CH3", "ACE:O", 0.1335, 116.6, 180),
        *methyl("ACE", ["H1", "H2", "H3"], "ACE:CH3", "ACE:C", "ACE:O"),
        ("X:CA", "X:N", "ACE:C", "ACE:CH3", 0.145, 121.9, 180),
        ("X:H", "X:N", "ACE:C", "ACE:CH3", 0.101, 119.8, 0),
        on_alpha("C", 0.152, 0),
        ("NME:N", "X:C", "X:CA", "X:N", 0.1335, 116.6, psi),
        ("X:O", "X:C", "X:CA", "X:N", 0.123, 120.5, psi + 180),
        ("NME:C", "NME:N", "X:C", "X:CA", 0.145, 121.9, 180),
        ("NME:H", "NME:N", "X:C", "X:CA", 0.101, 119.8, 0),
        *methyl("NME", ["H1", "H2", "H3"], "NME:C", "NME:N", "X:C"),
    ]
    rows += [on_alpha("HA", 0.109, 120), on_alpha("CB", 0.1525, -120)]  # the L form
    if residue == "ALA":
        return rows + methyl("X", ["HB1", "HB2", "HB3"], "X:CB", "X:CA", "X:N")
    for name, length, torsion in (("HB", 0.109, 60), ("CG1", 0.1525, 180), ("CG2", 0.1525, -60)):
        rows.append((f"X:{name}", "X:CB", "X:CA", "X:N", length, 109.5, torsion))
    for n in "12":
        rows += methyl("X", [f"HG{n}{i}" for i in "123"], f"X:CG{n}", "X:CB", "X:CA")
    return rows


def place(bonded, second, third, length, angle, torsion):
    axis = (bonded - second) / np.linalg.norm(bonded - second)
    normal = np.cross(second - third, axis)
    normal /= np.linalg.norm(normal)
    angle, torsion = np.radians([angle, torsion])
    sideways = np.cos(torsion) * np.cross(normal, axis) + np.sin(torsion) * normal
    return bonded + length * (np.sin(angle) * sideways - np.cos(angle) * axis)


def build(residue, phi, psi):
    at = {
        "ACE:CH3": np.zeros(3),
        "ACE:C": np.array([0.152, 0, 0]),
        "ACE:O": np.array([0.214, 0.106, 0]),
    }
    for name, *others, length, angle, torsion in recipe(residue, phi, psi):
        at[name] = place(*(at[other] for other in others), length, angle, torsion)
    side = {"ALA": "HB1 HB2 HB3", "VAL": "HB CG1 HG11 HG12 HG13 CG2 HG21 HG22 HG23"}[residue]
    order = {"ACE": "H1 CH3 H2 H3 C O", "X": f"N H CA HA CB {side} C O", "NME": "N H C H1 H2 H3"}
    topology, positions = app.Topology(), []
    chain = topology.addChain()
    for key, names in order.items():
        added = topology.addResidue(residue if key == "X" else key, chain)
        for name in names.split():
            topology.addAtom(name, app.Element.getBySymbol(name[0]), added)
            positions.append(at[f"{key}:{name}"])
    topology.createStandardBonds()
    system = app.ForceField("amber99sb.xml").createSystem(topology, constraints=app.HBonds)
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), platform)
    context.setPositions(np.array(positions) * unit.nanometer)
    openmm.LocalEnergyMinimizer.minimize(context, 1.0)
    return topology, context.getState(positions=True).getPositions()


def main(folder):
    for name, (residue, states) in PEPTIDES.items():
        for state, (phi, psi) in states.items():
            topology, positions = build(residue, phi, psi)
            with (folder / f"{name}_{state}.pdb").open("w") as file:
                app.PDBFile.writeModel(topology, positions, file)
                app.PDBFile.writeFooter(topology, file)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else SYSTEMS)
