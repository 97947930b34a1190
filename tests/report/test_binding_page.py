"""From a bound complex to ΔG°, its rates and its pages."""

import csv
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from hosts import KT, tube

import openmm_committor
from openmm_committor.cli import main

HOST = replace(tube(), box=2.9, waters=12)


def scene_of(page):
    return json.loads(re.search(r'id="scene">(.*?)</script>', page.read_text("utf-8"))[1])


@pytest.mark.filterwarnings("ignore:Atom .* has no mass")
def test_a_guest_binds_as_quadrature_says(tmp_path):
    setup = HOST.setup(
        system={"timestep": "20 fs", "friction": "2/ps"},
        sampling={
            "unbiased_time": "2000 steps",
            "time": "60000 steps",
            "frame_interval": "25 steps",
        },
        training={"hidden": [8], "steps": 10},
        convergence={"max_iterations": 2},
    )
    run = openmm_committor.run(setup, tmp_path / "run", quiet=True)
    summary, rates = run.summary, run.summary["rates"]
    energy, constant = summary["binding_free_energy"], summary["dissociation_constant"]["value"]
    exact = HOST.exact_free_energy(run.problem.funnel.bound)
    assert (
        energy["value"] == pytest.approx(exact, abs=3 * energy["error"])
        and energy["error"] < KT / 2
    )
    assert summary["iterations"][-1]["binding_free_energy"]["value"] == pytest.approx(
        energy["value"]
    )
    assert "ΔG°" in summary["reason"] and KT * np.log(constant) == pytest.approx(energy["value"])
    assert rates["k_off"]["value"] == pytest.approx(1e12 * rates["a_to_b"]["value"])
    assert rates["k_off"]["value"] / rates["k_on"]["value"] == pytest.approx(constant, rel=0.1)

    page = run.path / "report.html"
    assert "a residence time of" in page.read_text("utf-8")
    poses, water = (
        list(csv.DictReader((run.path / "report" / f"{name}.csv").read_text("utf-8").splitlines()))
        for name in ("poses", "water")
    )
    assert float(poses[0]["share"]) > 0.9
    height = HOST.exact_mean_height(run.problem.funnel.bound)
    assert float(poses[0]["h (nm)"]) == pytest.approx(height, rel=0.15)
    assert all("coordination" in row["count of water"] for row in water) and len(water) == 6
    scene = scene_of(page)
    (view,) = (view for view in scene["views"] if view["name"] == "Poses")
    x, axis, waters = (
        np.array(scene[key][view["frames"][0]]) for key in ("positions", "axes", "waters")
    )
    assert np.linalg.norm(x[scene["ligand"][0]] - axis[0]) < 150 and waters.shape == (12, 3)
    assert np.abs(waters - axis[0]).max() < 2900 * 3**0.5 / 2


@pytest.fixture(scope="module")
def checked(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("check"))
        assert main(["check", "--system", "host_guest.yaml", "--set", "title=<b>mine</b>"]) == 0
    return folder / "host_guest_check.html"


def test_check_shows_both_states_in_the_funnel(checked):
    scene = scene_of(checked)
    x, axes = np.array(scene["positions"]), np.array(scene["axes"])
    heavy = [atom for atom in scene["ligand"] if scene["elements"][atom] != "H"]
    h = np.sum((x[:, heavy].mean(axis=1) - axes[:, 0]) * (axes[:, 1] - axes[:, 0]), axis=1) / 1000
    for height, rings in zip(h, ("bound", "unbound"), strict=True):
        (low, _), (high, _) = scene["funnel"][rings]
        assert low < height < high
    assert "<b>mine" not in checked.read_text("utf-8")


@pytest.mark.browser
def test_the_viewer_draws_the_funnel(checked, dom_of):
    dom = dom_of(checked)
    assert (
        re.search(r"<li[^>]*>The funnel's wall", dom) and ">The ligand is at h = 0.00 nm.<" in dom
    )
