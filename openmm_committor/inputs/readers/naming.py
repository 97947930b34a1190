"""What the names of atoms and residues say, whichever program wrote them."""

import re
from functools import cache

from openmm import app

_WATERS = {"HOH", "DOD", "TIP4", "TIP5", "SPCE", "T3P", "T4E", "TP4", "TP5", "OPC", "OPC3", "SWM4"}
_IONS = {"SOD": "NA", "POT": "K", "CLA": "CL", "CAL": "CA", "CES": "CS", "LIT": "LI", "RUB": "RB"}


class _Tables(app.PDBFile):
    """OpenMM's tables of the other names that residues and atoms go by."""

    @classmethod
    def standard(cls, residue: str, atom: str) -> tuple[str, str]:
        cls._loadNameReplacementTables()
        residue = cls._residueNameReplacements.get(residue, residue)
        residue = "HOH" if residue in _WATERS else residue
        return residue, cls._atomNameReplacements.get(residue, {}).get(atom, atom)


@cache
def standard_names(residue: str, atom: str) -> tuple[str, str]:
    """The names that the Protein Data Bank would use.

    >>> standard_names("SOL", "HW1")
    ('HOH', 'H1')
    """
    return _Tables.standard(residue, atom)


def is_water(residue: str) -> bool:
    return standard_names(residue, "")[0] == "HOH"


@cache
def sort_of(residue: str, atom: str, alone: bool) -> str:
    """What stays of an atom's name when programs rename it: mostly, its element.

    `alone` says that it is the only atom of its residue. The extra sites of water have no sort.

    >>> sort_of("ALA", "1HB", False), sort_of("LIG", "Cl2", False), sort_of("SOD", "SOD", True)
    ('H', 'CL', 'NA')
    """
    residue, atom = standard_names(residue, atom)
    letters = re.sub(r"[^A-Z]", "", atom.upper())
    if residue == "HOH":
        return "" if re.match(r"M|EP|L|OM|HW[34]", atom.upper()) else letters[:1]
    if alone:
        return _IONS.get(letters, letters)
    return letters[:2] if letters.startswith(("CL", "BR")) else letters[:1]


def label(atom: app.topology.Atom) -> str:
    """As in `ALA2:CA (atom 8)`, with the index that the settings take, and any chain's letter."""
    residue, chain = atom.residue, atom.residue.chain
    prefix = f"{chain.id}/" if chain.topology.getNumChains() > 1 and chain.id.isalpha() else ""
    return f"{prefix}{residue.name}{residue.id}:{atom.name} (atom {atom.index})"


def some(names: list[str], most: int = 4) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
