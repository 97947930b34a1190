"""From a run to an answer: rates, shots, the mechanism and the report."""

import csv
import json
import re
import shutil

import mdtraj
import numpy as np
import openmm
import pytest
from helpers import TINY, well_solution, write_yaml
from scipy.integrate import quad

import openmm_committor
from openmm_committor.cli import main
from openmm_committor.report.page import as_csv

HOSTILE = "<script>document.title = 'ran'</script> $\\frac$ & <img src=x>"


def test_rates_are_those_of_kramers(well_run):
    """At a barrier of 8 kT the parabolic formula for the effect of inertia is good to a few per cent."""
    exact, rates = well_solution(), openmm_committor.rates(well_run, 3000)
    overdamped = exact.k / 10 / (exact.weights * exact.q).sum()
    inertia = 2 / (1 + np.sqrt(1 + 4 * 32 / 10**2))
    for ours, expected in (
        (rates["overdamped"]["b_to_a"], overdamped),
        (rates["b_to_a"], overdamped * inertia),
    ):
        assert abs(ours["value"] - expected) < 3 * ours["error"] < 0.45 * expected
    assert rates["b_to_a"]["value"] / rates["overdamped"]["b_to_a"]["value"] == pytest.approx(
        inertia, rel=0.12
    )
    ratio = rates["b_to_a"]["value"] / rates["a_to_b"]["value"]
    assert np.log(ratio) == pytest.approx(well_run.summary["delta_f"]["value"])


def test_shooting_passes_a_good_committor_and_fails_a_bad_one(well_run):
    good = openmm_committor.shooting_test(well_run, 30, 60)
    assert good.rms < 1.5 * good.noise
    spoiled = openmm_committor.load(well_run.path)
    spoiled.model.network.layers[-1][1][:] += 0.5
    assert openmm_committor.shooting_test(spoiled, 30, 60).rms > 3 * good.noise


def test_theta_falls_with_phi_at_the_transition_state_of_alanine(alanine_run):
    phi, theta = alanine_run.values("phi"), alanine_run.values("theta")
    weights = (
        alanine_run.kolmogorov_weights
        * (np.abs(alanine_run.ensemble.q - 0.5) < 0.2)
        * (np.abs(phi) < 1)
    )
    covariance = np.cov(phi, theta, aweights=weights)
    assert covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]) < -0.4


def test_analyze_answers_for_a_molecule_and_takes_variables_named_afterwards(alanine_run, tmp_path):
    folder = shutil.copytree(alanine_run.path, tmp_path / "run")
    options = [
        "--shots",
        "60",
        "--test-frames",
        "3",
        "--test-shots",
        "4",
        "--surface",
        "phi",
        "ends",
    ]
    assert (
        main(
            [
                "analyze",
                str(folder),
                *options,
                "--variable",
                "ends={type: distances, pairs: [[1, 18]]}",
            ]
        )
        == 0
    )
    rates = json.loads((folder / "summary.json").read_text())["rates"]
    assert (
        rates["a_to_b"]["unit"] == "1/ps"
        and 0 < rates["a_to_b"]["value"] < rates["b_to_a"]["value"] < 1e-3
    )
    report = folder / "report"
    assert (
        (report / "fes_phi_ends.csv")
        .read_text("utf-8")
        .startswith("phi (rad),ends (nm),F (kJ/mol),error")
    )
    assert re.fullmatch(
        r"[A-Z]{3}\d:\w+–[A-Z]{3}\d:\w+,.*",
        (report / "sensitivity.csv").read_text("utf-8").split()[1],
    )
    assert np.all(np.diff(alanine_run.z(mdtraj.load(str(report / "path_medoids.pdb")).xyz)) > 0)
    states = mdtraj.load(str(report / "transition_states.h5"))
    distances = np.abs(alanine_run.committor(states.xyz) - 0.5)
    assert np.median(distances) < 0.35 and distances.max() < 0.401
    assert mdtraj.load(str(report / "transition_states.pdb")).n_frames == min(20, len(states))
    page = (folder / "report.html").read_text("utf-8")
    scene = json.loads(re.search(r'id="scene">(.*?)</script>', page)[1])
    (view,) = (view for view in scene["views"] if view["name"] == "Transition state")
    shown = alanine_run.committor(np.array(scene["positions"])[view["frames"]] / 1000)
    assert np.abs(shown - 0.5).max() < 0.3 and "<th>mean time</th>" in page


def test_descriptor_sets_are_ranked_by_k_and_replicas_are_compared(well_run, tmp_path):
    folder = shutil.copytree(well_run.path, tmp_path / "run")
    sets = {
        name: [{"type": "coordinates", "axes": axes}]
        for name, axes in (("=blind", "y"), ("true", "x"))
    }
    options = [
        "--rank",
        str(write_yaml(tmp_path / "sets.yaml", sets)),
        "--replicas",
        str(well_run.path),
    ]
    assert main(["analyze", str(folder), "--shots", "0", "--test-frames", "0", *options]) == 0
    rows = list(csv.reader((folder / "report" / "ranking.csv").read_text().splitlines()))[1:]
    assert [(row[0], row[3]) for row in rows] == [("true", "yes"), ("'=blind", "no")]
    assert "mean and standard deviation" in (folder / "report" / "delta_f.csv").read_text("utf-8")
    assert "share a seed" in (folder / "report.html").read_text("utf-8")
    assert openmm_committor.load(folder).summary["rates"] == well_run.summary["rates"]


def test_a_run_with_nothing_in_it_gets_a_report_that_says_so(well_run, tmp_path, capsys):
    (tmp_path / "run").mkdir()
    shutil.copy(well_run.path / "setup.npz", tmp_path / "run")
    assert main(["analyze", str(tmp_path / "run")]) == 0
    assert "Free energy surfaces: Missing: " in capsys.readouterr().out
    assert "no biased iteration has finished" in (tmp_path / "run" / "report.html").read_text(
        "utf-8"
    )


def test_text_in_a_csv_file_is_never_a_formula():
    rows = list(
        csv.reader(as_csv((["@x", "y"], [["=1+1", -1.5], ['a,"b', float("nan")]])).splitlines())
    )
    assert rows == [["'@x", "y"], ["'=1+1", "-1.5"], ['a,"b', ""]]


@pytest.mark.browser
def test_the_report_opens_alone_in_a_browser_and_users_text_stays_text(well_run, tmp_path, dom_of):
    training = {"initial_model": str(well_run.path), "optimizer": "none"}
    system = write_yaml(tmp_path / "in.yaml", TINY | {"title": HOSTILE, "training": training})
    run = openmm_committor.run(system, tmp_path / "run", quiet=True)
    page = shutil.copy(run.path / "report.html", tmp_path / "alone.html")
    dom = dom_of(page)
    assert "<script" not in dom and "<h1>&lt;script&gt;document.title" in dom
    sources = re.findall(r'<\w[^>]* (?:src|href)="([^"]{0,22})', dom)
    assert (
        set(sources) == {"data:image/png;base64,"}
        and len(sources) == len(list(run.path.glob("report/*.png"))) > 5
    )
    assert dom.index('id="verdict"') < dom.index("Convergence") < dom.index("Settings and versions")
    assert all(png.with_suffix(".csv").exists() for png in run.path.glob("report/*.png"))


@pytest.mark.parametrize("radius", [0.1, 0.25])
def test_a_toy_host_and_guest_bind_as_quadrature_says(tmp_path, radius):
    """Three fixed atoms are the host, and the guest feels a Gaussian well 0.4 nm above them."""
    kt, depth, width = 2.494339, 25.0, 0.12
    system = openmm.System()
    for mass in (0, 0, 0, 12):
        system.addParticle(mass)
    system.addForce(
        well := openmm.CustomExternalForce(f"-{depth}*exp(-(x^2 + y^2 + (z-0.4)^2)/(2*{width}^2))")
    )
    well.addParticle(3)
    (tmp_path / "toy.xml").write_text(openmm.XmlSerializer.serialize(system))
    for name, height in (("a", 4.0), ("b", 14.0)):
        atoms = [(3, 0, 0), (0, 3, 0), (-3, -3, 0), (0.1, 0, height)]
        lines = [
            f"HETATM{n:5}  C{n}  TOY A   1    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00           C\n"
            for n, (x, y, z) in enumerate(atoms, 1)
        ]
        (tmp_path / f"{name}.pdb").write_text("".join(lines))
    settings = {
        "system": {"xml": "toy.xml", "temperature": 300, "friction": "2/ps", "timestep": "10 fs", "minimize": False},
        "states": {
            "A": {"structure": "a.pdb"},
            "B": {"structure": "b.pdb", "restraints": [{"variable": "funnel_h", "below": "1.3 nm", "stiffness": "2000 kJ/mol/nm^2"}]},
        },
        "frames": {"host": {"template": "a.pdb", "atoms": [0, 1, 2]}},
        "points": {name: {"frame": "host", "position": [0, 0, z]} for name, z in (("base", 0), ("tip", "1 nm"))},
        "descriptors": [{"type": "axis", "point": 3, "origin": "base", "toward": "tip", "component": c} for c in ("axial", "radial")],
        "walls": [{"variable": "funnel_h", "below": "0.1 nm", "stiffness": "2000 kJ/mol/nm^2"}],
        "funnel": {"ligand": 3, "origin": "base", "toward": "tip", "radius": f"{radius} nm", "neck": "0.8 nm", "top": "1.5 nm",
                   "bound": ["0.2 nm", "0.6 nm"], "unbound": ["1.1 nm", "1.5 nm"]},
        "sampling": {"unbiased_time": "100 ps", "time": "1.5 ns", "max_time": "1.5 ns"},
        "training": {"hidden": [8], "steps": 20},
        "convergence": {"max_iterations": 2},
    }  # fmt: skip
    run = openmm_committor.run(
        write_yaml(tmp_path / "toy.yaml", settings), tmp_path / "run", quiet=True
    )

    def disc(h):  # the well is so deep that the wide part of the funnel does not matter
        return quad(
            lambda r: (
                2
                * np.pi
                * r
                * np.exp(depth / kt * np.exp(-(r**2 + (h - 0.4) ** 2) / (2 * width**2)))
            ),
            0,
            0.4,
        )[0]

    exact = -kt * np.log(quad(disc, 0.2, 0.6)[0] / 1.66054)
    assert run.summary["binding_free_energy"]["value"] == pytest.approx(exact, abs=0.3 * kt)
