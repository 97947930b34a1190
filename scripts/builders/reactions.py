"""Build the structures of malonaldehyde and of the seven Lennard-Jones particles.

    python -m scripts.builders.reactions [FOLDER]

Malonaldehyde is minimised with GFN2-xTB, which needs the extra `[xtb]`.
"""

import sys
from pathlib import Path

import ase
import numpy as np
from ase.optimize import BFGS
from tblite.ase import TBLite

SYSTEMS = Path(__file__).resolve().parents[2] / "systems"

# In Å: a planar ring, with the proton on O1. The mirror in x exchanges the two halves.
MALONALDEHYDE = {
    "O1": (-1.28, 1.00),
    "C1": (-1.22, -0.33),
    "C2": (0.0, -1.00),
    "C3": (1.22, -0.28),
    "O3": (1.28, 0.96),
    "HO": (-0.33, 1.33),
    "H1": (-2.18, -0.85),
    "H2": (0.0, -2.08),
    "H3": (2.16, -0.87),
}
MIRRORED = [4, 3, 2, 1, 0, 5, 8, 7, 6]


def write(path, residue, names, elements, xy):
    """`xy` is in Å. Each particle is a residue of its own if `residue` is an element."""
    lines = [
        f"HETATM{n:5}  {name:<3} {residue:>3} A{n if residue in elements else 1:4}    "
        f"{x:8.3f}{y:8.3f}{0:8.3f}  1.00  0.00          {element:>2}\n"
        for n, (name, element, (x, y)) in enumerate(zip(names, elements, xy, strict=True), 1)
    ]
    path.write_text("".join(lines) + "END\n")


def malonaldehyde(folder):
    names, elements = list(MALONALDEHYDE), [name[0] for name in MALONALDEHYDE]
    atoms = ase.Atoms(elements, np.pad(list(MALONALDEHYDE.values()), [(0, 0), (0, 1)]))
    atoms.calc = TBLite(method="GFN2-xTB", verbosity=0)
    BFGS(atoms, logfile=None).run(fmax=1e-3)
    a = atoms.positions[:, :2]
    for state, xy in (("a", a), ("b", a[MIRRORED] * [-1, 1])):
        write(folder / f"malonaldehyde_{state}.pdb", "MAL", names, elements, xy)


def lj7(folder):
    """On a triangular lattice: rows of two, three and two, and rows of four and three."""
    hexagon = [(0, 0), (1, 0), (0, 1), (-1, 1), (-1, 0), (0, -1), (1, -1)]
    trapezoid = [(0, 0), (1, 0), (0, 1), (-1, 1), (-1, 0), (2, 0), (1, 1)]
    for state, cells in (("a", hexagon), ("b", trapezoid)):
        xy = 11.18 * np.array(cells) @ [[1, 0], [0.5, 0.75**0.5]]
        write(folder / f"lj7_{state}.pdb", "AR", ["AR"] * 7, ["AR"] * 7, xy - xy.mean(axis=0))


if __name__ == "__main__":
    target = Path(sys.argv[1]) if len(sys.argv) > 1 else SYSTEMS
    malonaldehyde(target)
    lj7(target)
