"""The OpenMM forces that carry the bias."""

import os
import re
import tempfile
import weakref
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import openmm
import torch
from torch import Tensor

from ..arrays import Array
from ..descriptors.custom import quiet_torchscript
from ..descriptors.geometry import constant
from ..errors import CommittorError
from .fast_reads import force_callback
from .kernel import CompiledBias
from .opes import CAPACITY, Opes
from .terms import Terms
from .torch_form import BiasModule, EagerBias

CARRIERS = ("compiled", "torch", "torchforce")


@cache
def torchforce_problem(platform: str = "Reference") -> str | None:
    """Why openmm-torch cannot be used on this platform, or None if it can."""
    try:
        import openmmtorch  # noqa: F401
    except (ImportError, OSError) as error:
        return (
            f"the openmm-torch plugin does not load ({error}). Install the extra "
            "`[torchforce]`, which needs torch 2.9, or use --force compiled"
        )
    # OpenMM tries its plugins when it is imported. This one fails unless torch came first.
    name = "OpenMMTorch" + ("Reference" if platform == "CPU" else platform)
    with suppress(openmm.OpenMMException):
        for failure in openmm.Platform.getPluginLoadFailures():
            if found := re.match(rf"Error loading library (.*?{name}\.\w+)", failure):
                openmm.Platform.loadPluginLibrary(found[1])
        if openmm.Platform.getPlatformByName(platform).supportsKernels(["CalcTorchForce"]):
            return None
    return (
        f"this build of openmm-torch has no working plugin for the {platform} platform. "
        + ("Install the extra `[cuda]`" if platform == "CUDA" else "Install one that has")
        + ", or use --force compiled"
    )


def choose_carrier(asked: str, platform: str, compilable: bool) -> str:
    """Settle `auto` without timing, and refuse a carrier that cannot work."""
    if asked == "auto":
        if compilable:  # a GPU waits for the host, but briefly, and only at the bias's stride
            return "compiled"
        return "torchforce" if platform == "CUDA" and not torchforce_problem(platform) else "torch"
    if asked not in CARRIERS:
        raise CommittorError(f"there is no carrier {asked!r}: choose auto, {', '.join(CARRIERS)}")
    if asked == "compiled" and not compilable:
        raise CommittorError(
            "the compiled carrier cannot run a torch descriptor or V_K on coordinate gradients: "
            "use --force torch or torchforce"
        )
    if asked == "torchforce":
        if platform not in ("Reference", "CPU", "CUDA"):
            raise CommittorError(
                f"openmm-torch does not work on the {platform} platform with this OpenMM: "
                "use --force compiled"
            )
        if problem := torchforce_problem(platform):
            raise CommittorError(problem)
    return asked


def carrier_problems(platform: str, compilable: bool) -> dict[str, str | None]:
    """For each carrier, why it cannot be used here, or None if it can."""
    problems: dict[str, str | None] = dict.fromkeys(CARRIERS)
    for carrier in CARRIERS:
        try:
            choose_carrier(carrier, platform, compilable)
        except CommittorError as error:
            problems[carrier] = str(error)
    return problems


def python_force(bias: CompiledBias | EagerBias, atoms: Array, periodic: bool) -> openmm.Force:
    """A `PythonForce` that is handed the positions of `atoms` alone."""
    box = bias.box if periodic else None
    force = openmm.PythonForce(force_callback(bias.compute, bias.positions, box, bias.forces))
    force.setParticles(atoms.tolist())
    force.setUsesPeriodicBoundaryConditions(periodic)
    return force


class _PeriodicAdapter(torch.nn.Module):
    """What `TorchForce` calls: all the positions in, the energy and all the forces out."""

    atoms: Tensor
    no_box: Tensor

    def __init__(self, bias: BiasModule, atoms: Array) -> None:
        super().__init__()
        self.bias = bias
        self.register_buffer("atoms", torch.tensor(atoms, dtype=torch.long))
        self.register_buffer("no_box", torch.zeros(3, 3, dtype=torch.float64))

    def run(self, positions: Tensor, box: Tensor) -> tuple[Tensor, Tensor]:
        positions = constant(positions)
        chosen = positions.index_select(0, self.atoms).to(self.no_box.dtype)
        reading, forces = self.bias(chosen, box.to(self.no_box.dtype))
        energy = positions.new_full((), reading[1] + reading[2] + reading[3])
        return energy, torch.zeros_like(positions).index_copy_(
            0, self.atoms, forces.to(positions.dtype)
        )

    def forward(self, positions: Tensor, box: Tensor) -> tuple[Tensor, Tensor]:
        return self.run(positions, box)


class _OpenAdapter(_PeriodicAdapter):
    def forward(self, positions: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        return self.run(positions, self.no_box)


def share_table(opes: Opes) -> str:
    """Move the OPES table into a file mapped into memory, which lasts as long as `opes`."""
    if isinstance(opes.table.base, np.memmap):
        return str(opes.table.base.filename)
    descriptor, path = tempfile.mkstemp(prefix="opes-", suffix=".table")
    os.close(descriptor)
    weakref.finalize(opes, os.unlink, path)
    shared = np.asarray(np.memmap(path, float, "w+", shape=opes.table.shape, order="F"))
    for rows in (slice(1 + opes.kernels), slice(1 + CAPACITY, None)):
        shared[rows] = opes.table[rows]
    opes.table = shared
    return path


def scripted_bias(terms: Terms, masses: Array, single: bool) -> Any:
    """The TorchScript module that `TorchForce` runs."""
    bias = BiasModule(terms, masses, share_table(terms.opes) if terms.opes else "")
    adapter = _PeriodicAdapter if terms.features.index.periodic else _OpenAdapter
    module = adapter(bias, terms.features.atoms).to(torch.float32 if single else torch.float64)
    with quiet_torchscript():
        return torch.jit.script(module)


def torch_force(terms: Terms, masses: Array, single: bool) -> openmm.Force:
    from openmmtorch import TorchForce

    with quiet_torchscript():
        force = TorchForce(scripted_bias(terms, masses, single))
    force.setOutputsForces(True)
    force.setUsesPeriodicBoundaryConditions(terms.features.index.periodic)
    return force
