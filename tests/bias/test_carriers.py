import runpy
import sys

import mdtraj
import numpy as np
import openmm
import pytest
import torch
from helpers import (
    ROOT,
    SYSTEMS,
    alanine,
    alanine_committor,
    energy_and_forces,
    make_context,
    slope,
)
from openmm import app

from openmm_committor import Bias, BiasReporter, CommittorError, Frames, Kolmogorov, Opes, Wall
from openmm_committor.bias import carriers, effective, fast_reads
from openmm_committor.descriptors import Descriptors, Distances, Torsions

CARRIERS = ["compiled", "torch", pytest.param("torchforce", marks=pytest.mark.torchforce)]
PHI = Descriptors([Torsions([(4, 6, 8, 14)], as_angle=True)])
ENDS = Descriptors([Distances([(0, 21)])])


def biased(carrier, hidden=(12, 7), extras=False, platform="Reference", **v_k):
    system, _, x = alanine()
    opes = Opes(
        30, 2.5, pace=1, sigma=[0.2, 0.5][: 1 + extras], periods=[0, 2 * np.pi][: 1 + extras]
    )
    walls = [Wall(ENDS, 500.0, above=0.3), Wall(PHI, 40.0, below=0.0, above=1.0)]
    more = {"variables": ("z", PHI), "walls": walls} if extras else {}
    bias = Bias(
        system, alanine_committor(hidden), Kolmogorov(2.0, **v_k), opes, force=carrier, **more
    )
    context = make_context(system, x, platform=platform)
    for step, offset in enumerate([0.0, 0.1, -0.3, 0.5], start=1):
        opes.update(
            step, np.add(bias.read(x).variables, [offset, offset + 2 * np.pi][: 1 + extras])
        )
    return context, bias, x


@pytest.mark.parametrize("carrier", CARRIERS)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"extras": True},
        {"hidden": ()},
        {"hidden": (5,)},
        {"hidden": (50, 17)},  # wider than its 45 inputs
        {"hidden": (9, 6, 3), "delta": 0.0},
    ],
)
def test_the_force_is_minus_the_slope_and_the_same_on_every_carrier(carrier, options):
    context, bias, x = biased(carrier, **options)
    energy, forces = energy_and_forces(context, bias)
    numerical = slope(lambda y: energy_and_forces(context, bias, y)[0], x)
    np.testing.assert_allclose(forces, -numerical, atol=1e-6 * np.abs(forces).max())
    compiled_energy, compiled_forces = energy_and_forces(*biased("compiled", **options)[:2])
    assert energy == pytest.approx(compiled_energy, abs=1e-8)
    np.testing.assert_allclose(forces, compiled_forces, atol=1e-8)
    assert energy == pytest.approx(sum(bias.read(x)[1:4]), abs=1e-8)


@pytest.mark.parametrize("hidden", [(12, 7), (50, 17)])
def test_a_frame_that_blew_up_leaves_no_trace(hidden):
    context, bias, x = biased("compiled", hidden)
    before = energy_and_forces(context, bias)
    assert np.isnan(bias.read(np.nan * x).z)
    np.testing.assert_equal(energy_and_forces(context, bias), before)


@pytest.mark.parametrize("gradient", ["descriptors", "coordinates"])
def test_v_k_is_minus_the_log_of_the_squared_gradient_of_q(gradient):
    _, bias, x = biased("auto", gradient=gradient, epsilon=1e-30, delta=0.0)
    committor = alanine_committor()
    if gradient == "descriptors":
        values = committor.descriptors(x[None])[0]
        squares = slope(lambda d: 1 / (1 + np.exp(-3 * committor.network(d[None])[0])), values) ** 2
    else:
        squares = (
            slope(lambda y: committor(y[None])[0], x) ** 2
            / effective.masses_of(alanine()[0])[:, None]
        )
    assert bias.read(x).v_k == pytest.approx(-2.0 * np.log(squares.sum() / 9), abs=1e-5)


@pytest.mark.parametrize("carrier", CARRIERS)
def test_an_opes_update_is_felt_at_the_next_step_and_asking_changes_nothing(carrier):
    ends = []
    for update in (False, True):
        context, bias, x = biased(carrier)
        for _ in range(5):  # TorchScript optimises a module only after a few calls
            before, state = energy_and_forces(context, bias), bias.opes.state()
        np.testing.assert_equal(energy_and_forces(context, bias), before)
        np.testing.assert_equal(bias.opes.state(), state)
        if update:
            reading = bias.read(x)
            bias.opes.update(9, [reading.z + 0.1])
            change = bias.opes.energy([reading.z]) - reading.v_opes
            assert abs(change) > 0.1
            assert energy_and_forces(context, bias)[0] - before[0] == pytest.approx(
                change, abs=1e-8
            )
        context.getIntegrator().step(1)
        ends.append(context.getState(positions=True).getPositions(asNumpy=True)._value)
    assert 1e-9 < np.abs(ends[0] - ends[1]).max() < 1e-3


@pytest.mark.parametrize("carrier", CARRIERS)
def test_a_frame_holds_the_bias_that_acted_on_it(carrier, tmp_path):
    system, topology, x = alanine()
    bias = Bias(
        system, alanine_committor(), Kolmogorov(1.0), Opes(30, 2.5, 10, [0.1]), force=carrier
    )
    acted = []

    class Witness:
        def describeNextReport(self, simulation):
            return {
                "steps": 10 - simulation.currentStep % 10,
                "periodic": None,
                "include": ["positions"],
            }

        def report(self, simulation, state):
            acted.append(energy_and_forces(simulation.context, bias)[0])

    integrator = openmm.LangevinMiddleIntegrator(300, 5, 0.002)
    integrator.setRandomNumberSeed(1)
    simulation = app.Simulation(
        topology, system, integrator, openmm.Platform.getPlatformByName("Reference")
    )
    simulation.context.setPositions(x)
    simulation.reporters += [Witness(), reporter := BiasReporter(bias, 10)]
    simulation.step(200)
    reporter.take_frames().save(tmp_path / "frames.h5", topology)
    frames = Frames.load(tmp_path / "frames.h5")
    assert frames.v_opes[0] == pytest.approx(-30) and frames.v_opes.max() > -20
    np.testing.assert_allclose(frames.v_k + frames.v_opes, acted, atol=1e-8)
    trajectory = mdtraj.load(str(tmp_path / "frames.h5"))
    np.testing.assert_allclose(alanine_committor().z(trajectory.xyz), frames.z, atol=1e-5)
    np.testing.assert_allclose(trajectory.time, 0.02 * np.arange(1, 21), rtol=1e-6)


@pytest.mark.parametrize(
    ("platform", "carrier"),
    [
        ("CPU", "compiled"),
        pytest.param("CPU", "torchforce", marks=pytest.mark.torchforce),
        pytest.param("OpenCL", "compiled", marks=pytest.mark.opencl),
    ],
)
def test_other_platforms_feel_the_same_bias(platform, carrier):
    context, bias, _ = biased(carrier, extras=True, platform=platform)
    energy, forces = energy_and_forces(context, bias)
    expected = energy_and_forces(*biased("compiled", extras=True)[:2])
    assert energy == pytest.approx(expected[0], rel=1e-4)
    np.testing.assert_allclose(forces, expected[1], atol=1e-3 * np.abs(forces).max())


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_script_of_torchforce_answers_in_the_precision_that_it_is_asked_in(single, dtype):
    system, _, x = alanine()
    opes, committor = Opes(30, 2.5, 1, [0.2]), alanine_committor()
    terms = effective._terms(committor, Kolmogorov(2.0), opes, ("z",), (), ())
    module = carriers.scripted_bias(
        terms, effective.masses_of(system)[terms.features.atoms], single
    )
    opes.update(1, committor.z(x[None]) + 0.1)
    energy, forces = module(torch.tensor(x, dtype=dtype))
    bias = Bias(system, committor, Kolmogorov(2.0), opes)
    expected = energy_and_forces(make_context(system, x), bias)
    assert energy.dtype == forces.dtype == dtype
    assert float(energy) == pytest.approx(expected[0], abs=1e-3)
    np.testing.assert_allclose(forces, expected[1], atol=1e-3 * np.abs(expected[1]).max())


def test_the_public_calls_read_what_the_private_ones_do():
    system, _, x = alanine()
    state, fast, public = make_context(system, x).getState(positions=True), 0 * x, 0 * x
    fast_reads.copy_vector(state, fast_reads.POSITIONS, fast)
    fast_reads._public_vector(state, fast_reads.POSITIONS, public)
    np.testing.assert_array_equal([fast, public], [x, x])
    np.testing.assert_array_equal(fast_reads.box_of(state), fast_reads._public_box(state))


def test_auto_takes_torchforce_only_on_cuda_with_the_plugin(monkeypatch):
    monkeypatch.setattr(carriers, "torchforce_problem", lambda platform: None)
    assert carriers.choose_carrier("auto", "CUDA", True) == "compiled"
    assert carriers.choose_carrier("auto", "CUDA", False) == "torchforce"
    assert carriers.choose_carrier("auto", "OpenCL", True) == "compiled"
    with pytest.raises(CommittorError, match="does not work on the OpenCL"):
        carriers.choose_carrier("torchforce", "OpenCL", True)
    monkeypatch.setattr(carriers, "torchforce_problem", lambda platform: "not there")
    assert carriers.choose_carrier("auto", "CUDA", True) == "compiled"
    assert carriers.choose_carrier("auto", "CUDA", False) == "torch"


def test_the_example_biases_a_simulation(alanine_run, tmp_path, monkeypatch, capsys):
    alanine_run.model.save(tmp_path / "model.npz")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["", str(SYSTEMS / "alanine_a.pdb"), "model.npz", "20000"])
    names = runpy.run_path(str(ROOT / "examples" / "bias_your_simulation.py"))
    assert mdtraj.load("biased.h5").n_frames == 200
    assert names["bias"].opes.kernels > 0 and np.ptp(names["frames"].v_opes) > 1
    assert "value=" in capsys.readouterr().out


@pytest.mark.parametrize("c_api", [True, False])
def test_the_callback_reads_a_skewed_box_with_or_without_the_c_api(c_api, monkeypatch):
    if not c_api:
        monkeypatch.setattr(fast_reads, "c_function", lambda name: None)
    system, sides = openmm.System(), np.array([[3.0, 0, 0], [1.0, 4.0, 0], [-0.5, 1.5, 5.0]])
    system.addParticle(1.0)
    state = make_context(system, [[0.1, 0.2, 0.3]], sides).getState(positions=True)
    positions, box = np.zeros((1, 3)), np.zeros((3, 3))
    fast_reads.force_callback(lambda: 0.0, positions, box, np.zeros((1, 3)))(state)
    np.testing.assert_array_equal(box, sides)
    np.testing.assert_array_equal(positions, [[0.1, 0.2, 0.3]])
