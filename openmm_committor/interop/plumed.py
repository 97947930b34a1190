"""Exporting a committor for PLUMED's PYTORCH_MODEL, and frames as COLVAR files."""

import io
import re
from os import PathLike
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..descriptors import Angles, Center, Coordinates, Descriptors, Distances, Torsions
from ..descriptors.custom import quiet_torchscript
from ..descriptors.points import FramePoint, Point
from ..errors import CommittorError
from ..model import STEEPNESS, Network
from ..results.reader import Run
from ..storage.files import FORMAT, replacing, write_text
from ..storage.folder import Stage
from .colvar import write_colvar


class _Z(torch.nn.Module):
    def __init__(self, network: Network) -> None:
        super().__init__()
        steps: list[torch.nn.Module] = []
        for weight, bias in network.layers:
            linear = torch.nn.Linear(weight.shape[1], len(bias), dtype=torch.float64)
            linear.load_state_dict({"weight": torch.tensor(weight), "bias": torch.tensor(bias)})
            steps += [linear, torch.nn.Tanh()]
        self.nn = torch.nn.Sequential(*steps[:-1]).requires_grad_(False)

    def forward(self, descriptors: Tensor) -> Tensor:
        return self.nn(descriptors.double()).to(descriptors.dtype)


def save_torchscript(network: Network, path: str | PathLike[str]) -> None:
    """(frames, descriptors) -> (frames, 1), in the precision of the input."""
    buffer = io.BytesIO()
    with quiet_torchscript():
        torch.jit.save(torch.jit.script(_Z(network)), buffer, _extra_files={"format": str(FORMAT)})
    with replacing(Path(path)) as temporary:
        temporary.write_bytes(buffer.getvalue())


def column_names(descriptors: Descriptors) -> list[str]:
    return [f"d{number}" for number in range(1, len(descriptors) + 1)]


def variable_column(name: str) -> str:
    """A variable's own name, unless the time or a descriptor may go by that."""
    return f"variable.{name}" if re.fullmatch(r"time|d\d+", name) else name


def plumed_input(descriptors: Descriptors, model_file: str = "z.pt") -> str:
    """Lines that give the same z. A descriptor with no translation gets a `TO DO` comment."""
    lines = [f"# openmm-committor format {FORMAT}. Units are nm, and atoms count from 1."]
    if descriptors.molecules:
        lines.append("# NOPBC needs whole molecules: put a WHOLEMOLECULES line for them here.")
    centers: dict[Center, str] = {}

    def atoms(*points: Point) -> str:
        for point in points:
            if isinstance(point, Center) and point not in centers:
                centers[point] = f"c{len(centers) + 1}"
                weights = f" WEIGHTS={','.join(map(str, point.weights))}" if point.weights else ""
                lines.append(f"{centers[point]}: CENTER {atoms(*point.atoms)}{weights}")
        return "ATOMS=" + ",".join(str(p + 1) if isinstance(p, int) else centers[p] for p in points)  # type: ignore[index]

    labels, names = iter(column_names(descriptors)), iter(descriptors.names)

    def define(action: str) -> None:
        lines.append(f"{next(labels)}: {action}  # {next(names)}")

    for kind in descriptors.kinds:
        fixed_points = any(isinstance(point, FramePoint) for point in kind.points())
        if isinstance(kind, Distances) and not fixed_points:
            for pair, (*_, wrap) in zip(
                kind.pairs, kind.table(descriptors.index).ints, strict=True
            ):
                define(f"DISTANCE {atoms(*pair)}{'' if wrap else ' NOPBC'}")
        elif isinstance(kind, Angles) and not fixed_points:
            for triple in kind.triples:
                define(f"ANGLE {atoms(*triple)}")
        elif isinstance(kind, Torsions) and not fixed_points:
            for four in kind.quadruples:
                action = f"TORSION {atoms(*four)}"
                lines.append(f"{(torsion := f't{len(lines)}')}: {action}")
                for function in ["x"] if kind.as_angle else ["sin(x)", "cos(x)"]:
                    define(f"CUSTOM ARG={torsion} FUNC={function} PERIODIC=NO")
        elif isinstance(kind, Coordinates):
            lines.append(f"{(position := f'p{len(lines)}')}: POSITION ATOM={kind.atom + 1} NOPBC")
            for axis in kind.axes:
                define(f"COMBINE ARG={position}.{axis} PERIODIC=NO")
        else:
            lines += [f"# TO DO: define {next(labels)} as {next(names)}" for _ in range(kind.size)]
    lines.append(f"z: PYTORCH_MODEL FILE={model_file} ARG={','.join(column_names(descriptors))}")
    lines.append(f"q: CUSTOM ARG=z.node-0 FUNC=1/(1+exp(-{STEEPNESS:g}*x)) PERIODIC=NO")
    return "\n".join(lines) + "\n"


def export(run: Run, folder: str | PathLike[str]) -> list[Path]:
    """Write `z.pt`, `plumed.dat` and a COLVAR file for each walker into a new or empty folder."""
    folder, model, problem = Path(folder), run.model, run.problem
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise CommittorError(
            f"{folder} exists and is not empty. Nothing was changed: choose another --output"
        )
    save_torchscript(model.network, folder / "z.pt")
    write_text(folder / "plumed.dat", plumed_input(model.descriptors))
    everything = Descriptors.join([model.descriptors, *problem.variables.values()])
    names = [
        "time",
        *column_names(model.descriptors),
        *map(variable_column, problem.variables),
        "z",
        "v_k.bias",
        "opes.bias",
    ]
    periodic = [
        variable_column(name)
        for name, variable in problem.variables.items()
        if variable.kinds[0].period
    ]
    for iteration in range(len(run.summary["iterations"]) + 1):
        stage = Stage(run.folder.stage(iteration))
        for walker in stage.walkers():
            blocks = (
                np.column_stack(
                    [
                        f.time,
                        values,
                        model.network(values[:, : len(model.descriptors)]),
                        f.v_k,
                        f.v_opes,
                    ]
                )
                for f in stage.frames(walker, everything.atoms)
                for values in [everything.values(f.positions, f.boxes)]
            )
            write_colvar(folder / f"{stage.path.name}_{walker}.COLVAR", names, blocks, periodic)
    return sorted(folder.iterdir())
