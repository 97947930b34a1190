"""Putting the atoms of a structure in the order of a topology, or saying why it is another molecule.

Residues are paired by what they consist of, and their atoms by name. Programs rename atoms
freely, so where names are of no help, or would tear a bond, the bonds themselves decide.
"""

import itertools
import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property

import networkx
import numpy as np
from openmm import app

from ...arrays import Array
from ..building.bonding import REACH, lengths, radii_of, symbols_of
from ..readers.naming import label, some, sort_of, standard_names
from ..readers.structures import Structure

log = logging.getLogger(__name__)

_LARGEST_RESIDUE = 2000  # atoms, for which all distances can be held at once


@dataclass(frozen=True)
class _Residue:
    place: tuple[str, str, str]  # chain, number and insertion code
    name: str
    atoms: list[int]
    names: list[str]
    sorts: list[str]

    @cached_property
    def formula(self) -> tuple[str, ...]:
        # In a model of one bead for each residue, the residue's name is all there is.
        bead = self.sorts == ["CA"] and len(self.name) == 3 and self.name not in ("CAL", "CA2")
        return (self.name,) if bead else tuple(sorted(self.sorts))


def _residue(atoms: list[app.topology.Atom]) -> _Residue:
    first = atoms[0].residue
    return _Residue(
        (first.chain.id, first.id, first.insertionCode.strip()),
        standard_names(first.name, "")[0],
        [atom.index for atom in atoms],
        [standard_names(atom.residue.name, atom.name)[1] for atom in atoms],
        [sort_of(atom.residue.name, atom.name, len(atoms) == 1) for atom in atoms],
    )


def _residues(topology: app.Topology) -> list[_Residue]:
    return [_residue(list(residue.atoms())) for residue in topology.residues()]


def _gathered(topology: app.Topology) -> list[_Residue]:
    """The residues of a file that lists their atoms apart, such as all hydrogens last."""
    groups = defaultdict(list)
    for atom in topology.atoms():
        residue = atom.residue
        groups[residue.chain.id, residue.id, residue.insertionCode, residue.name].append(atom)
    by_number = sorted(groups, key=lambda key: (key[0], len(key[1]), key[1:]))
    return [_residue(groups[key]) for key in by_number]


def in_order_of(
    structure: Structure, topology: app.Topology, origin: str, bonds: Array
) -> Structure:
    """`origin` names the file of the topology, and `bonds` are its covalent bonds."""
    count = topology.getNumAtoms()
    if structure.topology is topology:
        return structure
    if structure.topology is None:
        if len(structure.positions) != count:
            raise structure.fault(
                f"{structure.path} does not match {origin}: it has {len(structure.positions)} "
                f"atoms, not {count}"
            )
        return structure.reordered(np.arange(count), topology)

    wanted = _residues(topology)
    home = np.repeat(np.arange(len(wanted)), [len(residue.atoms) for residue in wanted])
    found = _pair_residues(structure.topology, wanted, home[bonds])
    if found is None:
        cause = _first_difference(_residues(structure.topology), wanted, structure, count)
        raise structure.fault(f"{structure.path} does not match {origin}: {cause}")
    order, doubtful = np.empty(count, np.int64), set()
    for number, (mine, theirs) in enumerate(zip(found, wanted, strict=True)):
        order[theirs.atoms], sure = _by_name(mine, theirs)
        if not sure:
            doubtful.add(number)

    reach = REACH * radii_of(symbols_of(topology))[bonds].sum(axis=1)
    torn = lengths(structure.positions[order], bonds, structure.box) > reach
    for number in sorted(doubtful.union(home[bonds[torn]].ravel().tolist())):
        mine, theirs = found[number], wanted[number]
        touching = (home[bonds] == number).any(axis=1)
        partners = set(home[bonds[touching]].ravel().tolist()) - {number}
        beside = [found[partner] for partner in partners]
        solved = _by_bonds(structure, mine, beside, theirs, bonds[touching], order, torn[touching])
        if solved is not None:
            order[theirs.atoms] = solved
        elif number in doubtful:
            cause = _other_names(mine, theirs)
            raise structure.fault(f"{structure.path} does not match {origin}: {cause}")
    if len(moved := np.flatnonzero(order != np.arange(count))):
        atoms = list(topology.atoms())
        log.info(
            "%s has %d atoms in another order than %s, and was put in that order: %s",
            structure.path,
            len(moved),
            origin,
            some([label(atoms[index]) for index in moved]),
        )
    return structure.reordered(order, topology)


def _pair_residues(
    topology: app.Topology, wanted: list[_Residue], links: Array
) -> list[_Residue] | None:
    """For each wanted residue, its partner in `topology`. `links` are pairs of bonded residues."""
    keys: list[Callable[[_Residue], Hashable]] = [
        lambda r: (r.place, r.name, r.formula),
        lambda r: (r.name, r.formula),
        lambda r: r.formula,
    ]
    linked = set(np.sort(links[np.ptp(links, axis=1) == 1], axis=1)[:, 1].tolist())
    starts = [number for number in range(len(wanted) + 1) if number not in linked]
    chains = [range(*ends) for ends in itertools.pairwise(starts)]
    for grouping in (_residues, _gathered):
        given = grouping(topology)
        for key in keys:
            mine, theirs = list(map(key, given)), list(map(key, wanted))
            if mine == theirs:
                return given
            if Counter(mine) == Counter(theirs) and (order := _find_chains(mine, theirs, chains)):
                return [given[number] for number in order]
    # The same atoms in the same order, but parted into other residues, as caps often are.
    atoms = list(topology.atoms())
    if len(atoms) == sum(len(residue.atoms) for residue in wanted):
        given = [_residue([atoms[index] for index in residue.atoms]) for residue in wanted]
        if all(a.formula == b.formula for a, b in zip(given, wanted, strict=True)):
            return given
    return None


def _find_chains(mine: list[Hashable], theirs: list[Hashable], chains: list[range]) -> list[int]:
    """Where each of `theirs` is among `mine`, with chains kept together. Empty if one is not there."""
    places = defaultdict(list)
    for number, key in reversed(list(enumerate(mine))):
        places[key].append(number)
    if len(places) == len(mine):
        return [places[key][0] for key in theirs]
    order, free = [0] * len(theirs), list(mine)
    for chain in sorted(chains, key=len, reverse=True):
        sequence = theirs[chain.start : chain.stop]
        starts = places[sequence[0]]
        at = next((s for s in reversed(starts) if free[s : s + len(chain)] == sequence), None)
        if at is None:
            return []
        order[chain.start : chain.stop] = range(at, at + len(chain))
        free[at : at + len(chain)] = [None] * len(chain)
        while starts and free[starts[-1]] is None:
            starts.pop()
    return order


def _by_name(mine: _Residue, theirs: _Residue) -> tuple[list[int], bool]:
    """My atom for each of theirs, and whether there was anything to go by."""
    if mine.names == theirs.names:
        return mine.atoms, True
    for ours, others in ((mine.names, theirs.names), (mine.sorts, theirs.sorts)):
        if sorted(ours) == sorted(others):
            break
    waiting = defaultdict(list)
    for name, atom in reversed(list(zip(ours, mine.atoms, strict=True))):
        waiting[name].append(atom)
    telling = ours == others or len(set(ours)) == len(ours) or theirs.name == "HOH"
    return [waiting[name].pop() for name in others], telling


def _by_bonds(
    structure: Structure,
    mine: _Residue,
    beside: list[_Residue],
    theirs: _Residue,
    bonds: Array,
    order: Array,
    torn: Array,
) -> list[int] | None:
    """My atom for each of theirs, such that atoms within reach of each other are just the bonded."""
    if not 1 < len(mine.atoms) <= _LARGEST_RESIDUE:
        return None
    sorts = {a: s for r in (mine, *beside) for a, s in zip(r.atoms, r.sorts, strict=True)}
    pairs = np.array([(a, b) for a in mine.atoms for b in sorts if a != b])
    reach = REACH * radii_of([sorts[atom] for atom in pairs.ravel()]).reshape(-1, 2).sum(axis=1)
    near = pairs[lengths(structure.positions, pairs, structure.box) < reach]
    (seen, my_hydrogens), (meant, their_hydrogens) = _skeleton(mine, near), _skeleton(theirs, bonds)
    heavy = np.array([[atom not in theirs.atoms or atom in meant for atom in b] for b in bonds])
    suspect = set(bonds[torn & heavy.reshape(-1, 2).all(axis=1)].ravel().tolist())
    # Atoms keep their names where they can, so that a ring is not turned over needlessly.
    for pins in ({atom: int(order[atom]) for atom in meant if atom not in suspect}, {}):
        held = set(pins.values())
        for atom, node in meant.nodes.items():
            node["pinned"] = node["sort"], pins.get(atom)
        for atom, node in seen.nodes.items():
            node["pinned"] = node["sort"], atom if atom in held else None
        if match := networkx.vf2pp_isomorphism(meant, seen, "pinned"):
            for atom in meant:
                match.update(zip(their_hydrogens[atom], my_hydrogens[match[atom]], strict=True))
            return [match[atom] for atom in theirs.atoms]
    return None


def _skeleton(residue: _Residue, bonds: Array) -> tuple[networkx.Graph, dict[int, list[int]]]:
    """The graph of a residue without its hydrogens, and the hydrogens on each atom of that."""
    whole, sorts = (
        networkx.Graph(bonds.tolist()),
        dict(zip(residue.atoms, residue.sorts, strict=True)),
    )
    whole.add_nodes_from(residue.atoms)
    hydrogens = defaultdict(list)
    for atom in residue.atoms:
        if sorts[atom] == "H" and whole.degree[atom] == 1:
            (parent,) = whole[atom]
            if sorts.get(parent, "H") != "H":
                hydrogens[parent].append(atom)
    graph = whole.subgraph(set(sorts).difference(*hydrogens.values())).copy()
    for atom, node in graph.nodes.items():
        node["sort"] = sorts[atom], len(hydrogens[atom]), whole.degree[atom]
    return graph, hydrogens


def _other_names(mine: _Residue, theirs: _Residue) -> str:
    def lone(residue: _Residue, other: _Residue) -> list[tuple[int, str]]:
        left, atoms = Counter(other.names), []
        for atom, name in zip(residue.atoms, residue.names, strict=True):
            left[name] -= 1
            if left[name] < 0:
                atoms.append((atom, f"{residue.name}:{name}"))
        return atoms

    extra, lacking = lone(mine, theirs), lone(theirs, mine)
    where = f"in residue {mine.name} {mine.place[1]}, "
    if extra and lacking:
        return (
            f"{where}atom {extra[0][0]} (counting from 0) is {extra[0][1]}, "
            f"where {lacking[0][1]} is expected"
        )
    if extra or lacking:
        (index, name), verdict = (extra + lacking)[0], "is one too many" if extra else "is missing"
        return f"{where}atom {index} (counting from 0), {name}, {verdict}"
    if mine.name != theirs.name:
        return f"residue {mine.place[1]} is {mine.name}, where {theirs.name} is expected"
    return f"{where}names repeat and come in another order, and no bonds tell the atoms apart"


def _first_difference(
    given: list[_Residue], wanted: list[_Residue], structure: Structure, count: int
) -> str:
    def unpaired(residues: list[_Residue], others: list[_Residue]) -> _Residue | None:
        """The first of a kind that is too frequent, and that is not opposite its like."""
        surplus = Counter(r.formula for r in residues) - Counter(r.formula for r in others)
        opposite = [r.formula for r in others] + [()] * len(residues)
        pairs = zip(residues, opposite, strict=False)
        return next((r for r, like in pairs if r.formula in surplus and r.formula != like), None)

    have = len(structure.positions)
    counts = f"it has {have} atoms, not {count}: " if have != count else ""
    mine, theirs = unpaired(given, wanted), unpaired(wanted, given)
    if mine and theirs:
        return counts + _other_names(mine, theirs)
    if lone := mine or theirs:
        verdict = "is one too many" if mine else "is missing"
        return f"{counts}residue {lone.name} {lone.place[1]}, from atom {lone.atoms[0]}, {verdict}"
    mine, theirs = next(p for p in zip(given, wanted, strict=True) if p[0].formula != p[1].formula)
    return f"its sequence has {mine.name} {mine.place[1]}, where {theirs.name} is expected"
