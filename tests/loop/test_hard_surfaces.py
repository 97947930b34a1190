"""The loop on the kinds of landscape that molecules have, against quadrature."""

import numpy as np
import pytest
from helpers import write_yaml

import openmm_committor
from openmm_committor import Frames

pytestmark = pytest.mark.usefixtures("no_report")

X, Y = np.meshgrid(np.linspace(-1.6, 1.6, 400), np.linspace(-1.6, 1.8, 300))


def run_on(tmp_path, potential, y=0.0):
    settings = {
        "system": {"potential": potential},
        "states": {"A": {"position": [-1, y]}, "B": {"position": [1, y]}},
        "sampling": {"unbiased_time": "20000 steps", "frame_interval": "100 steps"},
        "training": {"hidden": [10, 10], "steps": 30},
        "convergence": {"delta_f_error": 0.25, "round_trips": 15},
    }
    return openmm_committor.run(
        write_yaml(tmp_path / "in.yaml", settings), tmp_path / "run", quiet=True
    )


def assert_free_energy(run, potential, edge):
    """The basins of A and B lie beyond x = ∓edge."""
    weights = np.exp(-eval(potential.replace("^", "**"), {"x": X, "y": Y, "exp": np.exp}))
    exact, ours = np.log(weights[-edge > X].sum() / weights[edge < X].sum()), run.summary["delta_f"]
    assert run.summary["converged"] and abs(ours["value"] - exact) < 3 * ours["error"]


def test_z_leads_to_the_bottom_of_both_basins_under_a_barrier_of_40_kt(tmp_path):
    potential = "39*(x^2-1)^2 + 1.5*x + 15*(y - 0.6*(1-x^2))^2"
    run = run_on(tmp_path, potential)
    assert_free_energy(run, potential, 0.0)
    path = np.linspace(-1, 1, 21)
    assert (
        np.diff(run.z(np.column_stack([path, 0.6 * (1 - path**2), 0 * path])[:, None])).min() > 0.02
    )
    for record in run.summary["iterations"][1:]:
        passages = np.zeros(2, int)  # between regions within the states, and around them
        for file in run.path.glob(f"iteration_{record['iteration']:02}/*.h5"):
            x, y, _ = Frames.load(file).positions[:, 0].T
            ends = (abs(abs(x) - 1) < 0.05) & (abs(y) < 0.2), abs(x) > 0.85
            passages += [np.count_nonzero(np.diff(np.sign(x[end]))) for end in ends]
        assert passages[0] <= record["transitions"] <= passages[1]
    assert passages[0] > 0


def test_an_intermediate_deeper_than_b_counts_for_neither_state_and_has_its_rates(tmp_path):
    potential = "16*(x^2-1)^2 + 2*x + 8*y^2 - 17*exp(-x^2/0.08)"
    run = run_on(tmp_path, potential)
    assert run.summary["iterations"][-1]["intermediates"] == 1
    assert run.last_stage.driver.exists()
    assert_free_energy(run, potential, 0.45)

    x = np.linspace(-1.3, 1.3, 2601)
    energy = 16 * (x**2 - 1) ** 2 + 2 * x - 17 * np.exp(-(x**2) / 0.08)
    resistances = []
    for side in ((x > -1) & (x < 0), (x > 0) & (x < 1)):
        top = np.flatnonzero(side)[energy[side].argmax()]
        curvature = -np.diff(energy[top - 1 : top + 2], 2)[0] / 1e-6
        inertia = 2 / (1 + np.sqrt(1 + 4 * curvature / 10**2))
        resistances.append(10 * 1e-3 * np.exp(energy[side]).sum() / inertia)
    q, weights = resistances[0] / sum(resistances), 1e-3 * np.exp(-energy)
    last_in_b = weights[x > 0.45].sum() + q * weights[abs(x) < 0.45].sum()
    ours = openmm_committor.rates(run, 600)["b_to_a"]
    assert (
        abs(ours["value"] - 1 / sum(resistances) / last_in_b)
        < 3 * ours["error"]
        < 0.7 * ours["value"]
    )


def test_a_slow_motion_across_the_path_is_found_named_and_sampled(tmp_path):
    potential = "12*(x^2-1)^2 + 26*(y^2-0.49)^2 - 1.5*x*y"
    run = run_on(tmp_path, potential, y=-0.7)
    assert run.summary["slow_motions"] == ["y"]
    assert run.summary["iterations"][-1]["further_variables"] == ["x", "y"]
    assert "slow motion that z does not drive: y" in (run.path / "run.log").read_text("utf-8")
    assert_free_energy(run, potential, 0.0)


def test_walkers_in_channels_that_favour_opposite_states_do_not_converge_and_say_why(tmp_path):
    settings = {
        "system": {"potential": "7*(x^2-1)^2 + 35*(y^2-1)^2 + 1.25*x*y"},
        "states": {"A": {"position": [-1, 1]}, "B": {"position": [1, -1]}},
        "descriptors": [{"type": "coordinates", "axes": ["x"]}],
        "sampling": {"unbiased_time": "20000 steps", "time": "50000 steps"},
        "training": {"hidden": [6], "steps": 15},
        "convergence": {"delta_f_error": 0.5, "max_iterations": 3},
    }
    path = write_yaml(tmp_path / "in.yaml", settings)
    summary = openmm_committor.run(path, tmp_path / "run", quiet=True).summary
    assert not summary["converged"] and "they differ most in y" in summary["reason"]
    assert summary["delta_f"]["error"] > max(1.5, abs(summary["delta_f"]["value"]))
