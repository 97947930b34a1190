"""The compiled form of a set of descriptors. It reads tables, so one build serves every system."""

from collections.abc import Sequence
from enum import IntEnum, auto
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..jit import kernel, kernel_with_arrays
from .angles import angles
from .axis import axis_offset
from .base import Index, Workspace
from .cartesian import coordinates
from .contacts import contacts
from .coordination import coordination
from .distances import distances
from .geometry import add_to_row, row
from .gyration import gyration
from .points import Sites, place_sites, spread_to_atoms
from .rmsd import rmsd
from .torsions import torsions


class _Type(IntEnum):
    """The `type` of each kind, as a number."""

    DISTANCES = auto()
    TORSIONS = auto()
    COORDINATES = auto()
    ANGLES = auto()
    COORDINATION = auto()
    AXIS = auto()
    CONTACTS = auto()
    RMSD = auto()
    GYRATION = auto()


class Layout(NamedTuple):
    blocks: Array  # a row for each kind: type, first value, first int, last int + 1, first float
    ints: Array
    floats: Array
    sites: Sites


def compile_kinds(kinds: Sequence[Any], index: Index) -> tuple[Layout, Workspace]:
    blocks: list[tuple[int, ...]] = []
    ints: list[int] = []
    floats: list[float] = []
    values = entries = 0
    for kind in kinds:
        table = kind.table(index)
        stop = len(ints) + table.ints.size
        blocks.append((_Type[kind.type.upper()], values, len(ints), stop, len(floats)))
        ints += table.ints.ravel().tolist()
        floats += table.floats
        values += kind.size
        entries += table.entries
    sites = index.sites()
    layout = Layout(np.array(blocks), np.array(ints, np.uint32), np.array(floats, float), sites)
    return layout, Workspace(
        points=np.zeros((index.origin + 1, 3)),
        box=np.zeros((3, 3)),
        values=np.zeros(values),
        ends=np.zeros((entries, 3), np.uint32),
        vectors=np.zeros((entries, 3)),
        gradient=np.zeros((index.origin + 1, 3)),
        fits=np.zeros((len(sites.groups), 2, 3, 3)),
    )


@kernel
def evaluate(layout: Layout, work: Workspace) -> int:
    """Write the values and derivative entries of the frame in `work`. Returns how many entries."""
    if len(work.fits):
        place_sites(layout.sites, work.points, work.box, work.fits)
    n = 0
    blocks = layout.blocks
    for b in range(len(blocks)):
        kind, first = blocks[b, 0], blocks[b, 1]
        ints, floats = layout.ints[blocks[b, 2] : blocks[b, 3]], layout.floats[blocks[b, 4] :]
        if kind == _Type.DISTANCES:
            n = distances(work, ints, first, n)
        elif kind == _Type.TORSIONS:
            n = torsions(work, ints, floats[0] != 0.0, first, n)
        elif kind == _Type.COORDINATES:
            n = coordinates(work, ints, first, n)
        elif kind == _Type.ANGLES:
            n = angles(work, ints, first, n)
        elif kind == _Type.COORDINATION:
            n = coordination(work, ints, floats, first, n)
        elif kind == _Type.AXIS:
            n = axis_offset(work, ints, floats, first, n)
        elif kind == _Type.CONTACTS:
            n = contacts(work, ints, floats, first, n)
        elif kind == _Type.RMSD:
            n = rmsd(work, ints, floats, first, n)
        elif kind == _Type.GYRATION:
            n = gyration(work, ints, floats, first, n)
    return n


@kernel
def pull_back(layout: Layout, work: Workspace, entries: int, slopes: Array, sign: float) -> None:
    """Write the gradient of `sign`·Σ slopes·values, on the atoms, to `work.gradient`."""
    gradient, ends, vectors = work.gradient, work.ends, work.vectors
    gradient[:] = 0.0
    for e in range(entries):
        slope, vector = sign * slopes[ends[e, 0]], row(vectors, e)
        add_to_row(gradient, ends[e, 1], slope, vector)
        add_to_row(gradient, ends[e, 2], -slope, vector)
    if len(work.fits):
        spread_to_atoms(layout.sites, gradient, work.fits)


@kernel_with_arrays
def evaluate_frames(
    layout: Layout, work: Workspace, positions: Array, boxes: Array, keep_entries: bool
) -> tuple[Array, Array, Array, Array]:
    """The values of many frames and, on request, their entries with where each frame's start."""
    frames = len(positions)
    values = np.empty((frames, len(work.values)))
    starts = np.zeros(frames + 1, np.int64)
    ends, vectors = np.empty((0, 3), np.uint32), np.empty((0, 3))
    for f in range(frames):
        for a in range(positions.shape[1]):
            work.points[a, 0], work.points[a, 1], work.points[a, 2] = row(positions[f], a)
        for a in range(3):
            work.box[a, 0], work.box[a, 1], work.box[a, 2] = row(boxes[f], a)
        n = evaluate(layout, work)
        for v in range(len(work.values)):
            values[f, v] = work.values[v]
        if not keep_entries:
            continue
        at = starts[f]
        starts[f + 1] = at + n
        if at + n > len(ends):
            more = max(at, n * (frames - f))
            ends = np.concatenate((ends, np.empty((more, 3), np.uint32)))
            vectors = np.concatenate((vectors, np.empty((more, 3))))
        for e in range(n):
            for k in range(3):
                ends[at + e, k], vectors[at + e, k] = work.ends[e, k], work.vectors[e, k]
    return values, starts, ends[: starts[frames]], vectors[: starts[frames]]
