"""Finding molecules among the residues of a structure, and giving those their bonds and hydrogens."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count, islice

import networkx
import numpy as np
from openmm import app
from rdkit import Chem
from scipy.spatial.distance import cdist

from ...arrays import Array
from ..building.bonding import REACH, lengths, radii_of
from ..readers.naming import some
from ..readers.structures import Structure, pairs_of
from ..repair.others import covalent_bonds
from .reading import Molecule

log = logging.getLogger(__name__)

_MOST_MAPPINGS = 2000


@dataclass(frozen=True)
class _Match:
    """`atoms` maps the heavy atoms of the molecule to those of the structure."""

    molecule: Molecule
    atoms: dict[int, int]
    clashes: int  # atoms with other hydrogens than the structure gives them
    misfit: float  # of the bond lengths, which tells C=O from C-OH


def with_molecules(structure: Structure, molecules: Sequence[Molecule]) -> Structure:
    """Heavy atoms keep their places. Hydrogens are built unless a residue has them all."""
    assert structure.topology is not None
    bonds = covalent_bonds(structure.topology)
    linked = {atom.residue for x, y in bonds if x.residue is not y.residue for atom in (x, y)}
    formulas = [_formula([a.GetSymbol() for a in each.mol.GetAtoms()]) for each in molecules]
    free = {r: _formula(_symbols(r)) for r in structure.topology.residues() if r not in linked}
    graphs = {r: _graph(structure, r) for r, formula in free.items() if formula in formulas}
    matches = {}
    for residue, graph in graphs.items():
        found = [match for each in molecules for match in _matches(structure, graph, each)]
        if found:
            matches[residue] = best = min(found, key=lambda match: (match.clashes, match.misfit))
            if best.clashes:
                raise best.molecule.file.fault(
                    f"{best.molecule.file} has other hydrogens than {residue.name}{residue.id} of "
                    f"{structure.path}. Correct the one, or take them out of the other"
                )
    for molecule, formula in zip(molecules, formulas, strict=True):
        if not any(match.molecule is molecule for match in matches.values()):
            others = {f"{r.name} is {formula}": 0 for r, formula in free.items() if len(r) > 3}
            raise molecule.file.fault(
                f"no free residue of {structure.path} has the heavy atoms of {molecule.file} "
                f"({formula}), bonded the same way" + f". There, {some([*others])}" * bool(others)
            )
    return _rebuilt(structure, matches, graphs)


def _symbols(residue: app.topology.Residue) -> list[str]:
    symbols = (atom.element.symbol if atom.element else "" for atom in residue.atoms())
    return ["H" if symbol == "D" else symbol for symbol in symbols]


def _formula(symbols: list[str]) -> str:
    return "".join(f"{s}{n}" for s, n in sorted(Counter(symbols).items()) if s != "H")


def _graph(structure: Structure, residue: app.topology.Residue) -> networkx.Graph:
    """By the bonds that are listed and those that distances show. A hydrogen has one."""
    atoms, symbols = np.array([atom.index for atom in residue.atoms()]), _symbols(residue)
    graph, radii = networkx.Graph(), radii_of(symbols)
    graph.add_nodes_from((a, {"symbol": s}) for a, s in zip(atoms.tolist(), symbols, strict=True))
    assert structure.bonds is not None
    graph.add_edges_from(structure.bonds[np.isin(structure.bonds, atoms).all(axis=1)].tolist())
    heavy = np.array(symbols) != "H"
    spans = cdist(*[structure.positions[atoms]] * 2) / np.add.outer(radii, radii)
    graph.add_edges_from(
        atoms[np.argwhere(np.triu(spans < REACH, 1) & np.outer(heavy, heavy))].tolist()
    )
    for atom, row in zip(atoms[~heavy].tolist(), spans[~heavy], strict=True):
        if not graph[atom]:
            graph.add_edge(atom, int(atoms[heavy][row[heavy].argmin()]))
    return graph


def _skeleton(graph: networkx.Graph) -> networkx.Graph:
    """Its heavy atoms, each with the number of its `hydrogens`."""
    heavy = graph.subgraph(a for a, symbol in graph.nodes(data="symbol") if symbol != "H").copy()
    for atom in heavy:
        heavy.nodes[atom]["hydrogens"] = graph.degree[atom] - heavy.degree[atom]
    return heavy


def _matches(structure: Structure, graph: networkx.Graph, molecule: Molecule) -> Iterator[_Match]:
    whole = networkx.Graph(
        (b.GetBeginAtomIdx(), b.GetEndAtomIdx()) for b in molecule.mol.GetBonds()
    )
    whole.add_nodes_from((a.GetIdx(), {"symbol": a.GetSymbol()}) for a in molecule.mol.GetAtoms())
    own, theirs = _skeleton(whole), _skeleton(graph)
    stated, bonds = dict(theirs.nodes(data="hydrogens")), np.array(own.edges, int).reshape(-1, 2)
    expected = lengths(molecule.mol.GetConformer().GetPositions() / 10, bonds)
    has_all = any(stated[atom] for atom, symbol in theirs.nodes(data="symbol") if symbol == "C")
    mappings = networkx.vf2pp_all_isomorphisms(own, theirs, node_label="symbol")
    for atoms in islice(mappings, _MOST_MAPPINGS):
        counts = [(n, stated[atoms[atom]]) for atom, n in own.nodes(data="hydrogens")]
        mapped = np.array([(atoms[i], atoms[j]) for i, j in own.edges], int).reshape(-1, 2)
        misfit = np.linalg.norm(lengths(structure.positions, mapped) - expected)
        clashes = sum(n != given for n, given in counts if given or has_all)
        yield _Match(molecule, atoms, clashes, float(misfit))


def _hydrogens(match: _Match, positions: Array) -> list[tuple[int, Array]]:
    """For each, the atom of the structure that carries it, and its position."""
    mol, atoms = Chem.RemoveAllHs(match.molecule.mol), [a for _, a in sorted(match.atoms.items())]
    Chem.RemoveStereochemistry(mol)
    mol.GetConformer().SetPositions(10 * positions[atoms])
    mol.GetConformer().Set3D(True)
    mol = Chem.AddHs(mol, addCoords=True)
    x, added = mol.GetConformer().GetPositions() / 10, list(mol.GetAtoms())[len(atoms) :]
    return [(atoms[atom.GetNeighbors()[0].GetIdx()], x[atom.GetIdx()].round(4)) for atom in added]


def _rebuilt(
    structure: Structure,
    matches: dict[app.topology.Residue, _Match],
    graphs: dict[app.topology.Residue, networkx.Graph],
) -> Structure:
    given, topology = structure.topology, app.Topology()
    assert given is not None and structure.bonds is not None
    topology.setPeriodicBoxVectors(given.getPeriodicBoxVectors())
    copies: dict[int, app.topology.Atom] = {}
    positions, bonds, built = [], structure.bonds.tolist(), Counter[str]()
    for old_chain in given.chains():
        chain = topology.addChain(old_chain.id)
        for old in old_chain.residues():
            residue, match = (
                topology.addResidue(old.name, chain, old.id, old.insertionCode),
                matches.get(old),
            )
            lacking = match and len(old) < match.molecule.mol.GetNumAtoms()
            for atom in old.atoms():
                if not (match and lacking) or atom.index in match.atoms.values():
                    copies[atom.index] = topology.addAtom(atom.name, atom.element, residue)
                    positions.append(structure.positions[atom.index])
            bonds += map(list, graphs[old].edges if match else ())
            if match and lacking:
                taken = {atom.name for atom in residue.atoms()}
                names = (name for name in map("H{}".format, count(1)) if name not in taken)
                for carrier, x in _hydrogens(match, structure.positions):
                    hydrogen = topology.addAtom(next(names), app.element.hydrogen, residue)
                    topology.addBond(copies[carrier], hydrogen)
                    positions.append(x)
                built[old.name] += 1
    for i, j in dict.fromkeys(tuple(sorted(bond)) for bond in bonds):
        if i in copies and j in copies:
            topology.addBond(copies[i], copies[j])
    if built:
        log.info("%s: building the hydrogens of %s", structure.path, some(list(built)))

    def carried(values: Array | None) -> Array | None:
        if values is not None:
            values, before = np.zeros(len(positions), values.dtype), values
            values[[atom.index for atom in copies.values()]] = before[list(copies)]
        return values

    return replace(
        structure,
        positions=np.array(positions),
        topology=topology,
        bonds=pairs_of(topology),
        elements=carried(structure.elements),
        charges=carried(structure.charges),
        cystines=tuple(copies[atom].index for atom in structure.cystines),
    )
