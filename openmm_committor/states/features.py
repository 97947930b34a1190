"""What is measured on every frame to tell the states apart, and to find slow motions."""

import dataclasses
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csgraph

from ..arrays import Array
from ..bias import Wall
from ..descriptors import Center, Descriptors, Sorted, Torsions
from ..descriptors.base import Kind
from ..descriptors.points import Point
from ..errors import SettingError
from ..inputs.checks.equivalence import equivalent_atoms, has_twin
from ..inputs.problem import Problem
from ..inputs.variables.automatic import rotatable_torsions
from ..inputs.variables.selection import atom_names
from ..simulation.molecules import label_molecules
from .folds import FEW_CONTACTS, find_fold

_MOST_TORSIONS = 24
_UNFOLDING = 5.0  # kT for each atom that has a native contact, which is more than any fold is worth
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
    """The descriptors, the torsions among their atoms, and the variables of any fold and regions.

    Distances within a flexible molecule mix all its motions: a side chain that turns changes as
    many of them as the transition does. Torsions keep motions apart, and tell mirror images apart.
    So `independent` lists the columns that are torsions, or that the torsions do not determine.
    `candidates` are those that may define a state. In a molecule of many torsions, which has a
    `fold`, any that two short runs keep apart do not.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, inputs, skeleton = problem, problem.descriptors, problem.skeleton
        self._atom_names = dict(enumerate(atom_names(problem.topology))) | inputs.atom_names
        bonds = skeleton[np.isin(skeleton, inputs.atoms).all(axis=1)]
        backbone = {a.index for a in problem.topology.atoms if a.name in ("N", "CA", "C")}
        molecules = label_molecules(skeleton, len(problem.masses))
        solute = skeleton[np.isin(molecules[skeleton[:, 0]], molecules[inputs.atoms])]
        twins = _twins(problem, solute) if problem.given.get("descriptors") is None else set()
        quadruples = [tuple(q) for q in rotatable_torsions(bonds, backbone) if twins.isdisjoint(q)]
        twists = [self._twist(four, bonds) for four in quadruples]
        sets = [inputs, *([self.bind(Torsions(twists, True))] if twists else [])]  # type: ignore[arg-type]
        self._quadruples = quadruples
        self.inputs, self.torsions = len(inputs), len(inputs) + np.arange(len(quadruples))

        light = [a.index for a in problem.topology.atoms if a.element.atomic_number == 1]
        heavy = solute[~np.isin(solute, light).any(axis=1)]
        large = (
            len(rotatable_torsions(heavy)) > _MOST_TORSIONS or problem.settings.states.B.unfolded
        )
        atoms = np.intersect1d(heavy, inputs.atoms)
        self.fold = find_fold(problem, atoms, self.bind) if large and len(atoms) > 3 else None
        self.rugged = bool(self.fold and self.fold.rugged)
        self._named = {n: problem.variables[n] for region in problem.regions() for n in region}
        self._named |= self.fold.variables if self.fold else {}
        self.variables = {name: sum(map(len, sets)) + n for n, name in enumerate(self._named)}
        self.all = Descriptors.join([*sets, *self._named.values()])
        self.periods = np.array([k.period for k in self.all.kinds for _ in range(k.size)])
        free = np.flatnonzero(~_set_by_torsions(inputs, solute if self.fold else bonds))
        own = [self.variables[name] for name in (self.fold.variables if self.fold else ())]
        self.independent = np.r_[free, self.torsions, own].astype(int)
        self.candidates = np.r_[own, free].astype(int) if self.fold else self.independent

    def bind(self, kind: Kind) -> Descriptors:
        return Descriptors([kind], self._problem.descriptors.molecules, self._atom_names)

    def _twist(self, four: tuple[int, ...], bonds: Array) -> tuple[Point, ...]:
        """At a planar end of the bond, both substituents give the direction.

        A torsion that follows only one of them can be turned by bending that one out of the plane.
        """
        problem, ends = self._problem, []
        for outer, end, inner in (four[:3], four[:0:-1]):
            others = set(bonds[(bonds == end).any(axis=1)].ravel().tolist()) - {outer, end, inner}
            near = np.unique(problem.skeleton[(problem.skeleton == end).any(axis=1)])
            if len(others) == 1 and len(near) == 4:
                name = problem.descriptors.atom_names[outer]
                ends.append(Center((end, outer, *others), (1.0, 1.0, -1.0), name))
            else:
                ends.append(outer)  # type: ignore[arg-type]
        return ends[0], *four[1:3], ends[1]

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

    def unfolding_walls(self) -> tuple[Wall, ...]:
        """What draws the folded structure into the unfolded state, and keeps it there."""
        if not self.fold or self.fold.disordered is None:
            raise SettingError("states.B", "structure A has no contacts that could unfold")
        contacts, rmsd = self.fold.variables.values()
        energy = _UNFOLDING * self._problem.kt * len(contacts.atoms)
        far = 1.3 * self.fold.unrelated
        return Wall(contacts, energy, above=FEW_CONTACTS / 2), Wall(
            rmsd, energy / far**2, below=far
        )

    def variable(self, column: int) -> Descriptors | None:
        """One column as a variable that OPES can drive, if it can stand alone."""
        problem, (kind, number) = self._problem, self._kind_of(column)
        for name, own in self.variables.items():
            if own == column:
                return self._named[name] if self._named[name].compilable else None
        field = "quadruples" if kind.period else _LISTS.get(kind.type)
        if kind.size > 1 and field:
            kind = dataclasses.replace(kind, **{field: (getattr(kind, field)[number],)})  # type: ignore[type-var]
        if kind.size > 1:
            return None
        alone = self.bind(kind)
        whole, part = (each(problem.positions, problem.boxes) for each in (self.all, alone))
        return alone if np.allclose(whole[:, column], part[:, 0]) else None


def _twins(problem: Problem, bonds: Array) -> set[int]:
    """The atoms that the default descriptors do not tell from another."""
    symbols = [atom.element.symbol for atom in problem.topology.atoms]
    alike = equivalent_atoms(symbols, bonds, np.zeros(0, int))
    return set(np.flatnonzero(has_twin(alike)).tolist())


def _set_by_torsions(inputs: Descriptors, bonds: Array) -> Array:
    """Which descriptors follow from the torsions, given the bond lengths and angles."""
    size = 1 + max(inputs.atoms.max(), bonds.max(initial=0))
    graph = coo_array((np.ones(len(bonds)), tuple(bonds.T.astype(np.int32))), (size,) * 2).tocsr()
    piece = csgraph.connected_components(graph, directed=False)[1]
    near = graph + graph.T
    near = (near + near @ near).tocsr()
    follows = []
    for given in inputs.kinds:
        kind = given.source if isinstance(given, Sorted) else given
        for points in map(tuple, kind.points_of_values()):
            atoms = [p for p in points if isinstance(p, int)]
            joined = len(atoms) == len(points) > 1 and len(set(piece[atoms])) == 1
            far = joined and not near[atoms[0], atoms[-1]]
            follows.append(far and kind.type in ("distances", "torsions"))
    return np.array(follows)
