"""The collective variables of a molecule with too many torsions for any few to define a state.

They are the fraction of native contacts of each structure and, where one state is disordered, the
RMSD from the other. A disordered state is defined by what it lacks, so it is the whole ensemble.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csgraph

from ..arrays import Array
from ..descriptors import Contacts, Descriptors, Distances, Rmsd
from ..descriptors.base import Kind
from ..inputs.problem import Problem

_MOST_ATOMS, _MOST_CONTACTS = 400, 400
# The reach of a contact in nm, and the fewest bonds between its ends: for atoms, and for beads.
_ATOMS, _BEADS = (0.55, 8), (0.8, 4)
_LONGEST_BOND = 0.25  # nm, between atoms
_STRETCH = 1.25
_WIDTH = 0.1  # of the mean contact
#: An unfolded frame has at most this share of the native contacts...
FEW_CONTACTS = 0.25
# ...and an RMSD of this many radii of gyration, about that between unrelated compact structures.
_UNRELATED = 0.7


@dataclass(frozen=True)
class Fold:
    """`variables` are by name. If a state is `disordered`, they are the contacts, then the RMSD."""

    variables: dict[str, Descriptors]
    rugged: bool = False  # whether the way leads through misfolded forms of a chain of atoms
    disordered: int | None = None
    unrelated: float = 0.0  # the RMSD from which a frame is not the native fold
    undriven: tuple[str, ...] = ()  # the variables that only define states


def find_fold(problem: Problem, atoms: Array, bind: Callable[[Kind], Descriptors]) -> Fold:
    """From the two structures alone. Only `atoms` take part."""
    bonds = problem.skeleton
    atoms = atoms[:: 1 + (len(atoms) - 1) // _MOST_ATOMS]
    own = bonds[np.isin(bonds, atoms).any(axis=1)]
    spans = np.linalg.norm(np.subtract(*problem.positions[0][own.T]), axis=1)
    beads = np.median(spans) > _LONGEST_BOND
    reach, apart = _BEADS if beads else _ATOMS
    size = len(problem.masses)
    graph = coo_array((np.ones(len(bonds)), tuple(bonds.T.astype(np.int32))), (size, size))
    steps = csgraph.dijkstra(graph, False, atoms, unweighted=True, limit=apart)[:, atoms]
    pairs = atoms[np.argwhere(np.triu(steps >= apart))]
    if not len(pairs):
        return Fold({})
    lengths = bind(Distances(pairs.tolist()))(problem.positions, problem.boxes)
    native = lengths < reach

    def contacts(state: int, chosen: Array) -> dict[str, Descriptors]:
        if not (kept := np.flatnonzero(chosen)[:: 1 + chosen.sum() // _MOST_CONTACTS]).size:
            return {}
        r0 = lengths[state, kept]
        kind = Contacts(pairs[kept].tolist(), r0.tolist(), _STRETCH, _WIDTH * float(r0.mean()))
        return {f"native contacts of {'AB'[state]}": bind(kind)}

    counts, unfolded = native.sum(axis=1), problem.settings.states.B.unfolded
    ordered = 0 if unfolded else int(counts.argmax())
    trace = [a for a in atoms.tolist() if problem.topology.atom(a).name == "CA"]
    template = problem.positions[ordered][trace := trace if len(trace) > 3 else atoms.tolist()]
    rmsd = bind(Rmsd(trace, template.tolist()))  # type: ignore[arg-type]
    unrelated = _UNRELATED * float(np.sqrt(template.var(axis=0).sum()))
    far = rmsd(problem.positions, problem.boxes).max() > unrelated
    rugged = bool((unfolded or far) and not (beads or problem.funnel))
    if counts.any() and (unfolded or (far and counts.min() < counts.max() / 2)):
        # Hills on both would lead a chain to where they disagree, and away from the frames that have
        # the weight. The contacts are driven, unless it is rugged and can have them without its shape.
        fraction = contacts(ordered, native[ordered])
        shape = {f"RMSD from {'AB'[ordered]}": rmsd}
        undriven = tuple(fraction if rugged else shape)
        return Fold(fraction | shape, rugged, 1 - ordered, unrelated, undriven)
    lost = native & (lengths[::-1] > _STRETCH**2 * lengths)
    return Fold(contacts(0, lost[0]) | contacts(1, lost[1]), rugged)
