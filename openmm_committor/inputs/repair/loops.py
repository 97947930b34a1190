"""The backbone of a missing loop of a protein, closed by its torsions alone.

Bond lengths, angles, trans peptides and L centres are then right by construction. A minimiser that
starts from residues strung along an arc, as PDBFixer's does, often leaves a cis bond or a knot.
"""

import itertools
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial import KDTree

from ...arrays import Array
from .entries import Residue

# For N, CA and C in turn: the bond to it in nm, and the angle at the atom before.
_BACKBONE = ((0.133, np.radians(116)), (0.146, np.radians(122)), (0.152, np.radians(111)))
_BASINS = np.radians(
    [(-65, -40), (-120, 135), (-70, 145), (75, 20)]
)  # φ and ψ; the last for glycine
_STARTS = 24
_CLEAR = 0.33  # nm, between heavy atoms
# How much counts as one unit of misfit: of the far end and of a clash in nm, and of a torsion in rad.
_CLOSURE, _CLASH, _TURN, _RING = 0.005, 0.03, 1.0, 0.1


def dihedral(a: Array, b: Array, c: Array, d: Array) -> float:
    first, second = np.cross(b - a, c - b), np.cross(c - b, d - c)
    return float(np.arctan2(np.linalg.norm(c - b) * (b - a) @ second, first @ second))


def _frame(a: Array, b: Array, c: Array) -> Array:
    """At `c`, with x along the last bond and y toward `a`, as a 4 × 4 matrix."""
    x = (c - b) / np.linalg.norm(c - b)
    y = (a - b) - (a - b) @ x * x
    y /= np.linalg.norm(y)
    return np.vstack([np.column_stack([x, y, np.cross(x, y), c]), [0, 0, 0, 1]])


def _step(length: float, angle: float, torsion: float) -> Array:
    """From the frame at one atom to that at the next."""
    c, s, ct, st = -np.cos(angle), np.sin(angle), np.cos(torsion), np.sin(torsion)
    return np.array(
        [
            [c, -s, 0, length * c],
            [s * ct, c * ct, -st, length * s * ct],
            [s * st, c * st, ct, length * s * st],
            [0, 0, 0, 1],
        ]
    )


class _Loop:
    """Its atoms are N, CA, C, CB and O of each residue, and then N, CA and C of the one after it.

    The torsions are φ and ψ of each residue, and φ of that last one.
    """

    def __init__(self, before: Residue, names: list[str], after: Residue, around: Array) -> None:
        n, ca, c = (before.atoms[name] for name in ("N", "CA", "C"))
        facing = dihedral(n, ca, c, before.atoms["O"]) + np.pi if "O" in before.atoms else 2.4
        self.start = _frame(n, ca, c) @ _step(*_BACKBONE[0], facing)
        self.names, self.around = [*names, after.name], KDTree(around)
        self.end = np.array([after.atoms[name] for name in ("N", "CA", "C")])
        residue = np.arange(5 * len(names)) // 5
        self.distant = np.argwhere(np.subtract.outer(residue, residue) > 1)
        # φ turns C and all that follows it, and ψ turns O and all that follows.
        self.first_turned = np.array(
            [5 * (k // 2) + 2 + 2 * (k % 2) for k in range(2 * len(names) + 1)]
        )
        self.axes = np.array(
            [5 * (k // 2) + k % 2 + np.arange(2) for k in range(2 * len(names) + 1)]
        )

    def place(self, torsions: Array) -> Array:
        at_n, atoms = self.start, []
        for phi, psi in np.append(torsions, 0).reshape(-1, 2):
            at_ca = at_n @ _step(*_BACKBONE[1], np.pi)
            at_c = at_ca @ _step(*_BACKBONE[2], phi)
            at_cb = at_ca @ _step(0.153, np.radians(110), phi - np.radians(122))
            at_o = at_c @ _step(0.123, np.radians(121), psi + np.pi)
            atoms += [frame[:3, 3] for frame in (at_n, at_ca, at_c, at_cb, at_o)]
            at_n = at_c @ _step(*_BACKBONE[0], psi)
        return np.array(atoms[:-2])

    def misfit(self, torsions: Array, preferred: Array) -> tuple[Array, Array]:
        """The residuals and their Jacobian."""
        x = self.place(torsions)
        axes = x[self.axes[:, 1]] - x[self.axes[:, 0]]
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        turned = np.arange(len(x))[:, None] >= self.first_turned
        slopes = np.cross(axes, x[:, None] - x[self.axes[:, 1]]) * turned[..., None]
        i, j = self.distant.T
        gaps = np.concatenate(
            [x[:-3] - self.around.data[self.around.query(x[:-3])[1]], x[i] - x[j]]
        )
        distances = np.linalg.norm(gaps, axis=1)
        closing = np.einsum(
            "pkx,px->pk", np.concatenate([slopes[:-3], slopes[i] - slopes[j]]), gaps
        )
        widths = np.full(len(torsions), _TURN)
        widths[::2][np.array(self.names) == "PRO"] = _RING
        residuals = (
            (x[-3:] - self.end).ravel() / _CLOSURE,
            np.maximum(_CLEAR - distances, 0) / _CLASH,
            (torsions - preferred) / widths,
        )
        jacobians = (
            slopes[-3:].transpose(0, 2, 1).reshape(9, -1) / _CLOSURE,
            -closing * ((distances < _CLEAR) / distances / _CLASH)[:, None],
            np.diag(1 / widths),
        )
        return np.concatenate(residuals), np.concatenate(jacobians)

    def closed(self, rng: np.random.Generator) -> Array:
        fits = []
        for _ in range(_STARTS):
            basins = [rng.choice([0, 2] if n == "PRO" else 3 + (n == "GLY")) for n in self.names]
            preferred = _BASINS[basins].ravel()[:-1]
            fits.append(
                least_squares(
                    lambda t, p: self.misfit(t, p)[0],
                    preferred,
                    lambda t, p: self.misfit(t, p)[1],
                    args=(preferred,),
                    max_nfev=40,
                    ftol=1e-3,
                )
            )
        return self.place(min(fits, key=lambda fit: fit.cost).x)


def with_loops(chains: list[list[Residue]], others: Array, seed: int) -> list[list[Residue]]:
    """With a backbone for the amino acids that have no atoms. `others` are further atoms to avoid."""
    chains, rng = [list(chain) for chain in chains], np.random.default_rng(seed)
    for chain in chains:
        seen = [place for place, residue in enumerate(chain) if residue.atoms]
        for first, last in itertools.pairwise(seen):
            ends = chain[first], chain[last]
            if last == first + 1 or not all("CA" in end.atoms for end in ends):
                continue
            around = [
                x
                for residue in itertools.chain.from_iterable(chains)
                for name, x in residue.atoms.items()
                if not (name in ("N", "CA", "C", "O") and any(residue is end for end in ends))
            ]
            missing = chain[first + 1 : last]
            loop = _Loop(
                ends[0],
                [r.name for r in missing],
                ends[1],
                np.array([*around, *others, ends[0].atoms["N"]]),
            )
            placed = loop.closed(rng)[:-3].reshape(-1, 5, 3)
            for place, (residue, x) in enumerate(zip(missing, placed, strict=True), first + 1):
                atoms = dict(zip(("N", "CA", "C", "CB", "O"), x, strict=True))
                if residue.name == "GLY":
                    del atoms["CB"]
                chain[place] = replace(residue, atoms=atoms)
    return chains
