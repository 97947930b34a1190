"""Bonds that no spring holds, as under an electronic structure or a learnt potential.

They are read from how close the atoms lie in each state, whatever the files list.
"""

import logging
from collections.abc import Sequence

import numpy as np
import openmm
from openmm import app

from ...arrays import Array
from ...bias.effective import masses_of
from ...simulation.molecules import touching
from ..building.bonding import REACH, Springs, chemical_bonds, lengths, radii_of, symbols_of
from ..building.interactions import unconstrained
from ..readers.naming import label, some
from ..readers.structures import Structure, pairs_of

log = logging.getLogger(__name__)

# In ps: a twentieth of the stretch of a bond to hydrogen, and of any other.
_STEPS = (0.0005, 0.001)
_LIGHT = 1.9  # amu
_MANY = 8  # bonds that change


def loose_atoms(topology: app.Topology, springs: Springs) -> Array:
    """Which atoms can form bonds, and have no spring at all."""
    loose = np.isfinite(radii_of(symbols_of(topology)))
    loose[springs.pairs] = False
    return loose


def _as_set(pairs: Array) -> set[tuple[int, int]]:
    return {(i, j) for i, j in np.sort(pairs, axis=1).tolist()}


def _seen(structure: Structure, reach: Array, periodic: bool) -> set[tuple[int, int]]:
    return _as_set(touching(structure.positions, structure.box if periodic else None, reach))


def with_lasting_bonds(
    topology: app.Topology, structures: Sequence[Structure], springs: Springs, periodic: bool
) -> tuple[app.Topology, Array]:
    """A topology whose loose atoms have the bonds that both states have, and the pairs that change."""
    loose, atoms = loose_atoms(topology, springs), list(topology.atoms())
    reach = REACH * radii_of(symbols_of(topology))
    if not loose.any():
        return topology, np.zeros((0, 2), int)
    _check_nothing_holds(structures, springs, reach, atoms, periodic)
    a, b = (
        {pair for pair in _seen(structure, reach, periodic) if loose[list(pair)].any()}
        for structure in structures
    )
    for verb, pairs in (("break", a - b), ("form", b - a)):
        if pairs:
            names = [f"{label(atoms[i])} – {label(atoms[j])}" for i, j in sorted(pairs)]
            log.info("Bonds that %s: %s", verb, some(names))
    if len(a ^ b) > _MANY:
        log.warning("%d bonds change. Are the atoms of both states in the same order?", len(a ^ b))
    listed = _as_set(pairs_of(topology))
    lasting = (listed - (a ^ b)) | (a & b)
    if lasting != listed:
        topology = _with_bonds(topology, sorted(lasting))
    return topology, np.array(sorted(a ^ b), int).reshape(-1, 2)


def _check_nothing_holds(
    structures: Sequence[Structure],
    springs: Springs,
    reach: Array,
    atoms: list[app.topology.Atom],
    periodic: bool,
) -> None:
    """Refuse a hydrogen that has gone over to another atom, while a spring ties it to the first."""
    limits = reach[springs.pairs].sum(axis=1)
    for structure in structures:
        box = structure.box if periodic else None
        torn = (springs.rest < limits) & (lengths(structure.positions, springs.pairs, box) > limits)
        seen = _seen(structure, reach, periodic) if torn.any() else set()
        for pair, stiffness in zip(springs.pairs[torn], springs.stiffness[torn], strict=True):
            light, heavy = sorted(pair.tolist(), key=lambda atom: reach[atom])
            for new in (sum(p) - light for p in seen if light in p):
                if atoms[light].element.atomic_number == 1 < atoms[new].element.atomic_number:
                    raise structure.fault(
                        f"in {structure.path}, {label(atoms[light])} is bonded to "
                        f"{label(atoms[new])}, but a {'spring' if stiffness < np.inf else 'constraint'} "
                        f"ties it to {label(atoms[heavy])}. A bond that is to break must have none"
                    )


def _with_bonds(topology: app.Topology, bonds: list[tuple[int, int]]) -> app.Topology:
    modeller = app.Modeller(topology, [(0, 0, 0)] * topology.getNumAtoms())
    modeller.delete(list(topology.bonds()))  # which makes a copy
    atoms = list(modeller.topology.atoms())
    for i, j in bonds:
        modeller.topology.addBond(atoms[i], atoms[j])
    return modeller.topology


def safe_step(
    system: openmm.System, topology: app.Topology, springs: Springs, changing: Array
) -> float | None:
    """The time step that free bonds need, if the usual one is too long for them."""
    bonds = np.concatenate([chemical_bonds(topology, springs), changing])
    free, masses = unconstrained(bonds, springs), masses_of(system)
    if ((masses[free] > 0) & (masses[free] < _LIGHT)).any():
        return _STEPS[0]
    return _STEPS[1] if loose_atoms(topology, springs)[free].any() else None
