"""Writing frames of a run as files that a viewer opens."""

import tempfile
from dataclasses import replace
from pathlib import Path

import mdtraj

from ..inputs.problem import Problem
from ..storage.files import FORMAT, write_text
from ..storage.topology import topology_to_json
from ..storage.trajectory import Frames, cell_of, write_frames


def save_structures(problem: Problem, frames: Frames, path: Path) -> None:
    """Write frames as `.pdb`, or else as an HDF5 trajectory. Free molecules are superposed."""
    trajectory = mdtraj.Trajectory(frames.positions.copy(), problem.stored_topology)
    placed = any(kind.type == "coordinates" for kind in problem.descriptors.kinds)
    if frames.boxes is not None:
        trajectory.unitcell_lengths, trajectory.unitcell_angles = cell_of(frames.boxes)
    elif trajectory.n_atoms > 2 and not placed:
        trajectory.center_coordinates().superpose(trajectory[0])
    if path.suffix.lower() != ".pdb":
        aligned = replace(frames, positions=trajectory.xyz)
        write_frames(
            path, [aligned], topology_to_json(problem.stored_topology), problem.stored_atoms
        )
        return
    with tempfile.TemporaryDirectory() as folder:
        trajectory.save_pdb(plain := str(Path(folder) / "frames.pdb"))
        write_text(path, f"REMARK   1 OPENMM-COMMITTOR FORMAT {FORMAT}\n{Path(plain).read_text()}")
