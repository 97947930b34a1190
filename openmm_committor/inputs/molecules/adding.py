"""From `system.molecules` to structures that hold them whole, and a force field that knows them."""

import io
import logging

from openmm import app

from ...errors import SettingError
from ...settings.root import Source
from ..readers.structures import Structure
from .gaff import parametrize
from .placing import with_molecules
from .reading import Molecule, read_molecules
from .templates import force_field

log = logging.getLogger(__name__)


def add_molecules(
    source: Source, structures: list[Structure], forcefield: app.ForceField
) -> tuple[list[Structure], str]:
    """Also the text of the templates that `forcefield` has gained. Of equal molecules, the first counts."""
    distinct: dict[str, Molecule] = {}
    for number, entry in enumerate(source.settings.system.molecules or ()):
        file = source.files.require(entry.structure, f"system.molecules.{number}")
        for molecule in read_molecules(file, entry.charges == "given"):
            distinct.setdefault(molecule.smiles, molecule)
    molecules = list(distinct.values())
    placed = {each.key: each for each in structures}
    placed = {key: with_molecules(each, molecules) for key, each in placed.items()}
    _check_fit(forcefield, molecules)
    for each in molecules:
        charges = "AM1-BCC" if each.charges is None else "the given"
        log.info(
            "%s: %s, of charge %d, takes GAFF2 with %s charges",
            each.file,
            each.smiles,
            each.net_charge,
            charges,
        )
    text = force_field({f"gaff{n}": (m, parametrize(m)) for n, m in enumerate(molecules, 1)})
    forcefield.loadFile(io.StringIO(text))
    return [placed[each.key] for each in structures], text


def _check_fit(forcefield: app.ForceField, molecules: list[Molecule]) -> None:
    generators = {type(each).__name__: each for each in forcefield.getGenerators()}
    pairs = generators.get("NonbondedGenerator")
    scaled_alike = pairs and abs(pairs.coulomb14scale - 1 / 1.2) + abs(pairs.lj14scale - 0.5) < 1e-4
    if not scaled_alike or "LennardJonesGenerator" in generators:
        raise SettingError(
            "system.molecules",
            "GAFF2 goes only with force fields of Amber's form, such as amber14-all.xml",
        )
    for molecule in molecules:
        topology = app.Topology()
        residue = topology.addResidue("MOL", topology.addChain())
        elements = (
            app.Element.getByAtomicNumber(a.GetAtomicNum()) for a in molecule.mol.GetAtoms()
        )
        atoms = [topology.addAtom(element.symbol, element, residue) for element in elements]
        for bond in molecule.mol.GetBonds():
            topology.addBond(atoms[bond.GetBeginAtomIdx()], atoms[bond.GetEndAtomIdx()])
        if not forcefield.getUnmatchedResidues(topology):
            raise molecule.file.fault(f"the force field has a template for {molecule.file} already")
