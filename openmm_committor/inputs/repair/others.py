"""Which of the molecules beside the chains stay: ligands and metals, buffer and water."""

import logging
from collections import Counter
from collections.abc import Sequence

import numpy as np
from openmm import app
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from ...arrays import Array
from ...errors import SettingError
from ...settings.system import Repair
from ..building.bonding import radii_of
from ..readers.naming import is_water, some
from .entries import Entry, templates
from .sequences import Column

log = logging.getLogger(__name__)

Others = list[app.topology.Residue]

# The salts, buffers, precipitants and cryoprotectants that crystals are grown and frozen in, by
# their codes in the Chemical Component Dictionary. No metal is among them.
_BUFFER = (
    "SO4 PO4 NO3 CO3 BCT SCN AZI NH4 CL BR IOD ACT ACY FMT CIT FLC TLA TAR MLI CAC TRS EPE MES MPO "
    "BTB B3P IMD GOL EDO PGO PDO MPD MRD BU1 BU3 HEZ IPA EOH MOH DMS DIO BME DTT PEG PGE PG4 1PE "
    "P6G PE4 2PE 7PE 12P 15P PG0 UNX"
)
_SITE = 1.0  # nm, within which residues say where a molecule is bound


def is_metal(atom: app.topology.Atom) -> bool:
    return (
        bool(atom.element)
        and bool(np.isnan(radii_of([atom.element.symbol])[0]))
        and atom.element.atomic_number > 2
    )


def kept_others(
    a: Entry, b: Entry, chains: list[list[Column]], forcefield: app.ForceField, options: Repair
) -> tuple[Others, Others]:
    """Those of A, and their partners in B."""
    counts = [Counter(residue.name for residue in entry.others) for entry in (a, b)]
    for name in options.remove:
        if name not in counts[0] + counts[1]:
            present = some(list(counts[0] + counts[1]), 20) or "none"
            raise SettingError(
                "system.repair.remove",
                f"there is no {name} beside the chains, which have {present}",
            )
    unknown = _without_template(a, forcefield) | _without_template(b, forcefield)
    crystal, dropped, refused = a.structure.crystal or b.structure.crystal, {}, {}
    for name in counts[0] + counts[1]:
        unequal = counts[0][name] != counts[1][name]
        if name in options.remove:
            dropped[name] = "as asked"
        elif is_water(name):
            dropped |= {name: "as crystal water"} if unequal or crystal else {}
        elif name in _BUFFER.split():
            dropped |= {name: "as buffer"} if unequal or name in unknown else {}
        elif unequal:
            refused[name] = f"A has {counts[0][name]} {name} and B has {counts[1][name]}"
        elif name in unknown:
            refused[name] = f"the force field has no template for {name} as the files have it"
    if refused:
        raise SettingError(
            (a if counts[0].keys() & refused else b).structure.key,
            f"{'; '.join(refused.values())}. A ligand or a metal stays only if both states have it, with its "
            "hydrogens and a template under `forcefield`, or a file under `molecules`. To go without, "
            "set system.repair.remove to "
            f"[{', '.join([*options.remove, *refused])}]",
        )
    for entry, count in zip([a] if a is b else [a, b], counts, strict=False):
        for name in filter(count.get, dropped):
            level = logging.INFO if is_water(name) else logging.WARNING
            log.log(
                level,
                "%s: leaving out %d × %s, %s",
                entry.structure.path,
                count[name],
                name,
                dropped[name],
            )
    first, second = ([r for r in entry.others if r.name not in dropped] for entry in (a, b))
    return first, _partners(a, b, first, second, chains)


def _without_template(entry: Entry, forcefield: app.ForceField) -> set[str]:
    """Water and free amino acids get their hydrogens later."""
    topology = app.Topology()
    atoms: dict[app.topology.Atom, app.topology.Atom] = {}
    chain = topology.addChain()
    for residue in entry.others:
        if not is_water(residue.name) and residue.name not in templates():
            copy = topology.addResidue(residue.name, chain)
            atoms |= {
                atom: topology.addAtom(atom.name, atom.element, copy) for atom in residue.atoms()
            }
    assert entry.structure.topology is not None
    attached = set()
    for pair in covalent_bonds(entry.structure.topology):
        if all(atom in atoms for atom in pair):
            topology.addBond(*map(atoms.get, pair))
        else:  # to a chain, whose residue would need a template of its own
            attached |= {atom.residue.name for atom in pair if atom in atoms}
    return attached | {residue.name for residue in forcefield.getUnmatchedResidues(topology)}


def covalent_bonds(topology: app.Topology) -> list[tuple[app.topology.Atom, app.topology.Atom]]:
    """Entries list what a metal is coordinated to as bonds, and force fields do not."""
    return [
        (x, y)
        for x, y in topology.bonds()
        if x.residue is y.residue or not (is_metal(x) or is_metal(y))
    ]


def _partners(
    a: Entry, b: Entry, first: Others, second: Others, chains: list[list[Column]]
) -> Others:
    """Of several like molecules, those in the same site are paired."""
    seen = [column for chain in chains for column in chain if all(each.atoms for each in column)]

    def sites(entry: Entry, side: int, residues: Sequence[app.topology.Residue]) -> Array:
        middles = [np.mean(list(column[side].atoms.values()), axis=0) for column in seen]
        return np.minimum(
            cdist([entry.positions_of(r).mean(axis=0) for r in residues], middles), _SITE
        )

    partners: dict[app.topology.Residue, app.topology.Residue] = {}
    for name in {residue.name for residue in first}:
        mine, theirs = ([r for r in each if r.name == name] for each in (first, second))
        order = np.arange(len(mine))
        if not is_water(name):
            order = linear_sum_assignment(cdist(sites(a, 0, mine), sites(b, 1, theirs)))[1]
        partners |= dict(zip(mine, (theirs[number] for number in order), strict=True))
    return [partners[residue] for residue in first]
