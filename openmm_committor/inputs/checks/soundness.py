"""Whether each structure is the molecule that was built: its bonds, its charges and its energy."""

import logging

import numpy as np
import openmm
from openmm import app

from ...arrays import Array
from ...settings.units import in_md_units
from ...simulation.bonds import Links
from ..building.bonding import REACH, Springs, lengths, radii_of, symbols_of
from ..building.interactions import charges_of
from ..building.probing import place, quick_context
from ..readers.naming import label
from ..readers.structures import Structure, pairs_of

log = logging.getLogger(__name__)

_LONGEST_BOND = 0.4  # nm, unless the System says that it is longer
_STRETCH = 0.1  # nm. Heat stretches a bond by a tenth of this.
_STRAIN = 300.0  # kJ/mol, about what breaks a bond
# In kJ/mol/nm. Heat gives forces of some thousands. These are about those of two carbons 0.2 nm
# apart; at 0.16 nm, which dynamics does not survive; and at 0.11 nm, from where a minimiser may
# thread one molecule through another.
_CLASH, _BLOW_UP, _OVERLAP = 5e4, 1e6, 1e8


def check_same_chemistry(
    a: Structure, b: Structure, topology: app.Topology, origin: str, bonds: Array, loose: Array
) -> None:
    """What the two files say of elements, charges and bonds, against each other and `bonds`.

    The bonds and the formal charge of a `loose` atom may change.
    """
    atoms = list(topology.atoms())
    for what, mine, theirs in (
        ("element", b.elements, a.elements),
        ("formal charge", b.charges, a.charges),
    ):
        if mine is not None and theirs is not None:
            stated = mine.astype(bool) & theirs.astype(bool) & ~(loose & (what != "element"))
            for index in np.flatnonzero(stated & (mine != theirs))[:1]:
                raise b.fault(
                    f"the {what} of {label(atoms[index])} is {mine[index]} in {b.path}, "
                    f"but {theirs[index]} in {a.path}"
                )
    known, radii = set(map(frozenset, bonds.tolist())), radii_of(symbols_of(topology))
    for structure in (a, b):
        if structure.bonds is None:
            continue
        # Readers also link residues that merely follow each other, so the distance must agree.
        reach = REACH * radii[structure.bonds].sum(axis=1)
        for i, j in structure.bonds[
            lengths(structure.positions, structure.bonds, structure.box) < reach
        ].tolist():
            if frozenset((i, j)) not in known and not (loose[i] or loose[j]):
                raise structure.fault(
                    f"{structure.path} has a bond between {label(atoms[i])} and {label(atoms[j])}, "
                    f"which {origin} lacks. Both states must have the same bonds: add it there "
                    "(in a PDB file, with a CONECT record), or take it out here"
                )
    bridged = {atom for pair in bonds.tolist() if _both_sulfur(pair, atoms) for atom in pair}
    degrees = np.bincount(bonds.ravel(), minlength=len(atoms))
    for structure in (a, b):
        for index in structure.cystines:
            if index not in bridged and degrees[index] == 1 and not loose[index]:
                raise structure.fault(
                    f"{structure.path} names {label(atoms[index])} as half of a disulfide, but "
                    f"{origin} gives it no partner, which changes the net charge. Add the bond, "
                    "or for a thiolate name the residue CYS"
                )


def _both_sulfur(pair: list[int], atoms: list[app.topology.Atom]) -> bool:
    return all(atoms[index].element is app.element.sulfur for index in pair)


def check_ion_charges(structure: Structure, system: openmm.System, topology: app.Topology) -> None:
    """A force field knows an ion by its element alone, whatever charge the file gives it."""
    if structure.charges is None or not structure.charges.any():
        return
    if (charges := charges_of(system)) is None:
        return
    for atom, formal in zip(topology.atoms(), structure.charges, strict=False):
        # Some models scale the charges of ions by 3/4.
        if formal and len(atom.residue) == 1 and not 0.72 < charges[atom.index] / formal < 1.05:
            raise structure.fault(
                f"{label(atom)} has the charge {formal:+d} in {structure.path}, but the force "
                f"field gives it {charges[atom.index]:+.2g}"
            )


def check_bond_lengths(
    structure: Structure, topology: app.Topology, origin: str, springs: Springs, links: Links
) -> None:
    atoms, listed = list(topology.atoms()), pairs_of(topology)
    wrapping = set(map(frozenset, links.pairs[links.periodic].tolist()))

    def words(pair: Array) -> str:
        return (
            f"in {structure.path}, the bonded atoms {label(atoms[pair[0]])} and "
            f"{label(atoms[pair[1]])} are {lengths(structure.positions, pair[None])[0]:.2f} nm apart"
        )

    def fault(pair: Array) -> Exception:
        return structure.fault(
            f"{words(pair)}. Is it the molecule of {origin}, with the same bonds, and the atoms in "
            "that order?"
        )

    sprung = set(map(frozenset, links.pairs.tolist()))
    for pair in listed[lengths(structure.positions, listed) > _LONGEST_BOND]:
        if frozenset(pair.tolist()) not in sprung:
            raise fault(pair)
    distances = lengths(structure.positions, springs.pairs)
    if wrapping:
        wraps = [frozenset(pair) in wrapping for pair in springs.pairs.tolist()]
        distances[wraps] = lengths(structure.positions, springs.pairs[wraps], structure.box)
    stretch = np.maximum(np.abs(distances - springs.rest), 1e-9)
    strained = np.flatnonzero((stretch > _STRETCH) & (springs.stiffness * stretch**2 > 2 * _STRAIN))
    own = set(map(frozenset, () if structure.bonds is None else structure.bonds.tolist()))
    for number in strained:
        pair, rest = springs.pairs[number], springs.rest[number]
        meant = frozenset(pair.tolist()) in own and rest < distances[number] < _LONGEST_BOND
        # A disulfide that the file itself lists may well have been modelled loosely.
        if not (meant and _both_sulfur(pair.tolist(), atoms)) and (
            rest < _LONGEST_BOND or distances[number] > 2 * rest
        ):
            raise fault(pair)
    if len(strained):
        log.warning("A bond is strained: %s", words(springs.pairs[strained[0]]))


def check_energies(
    system: openmm.System, structures: list[Structure], origin: str, minimize: bool, own: int
) -> None:
    """Only the first `own` atoms are the user's. Added solvent may touch until it is minimised."""
    context = quick_context(system)
    for structure in structures:
        place(context, structure.positions, structure.box)
        state = context.getState(energy=True, forces=True)
        forces = state.getForces(asNumpy=True).value_in_unit_system(openmm.unit.md_unit_system)
        sizes = np.nan_to_num(np.linalg.norm(forces, axis=1), nan=np.inf, posinf=np.inf)
        energy = in_md_units(state.getPotentialEnergy())
        worst = int(sizes[: own if minimize else None].argmax())
        if sizes[worst] > _CLASH or not np.isfinite(energy):
            _report_clash(structure, origin, energy, sizes, worst, minimize)


def _report_clash(
    structure: Structure, origin: str, energy: float, forces: Array, worst: int, minimize: bool
) -> None:
    assert structure.topology is not None
    atoms, symbols = list(structure.topology.atoms()), symbols_of(structure.topology)
    bonds = pairs_of(structure.topology)
    others = np.flatnonzero(forces >= 0.3 * forces[worst])
    others = np.setdiff1d(others, [worst, *bonds[(bonds == worst).any(axis=1)].ravel()])
    said = f"{structure.path} starts with a potential energy of {energy:.4g} kJ/mol"
    if len(others):
        pairs = np.column_stack([np.full_like(others, worst), others])
        distances = lengths(structure.positions, pairs, structure.box)
        other, distance = others[distances.argmin()], distances.min()
    if not len(others) or distance > _LONGEST_BOND:
        said += f", and the largest force is on {label(atoms[worst])}"
    else:
        said += f": {label(atoms[worst])} and {label(atoms[other])} are {distance:.3f} nm apart"
        pair = [symbols[worst], symbols[other]]
        if distance < lengths(structure.positions, np.array([[worst, other]]))[0] - 1e-6:
            said += " across the faces of the box, which may be too small"
        elif "H" not in pair and 0.85 < distance / radii_of(pair).sum() < 1.1:
            raise structure.fault(f"{said}, as in a bond, but {origin} has no such bond")
    if not (np.isfinite(energy) and forces[worst] < _OVERLAP):
        raise structure.fault(f"{said}. Mend the structure")
    if not minimize and forces[worst] > _BLOW_UP:
        raise structure.fault(f"{said}. Mend the structure, or let `system.minimize` relax it")
    log.warning("%s. %s", said, "The minimiser must relax that" if minimize else "Minimise it")
