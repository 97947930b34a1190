"""Which atoms dynamics can exchange without changing the structure."""

import networkx
import numpy as np

from ...arrays import Array

_LARGEST_GROUP = 14  # heavy atoms


def classes_of(kinds: list[str], bonds: Array) -> Array:
    """Atoms in different classes are not equivalent, however far one looks along the bonds."""
    classes, rng = np.unique(kinds, return_inverse=True)[1], np.random.default_rng(0)
    ends = np.concatenate([bonds, bonds[:, ::-1]])
    while True:
        own, felt = rng.integers(2**40, size=(2, classes.max() + 1))
        sums = own[classes]
        np.add.at(sums, ends[:, 0], felt[classes[ends[:, 1]]])
        finer = np.unique(sums, return_inverse=True)[1]
        if finer.max() <= classes.max():
            return classes
        classes = finer


def equivalent_atoms(symbols: list[str], bonds: Array, apart: Array) -> Array:
    """For each atom, the lowest of those that can take its place. Those listed `apart` have none.

    A group that turns about one bond exchanges its like arms, if all its arms are alike: a
    carboxylate, a phenyl ring, a methyl. The two methyls of valine are not exchanged, since its
    hydrogen would have to move too. A small rigid molecule beside others can turn as a whole.
    """
    kinds = list(symbols)
    for atom in apart.tolist():
        kinds[atom] = str(atom)
    classes, graph = classes_of(kinds, bonds), networkx.Graph(bonds.tolist())
    heavy, alike = np.array(symbols) != "H", networkx.utils.UnionFind()

    def merge(atoms: set[int]) -> None:
        if heavy[list(atoms)].sum() <= _LARGEST_GROUP:
            for kind in set(classes[list(atoms)]):
                alike.union(*(atom for atom in atoms if classes[atom] == kind))

    bridges = set(networkx.bridges(graph))
    for stem, centre in [*bridges, *(bridge[::-1] for bridge in bridges)]:
        arms = [atom for atom in graph[centre] if atom != stem]
        if len(arms) > 1 and len(set(classes[arms])) == 1 and heavy[stem]:
            cut = networkx.restricted_view(graph, [stem], [])
            near = networkx.single_source_shortest_path_length(cut, centre, _LARGEST_GROUP + 1)
            merge(set(near))
    molecules = list(networkx.connected_components(graph))
    for molecule in molecules if len(molecules) > 1 else ():
        inner = {atom for atom in molecule if graph.degree[atom] > 1}
        flat = all(graph.degree[atom] < 4 for atom in inner)
        turning = any(j in inner and (i, j) in bridges for i in inner for j in graph[i])
        if len(inner) == 1 or (flat and not turning):
            merge(molecule)
    lowest = np.arange(len(symbols))
    for group in alike.to_sets():
        lowest[list(group)] = min(group)
    return lowest


def has_twin(alike: Array) -> Array:
    """From `equivalent_atoms`: which atoms have another that can take their place."""
    return np.bincount(alike)[alike] > 1
