"""What the viewer on the page draws: the atoms worth showing, in the frames worth seeing."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ..arrays import Array
from ..descriptors import Descriptors
from ..descriptors.points import atoms_of
from ..display import percent
from ..inputs.problem import Problem
from ..kinetics.analysis import ShootingAnalysis
from ..kinetics.rates import as_entry
from ..results.basins import Basins
from ..results.mechanism import Mechanism
from ..results.poses import find_poses
from ..results.reader import Run
from ..results.site import Site
from ..settings.funnel import Funnel
from ..simulation.molecules import label_molecules
from ..storage.trajectory import Frames
from .basins import describe_energy, describe_trait
from .kinetics import path_from
from .units import Units

_MOST_WITH_HYDROGENS, _MOST_WITH_SIDE_CHAINS = 150, 2000  # atoms
_LEAST_BACKBONE = 18  # atoms, from which a chain can fold and its course is drawn bold
_MOST_WATERS = 12
_LEADING = 3  # descriptors
_MOST_MARKED = 20  # atoms. Rings on more would only hide the molecule
_LONGEST_CHAIN = 4  # of a descriptor's atoms that a line joins: those of a torsion


@dataclass(frozen=True)
class Mark:
    """The atoms of a descriptor. `joined` says that it runs along them in this order."""

    text: str
    atoms: list[int]
    joined: bool


@dataclass(frozen=True)
class View:
    """Frames of the stored atoms to step through, each with a caption."""

    name: str
    frames: Frames
    captions: list[str]
    marks: list[Mark]


def _read(run: Run, numbers: list[int]) -> Frames:
    return run.ensemble.frames(np.array(numbers))


def _mark(descriptors: Descriptors, column: int, text: str) -> Mark:
    points = tuple([p for kind in descriptors.kinds for p in kind.points_of_values()][column])
    atoms = list(dict.fromkeys(atom for point in points for atom in atoms_of(point)))
    atoms = atoms if len(atoms) <= _MOST_MARKED else []
    return Mark(text, atoms, len(atoms) == len(points) <= _LONGEST_CHAIN)


def basin_views(run: Run, found: Basins, units: Units) -> list[View]:
    features, views = run.data.labeller.features.all, []
    for basin in found.basins:
        known = np.isfinite(basin.free_energy.value)
        energy = f", F = {describe_energy(basin, units)} {units.energy}" if known else ""
        marks = [_mark(features, t.column, describe_trait(t)) for t in basin.traits]
        caption = f"A typical frame of {basin.name}{energy}. Marked: what sets it apart."
        views.append(View(basin.name, _read(run, [basin.frame]), [caption], marks))
    if found.passes:
        traits = {t.column: t.name for basin in found.basins for t in basin.traits}
        captions = [f"The top of the barrier {each.name}." for each in found.passes]
        marks = [_mark(features, *trait) for trait in list(traits.items())[:_LEADING]]
        views.append(View("Barriers", _read(run, [p.frame for p in found.passes]), captions, marks))
    return views


def pose_view(run: Run) -> View:
    poses = find_poses(run.binding)
    captions = [
        f"Pose {n}, with {percent(as_entry(pose.share, ''))} of the bound state."
        for n, pose in enumerate(poses, 1)
    ]
    return View("Poses", _read(run, [pose.frame for pose in poses]), captions, [])


def _leading_marks(run: Run, mechanism: Mechanism) -> list[Mark]:
    shares = mechanism.sensitivity
    return [
        _mark(run.model.descriptors, i, f"{mechanism.names[i]}: {shares[i]:.0%} of the sensitivity")
        for i in np.argsort(-shares)[:_LEADING]
    ]


def channel_view(run: Run, mechanism: Mechanism) -> View:
    captions = [
        f"Channel {n}, with {c.share.value:.0%} of the flux: q = {run.ensemble.q[c.medoid]:.2f}."
        for n, c in enumerate(mechanism.channels, 1)
    ]
    frames = [channel.medoid for channel in mechanism.channels]
    return View("Transition state", _read(run, frames), captions, _leading_marks(run, mechanism))


def path_view(run: Run, mechanism: Mechanism) -> View:
    frames, ensemble = [int(each.medoids[0]) for each in mechanism.path], run.ensemble
    captions = [
        f"z = {ensemble.z[f]:.1f}, q = {ensemble.q[f]:.2f}. "
        "Each step is typical of its range of z, and they are not one trajectory."
        for f in frames
    ]
    return View("Path from A to B", _read(run, frames), captions, _leading_marks(run, mechanism))


def real_path_views(shooting: ShootingAnalysis, mechanism: Mechanism) -> list[View]:
    """One transition path for each passage of the main route."""
    run, kinetics, views = shooting.run, shooting.kinetics, []
    for leg in pairwise(next(iter(kinetics.routes))) if kinetics else ():
        for pair in kinetics.paths(*leg, 1) if kinetics else ():
            path = path_from(pair, leg[0])
            captions = [
                f"{time:.3g} {run.problem.time_unit} into an unbiased trajectory: q = {q:.2f}."
                for time, q in zip(
                    path.time, run.committor(path.positions, path.boxes), strict=True
                )
            ]
            name = "Trajectory " + " → ".join(map(shooting.basins.name_of, leg))
            views.append(View(name, path, captions, _leading_marks(run, mechanism)))
    return views


def _in_backbone(atom: Any) -> bool:
    return atom.residue.is_protein and atom.name in ("N", "CA", "C")


def _shown_atoms(problem: Problem, molecules: Array, marked: list[int]) -> Array:
    """The molecules that the descriptors measure, without water, and in less detail if large."""
    measured = set(molecules[problem.descriptors.atoms].tolist())
    if problem.funnel:
        measured.update(molecules[problem.variables["funnel_h"].atoms].tolist())
    stored = map(problem.topology.atom, problem.stored_atoms.tolist())
    atoms = [a for a in stored if molecules[a.index] in measured and not a.residue.is_water]
    if len(atoms) > _MOST_WITH_HYDROGENS:
        atoms = [a for a in atoms if a.element.symbol != "H"]
    if len(atoms) > _MOST_WITH_SIDE_CHAINS:
        atoms = [a for a in atoms if _in_backbone(a) or not a.residue.is_protein]
    shown = [a.index for a in atoms] + marked
    return np.unique(shown) if shown else problem.descriptors.atoms


def superpose(positions: Array, fitted: Array) -> Array:
    """Lay the first frame flat, and turn the others onto it by their `fitted` atoms."""

    def rotation(matrix: Array) -> Array:  # the nearest one, which is never a reflection
        u, _, vt = np.linalg.svd(matrix)
        u[:, -1] *= np.sign(np.linalg.det(u @ vt))
        return u @ vt

    centred = positions - positions[:, fitted].mean(axis=1, keepdims=True)
    axes = np.linalg.eigh(centred[0].T @ centred[0])[1][:, ::-1]
    target = centred[0, fitted] @ (axes * np.sign(np.linalg.det(axes)))
    return np.array([frame @ rotation(frame[fitted].T @ target) for frame in centred])


def _in_pm(lengths: Any) -> Any:
    return np.rint(1000 * np.array(lengths)).astype(int).tolist()


def _funnel(funnel: Funnel) -> dict[str, Any]:
    """Pairs of a height and a radius."""

    def rings(heights: Iterable[float]) -> Any:
        return _in_pm([(h, funnel.width(h)) for h in heights])

    unbound = (side * h for side in funnel.sides for h in funnel.unbound)
    return {"wall": _in_pm(funnel.outline), "bound": rings(funnel.bound), "unbound": rings(unbound)}


def scene(problem: Problem, views: Sequence[View], say: Array | None = None) -> dict[str, Any]:
    """The data of the viewer's script. Atoms are numbered as shown, and positions are in pm.

    Given the `say` of each descriptor in z, it has the waters that matter most.
    """
    topology, funnel = problem.topology, problem.funnel
    molecules = label_molecules(problem.skeleton, len(problem.masses))
    marks = [mark for view in views for mark in view.marks]
    atoms = _shown_atoms(problem, molecules, [a for m in marks if m.joined for a in m.atoms])
    numbers = {atom: number for number, atom in enumerate(atoms.tolist())}
    frames, ends = Frames.join([v.frames for v in views]), accumulate(len(v.frames) for v in views)
    site = Site(problem, frames, atoms)
    parts = {"positions": site.of(atoms), "sites": site.water_sites()}
    parts["waters"] = site.of(atoms[:0]) if say is None else site.waters(say, _MOST_WATERS)
    if funnel:  # by the points at h = 0 and at 1 nm
        parts["axes"] = np.stack(site.axis, axis=1).cumsum(axis=1)
    positions = np.concatenate(list(parts.values()), axis=1)
    fitted = np.flatnonzero(molecules[atoms] == site.anchor)
    positions = superpose(positions, fitted if len(fitted) > 2 else np.arange(len(atoms)))
    starts = list(accumulate(part.shape[1] for part in parts.values()))[:-1]
    placed = dict(zip(parts, map(_in_pm, np.split(positions, starts, axis=1)), strict=True))
    # The system's own bonds include constraints that are no bonds, but beads have no others.
    bonds = [(a.index, b.index) for a, b in topology.bonds] or problem.bonds.tolist()
    shown = [topology.atom(atom) for atom in numbers]
    backbone = [n for n, a in enumerate(shown) if _in_backbone(a)]
    return {
        "names": [f"{a.residue.name}{a.residue.resSeq}:{a.name}" for a in shown],
        "elements": [a.element.symbol for a in shown],
        "bonds": [[numbers[i], numbers[j]] for i, j in bonds if i in numbers and j in numbers],
        "backbone": backbone if len(backbone) >= _LEAST_BACKBONE else [],
        **placed,
        "ligand": [numbers[atom] for atom in site.ligand.tolist() if atom in numbers],
        "funnel": funnel and _funnel(funnel),
        "views": [
            {
                "name": view.name,
                "captions": view.captions,
                "frames": list(range(end - len(view.frames), end)),
                "marks": [
                    asdict(mark) | {"atoms": [numbers[a] for a in mark.atoms if a in numbers]}
                    for mark in view.marks
                ],
            }
            for view, end in zip(views, ends, strict=True)
        ],
    }
