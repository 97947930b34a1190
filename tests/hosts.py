"""Hosts of carbon beads that are fixed in space, with a small guest."""

from dataclasses import dataclass, replace

import numpy as np
import openmm
from openmm import app
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from openmm_committor import Setup

SIGMA, EPSILON, CUTOFF, KT = 0.34, 1.0, 0.7, 2.494339
ROD = 0.15  # nm, the bond of a guest of two atoms


def lj(r):
    return 4 * EPSILON * ((SIGMA / r) ** 12 - (SIGMA / r) ** 6)


def ring(radius, height, count=14):
    angles = 2 * np.pi * np.arange(count) / count
    return np.column_stack([radius * np.cos(angles), radius * np.sin(angles), [height] * count])


@dataclass(frozen=True)
class Complex:
    """Neighbours in the host are bonded. `guest` has the position of each atom of `symbols`."""

    host: np.ndarray
    guest: np.ndarray
    symbols: str = "C"
    box: float | None = None
    waters: int = 0  # single atoms before all others, which feel nothing

    @property
    def positions(self):
        solvent = np.random.default_rng(0).uniform(0, self.box or 0, (self.waters, 3))
        return np.vstack([solvent, self.host, self.guest])

    def moved(self, turn, shift):
        return replace(
            self, host=turn.apply(self.host) + shift, guest=turn.apply(self.guest) + shift
        )

    def topology(self):
        topology, atoms = app.Topology(), []
        for _ in range(self.waters):
            topology.addAtom(
                "O", app.element.oxygen, topology.addResidue("HOH", topology.addChain())
            )
        for name, symbols in (("HST", "C" * len(self.host)), ("GST", self.symbols)):
            residue = topology.addResidue(name, topology.addChain())
            for number, symbol in enumerate(symbols, 1):
                element = app.element.get_by_symbol(symbol)
                atoms.append(topology.addAtom(f"{symbol}{number}", element, residue))
        bonds = sorted(KDTree(self.host).query_pairs(0.21))
        for i, j in bonds + [(-2, -1)] * (len(self.guest) == 2):
            topology.addBond(atoms[i], atoms[j])
        return topology

    def system(self):
        system, springs, count = (
            openmm.System(),
            openmm.HarmonicBondForce(),
            self.waters + len(self.host),
        )
        pairs = openmm.CustomNonbondedForce(
            f"4*{EPSILON}*(s^2 - s) - {lj(CUTOFF)}; s = ({SIGMA}/r)^6"
        )
        pairs.setNonbondedMethod(pairs.CutoffPeriodic if self.box else pairs.CutoffNonPeriodic)
        pairs.setCutoffDistance(CUTOFF)
        for mass in [20] * self.waters + [0] * len(self.host) + [20] * len(self.guest):
            system.addParticle(mass)
            pairs.addParticle([])
        pairs.addInteractionGroup(range(self.waters, count), range(count, len(self.positions)))
        for a, b in self.topology().bonds():
            length = np.linalg.norm(self.positions[a.index] - self.positions[b.index])
            springs.addBond(a.index, b.index, length, 2e4)
        if self.box:
            system.setDefaultPeriodicBoxVectors(*self.box * np.eye(3))
        system.addForce(pairs), system.addForce(springs)
        return system

    def _quadrature(self, bound):
        """The heights of a guest of one atom on a grid, and their weights in nm³."""
        step = 0.01
        across, along = np.arange(-0.3, 0.3, step), np.arange(bound[0] + step / 2, bound[1], step)
        grid = np.stack(np.meshgrid(across, across, along), -1).reshape(-1, 3)
        energies = lj(np.clip(cdist(grid, self.host), 0.1, CUTOFF)) - lj(CUTOFF)
        return grid[:, 2], np.exp(-energies.sum(axis=1) / KT) * step**3

    def exact_free_energy(self, bound):
        """ΔG° of a guest of one atom that counts as bound at these heights."""
        return -KT * np.log(self._quadrature(bound)[1].sum() / 1.66054)

    def exact_mean_height(self, bound):
        """Of the same, toward either mouth."""
        heights, weights = self._quadrature(bound)
        return np.average(np.abs(heights), weights=weights)

    def setup(self, b="unbound", **sections):
        sections = {"ligand": "resname GST"} | sections
        return Setup(self.system(), self.topology(), self.positions, b, temperature=300, **sections)


def tube():
    """With two mouths that are alike."""
    return Complex(np.vstack([ring(0.4, z) for z in (-0.08, 0.08)]), np.zeros((1, 3)))


def cone():
    """With a wide mouth above, and a narrow one below."""
    rings = ring(0.36, -0.16), ring(0.4, 0), ring(0.44, 0.16)
    return Complex(np.vstack([*rings, ring(0.44, 0.32)[::2]]), np.zeros((1, 3)))


def cup():
    """Open above."""
    floor = ring(0.32, -0.26), ring(0.17, -0.36, 7), [[0, 0, -0.4]]
    return Complex(np.vstack([ring(0.4, 0.08), ring(0.4, -0.1), *floor]), np.zeros((1, 3)))


def block(keep):
    """The beads of a jittered lattice about the guest for which `keep(x, y, z)` holds."""
    grid = 0.17 * (np.indices((11, 11, 11)).reshape(3, -1).T - 5)
    grid += np.random.default_rng(0).uniform(-0.01, 0.01, grid.shape)
    return Complex(grid[keep(*grid.T) & (np.linalg.norm(grid, axis=1) > 0.33)], np.zeros((1, 3)))
