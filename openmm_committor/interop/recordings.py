"""Training on frames that were sampled elsewhere: trajectories, or COLVAR files."""

import itertools
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py
import mdtraj
import numpy as np

from ..analysis.weights import reweight
from ..arrays import Array
from ..descriptors import Coordinates, Descriptors, Distances
from ..errors import CommittorError
from ..inputs.building.bonding import lengths
from ..inputs.problem import Problem
from ..settings.fields import suggest
from ..settings.input_files import check_file, reading
from ..simulation.molecules import make_whole
from ..states.recognition import FEWEST_FRAMES, find_states
from ..storage.trajectory import Frames, iterate_frames, open_trajectory
from ..training import Dataset, Fit, train
from .colvar import read_colvar
from .pairing import Pairing
from .plumed import column_names

log = logging.getLogger(__name__)

_TRAJECTORIES = {".h5", ".xtc", ".trr", ".dcd", ".nc", ".netcdf", ".pdb", ".gro"}
_MAX_MEGABYTES = 100_000
_ROUNDS = 2
_EVEN_THINNING = 3  # times the frames that a run needs, which picks those that K depends on
_CHUNK = 200
_COVALENT, _TORN = 0.16, 0.08  # nm: bonds up to the first length never change by the second


@dataclass(frozen=True)
class Recording:
    """`positions` are those of the descriptors' atoms, if they can be had."""

    values: Array
    positions: Array | None
    boxes: Array | None
    bias: Array | None


def _take(table: dict[str, Array], names: Sequence[str], path: Path, flag: str) -> Array:
    for name in names:
        if names.count(name) > 1:
            raise CommittorError(f"{flag} names the column {name} twice")
        if name not in table:
            raise CommittorError(
                f"{path} has no column {name}: name the columns with {flag}. {suggest(name, table)}"
            )
        if not np.isfinite(table[name]).all():
            raise CommittorError(f"{path}: the column {name} has values that are not finite")
    return np.column_stack([table[name] for name in names])


def _rebuild_positions(descriptors: Descriptors, values: Array) -> Array | None:
    """Positions with these values: from coordinates, or from the distances of all pairs of atoms."""
    kinds, atoms = descriptors.kinds, descriptors.atoms.tolist()
    if len(kinds) == 1 and isinstance(kinds[0], Coordinates):
        positions = np.zeros((len(values), 1, 3))
        positions[:, 0, ["xyz".index(axis) for axis in kinds[0].axes]] = values
        return positions
    pairs = [pair for kind in kinds if isinstance(kind, Distances) for pair in kind.pairs]
    complete = set(map(frozenset, pairs)) == set(map(frozenset, itertools.combinations(atoms, 2)))
    if not complete or len(pairs) != len(descriptors) or descriptors.molecules:
        return None
    i, j = np.searchsorted(atoms, np.array(pairs)).T
    squares = np.zeros((len(values), len(atoms), len(atoms)))
    squares[:, i, j] = squares[:, j, i] = values**2
    centring = np.eye(len(atoms)) - 1 / len(atoms)
    sizes, axes = np.linalg.eigh(-0.5 * centring @ squares @ centring)  # classical scaling
    positions = axes[..., -3:] * np.sqrt(np.maximum(sizes[:, None, -3:], 0))
    return np.pad(positions, [(0, 0), (0, 0), (0, 3 - positions.shape[2])])


def _read_trajectory(problem: Problem, path: Path) -> Frames:
    atoms = problem.descriptors.atoms
    if h5py.is_hdf5(path):
        with h5py.File(path, "r", locking=False) as file:
            ours = "v_opes" in file
        if ours:
            with open_trajectory(path) as file:
                return Frames.join(list(iterate_frames(file, atoms)))
    pieces: list[Frames] = []
    own_topology = path.suffix.lower() in (".h5", ".pdb", ".gro")
    for chunk in mdtraj.iterload(
        str(path), _CHUNK, **({} if own_topology else {"top": problem.topology})
    ):
        x, boxes = chunk.xyz, chunk.unitcell_vectors if problem.boxes is not None else None
        if chunk.n_atoms != len(problem.masses):
            raise CommittorError(
                f"{path} has {chunk.n_atoms} atoms, and the system {len(problem.masses)}"
            )
        if problem.boxes is not None:
            if boxes is None:
                raise CommittorError(f"{path} has no box, and the system is periodic")
            x = make_whole(x, boxes, problem.bonds)
        if not pieces:
            _check_order(problem, x[0], path)
        pieces.append(Frames(x[:, atoms], boxes, chunk.time, *np.full((3, len(x)), np.nan)))
    if not pieces:
        raise CommittorError(f"{path} holds no frames")
    return Frames.join(pieces)


def _check_order(problem: Problem, positions: Array, path: Path) -> None:
    """Few formats name their atoms, but another order tears bonds."""
    before, now = (lengths(x, problem.bonds) for x in (problem.positions[0], positions))
    for i, j in problem.bonds[(before < _COVALENT) & (np.abs(now - before) > _TORN)][:1]:
        raise CommittorError(
            f"in {path}, the bond between atoms {i} and {j} (counting from 0) is torn. Are the "
            "atoms in the order of the system, and the molecules whole?"
        )


def read_recording(
    problem: Problem,
    path: Path,
    columns: Sequence[str] = (),
    bias: Sequence[str] = (),
    bias_file: Path | None = None,
) -> Recording:
    """`columns` name the descriptors in a COLVAR file, and `bias` the columns that add up to the bias."""
    descriptors = problem.descriptors
    check_file(path, _MAX_MEGABYTES)
    if path.suffix.lower() not in _TRAJECTORIES:
        table = read_colvar(path)
        if columns and len(columns) != len(descriptors):
            raise CommittorError(
                f"--columns names {len(columns)} columns, for {len(descriptors)} descriptors"
            )
        values = _take(table, columns or column_names(descriptors), path, "--columns")
        total = _take(table, bias, path, "--bias").sum(axis=1) if bias else None
        return Recording(values, _rebuild_positions(descriptors, values), None, total)
    with reading(path, str(path)):
        frames = _read_trajectory(problem, path)
    total = frames.v_k + frames.v_opes if np.isfinite(frames.v_k).all() else None
    values = descriptors.values(frames.positions, frames.boxes)
    if bias_file:
        table, names = read_colvar(bias_file), columns or column_names(descriptors)
        total = _take(table, bias, bias_file, "--bias").sum(axis=1)
        listed = [table[name] for name in names if name in table]
        pairing = Pairing(
            path,
            bias_file,
            values,
            table.get("time", np.full(len(total), np.nan)),
            np.column_stack(listed) if len(listed) == len(descriptors) else None,
        )
        # MDTraj numbers the frames of a file without times, in some formats chunk by chunk.
        count = np.arange(len(frames))
        timeless = path.suffix.lower() in (".dcd", ".pdb") or any(
            np.array_equal(frames.time, stand_in) for stand_in in (count, count % _CHUNK, 0 * count)
        )
        given = problem.given.get("sampling", {}).get("frame_interval")
        interval = problem.settings.sampling.frame_interval if given else None
        total = total[pairing.by_interval(interval) if timeless else pairing.by_time(frames.time)]
    return Recording(values, frames.positions, frames.boxes, total)


def train_on_recordings(
    problem: Problem, a: Sequence[Recording], b: Sequence[Recording], biased: Sequence[Recording]
) -> Fit:
    settings, options = problem.settings, problem.settings.training
    runs = {
        f"{state}{n}": each.values
        for state, side in (("A", a), ("B", b))
        for n, each in enumerate(side)
    }
    if min(len(each.values) for each in (*a, *b, *biased)) < FEWEST_FRAMES:
        raise CommittorError(f"each file must hold at least {FEWEST_FRAMES} frames")
    cartesian = all(each.positions is not None for each in biased)
    if not cartesian:
        log.warning(
            "The files give no positions, so K takes the descriptors as coordinates of unit mass"
        )
    examples = (problem.descriptors.select(problem.positions), problem.boxes) if cartesian else None

    states = find_states(runs, options.core_fraction or 1.0)[0]
    inside = {
        name: v[states.label(states.expand(v)) == "AB".index(name[0])] for name, v in runs.items()
    }
    in_a, in_b = (np.concatenate([v for n, v in inside.items() if n[0] == s]) for s in "AB")
    data = Dataset(problem.descriptors, problem.masses, in_a, in_b, examples)
    most = problem.given["training"].get("max_frames") or _EVEN_THINNING * (options.max_frames or 1)
    stride = -(-sum(len(each.values) for each in biased) // most)
    for each in biased:
        assert each.bias is not None
        kept = slice(int(settings.sampling.discard * len(each.bias)), None, stride)
        frames = each.positions if cartesian and each.positions is not None else each.values
        data.add(
            frames[kept],
            reweight(each.bias[kept], problem.kt),
            None if each.boxes is None else each.boxes[kept],
        )
    data.balance()
    fit = train(data, options, problem.initial_network, settings.seed)
    for _ in range(
        _ROUNDS if options.optimizer == "lbfgs" else 0
    ):  # as a run's later iterations would
        fit = train(data, options, fit.committor.network, regularization=fit.regularization)
    return fit
