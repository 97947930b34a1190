"""The compiled form of a set of descriptors. It reads tables, so one build serves every system."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..jit import kernel, kernel_with_arrays
from .angles import angles
from .axis import axis_offset
from .base import Derived, Index, Kind, Workspace
from .calls import address_of, borrowed, call
from .cartesian import coordinates
from .combination import combination
from .contacts import contacts
from .coordination import coordination
from .distances import distances
from .geometry import add_to_row, combine, row, set_row
from .gyration import gyration
from .moments import moments
from .points import Sites, place_sites, spread_to_atoms
from .rmsd import rmsd
from .sorting import sort
from .steinhardt import steinhardt
from .torsions import torsions

# Each is (work, ints, floats, its first value, the next entry) -> the next entry.
_KERNELS: dict[str, Any] = {
    "angles": angles,
    "axis": axis_offset,
    "combination": combination,
    "contacts": contacts,
    "coordinates": coordinates,
    "coordination": coordination,
    "distances": distances,
    "gyration": gyration,
    "moments": moments,
    "rmsd": rmsd,
    "sorted": sort,
    "steinhardt": steinhardt,
    "torsions": torsions,
}


class Layout(NamedTuple):
    blocks: Array  # for each kind: address, first value, first int, last int + 1, first float
    ints: Array
    floats: Array
    sites: Sites


def compile_kinds(kinds: Sequence[Kind], index: Index) -> tuple[Layout, Workspace]:
    *firsts, size = np.cumsum([0, *(kind.size for kind in kinds)]).tolist()
    steps, widest = [], 0
    for kind, first in zip(kinds, firsts, strict=True):
        if isinstance(kind, Derived):
            steps.append((kind.source.type, size, kind.source.table(index)))
            widest = max(widest, kind.source.size)
        steps.append((kind.type, first, kind.table(index)))
    sites, entries = index.sites(), sum(table.entries for *_, table in steps)
    work = Workspace(
        points=np.zeros((index.origin + 1, 3)),
        box=np.zeros((3, 3)),
        values=np.zeros(size + 2 * widest),
        ends=np.zeros((entries, 3), np.uint32),
        vectors=np.zeros((entries, 3)),
        gradient=np.zeros((index.origin + 1, 3)),
        fits=np.zeros((len(sites.groups), 2, 3, 3)),
        size=size,
    )
    blocks: list[tuple[int, ...]] = []
    ints: list[int] = []
    floats: list[float] = []
    examples = (work, np.zeros(0, np.uint32), np.zeros(0), np.int64(0), np.int64(0))
    for name, first, table in steps:
        stop = len(ints) + table.ints.size
        address = address_of(_KERNELS[name], np.int64, examples)
        blocks.append((address, first, len(ints), stop, len(floats)))
        ints += table.ints.ravel().tolist()
        floats += table.floats
    return Layout(
        np.array(blocks, np.int64), np.array(ints, np.uint32), np.array(floats, float), sites
    ), work


@kernel
def evaluate(layout: Layout, work: Workspace) -> int:
    """Write the values and derivative entries of the frame in `work`. Returns how many entries."""
    if len(work.fits):
        place_sites(layout.sites, work.points, work.box, work.fits, work.gradient)
    n, blocks = 0, layout.blocks
    for b in range(len(blocks)):
        ints, floats = layout.ints[blocks[b, 2] : blocks[b, 3]], layout.floats[blocks[b, 4] :]
        n = call(blocks[b, 0], np.int64, borrowed((work, ints, floats, blocks[b, 1], np.int64(n))))
    return n


@kernel
def pull_back(layout: Layout, work: Workspace, entries: int, slopes: Array, sign: float) -> None:
    """Write the gradient of `sign`·Σ slopes·values, on the atoms, to `work.gradient`."""
    gradient, ends, vectors = work.gradient, work.ends, work.vectors
    flat = gradient.flat  # `fill` takes ten times as long, which shows with thousands of waters
    for i in range(gradient.size):
        flat[i] = 0.0
    # Entries come in runs with one head. Adding to it in memory would make each wait for the last.
    head, total = ends[0, 1], (0.0, 0.0, 0.0)
    for e in range(entries):
        if ends[e, 1] != head:
            add_to_row(gradient, head, 1.0, total)
            head, total = ends[e, 1], (0.0, 0.0, 0.0)
        slope, vector = sign * slopes[ends[e, 0]], row(vectors, e)
        total = combine(1.0, total, slope, vector)
        add_to_row(gradient, ends[e, 2], -slope, vector)
    add_to_row(gradient, head, 1.0, total)
    if len(work.fits):
        spread_to_atoms(layout.sites, gradient, work.fits)


@kernel_with_arrays
def evaluate_frames(
    layout: Layout, work: Workspace, positions: Array, boxes: Array, keep_entries: bool
) -> tuple[Array, Array, Array, Array]:
    """The values of many frames and, on request, their entries with where each frame's start."""
    frames = len(positions)
    values = np.empty((frames, work.size))
    starts = np.zeros(frames + 1, np.int64)
    ends, vectors = np.empty((0, 3), np.uint32), np.empty((0, 3))
    for f in range(frames):
        for a in range(positions.shape[1]):
            set_row(work.points, a, (positions[f, a, 0], positions[f, a, 1], positions[f, a, 2]))
        for a in range(3):
            set_row(work.box, a, (boxes[f, a, 0], boxes[f, a, 1], boxes[f, a, 2]))
        n = evaluate(layout, work)
        for v in range(work.size):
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
