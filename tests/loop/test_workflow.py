"""The whole loop: right answers, and honest behaviour when there is none."""

import json
from dataclasses import replace

import h5py
import mdtraj
import numpy as np
import pytest
import yaml
from helpers import TINY, assert_same_run, merged, well_solution, write_yaml

import openmm_committor
from openmm_committor import Committor, CommittorError, Frames
from openmm_committor.analysis import reweight
from openmm_committor.display import verdict_lines
from openmm_committor.loop.learning import Learner
from openmm_committor.simulation import walker
from openmm_committor.storage.files import FORMAT

pytestmark = pytest.mark.usefixtures("no_report")


def run(folder, settings=TINY, name="run", **options):
    return openmm_committor.run(
        write_yaml(folder / f"{name}.yaml", settings), folder / name, quiet=True, **options
    )


def test_the_loop_finds_the_exact_committor_and_free_energy(well_run):
    exact, summary = well_solution(), well_run.summary
    assert (
        summary["converged"] and summary["format"] == FORMAT and summary["delta_f"]["unit"] == "kT"
    )
    assert exact.k_of(well_run.committor) == pytest.approx(exact.k, rel=0.02)
    assert abs(summary["delta_f"]["value"] - exact.delta_f) < 3 * summary["delta_f"]["error"]
    assert {"k", "transitions", "sampling_seconds", "training_seconds", "steps"} <= summary[
        "iterations"
    ][1].keys()
    assert summary["iterations"][1]["steps"] == 2 * 300_000


def test_the_committor_takes_over_from_the_driver_after_many_transitions(well_run, tmp_path):
    assert well_run.ensemble.transitions > 50 and not well_run.last_stage.driver.exists()
    short = run(tmp_path)
    assert short.ensemble.transitions < 50 and short.last_stage.driver.exists()


def test_the_profile_is_the_boltzmann_one(well_run):
    (x,), free_energy, _ = well_run.free_energy("x", bins=[np.linspace(-1.2, 1.2, 49)])
    assert np.std(free_energy - 8 * (x**2 - 1) ** 2 - 0.75 * x) < 0.2


def test_a_molecule_crosses_and_its_files_open_in_mdtraj(alanine_run):
    assert alanine_run.summary["iterations"][-1]["transitions"] > 10
    path = alanine_run.path / "iteration_03" / "B0.h5"
    trajectory, frames = mdtraj.load(str(path)), Frames.load(path)
    assert (trajectory.n_frames, trajectory.n_atoms) == (1000, 22)
    previous = alanine_run.data.driver(2)
    np.testing.assert_allclose(previous.z(trajectory.xyz), frames.z, atol=1e-3)
    q, phi = alanine_run.committor(trajectory.xyz), mdtraj.compute_phi(trajectory)[1][:, 0]
    assert q.dtype == np.float64 and q.shape == (1000,)
    assert q[np.abs(phi + 1.4) < 0.3].mean() < 0.02 and q[np.abs(phi - 1.1) < 0.3].mean() > 0.98


def test_every_stored_file_has_a_format_version(well_run):
    readers = {
        ".json": lambda p: json.loads(p.read_text())["format"],
        ".yaml": lambda p: yaml.safe_load(p.read_text())["format"],
        ".npz": lambda p: json.loads(str(np.load(p)["header"]))["format"],
        ".h5": lambda p: h5py.File(p).attrs["format"],
        ".log": lambda p: int(p.read_text().splitlines()[0].split()[-1]),
    }
    files = [
        p
        for p in (*well_run.path.glob("*.*"), *well_run.path.glob("iteration*/*"))
        if p.suffix not in ("", ".html")
    ]
    assert len(files) > 15 and {readers[path.suffix](path) for path in files} == {FORMAT}


def test_the_settings_written_back_give_the_same_run_and_another_seed_does_not(tmp_path):
    first = run(tmp_path)
    openmm_committor.run(first.path / "settings.yaml", tmp_path / "again", quiet=True)
    assert_same_run(first.path, tmp_path / "again")
    with pytest.raises(AssertionError):
        assert_same_run(first.path, run(tmp_path, TINY | {"seed": 2}, "other").path)


def test_a_run_that_never_crosses_tries_harder_and_gives_no_free_energy(tmp_path, caplog):
    bias = {"kolmogorov": {"strength": 0}, "opes": {"barrier": 2, "max_barrier": 6}}
    system = {"potential": "40*(x^2-1)^2 + 10*(y-0.3)^2"}
    summary = run(
        tmp_path, merged(TINY, system=system, bias=bias, convergence={"max_iterations": 3})
    ).summary
    assert [r["barrier"] for r in summary["iterations"][1:]] == [2, 6, 6]
    assert summary["iterations"][-1]["obstacle"] == "wall"
    assert "the free energy was still rising where they turned back" in caplog.text
    assert not summary["converged"] and "do not join the two states" in summary["reason"]
    assert summary["delta_f"]["value"] is None and "ΔF is not known" in verdict_lines(summary)[1]


def test_an_unstable_model_gives_way_to_a_smoother_one(tmp_path, caplog, monkeypatch):
    learn, calls = Learner.driver, []

    def far_too_steep(*arguments):
        calls.append(network := learn(*arguments))
        if len(calls) == 1:  # wrinkles in the first layer give V_K huge forces
            weight, bias = network.layers[0]
            weight *= 300
            bias[:] = weight @ [1, -0.3]  # all of them through the middle of A
        return network

    monkeypatch.setattr(Learner, "driver", far_too_steep)
    bias = {"kolmogorov": {"strength": 2, "epsilon": 1e-7}}
    result = run(tmp_path, merged(TINY, bias=bias, sampling={"carry_over": False}))
    assert result.summary["iterations"][2]["failed_attempts"] >= 1
    assert "Falling back to a smoother model" in caplog.text
    frames = Frames.load(result.path / "iteration_02" / "A0.h5")
    smoother = Committor.load(result.path / "iteration_02" / "bias_model.npz")
    np.testing.assert_allclose(smoother.z(frames.positions), frames.z, atol=1e-3)


def test_a_nan_ends_with_a_message_and_a_folder_that_resumes(tmp_path, monkeypatch):
    def poisoned(engine, task, send, advance=walker._advance):
        if engine.job.committor and task.state.step > 5000:
            task = replace(
                task, state=replace(task.state, checkpoint=b"", positions=np.full((1, 3), np.nan))
            )
        return advance(engine, task, send)

    with monkeypatch.context() as patch:
        patch.setattr(walker, "_advance", poisoned)
        with pytest.raises(CommittorError, match="iteration 1 is unstable: .*NaN.*same command"):
            run(tmp_path)
    assert run(tmp_path).summary["finished"]


def test_a_state_that_is_no_basin_is_explained(tmp_path):
    slope = merged(TINY, system={"potential": "10*(x+1)^2 + 10*(y-0.3)^2"})
    with pytest.raises(CommittorError, match="run in B left its state at once"):
        run(tmp_path, slope)


def test_an_escape_is_noticed_and_left_out_of_the_core(tmp_path, caplog):
    shallow = merged(
        TINY,
        system={"potential": "5*(x^2-1)^2 + 2*x + 10*(y-0.3)^2"},
        sampling={"unbiased_time": 300},
    )
    result = run(tmp_path, shallow)
    assert "B0 left its state" in caplog.text
    assert result.data.labeller.values("B")[:, 0].min() > 0.4


def test_a_state_that_does_not_outlast_the_equilibration_is_seen_by_shorter_runs(tmp_path, caplog):
    brief = merged(
        TINY,
        system={"potential": "5*(x^2-1)^2 + 2*x + 10*(y-0.3)^2", "equilibration": 1000},
        sampling={"unbiased_time": 100},
    )
    result = run(tmp_path, brief)
    assert "Trying again with new velocities, and shorter runs" in caplog.text
    assert result.data.labeller.values("B")[:, 0].min() > 0.4


def test_descriptors_that_miss_the_difference_are_explained(tmp_path):
    blind = merged(
        TINY,
        states={"B": {"position": [1, 0.33]}},
        descriptors=[{"type": "coordinates", "axes": "y"}],
    )
    with pytest.raises(CommittorError, match="descriptors cannot tell the two states apart"):
        run(tmp_path, blind)


def test_a_surface_on_another_scale_gets_a_time_step_of_its_own(tmp_path):
    states = {"A": {"position": [-0.02, 0]}, "B": {"position": [0.02, 0]}}
    result = run(
        tmp_path, merged(TINY, system={"potential": "7*((50*x)^2-1)^2 + 5*(50*y)^2"}, states=states)
    )
    assert result.problem.settings.system.timestep < 2e-4
    assert result.summary["iterations"][-1]["transitions"] > 0


def test_walls_always_act_and_restraints_only_on_labelled_frames(tmp_path):
    states = {
        "A": {
            "position": [-1, 0.3],
            "restraints": [{"variable": "y", "above": 0.3, "stiffness": 2000}],
        }
    }
    result = run(
        tmp_path,
        merged(TINY, states=states, walls=[{"variable": "y", "below": 0.1, "stiffness": 2000}]),
    )
    y = {
        p.parent.name[-1] + p.stem: Frames.load(p).positions[:, 0, 1]
        for p in result.path.glob("iteration*/*.h5")
    }
    assert min(values.min() for values in y.values()) > 0.02
    assert y["0A0"].max() < 0.38 and y["0B0"].max() > 0.5 and y["2A0"].max() > 0.5


@pytest.mark.parametrize(
    ("bias", "v_k", "v_opes"),
    [
        ({"kolmogorov": {"strength": 0}}, False, True),
        ({"opes": {"variables": []}}, True, False),
        (
            {"kolmogorov": {"strength": 0}, "opes": {"variables": ["x", "y"], "sigma": [0.1, 0.2]}},
            False,
            True,
        ),
        ({"opes": {"variables": ["z", "y"], "barrier": 2000}}, True, True),
    ],
)
def test_each_term_of_the_bias_can_act_alone(tmp_path, bias, v_k, v_opes):
    result = run(
        tmp_path, merged(TINY, bias=bias, convergence={"min_iterations": 1, "max_iterations": 1})
    )
    frames = Frames.load(result.path / "iteration_01" / "A0.h5")
    assert (np.ptp(frames.v_k) > 1, np.ptp(frames.v_opes) > 1) == (v_k, v_opes)
    assert np.isfinite(reweight(frames.v_k + frames.v_opes, 1.0)).all()


SHORT = merged(
    TINY, sampling={"time": "1200 steps", "frame_interval": "10 steps"}, bias={"opes": {"pace": 10}}
)


@pytest.mark.parametrize(
    "carrier", ["torch", pytest.param("torchforce", marks=pytest.mark.torchforce)]
)
def test_the_loop_runs_on_the_torch_carriers_as_on_the_compiled_one(tmp_path, carrier):
    runs = [
        run(tmp_path, SHORT | {"platform": {"force": force}}, force)
        for force in (carrier, "compiled")
    ]
    assert (
        runs[0].summary["finished"]
        and f"{carrier} carrier" in (runs[0].path / "run.log").read_text()
    )
    ours, compiled = (Frames.load(each.path / "iteration_01" / "A0.h5")[:40] for each in runs)
    assert np.ptp(ours.v_opes) > 1
    np.testing.assert_allclose(ours.v_opes, compiled.v_opes, atol=1e-5)


@pytest.mark.torchforce
def test_a_molecule_runs_through_torchforce(tmp_path):
    overrides = [
        "sampling.unbiased_time=10 ps",
        "sampling.time=4 ps",
        "bias.opes.pace=50",
        "training.steps=10",
    ]
    overrides += ["convergence.max_iterations=2", "platform.force=torchforce"]
    result = openmm_committor.run("alanine.yaml", tmp_path / "run", overrides=overrides, quiet=True)
    assert np.ptp(Frames.load(result.path / "iteration_02" / "A0.h5").v_opes) > 5


@pytest.mark.opencl
def test_a_molecule_runs_on_opencl(tmp_path):
    overrides = [
        "sampling.unbiased_time=1 ps",
        "system.equilibration=0.2 ps",
        "sampling.time=1 ps",
        "bias.opes.pace=10",
    ]
    overrides += [
        "convergence.max_iterations=1",
        "training.steps=10",
        "platform.name=OpenCL",
        "platform.precision=single",
    ]
    result = openmm_committor.run("alanine.yaml", tmp_path / "run", overrides=overrides, quiet=True)
    assert (
        "OpenCL platform in single precision, compiled carrier"
        in (result.path / "run.log").read_text()
    )
    assert np.ptp(Frames.load(result.path / "iteration_01" / "A0.h5").v_opes) > 5


def test_a_module_of_the_user_is_a_descriptor_and_is_never_run_unasked(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import torch\n\n\nclass Bent(torch.nn.Module):\n    def forward(self, x):\n"
        "        return torch.stack([x[:, 0, 0], x[:, 0, 1] - x[:, 0, 0] ** 2], 1)\n"
    )
    settings = merged(SHORT, descriptors=[{"type": "torch", "file": "mine.py", "object": "Bent"}])
    settings = merged(
        settings,
        bias={"kolmogorov": {"gradient": "coordinates"}},
        convergence={"min_iterations": 1, "max_iterations": 1},
    )
    path = run(tmp_path, settings).path
    with pytest.raises(CommittorError, match="which is code"):
        openmm_committor.load(path)
    with pytest.raises(CommittorError, match="which is code"):
        openmm_committor.run(path / "settings.yaml", path, quiet=True)
    q = openmm_committor.load(path, trust=True).committor([[[-1, 0.3, 0]], [[1, 0.3, 0]]])
    assert q[0] < 0.01 and q[1] > 0.99


def test_the_schedule_of_the_paper_runs(tmp_path):
    short = [
        "sampling.unbiased_time=100",
        "sampling.time=200",
        "training.steps=20",
        "training.first_steps=300",
    ]
    result = openmm_committor.run(
        "muller_paper.yaml", tmp_path / "run", overrides=short, quiet=True
    )
    assert [record["alpha"] for record in result.summary["iterations"]] == [0.1] * 3


def test_a_production_run_keeps_the_model_that_it_is_given(tmp_path, well_run):
    training = {"initial_model": str(well_run.path), "optimizer": "none"}
    result = run(tmp_path, TINY | {"training": training})
    np.testing.assert_equal(result.model.network.arrays(), well_run.model.network.arrays())
    assert result.summary["iterations"][1]["transitions"] > 0


def test_a_solvated_loop_stores_only_the_atoms_asked_for(tmp_path):
    overrides = [
        "sampling.unbiased_time=0.8 ps",
        "system.equilibration=0.2 ps",
        "sampling.time=0.8 ps",
        "system.minimize=no",
    ]
    overrides += [
        "sampling.frame_interval=8 fs",
        "bias.opes.pace=5",
        "convergence.max_iterations=1",
        "training.steps=5",
    ]
    overrides += [
        "sampling.store_atoms=not water",
        "system.pressure=1 bar",
        "system.cutoff=0.65 nm",
    ]
    result = openmm_committor.run(
        "ion_pair.yaml", tmp_path / "run", overrides=overrides, quiet=True
    )
    trajectory = mdtraj.load(str(result.path / "iteration_01" / "A0.h5"))
    assert trajectory.n_atoms == 112 and np.ptp(trajectory.unitcell_volumes) > 0
    frames = Frames.load(result.path / "iteration_01" / "A0.h5")
    first = Committor.load(result.path / "iteration_00" / "model.npz")
    np.testing.assert_allclose(
        first.network(first.descriptors.values(frames.positions, frames.boxes)), frames.z, atol=1e-3
    )
    shifted = frames.positions + np.arange(112)[:, None] % 3 * frames.boxes[:, None, 0]
    np.testing.assert_allclose(
        result.z(shifted, frames.boxes), result.z(frames.positions, frames.boxes), atol=1e-8
    )


def test_only_the_biased_walks_take_the_friction_of_sampling(tmp_path):
    free, viscous = (
        run(tmp_path, merged(TINY, sampling=given), name)
        for name, given in (("free", {}), ("viscous", {"friction": 30}))
    )
    assert free.problem.settings.system.friction > free.problem.settings.sampling.friction

    def steps(of, iteration):
        x = Frames.load(of.path / f"iteration_{iteration:02}" / "A0.h5").positions[:, 0, 0]
        return np.abs(np.diff(x))

    np.testing.assert_array_equal(steps(free, 0), steps(viscous, 0))
    assert steps(free, 2).mean() > 1.3 * steps(viscous, 2).mean()
