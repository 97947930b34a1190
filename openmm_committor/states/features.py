"""What is measured on every frame to tell the states apart, and to find slow motions."""

import dataclasses
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csgraph

from ..arrays import Array
from ..descriptors import Descriptors, Sorted, Torsions
from ..descriptors.base import Kind
from ..inputs.checks.equivalence import equivalent_atoms, has_twin
from ..inputs.problem import Problem
from ..inputs.variables.automatic import rotatable_torsions
from ..simulation.molecules import label_molecules

# The field that lists the values of a kind, for the kinds from which one value can be taken.
_LISTS = {"distances": "pairs", "angles": "triples", "coordinates": "axes", "coordination": "sites"}
_BONDS = {
    ("N", "CA"): "φ",
    ("CA", "C"): "ψ",
    ("C", "N"): "ω",
    ("CA", "CB"): "χ1",
    ("CB", "CG"): "χ2",
}


class Features:
    """The descriptors, then the torsions among their atoms, then the variables of any regions.

    Distances within a flexible molecule mix all its motions: a side chain that turns changes as
    many of them as the transition does. Torsions keep motions apart, and tell mirror images apart.
    So `independent` lists the columns that are torsions, or that the torsions do not determine.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, inputs = problem, problem.descriptors
        bonds = problem.skeleton[np.isin(problem.skeleton, inputs.atoms).all(axis=1)]
        backbone = {a.index for a in problem.topology.atoms if a.name in ("N", "CA", "C")}
        twins = _twins(problem) if problem.given.get("descriptors") is None else set()
        quadruples = [tuple(q) for q in rotatable_torsions(bonds, backbone) if twins.isdisjoint(q)]
        sets = [inputs, *([self._bind(Torsions(quadruples, True))] if quadruples else [])]  # type: ignore[arg-type]
        self._quadruples = quadruples
        self.inputs, self.torsions = len(inputs), len(inputs) + np.arange(len(quadruples))
        names = list(dict.fromkeys(name for region in problem.regions() for name in region))
        self.variables = {name: sum(map(len, sets)) + n for n, name in enumerate(names)}
        self.all = Descriptors.join([*sets, *(problem.variables[name] for name in names)])
        self.periods = np.array([k.period for k in self.all.kinds for _ in range(k.size)])
        self.independent = np.append(
            np.flatnonzero(~_set_by_torsions(inputs, bonds)), self.torsions
        )

    def _bind(self, kind: Kind) -> Descriptors:
        inputs = self._problem.descriptors
        return Descriptors([kind], inputs.molecules, inputs.atom_names)

    @cached_property
    def amides(self) -> list[int]:
        """The torsions about a bond from nitrogen to the carbon of a carbonyl."""
        problem = self._problem
        symbols = np.array([atom.element.symbol for atom in problem.topology.atoms])
        pairs = np.unique(np.concatenate([problem.skeleton, problem.skeleton[:, ::-1]]), axis=0)
        lone = np.bincount(pairs[:, 0], minlength=len(symbols)) == 1
        to_oxygen = (
            (symbols[pairs[:, 1]] == "O") & lone[pairs[:, 1]] & (symbols[pairs[:, 0]] == "C")
        )
        carbonyls = set(pairs[to_oxygen, 0].tolist())
        return [
            column
            for column, (_, j, k, _) in zip(self.torsions.tolist(), self._quadruples, strict=True)
            if any(c in carbonyls and symbols[n] == "N" for c, n in ((j, k), (k, j)))
        ]

    @cached_property
    def names(self) -> list[str]:
        """A torsion of a peptide also has the name that a chemist would give it."""
        names, topology = list(self.all.names), self._problem.topology
        for column, four in zip(self.torsions.tolist(), self._quadruples, strict=True):
            first, second = map(topology.atom, four[1:3])
            for near, far in ((first, second), (second, first)):
                letter = _BONDS.get((near.name, far.name.rstrip("12")))
                if letter and (near.residue.is_protein and far.residue.is_protein):
                    residue = far.residue
                    names[column] = f"{letter} of {residue.name}{residue.resSeq}, {names[column]}"
        for name, column in self.variables.items():
            names[column] = name
        return names

    def _kind_of(self, column: int) -> tuple[Kind, int]:
        for kind in self.all.kinds:
            if column < kind.size:
                break
            column -= kind.size
        return kind, column

    def driver(self, name: str) -> Descriptors:
        found = self.variable(self.names.index(name))
        assert found is not None
        return found

    def variable(self, column: int) -> Descriptors | None:
        """One column as a variable that OPES can drive, if it can stand alone."""
        problem, (kind, number) = self._problem, self._kind_of(column)
        for name, own in self.variables.items():
            if own == column:
                return problem.variables[name] if problem.variables[name].compilable else None
        field = "quadruples" if kind.period else _LISTS.get(kind.type)
        if kind.size > 1 and field:
            kind = dataclasses.replace(kind, **{field: (getattr(kind, field)[number],)})  # type: ignore[type-var]
        if kind.size > 1:
            return None
        alone = self._bind(kind)
        whole, part = (each(problem.positions, problem.boxes) for each in (self.all, alone))
        return alone if np.allclose(whole[:, column], part[:, 0]) else None


def _twins(problem: Problem) -> set[int]:
    """The atoms that the default descriptors do not tell from another."""
    molecules = label_molecules(bonds := problem.skeleton, len(problem.masses))
    own = np.isin(molecules[bonds[:, 0]], molecules[problem.descriptors.atoms])
    symbols = [atom.element.symbol for atom in problem.topology.atoms]
    alike = equivalent_atoms(symbols, bonds[own], np.zeros(0, int))
    return set(np.flatnonzero(has_twin(alike)).tolist())


def _set_by_torsions(inputs: Descriptors, bonds: Array) -> Array:
    """Which descriptors follow from the torsions, given the bond lengths and angles."""
    ends = np.searchsorted(inputs.atoms, bonds).astype(np.int32)
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), (len(inputs.atoms),) * 2).tocsr()
    piece = csgraph.connected_components(graph, directed=False)[1]
    near = graph + graph.T
    near = (near + near @ near).tocsr()
    follows = []
    for given in inputs.kinds:
        kind = given.source if isinstance(given, Sorted) else given
        for points in map(tuple, kind.points_of_values()):
            atoms = np.searchsorted(inputs.atoms, [p for p in points if isinstance(p, int)])
            joined = len(atoms) == len(points) > 1 and len(set(piece[atoms])) == 1
            far = joined and not near[atoms[0], atoms[-1]]
            follows.append(far and kind.type in ("distances", "torsions"))
    return np.array(follows)
