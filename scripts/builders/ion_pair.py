"""Build the structures of the bundled Na⁺ Cl⁻ pair: in contact, and with water between.

python -m scripts.builders.ion_pair [FOLDER]
"""

import io
import itertools
import sys
from pathlib import Path

import numpy as np
import openmm
from openmm import app, unit
from scipy.spatial.transform import Rotation

SYSTEMS = Path(__file__).resolve().parents[2] / "systems"
SIDE, WATERS = 1.5, 110  # nm, and the number that gives TIP3P its density at 300 K
WATER = 0.09572 * np.array([[0, 0, 0], [1, 0, 0], [np.cos(1.8242), np.sin(1.8242), 0]])


def lattice():
    """The two ions at the middle of the box, and waters on the grid points farthest from them."""
    topology = app.Topology()
    topology.setUnitCellDimensions([SIDE] * 3 * unit.nanometer)
    chain, ions = topology.addChain(), SIDE / 2 + np.array([[-0.14, 0, 0], [0.14, 0, 0]])
    for name in ("Na", "Cl"):
        residue = topology.addResidue(name.upper(), chain)
        topology.addAtom(name.upper(), app.Element.getBySymbol(name), residue)
    grid = (np.array(list(itertools.product(range(5), repeat=3))) + 0.5) * SIDE / 5
    room = np.linalg.norm(grid[:, None] - ions, axis=-1).min(axis=1)
    positions, turns = [ions], Rotation.random(WATERS, rng=np.random.default_rng(0))
    for site, turn in zip(grid[np.argsort(-room)[:WATERS]], turns, strict=True):
        residue = topology.addResidue("HOH", chain)
        for name in ("O", "H1", "H2"):
            topology.addAtom(name, app.Element.getBySymbol(name[0]), residue)
        positions.append(site + turn.apply(WATER))
    topology.createStandardBonds()
    return topology, np.concatenate(positions)


def main(folder):
    topology, positions = lattice()
    system = app.ForceField("amber14/tip3p.xml").createSystem(topology, app.PME, 0.7)
    spring = openmm.CustomBondForce("5000*(r - length)^2")
    spring.addGlobalParameter("length", 0.0)
    spring.addBond(0, 1)
    system.addForce(spring)
    integrator = openmm.LangevinMiddleIntegrator(300, 5, 0.002)
    integrator.setRandomNumberSeed(1)
    context = openmm.Context(
        system, integrator, openmm.Platform.getPlatformByName("CPU"), {"Threads": "1"}
    )
    context.setPositions(positions)
    for state, length in (("a", 0.28), ("b", 0.5)):
        context.setParameter("length", length)
        openmm.LocalEnergyMinimizer.minimize(context, 100)
        integrator.step(4000)
        final = context.getState(positions=True, enforcePeriodicBox=True).getPositions()
        text = io.StringIO()
        app.PDBFile.writeFile(topology, final, text)
        lines = [line for line in text.getvalue().splitlines(True) if not line.startswith("REMARK")]
        (folder / f"ion_pair_{state}.pdb").write_text("".join(lines))


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else SYSTEMS)
