"""Exporting a committor and its bias for PLUMED, and frames as COLVAR files."""

import io
import logging
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import networkx
import numpy as np
import torch
from torch import Tensor

from ..bias import Kolmogorov, Wall
from ..bias.effective import Variable
from ..descriptors import Descriptors, Torsions
from ..descriptors.custom import quiet_torchscript
from ..errors import CommittorError
from ..inputs.problem import Problem
from ..model import STEEPNESS, Network
from ..results.reader import Run
from ..reweighting.flattening import Series, built_in
from ..settings.units import GAS_CONSTANT
from ..states.amides import HEIGHT, POWER
from ..storage.files import FORMAT, replacing, write_text
from ..storage.folder import Stage
from ..storage.plan import Plan
from .actions import Inexpressible, Script, custom, free_label, listed
from .colvar import write_colvar

log = logging.getLogger(__name__)

_NEAR = 0.3  # of the box's width: how far apart PLUMED may find successive atoms of a molecule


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


class _SquaredGradient(torch.nn.Module):
    """|∇z|², with the backward pass written out, since PLUMED differentiates only once."""

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.weights = [torch.tensor(weight) for weight, _ in network.layers]
        self.biases = [torch.tensor(bias) for _, bias in network.layers]

    def forward(self, descriptors: Tensor) -> Tensor:
        activations, hidden = [descriptors.double()], len(self.weights) - 1
        for n in range(hidden):
            activations.append(torch.tanh(activations[n] @ self.weights[n].t() + self.biases[n]))
        # The input appears even for a linear z, or autograd would refuse.
        slope = self.weights[hidden] + 0.0 * activations[hidden]
        for n in range(hidden, 0, -1):
            slope = (slope * (1.0 - activations[n] * activations[n])) @ self.weights[n - 1]
        return (slope * slope).sum(-1, keepdim=True).to(descriptors.dtype)


def save_torchscript(network: Network, path: str | PathLike[str], gradient: bool = False) -> None:
    """(frames, descriptors) -> (frames, 1): z or its squared `gradient`, in the input's precision."""
    buffer, module = io.BytesIO(), (_SquaredGradient if gradient else _Z)(network)
    with quiet_torchscript():
        torch.jit.save(torch.jit.script(module), buffer, _extra_files={"format": str(FORMAT)})
    with replacing(Path(path)) as temporary:
        temporary.write_bytes(buffer.getvalue())


def column_names(descriptors: Descriptors) -> list[str]:
    return [f"d{number}" for number in range(1, len(descriptors) + 1)]


def variable_column(name: str) -> str:
    """A variable's own name, unless the time or a descriptor may go by that."""
    return f"variable.{name}" if re.fullmatch(r"time|d\d+", name) else name


@dataclass(frozen=True)
class Extras:
    """What `plumed.dat` holds beside the committor."""

    named: Mapping[str, Descriptors] = field(default_factory=dict)
    walls: Sequence[Wall] = ()
    kolmogorov: Kolmogorov | None = None
    opes: Mapping[str, Any] = field(default_factory=dict)  # the arguments of `Opes`
    variables: Sequence[Variable] = ()  # those of OPES
    interval: int = 0  # steps between lines of output
    chain: Callable[[int], Sequence[int]] | None = None  # as for `Script`
    series: Mapping[Descriptors, Series] = field(default_factory=dict)  # held as they are
    amides: Mapping[Descriptors, int] = field(default_factory=dict)  # a torsion's `Amide.side`
    driver: bool = False  # whether the bias acts on a z of its own


def plumed_files(descriptors: Descriptors, extras: Extras) -> dict[str, str]:
    """`plumed.dat` and the templates that it names."""
    script = Script(extras.chain)
    labels: dict[Descriptors, str] = {}

    def define(what: Descriptors, names: Sequence[str]) -> None:
        at = 0
        for kind in what.kinds:
            part = Descriptors([kind], what.molecules, what.atom_names)
            try:
                script.define(part, names[at : at + len(part)])
            except Inexpressible as error:
                raise Inexpressible(f"PLUMED cannot express {part.names[0]}: {error}") from None
            at += len(part)

    def label_of(variable: Descriptors, name: str = "") -> str:
        if variable not in labels:
            define(variable, [label := name or f"u{len(labels) + 1}"])
            labels[variable] = label
        return labels[variable]

    define(descriptors, columns := column_names(descriptors))
    script.write(f"z: PYTORCH_MODEL FILE=z.pt ARG={','.join(columns)}")
    script.write(f"q: {custom(f'1/(1+exp(-{STEEPNESS:g}*x))', x='z.node-0')}")
    for name, variable in extras.named.items():
        try:
            label_of(variable, free_label(name))
        except Inexpressible as error:
            log.warning("Leaving the variable %s out of plumed.dat. %s", name, error)
    for number, wall in enumerate(extras.walls, 1):
        for side, limit in (("UPPER", wall.above), ("LOWER", wall.below)):
            if np.isfinite(limit):
                keywords = f"ARG={label_of(wall.variable)} AT={limit!r} KAPPA={wall.stiffness!r}"
                script.write(f"w{number}_{side.lower()}: {side}_WALLS {keywords}")
    for number, (torsion, sign) in enumerate(extras.amides.items(), 1):
        energy = custom(f"{HEIGHT!r}*(1{-sign:+}*cos(x))^{POWER}", x=label_of(torsion))
        script.write(f"w{number}_amide: BIASVALUE ARG={script.add(energy)}")
    z = "z.node-0"
    if extras.driver:
        z = script.add(f"PYTORCH_MODEL FILE=driver.pt ARG={','.join(columns)}", "g") + ".node-0"
    driven = [z if isinstance(v, str) else label_of(v) for v in extras.variables]
    driven = [script.periodic_forms.get(d, d) for d in driven]
    biases = _write_bias(script, extras, columns, z, driven)
    for number, (variable, series) in enumerate(extras.series.items(), 1):
        energy = _series_energy(script, label_of(variable), series)
        script.write(f"b{number}: BIASVALUE ARG={energy}")
        biases.append(f"b{number}.bias")
    if extras.interval:
        printed = ",".join([*columns, *labels.values(), "z.node-0", "q", *biases])
        script.write(f"PRINT ARG={printed} STRIDE={extras.interval} FILE=COLVAR")
    title = (
        f"# openmm-committor format {FORMAT}. Units are nm and kJ/mol, and atoms count from 1.\n"
    )
    return {"plumed.dat": title + script.text()} | script.files


def _series_energy(script: Script, label: str, series: Series) -> str:
    low, high, periodic = series.span
    within = "x" if periodic else f"min(max(x,{low!r}),{high!r})"
    angle = script.add(custom(f"{series.span.scale!r}*({within}{-low:+})", x=label))
    terms = (
        f"{factor:+}*{wave}({order}*x)"
        for order, factors in enumerate(series.coefficients.tolist())
        for wave, factor in zip(("cos", "sin"), factors, strict=True)
        if factor
    )
    return script.add(custom("0" + "".join(terms), x=angle))


def _write_bias(
    script: Script, extras: Extras, columns: Sequence[str], z: str, driven: Sequence[str]
) -> list[str]:
    """Returns the labels of its energies."""
    v_k, opes, energies = extras.kolmogorov, extras.opes, []
    if v_k and not v_k.strength:
        v_k = None
    if v_k or opes:
        script.write("\n# The bias. A frame's weight is exp(the sum of its energies / kT).")
    if v_k and v_k.gradient == "coordinates":
        why = "PLUMED cannot express V_K on coordinate gradients (bias.kolmogorov.gradient)"
        log.warning("%s: plumed.dat leaves it out", why)
        script.write(f"# {why}.")
    elif v_k:
        gradient = script.add(f"PYTORCH_MODEL FILE=gradient.pt ARG={','.join(columns)}", "g")
        tails = (f"log(1/(1+exp({s * STEEPNESS:g}*x))+{v_k.delta!r})" for s in (-1, 1))
        energy = f"-{v_k.strength!r}*(log(y+{v_k.epsilon!r})+2*({'+'.join(tails)}))"
        value = script.add(custom(energy, x=z, y=f"{gradient}.node-0"))
        script.write(f"v_k: BIASVALUE ARG={value}")
        energies.append("v_k.bias")
    if opes:
        keywords = {
            "BARRIER": opes["barrier"],
            "TEMP": opes["kt"] / GAS_CONSTANT,
            "PACE": opes["pace"],
            "SIGMA": opes.get("sigma"),
            "BIASFACTOR": opes.get("bias_factor"),
        }
        given = (f"{key}={listed(np.atleast_1d(v))}" for key, v in keywords.items() if v)
        script.write(f"opes: OPES_METAD ARG={','.join(driven)} {' '.join(given)}")
        energies.append("opes.bias")
    return energies


def chains_of(problem: Problem) -> Callable[[int], Sequence[int]]:
    """A molecule's atoms in their order, or along its bonds and back if that order leaps."""
    graph = networkx.Graph(problem.skeleton.tolist())
    graph.add_nodes_from(range(len(problem.masses)))

    def chain(atom: int) -> Sequence[int]:
        atoms = sorted(networkx.node_connected_component(graph, atom))
        assert problem.boxes is not None
        leaps = np.linalg.norm(np.diff(problem.positions[:, atoms], axis=1), axis=2)
        if leaps.max(initial=0) < _NEAR * problem.boxes.diagonal(axis1=1, axis2=2).min():
            return atoms
        walk = networkx.dfs_labeled_edges(graph, atoms[0])
        return [j if way == "forward" else i for i, j, way in walk if way != "nontree"]

    return chain


def _extras(run: Run) -> Extras:
    """With the bias of the last iteration, but for its kernels."""
    problem, path = run.problem, run.last_stage.plan
    settings, v_k = problem.settings, problem.settings.bias.kolmogorov
    plan = Plan.load(path) if path.exists() else Plan(0, None)
    opes = problem.opes_arguments(plan.barrier or settings.bias.opes.barrier)
    labeller = run.data.labeller
    driver, bind = labeller.driven.variable, labeller.features.bind
    if opes:
        opes |= {"sigma": plan.sigma or opes["sigma"], "bias_factor": plan.bias_factor}
    epsilon = v_k.epsilon or plan.epsilon or Kolmogorov.epsilon
    return Extras(
        problem.variables,
        problem.walls(),
        Kolmogorov(v_k.strength or 0.0, v_k.gradient, epsilon, v_k.delta or 0.0),
        opes,
        [*problem.opes_variables(), *map(driver, plan.further)],
        settings.steps(settings.sampling.frame_interval),
        chains_of(problem),
        {driver(name): series for name, series in built_in(run.last_stage).items()},
        {bind(Torsions((amide.atoms,), True)): amide.side for amide in labeller.amides},
        run.last_stage.driver.exists(),
    )


def export(run: Run, folder: str | PathLike[str]) -> list[Path]:
    """Write the models, `plumed.dat` and a COLVAR file for each walker into a new or empty folder."""
    folder, model = Path(folder), run.model
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise CommittorError(
            f"{folder} exists and is not empty. Nothing was changed: choose another --output"
        )
    save_torchscript(model.network, folder / "z.pt")
    _write_frames(run, folder)
    try:
        files = plumed_files(model.descriptors, _extras(run))
    except Inexpressible as error:
        raise CommittorError(
            f"{error}. So {folder} has z.pt and the COLVAR files, but no plumed.dat"
        ) from None
    for name, text in files.items():
        write_text(folder / name, text)
    if run.last_stage.driver.exists():
        model = run.data.read_model(run.last_stage.driver)
        save_torchscript(model.network, folder / "driver.pt")
    if "gradient.pt" in files["plumed.dat"]:
        save_torchscript(model.network, folder / "gradient.pt", gradient=True)
    return sorted(folder.iterdir())


def _write_frames(run: Run, folder: Path) -> None:
    model, problem = run.model, run.problem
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
