"""From two entries to two structures of one molecule, with every change logged."""

import logging
from collections import Counter
from dataclasses import replace

import numpy as np
from openmm import app

from ...errors import SettingError
from ...settings.ends import States
from ...settings.system import Repair, SystemSettings
from ..building.bonding import symbols_of
from ..building.gathering import out_of_box
from ..readers.naming import is_water, some
from ..readers.structures import Structure, pairs_of
from .entries import Entry, Residue, read_entry, templates, with_chains
from .modelling import Bridge, Model, add_hydrogens, inverted_centres, relax, with_heavy_atoms
from .needs import is_hydrogen
from .others import is_metal, kept_others
from .sequences import common_chains

log = logging.getLogger(__name__)

_NEUTRAL = 7.0
_ATTEMPTS = 4
_BRIDGE_SPAN = 0.75  # nm. The CA atoms of a disulfide are never further apart.
_COORDINATED = 0.28  # nm, from a metal
_PHOSPHATE = {"P", "OP1", "OP2"}
_BACKBONE = {"N", "CA", "C", "O", "OXT"}
# OpenMM's name for each form of a residue, by which of its labile hydrogens it has.
_FORMS: dict[str, dict[tuple[str, ...], str]] = {
    "HIS": {("HD1", "HE2"): "HIP", ("HD1",): "HID", ("HE2",): "HIE"},
    "ASP": {("HD2",): "ASH", ("HB2",): "ASP"},
    "GLU": {("HE2",): "GLH", ("HB2",): "GLU"},
    "LYS": {("HZ1", "HZ2", "HZ3"): "LYS", ("HZ2",): "LYN"},
    "CYS": {("HG",): "CYS"},
}


def repaired(
    structures: list[Structure],
    states: States,
    forcefield: app.ForceField,
    settings: SystemSettings,
) -> tuple[list[Structure], SystemSettings]:
    """`structures` are that of A and, unless it is an ensemble, that of B."""
    options, entries = settings.repair or Repair(), []
    for structure, (label, state) in zip(structures, states, strict=False):
        if structure.bonds is None:
            raise structure.fault(
                f"only a PDB or mmCIF file can be repaired, and not {structure.path}"
            )
        entries.append(whole := read_entry(out_of_box(structure, structure.bonds)))
        if state.chains:
            entries[-1] = with_chains(whole, state.chains, f"states.{label}.chains")
            _log_left_chains(whole, entries[-1])
    a, b = entries[0], entries[-1]
    columns = common_chains(a, b, options)
    others = kept_others(a, b, columns, forcefield, options)
    models = [
        Model(
            entry,
            [
                _standard([c[side] for c in chain], [c[0] for c in chain], entry)
                for chain in columns
            ],
            others[side],
            others[0],
        )
        for side, entry in enumerate(entries)
    ]
    bridges = _bridges(models, options)
    stated = [
        _stated_form(*each) for each in zip(*(model.residues for model in models), strict=True)
    ]
    if settings.ph is None and not any(stated):
        settings = settings.model_copy(update={"ph": _NEUTRAL})
    forms = stated if settings.ph is None else [None] * len(stated)
    forms = [_form_at_metal(models, n) or form for n, form in enumerate(forms)]
    for number in {number for bridge in bridges for number in bridge}:
        forms[number] = "CYX"
    ph, finished = _NEUTRAL if settings.ph is None else settings.ph, []
    for model in models:
        structure, forms = _completed(model, bridges, forms, ph, forcefield)
        finished.append(structure)
    _log_forms(models[0].residues, finished[0], ph, settings.ph is None)
    return finished, settings


def _log_left_chains(whole: Entry, chosen: Entry) -> None:
    names = [
        chain[0].chain for chain in whole.chains if not any(chain is own for own in chosen.chains)
    ]
    others = Counter(r.name for r in whole.others) - Counter(r.name for r in chosen.others)
    if names:
        theirs = f", with {', '.join(f'{n} × {name}' for name, n in others.items())}" * bool(others)
        log.info("%s: leaving out the chains %s%s", whole.structure.path, ", ".join(names), theirs)


def _standard(chain: list[Residue], in_a: list[Residue], entry: Entry) -> list[Residue]:
    """With the numbers of A, and only the atoms that a force field's residue has in that place."""
    residues, dropped = [], []
    for place, (own, named) in enumerate(zip(chain, in_a, strict=True)):
        known = templates()[own.name].elements.keys() - (set() if place else _PHOSPHATE)
        known |= {"OXT"} if place == len(chain) - 1 and "CA" in known else set()
        dropped += [f"{own}:{name}" for name in own.atoms if name not in known]
        atoms = {name: x for name, x in own.atoms.items() if name in known}
        residues.append(
            replace(own, atoms=atoms, chain=in_a[0].chain, number=named.number, code=named.code)
        )
    if dropped:
        log.info("%s: leaving out %s", entry.structure.path, some(dropped, len(dropped)))
    return residues


def _listed_bridges(model: Model) -> set[Bridge]:
    structure, residues = model.entry.structure, model.residues
    places = {
        tuple(r.atoms["SG"]): n
        for n, r in enumerate(residues)
        if r.name == "CYS" and "SG" in r.atoms
    }
    assert structure.bonds is not None and structure.topology is not None
    sulfur = np.array(symbols_of(structure.topology)) == "S"
    ends = structure.positions[structure.bonds[sulfur[structure.bonds].all(axis=1)]]
    pairs = [[places[tuple(x)] for x in pair if tuple(x) in places] for pair in ends]
    return {(min(pair), max(pair)) for pair in pairs if len(pair) == 2}


def _bridges(models: list[Model], options: Repair) -> list[Bridge]:
    """The disulfides of either state, if the other has room for them."""
    listed = list(map(_listed_bridges, models))
    either, residues = sorted(listed[0] | listed[-1]), models[0].residues
    uses = Counter(number for bridge in either for number in bridge)
    for model, own in zip(models, listed, strict=True):
        for bridge in (each for each in either if each not in own):
            path, name = model.entry.structure.path, " – ".join(str(residues[n]) for n in bridge)
            ends = [model.residues[number].atoms.get("CA") for number in bridge]
            apart = (
                0.0
                if any(end is None for end in ends)
                else np.linalg.norm(np.diff(np.array(ends), axis=0))
            )
            if options.disulfides == "shared":
                log.warning(
                    "Leaving the disulfide %s out of both states, since %s lacks it", name, path
                )
            elif apart > _BRIDGE_SPAN or max(map(uses.__getitem__, bridge)) > 1:
                raise model.entry.structure.fault(
                    f"{path} lacks the disulfide {name} of the other state, and cannot form it. Set "
                    "system.repair.disulfides to `shared`, to keep only those that both have"
                )
            else:
                log.warning("%s: closing the disulfide %s, as in the other state", path, name)
    return sorted(listed[0] & listed[-1]) if options.disulfides == "shared" else either


def _stated_form(*residues: Residue) -> str | None:
    """The form that the hydrogens of a file show, in A or else in B."""
    for residue in residues:
        for hydrogens, form in _FORMS.get(residue.name, {}).items():
            if residue.hydrogens >= set(hydrogens):
                return form
    return None


def _form_at_metal(models: list[Model], number: int) -> str | None:
    """A sulfur or a nitrogen that binds a metal has no hydrogen."""
    free = {"CYS": {"SG": "CYX"}, "HIS": {"ND1": "HIE", "NE2": "HID"}}.get(
        models[0].residues[number].name, {}
    )
    for model in models if free else ():
        metals = [atom.index for other in model.others for atom in other.atoms() if is_metal(atom)]
        for name, x in model.residues[number].atoms.items():
            if (
                name in free
                and (
                    np.linalg.norm(model.entry.structure.positions[metals] - x, axis=1)
                    < _COORDINATED
                ).any()
            ):
                return free[name]
    return None


def _completed(
    model: Model,
    bridges: list[Bridge],
    forms: list[str | None],
    ph: float,
    forcefield: app.ForceField,
) -> tuple[Structure, list[str | None]]:
    """With all its atoms, and the forms that its residues have got."""
    for seed in range(1, 1 + _ATTEMPTS):
        modeller = with_heavy_atoms(model, seed).assembled(bridges)
        chosen = add_hydrogens(modeller, ph, forms)
        structure = _finished(model, modeller, forcefield, bridges)
        built = model.moved(modeller.topology, structure.positions)
        if not (inverted := inverted_centres(model, built)):
            break
    else:
        raise structure.fault(
            f"in {structure.path}, there is no room to build {some(inverted)} with the right hand. "
            "Model that part yourself, or set system.repair.loops to `cut`"
        )
    added = [
        f"{after} ({' '.join(name for name in after.atoms if name not in before.atoms)})"
        for before, after in zip(model.residues, built.residues, strict=True)
        if before.atoms and len(after.atoms) > len(before.atoms)
    ]
    if added:
        log.info("%s: building the missing atoms of %s", structure.path, some(added, len(added)))
    return structure, chosen


def _finished(
    model: Model, built: app.Modeller, forcefield: app.ForceField, bridges: list[Bridge]
) -> Structure:
    given, residues = model.entry.structure, model.residues
    if unmatched := forcefield.getUnmatchedResidues(built.topology):
        try:
            built.addExtraParticles(forcefield)
        except ValueError:
            names = some([f"{residue.name}{residue.id}" for residue in unmatched])
            raise SettingError(
                "system.forcefield",
                f"it has no template for {names} of {given.path}, once repaired",
            ) from None
    changed = {number for bridge in _listed_bridges(model) ^ set(bridges) for number in bridge}
    atoms = list(built.topology.atoms())

    def is_new(atom: app.topology.Atom) -> bool:
        if (number := atom.residue.index) >= len(residues):
            return is_hydrogen(atom) and (
                is_water(atom.residue.name) or atom.residue.name in templates()
            )
        return atom.name not in residues[number].atoms or (
            number in changed and atom.name not in _BACKBONE
        )

    # As a PDB file holds them, so that the file in the run's folder is what ran.
    positions = relax(built, forcefield, np.array(list(map(is_new, atoms)))).round(4)
    charges = np.zeros(len(atoms), int)
    for residue, other in zip(
        list(built.topology.residues())[len(residues) :], model.others, strict=True
    ):
        if len(other) == 1 and len(residue) == 1 and given.charges is not None:
            charges[next(residue.atoms()).index] = given.charges[next(other.atoms()).index]
    if given.box is not None and not given.crystal:
        built.topology.setPeriodicBoxVectors(given.box)
    return replace(
        given,
        positions=positions,
        topology=built.topology,
        bonds=pairs_of(built.topology),
        elements=np.array([atom.element.symbol if atom.element else "" for atom in atoms]),
        charges=charges,
        cystines=(),
    )


def _log_forms(residues: list[Residue], structure: Structure, ph: float, as_stated: bool) -> None:
    assert structure.topology is not None
    unusual = []
    bridged = {
        bond[end].residue
        for bond in structure.topology.bonds()
        for end in (0, 1)
        if bond[0].name == bond[1].name == "SG"
    }
    for own, residue in zip(residues, structure.topology.residues(), strict=False):
        hydrogens = frozenset(atom.name for atom in residue.atoms() if is_hydrogen(atom))
        form = _stated_form(replace(own, hydrogens=hydrogens)) or (
            ("CYX" if residue in bridged else "CYM") if own.name == "CYS" else own.name
        )
        unusual += [f"{own} {form}"] * (form != own.name)
    log.info(
        "Building the chains' hydrogens anew, the same in both states, %s pH %g%s",
        "as the files have them or else for" if as_stated else "for",
        ph,
        f": {some(unusual, len(unusual))}" * bool(unusual),
    )
