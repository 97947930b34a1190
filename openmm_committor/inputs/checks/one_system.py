"""Whether both states, and the System that walkers get, are the one system that was built."""

from collections.abc import Mapping

import numpy as np
import openmm
from openmm import app

from ...arrays import Array
from ...bias.effective import masses_of
from ...errors import SettingError
from ...settings.system import SystemSettings
from ...simulation.serialized import deserialize_system, serialize_system
from ..building.bonding import lengths
from ..building.probing import energy_at, quick_context
from ..readers.naming import label
from ..readers.structures import Structure

_SAME_PLACE = 0.003  # nm, for the rounding in files
# In kT. Heat puts 1.5 into each restrained atom, and no run crosses to a state that is 20 higher.
_FOR_AN_ATOM, _FOR_A_STATE = 3.0, 20.0
_SAME_ENERGY, _ROUNDING = 0.01, 1e-6  # kJ/mol, and relative


def check_fixed_atoms(
    system: openmm.System, a: Structure, b: Structure, topology: app.Topology, kt: float
) -> None:
    """Frozen atoms and Cartesian restraints tie a system to places that both states must share."""
    external = [f for f in system.getForces() if isinstance(f, openmm.CustomExternalForce)]
    for force in external:
        _check_restraint(force, system, a, b, kt)
    frozen = np.flatnonzero(masses_of(system) == 0)
    frozen = frozen[[not system.isVirtualSite(atom) for atom in frozen.tolist()]]
    if not len(frozen):
        return
    x, y = a.positions[frozen], b.positions[frozen]
    if a.box is not None and b.box is not None and not np.allclose(a.box, b.box):
        scaled = y @ np.linalg.solve(b.box, a.box)  # a barostat moves even frozen atoms
        y = min(y, scaled, key=lambda each: _misses(x, each, a.box, not external).max())
    if (misses := _misses(x, y, a.box, not external)).max() > _SAME_PLACE:
        atom = list(topology.atoms())[frozen[misses.argmax()]]
        raise b.fault(
            f"{label(atom)} has no mass, so it is frozen, but in {b.path} it lies "
            f"{misses.max():.3f} nm from its place in {a.path}. The walkers of the two states would "
            "simulate different systems: give frozen atoms the same positions in both"
        )


def _misses(x: Array, y: Array, box: Array | None, free: bool) -> Array:
    """How far each of `y` is from its `x`. A system that is `free` may have moved as a whole."""
    if free and box is None:
        x, y = x - x.mean(axis=0), y - y.mean(axis=0)
        y = _turned(y, x)
    elif free:
        y = y + x[0] - y[0]
    pairs = np.arange(2 * len(x)).reshape(2, -1).T
    return lengths(np.concatenate([x, y]), pairs, box)


def _turned(x: Array, onto: Array) -> Array:
    u, _, vt = np.linalg.svd(x.T @ onto)
    return x @ (u * [1, 1, np.linalg.det(u @ vt)]) @ vt


def _check_restraint(
    force: openmm.CustomExternalForce, system: openmm.System, a: Structure, b: Structure, kt: float
) -> None:
    alone = openmm.System()
    for _ in range(system.getNumParticles()):
        alone.addParticle(1)
    alone.addForce(openmm.XmlSerializer.clone(force))
    context = quick_context(alone)
    (low, home), (high, away) = sorted(
        ((energy_at(context, s.positions, s.box), s) for s in (a, b)), key=lambda each: each[0]
    )
    if high - low <= kt * (_FOR_A_STATE + _FOR_AN_ATOM * force.getNumParticles()):
        return
    # A field pulls one way. A restraint resists a shift either way.
    rises = [
        [energy_at(context, home.positions + sign * shift, home.box) > low for sign in (1, -1)]
        for shift in 0.5 * np.eye(3)
    ]
    if any(map(all, rises)):
        raise away.fault(
            f"the {force.getName()} holds atoms at places that suit {home.path} but not "
            f"{away.path}, where its energy is {high - low:.4g} kJ/mol higher. Superpose the "
            "structures on the restrained atoms, restrain only atoms that stay, or take the force out"
        )


def check_stored_form(
    original: openmm.System,
    structure: Structure,
    settings: SystemSettings,
    built: openmm.System,
    parameters: Mapping[str, float],
) -> None:
    """Walkers get `built` as XML. It must have the energy of `original` with these `parameters`."""
    stored = deserialize_system(serialize_system(built), "the System", trusted=True)
    contexts = quick_context(original), quick_context(stored)
    for name in parameters.keys() & set(contexts[0].getParameters()):
        contexts[0].setParameter(name, parameters[name])
    meant, got = (energy_at(each, structure.positions, structure.box) for each in contexts)
    if not np.isclose(got, meant, rtol=_ROUNDING, atol=_SAME_ENERGY):
        raise SettingError(
            settings.key,
            f"OpenMM's XML does not keep all of this System: {structure.path} has an energy of "
            f"{meant:.2f} kJ/mol as built, but would run with {got:.2f}. Build it so that "
            "`copy.deepcopy` keeps its energy",
        )
