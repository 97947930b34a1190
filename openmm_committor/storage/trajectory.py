"""Trajectories in MDTraj's HDF5 format, with the bias that acted on each frame."""

import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..arrays import Array
from ..errors import CommittorError
from .files import FORMAT, check_format, replacing

_BYTES_AT_ONCE = 8_000_000
_UNITS = {
    "coordinates": "nanometers",
    "time": "picoseconds",
    "z": "dimensionless",
    "v_k": "kilojoules_per_mole",
    "v_opes": "kilojoules_per_mole",
    "potentialEnergy": "kilojoules_per_mole",
    "box_vectors": "nanometers",
    "cell_lengths": "nanometers",
    "cell_angles": "degrees",
}


@dataclass(frozen=True)
class Frames:
    """Consecutive frames of one walker. `boxes` is None without periodic boundaries.

    `energy` is the System's potential energy, without the bias, the walls and a state's
    restraints. It is NaN where it was not recorded.
    """

    positions: Array
    boxes: Array | None
    time: Array
    z: Array
    v_k: Array
    v_opes: Array
    energy: Array = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        if not len(self.energy):
            object.__setattr__(self, "energy", np.full(len(self.time), np.nan))

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, which: slice | Array) -> "Frames":
        columns: list[Any] = [getattr(self, each.name) for each in fields(self)]
        chosen: list[Any] = [column if column is None else column[which] for column in columns]
        return Frames(*chosen)

    @classmethod
    def join(cls, parts: Sequence["Frames"]) -> "Frames":
        columns = [[getattr(part, each.name) for part in parts] for each in fields(cls)]
        joined: list[Any] = [None if c[0] is None else np.concatenate(c) for c in columns]
        return cls(*joined)

    def save(self, path: str | PathLike[str], topology: Any) -> None:
        """Write a file that `mdtraj.load` opens. `topology` is OpenMM's or MDTraj's."""
        import mdtraj  # which imports OpenMM, and reading a run must not

        from .topology import topology_to_json

        if not isinstance(topology, mdtraj.Topology):
            topology = mdtraj.Topology.from_openmm(topology)
        if topology.n_atoms != self.positions.shape[1]:
            raise CommittorError(
                f"the topology has {topology.n_atoms} atoms, the frames {self.positions.shape[1]}"
            )
        write_frames(Path(path), [self], topology_to_json(topology), np.arange(topology.n_atoms))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Frames":
        with open_trajectory(Path(path)) as file:
            return read_frames(file, slice(None))


def cell_of(boxes: Array) -> tuple[Array, Array]:
    """Lengths and angles from box vectors."""
    lengths = np.linalg.norm(boxes, axis=2)
    sides = boxes / lengths[..., None]
    cosines = (sides[:, [1, 2, 0]] * sides[:, [2, 0, 1]]).sum(axis=2)
    return lengths.astype(np.float32), np.degrees(np.arccos(cosines)).astype(np.float32)


def _columns(frames: Frames) -> dict[str, Array]:
    columns = {"coordinates": frames.positions.astype(np.float32, copy=False)}
    columns |= {name: getattr(frames, name) for name in ("time", "z", "v_k", "v_opes")}
    columns["potentialEnergy"] = frames.energy
    if frames.boxes is not None:
        columns["box_vectors"] = frames.boxes
        columns["cell_lengths"], columns["cell_angles"] = cell_of(frames.boxes)
    return columns


class _Sink(io.FileIO):
    """A file that holds back a failed write, since HDF5 cannot close cleanly after one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return size or 0


def write_frames(
    path: Path, parts: Iterable[Frames], topology: str, atoms: Array, count: int | None = None
) -> None:
    """Write a new file from `parts`. Given the `count` of frames, one part is held at a time."""
    if count is None:
        parts = list(parts)
        count = sum(map(len, parts))
    with replacing(path) as temporary, _Sink(temporary, "w+") as sink:
        with h5py.File(sink, "w") as file:
            file.attrs["format"] = FORMAT
            names = {
                "conventions": "Pande",
                "conventionVersion": "1.1",
                "program": "openmm-committor",
            }
            for key, text in names.items():
                file.attrs[key] = np.bytes_(text)
            file["topology"] = np.array([topology.encode("ascii")])
            file["atom_indices"] = atoms
            at = 0
            for part in parts:
                for name, column in _columns(part).items():
                    if name not in file:
                        file.create_dataset(name, (count, *column.shape[1:]), column.dtype)
                        file[name].attrs["units"] = np.bytes_(_UNITS[name])
                    file[name][at : at + len(part)] = column
                at += len(part)
        if sink.failure:
            raise sink.failure


def open_trajectory(path: Path) -> h5py.File:
    try:
        file = h5py.File(path, "r", locking=False)
    except FileNotFoundError:
        raise
    except OSError as error:
        raise CommittorError(f"{path} is damaged, or is not an HDF5 file") from error
    check_format(path, file.attrs.get("format"))
    return file


def read_frames(file: h5py.File, which: slice, columns: Array | None = None) -> Frames:
    """Some frames of an open file. `columns` picks among its atoms."""
    if columns is not None and len(columns) == 0:
        positions = np.zeros((len(file["time"][which]), 0, 3), np.float32)
    else:
        positions = file["coordinates"][which]
        positions = positions if columns is None else positions[:, columns]
    boxes = file["box_vectors"][which] if "box_vectors" in file else None
    names = ["time", "z", "v_k", "v_opes"] + ["potentialEnergy"] * ("potentialEnergy" in file)
    return Frames(positions, boxes, *(file[name][which] for name in names))


def iterate_frames(file: h5py.File, atoms: Array | None = None, skip: int = 0) -> Iterator[Frames]:
    """The frames of an open file, a few megabytes at a time. `atoms` are system indices."""
    stored, columns = file["atom_indices"][:], None
    if atoms is not None:
        if len(missing := np.setdiff1d(atoms, stored)):
            raise CommittorError(f"{file.filename} does not hold atom {missing[0]}")
        columns = np.searchsorted(stored, atoms)
    step = max(1, _BYTES_AT_ONCE // (12 * len(stored) + 100))
    for start in range(skip, len(file["time"]), step):
        yield read_frames(file, slice(start, start + step), columns)
