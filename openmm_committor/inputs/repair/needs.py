"""Whether structures are to be repaired."""

from openmm import app

from ...settings.root import Settings
from ..readers.structures import Structure

_BACKBONES = ({"N", "CA", "C"}, {"C4'", "C3'", "C1'"})


def needs_repair(
    structures: list[Structure], settings: Settings, forcefield: app.ForceField
) -> bool:
    """If the settings ask for it, or a file has chains without the hydrogens that the force field needs."""
    system = settings.system
    if system.repair or system.ph is not None or any(state.chains for _, state in settings.states):
        return True
    for structure in structures:
        if structure.topology is None or structure.bonds is None:
            return False
    return any(_lacks_hydrogens(structure.topology, forcefield) for structure in structures)


def _lacks_hydrogens(topology: app.Topology, forcefield: app.ForceField) -> bool:
    links = [r for r in topology.residues() if has_backbone({atom.name for atom in r.atoms()})]
    # Some entries have only their polar hydrogens.
    on_carbon = {
        bond[0].residue
        for bond in topology.bonds()
        if any(map(is_hydrogen, bond)) and any(atom.element is app.element.carbon for atom in bond)
    }
    bare = [residue for residue in links if residue not in on_carbon]
    return 2 * len(bare) > len(links) and not set(bare).isdisjoint(
        forcefield.getUnmatchedResidues(topology)
    )


def has_backbone(names: set[str]) -> bool:
    """Of an amino acid or a nucleotide."""
    return any(needed <= names for needed in _BACKBONES)


def is_hydrogen(atom: app.topology.Atom) -> bool:
    return bool(atom.element) and atom.element.atomic_number == 1
