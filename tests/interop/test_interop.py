"""Working with PLUMED and mlcolvar."""

import re
import shutil

import mdtraj
import numpy as np
import pytest
import torch
from helpers import WELL, merged, well_solution, write_yaml
from hypothesis import given
from hypothesis import strategies as st

from openmm_committor import Committor, CommittorError, Frames
from openmm_committor.analysis import solve_on_grid
from openmm_committor.cli import main
from openmm_committor.descriptors.custom import quiet_torchscript
from openmm_committor.inputs.building.surface import read_potential, surface_energy, surface_system
from openmm_committor.inputs.pretrained import import_network
from openmm_committor.interop.colvar import read_colvar
from openmm_committor.interop.recordings import _rebuild_positions
from openmm_committor.settings.root import load_source

HEADER = "#! FIELDS time x bias\n#! SET min_x -pi\n"


def rows(times, tag=0.5):
    return "".join(f" {t:.1f} {t / 7:.6f} {tag:.4f}\n" for t in times)


@given(st.integers(0, 22), st.integers(1, 9), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
def test_a_colvar_file_survives_kills_and_restarts(tmp_path, cut, restart, encoding):
    torn = rows([9])[: min(cut, 19)]
    text = (
        HEADER
        + rows(range(9))
        + torn
        + HEADER
        + rows(range(restart, 12), 0.25)
        + rows([12])[: min(cut, 20)]
    )
    (tmp_path / "COLVAR").write_text(text, encoding, newline="\r\n")
    table = read_colvar(tmp_path / "COLVAR")
    np.testing.assert_array_equal(table["time"], np.arange(12))
    np.testing.assert_array_equal(table["bias"], np.where(np.arange(12) < restart, 0.5, 0.25))


def test_a_restart_may_reorder_columns_and_begin_its_clock_anew(tmp_path):
    (tmp_path / "COLVAR").write_text(HEADER + rows(range(3)) + "#! FIELDS time bias x y\n0 7 8 9\n")
    table = read_colvar(tmp_path / "COLVAR")
    assert list(table) == ["time", "x", "bias"] and table["bias"].tolist() == [0.5, 0.5, 0.5, 7]


def test_damage_within_a_colvar_file_is_named(tmp_path):
    (tmp_path / "COLVAR").write_text(HEADER + rows([0]) + "1 0,5 2\n" + rows([2]))
    with pytest.raises(CommittorError, match="COLVAR, line 4: .*0,5"):
        read_colvar(tmp_path / "COLVAR")


def test_the_export_gives_plumed_the_same_z(alanine_run, tmp_path):
    assert main(["export", str(alanine_run.path), "--output", str(tmp_path)]) == 0
    x = Frames.load(alanine_run.path / "iteration_03" / "A0.h5").positions
    text, table = (
        (tmp_path / "plumed.dat").read_text("utf-8"),
        read_colvar(tmp_path / "iteration_03_A0.COLVAR"),
    )
    pairs = {
        label: (int(i) - 1, int(j) - 1)
        for label, i, j in re.findall(r"(\w+): DISTANCE ATOMS=(\d+),(\d+)", text)
    }
    arguments = re.search(r"PYTORCH_MODEL FILE=z.pt ARG=(\S+)", text)[1].split(",")
    values = np.column_stack(
        [np.linalg.norm(x[:, pairs[a][0]] - x[:, pairs[a][1]], axis=1) for a in arguments]
    )
    inputs = torch.tensor(values, requires_grad=True)
    with quiet_torchscript():
        z = torch.jit.load(tmp_path / "z.pt")(inputs)
    assert z.shape == (len(x), 1) and z.dtype == torch.float32
    np.testing.assert_allclose([z.detach()[:, 0], table["z"]], [alanine_run.z(x)] * 2, atol=1e-3)
    np.testing.assert_allclose(
        torch.autograd.grad(z.sum(), inputs)[0],
        alanine_run.model.network.gradient(values),
        atol=1e-3,
    )
    np.testing.assert_allclose(table["d7"], values[:, 6], atol=1e-6)
    assert main(["export", str(alanine_run.path), "--output", str(tmp_path)]) == 1


def test_the_exported_bias_acts_on_the_driver_of_a_run_that_has_one(alanine_run, tmp_path):
    folder, output = shutil.copytree(alanine_run.path, tmp_path / "run"), tmp_path / "plumed"
    driver = alanine_run.data.driver(0)
    driver.save(folder / alanine_run.last_stage.path.name / "driver.npz")
    assert main(["export", str(folder), "--output", str(output)]) == 0
    text = (output / "plumed.dat").read_text("utf-8")
    label = re.search(r"(\w+): PYTORCH_MODEL FILE=driver.pt", text)[1]
    assert f"OPES_METAD ARG={label}.node-0," in text
    values = driver.descriptors(alanine_run.problem.positions)
    with quiet_torchscript():
        z = torch.jit.load(output / "driver.pt")(torch.tensor(values))[:, 0]
    np.testing.assert_allclose(z, driver.network(values), atol=1e-6)


def test_all_pair_distances_give_back_the_positions(alanine_run):
    descriptors = alanine_run.model.descriptors
    values = descriptors(Frames.load(alanine_run.path / "iteration_01" / "A0.h5").positions[:50])
    np.testing.assert_allclose(
        descriptors.values(_rebuild_positions(descriptors, values)), values, atol=1e-8
    )


@pytest.mark.parametrize("form", ["COLVAR", "h5", "dcd"])
def test_training_on_files_finds_the_committor(well_run, tmp_path, form):
    main(["export", str(well_run.path), "--output", str(tmp_path / "out")])

    def file(iteration, walker, form=form):
        stored = well_run.path / f"iteration_0{iteration}" / f"{walker}.h5"
        if form == "dcd":
            mdtraj.load(str(stored)).save(str(stored := tmp_path / f"{iteration}{walker}.dcd"))
        return str(
            tmp_path / "out" / f"iteration_0{iteration}_{walker}.COLVAR"
            if form == "COLVAR"
            else stored
        )

    command = [
        "train",
        "--system",
        str(write_yaml(tmp_path / "in.yaml", merged(WELL, training={"hidden": [16], "steps": 40}))),
    ]
    command += [
        "--a",
        file(0, "A0"),
        "--b",
        file(0, "B0"),
        "--biased",
        file(3, "A0"),
        file(3, "B0"),
    ]
    command += [] if form == "h5" else ["--bias", "v_k.bias", "opes.bias"]
    command += (
        ["--bias-files", file(3, "A0", "COLVAR"), file(3, "B0", "COLVAR")] if form == "dcd" else []
    )
    assert main([*command, "--output", str(tmp_path / "model.npz")]) == 0
    exact = well_solution()
    assert exact.k_of(Committor.load(tmp_path / "model.npz")) == pytest.approx(exact.k, rel=0.03)


def test_the_published_colvar_files_give_k_within_one_per_cent(data, tmp_path):
    files = {
        name: [str(p) for p in sorted((data / "muller").glob(f"{name}*.COLVAR"))]
        for name in ("unbiased", "iter")
    }
    command = [
        "train",
        "--system",
        "muller.yaml",
        "--a",
        files["unbiased"][0],
        "--b",
        files["unbiased"][1],
    ]
    command += [
        "--biased",
        *files["iter"],
        "--columns",
        "p.x",
        "p.y",
        "--bias",
        "bias",
        "opes.bias",
    ]
    assert main([*command, "--output", str(tmp_path / "model.npz")]) == 0
    system = surface_system(read_potential(load_source("muller.yaml")))[0]
    exact = solve_on_grid(
        lambda p: surface_energy(system, p),
        (-0.558, 1.442),
        (0.623, 0.028),
        (-1.4, 1.1),
        (-0.25, 2),
    )
    assert exact.k_of(Committor.load(tmp_path / "model.npz")) == pytest.approx(exact.k, rel=0.01)


class Normalization(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.tensor([0.1, 0.3]))
        self.register_buffer("range", torch.tensor([0.7, 0.4]))

    def forward(self, x):
        return (x - self.mean) / self.range


class Foreign(torch.nn.Module):
    """Laid out as mlcolvar lays out its Committor."""

    def __init__(self, steepness, activation=torch.nn.Tanh):
        super().__init__()
        torch.manual_seed(0)
        self.norm_in, self.steepness = Normalization(), steepness
        self.nn = torch.nn.Sequential(torch.nn.Linear(2, 6), activation(), torch.nn.Linear(6, 1))

    def forward(self, x):
        z = self.nn(self.norm_in(x))
        return torch.sigmoid(self.steepness * z) if self.steepness else z


@pytest.mark.parametrize("steepness", [None, 3.0, 5.0])
def test_a_model_in_the_form_of_mlcolvar_is_taken_over(tmp_path, well_run, steepness):
    states, module = np.array([[-1, 0.3], [1, 0.3]]), Foreign(steepness)
    with quiet_torchscript():
        torch.jit.trace(module, torch.ones(1, 2)).save(tmp_path / "model.pt")
        torch.jit.trace(Foreign(steepness, torch.nn.ReLU), torch.ones(1, 2)).save(
            tmp_path / "relu.pt"
        )
    z = import_network(tmp_path / "model.pt", well_run.model.descriptors, states)(states)
    theirs = module(torch.tensor(states).float()).detach().numpy()[:, 0]
    if theirs[0] > theirs[1]:
        z = -z[:]
    np.testing.assert_allclose(1 / (1 + np.exp(-3 * z)) if steepness else z, theirs, atol=1e-5)
    with pytest.raises(CommittorError, match="tanh"):
        import_network(tmp_path / "relu.pt", well_run.model.descriptors, states)
