"""Making state B the same stereoisomer as A, label by label.

Dynamics cannot invert a tetrahedral centre. Where B has one the other way round, either two like
groups on it have exchanged their names, which is mended, or B is another compound.
"""

import itertools
import logging
from functools import cached_property

import networkx
import numpy as np
from openmm import app

from ...arrays import Array
from ..building.bonding import symbols_of
from ..readers.naming import label, some, standard_names
from ..readers.structures import Structure
from .equivalence import classes_of

log = logging.getLogger(__name__)

# Centres by their number of neighbours. Amines invert freely; a carbon with three neighbours is
# pyramidal where its hydrogen is united with it.
_CENTRES = {4: ("B", "C", "N", "Si", "P", "S"), 3: ("C", "P", "S")}
_FLAT = 0.6  # of an ideal centre's volume. Planar atoms stay well below it.
_IDEAL = {4: 16 / 27**0.5, 3: 4 / 27**0.5}
_DOUBLE_BOND = 0.139  # nm. Shorter bonds between planar atoms, as in amides, hardly ever turn.
_NAMED_BY_CONVENTION = {"ARG", "ASN", "GLN", "NH2", "A", "C", "G", "DA", "DC", "DG"}


class _Molecules:
    def __init__(self, topology: app.Topology, bonds: Array) -> None:
        self.symbols, self.bonds = symbols_of(topology), bonds
        self.graph = networkx.Graph(bonds.tolist())
        self.centres = {}
        for count, elements in _CENTRES.items():
            rows = [
                [atom, *self.graph[atom]]
                for atom, degree in self.graph.degree
                if degree == count and self.symbols[atom] in elements
            ]
            self.centres[count] = np.array(rows, np.int64).reshape(-1, count + 1)

    def inverted(self, a: Array, b: Array) -> list[int]:
        found = []
        for count, rows in self.centres.items():
            volumes = []
            for x in (a, b):
                arms = x[rows[:, 1:]] - x[rows[:, :1]]
                arms /= np.linalg.norm(arms, axis=2, keepdims=True)
                edges = arms[:, 1:] - arms[:, :1] if count == 4 else arms
                volumes.append(np.linalg.det(edges) / _IDEAL[count])
            clear = np.abs(volumes).min(axis=0) > _FLAT
            found += rows[clear & (volumes[0] * volumes[1] < 0), 0].tolist()
        return found

    @cached_property
    def classes(self) -> Array:
        return classes_of(self.symbols, self.bonds)

    def exchange(self, centre: int) -> dict[int, int]:
        """The least relabelling that exchanges two like groups on `centre`. Empty if there is none."""
        pairs = itertools.combinations(self.graph[centre], 2)
        like = [pair for pair in pairs if self.classes[pair[0]] == self.classes[pair[1]]]
        options = filter(None, (self._exchange(centre, *pair) for pair in like))
        return min(options, key=len, default={})

    def _exchange(self, centre: int, first: int, second: int) -> dict[int, int]:
        if self.graph.degree[first] == 1:
            return {first: second, second: first}
        cut = networkx.restricted_view(self.graph, [centre], [])
        near, far = (networkx.single_source_shortest_path_length(cut, a) for a in (first, second))
        before, after = (self.graph.subgraph({*near, *far, centre}).copy() for _ in range(2))
        for atom in before:
            steps = near.get(atom, -1), far.get(atom, -1)
            stays = atom if steps[0] == steps[1] else -1
            before.nodes[atom]["like"] = self.classes[atom], steps, stays
            after.nodes[atom]["like"] = self.classes[atom], steps[::-1], stays
        match = networkx.vf2pp_isomorphism(before, after, "like") or {}
        return {atom: other for atom, other in match.items() if atom != other}

    def turned(self, a: Array, b: Array) -> list[int]:
        """Planar atoms whose two like groups lie the other way round about a double bond."""
        found = []
        for centre in self.graph:
            if self.graph.degree[centre] != 3:
                continue
            for stem in self.graph[centre]:
                first, second = (atom for atom in self.graph[centre] if atom != stem)
                if self.classes[first] != self.classes[second] or self.graph.degree[stem] != 3:
                    continue
                side = next(atom for atom in self.graph[stem] if atom != centre)
                other = next(atom for atom in self.graph[stem] if atom not in (centre, side))
                cis = [(x[first] - x[second]) @ (x[side] - x[other]) for x in (a, b)]
                stiff = np.linalg.norm(a[centre] - a[stem]) < _DOUBLE_BOND
                if stiff and cis[0] * cis[1] < 0:
                    found.append(centre)
        return found


def like_labels(a: Structure, b: Structure, topology: app.Topology, bonds: Array) -> Array:
    """B's positions, with like atoms exchanged where that makes it A's stereoisomer."""
    molecules, atoms = _Molecules(topology, bonds), list(topology.atoms())
    positions, mended = b.positions.copy(), []

    def apply(centre: int, exchange: dict[int, int]) -> None:
        positions[list(exchange)] = positions[list(exchange.values())]
        names = [atoms[atom].name for atom in molecules.graph[centre] if atom in exchange]
        mended.append(f"{' and '.join(names)} on {label(atoms[centre])}")

    # A large exchange may invert centres within the groups that it moves, so those come after.
    exchanges: dict[int, dict[int, int]] = {}
    while inverted := molecules.inverted(a.positions, positions):
        exchanges |= {c: molecules.exchange(c) for c in inverted if c not in exchanges}
        largest = max(len(exchanges[centre]) for centre in inverted)
        if not largest:
            raise b.fault(
                f"{b.path} is another stereoisomer than {a.path}: the chirality differs at "
                f"{some([label(atoms[centre]) for centre in inverted])}, and no dynamics can "
                "change that"
            )
        chosen = [centre for centre in inverted if len(exchanges[centre]) == largest]
        for centre in chosen if largest == 2 else chosen[:1]:
            apply(centre, exchanges[centre])
            exchanges[centre] = {}

    def conventional(centre: int) -> bool:
        return standard_names(atoms[centre].residue.name, "")[0] in _NAMED_BY_CONVENTION

    for element in "CN":  # in arginine, the two nitrogens and then the hydrogens of each
        for centre in molecules.turned(a.positions, positions):
            if conventional(centre) and molecules.symbols[centre] == element:
                apply(centre, molecules.exchange(centre))
    if mended:
        log.info("%s: exchanged labels to match %s: %s", b.path, a.path, some(mended))
    if turned := [c for c in molecules.turned(a.positions, positions) if not conventional(c)]:
        log.warning(
            "In %s, two like groups on %s lie the other way round than in %s. Unless turning "
            "that double bond is the transition, exchange their names",
            b.path,
            some([label(atoms[centre]) for centre in turned]),
            a.path,
        )
    return positions
