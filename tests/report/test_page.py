"""What a chemist sees: the molecule, and numbers in familiar units."""

import base64
import csv
import hashlib
import html
import json
import logging
import re
import shutil
from dataclasses import replace

import mdtraj
import numpy as np
import pytest
from helpers import ROOT

import openmm_committor
from openmm_committor.cli import main
from openmm_committor.display import verdict_lines
from openmm_committor.inputs.defaults import log_choices
from openmm_committor.kinetics.analysis import ShootingAnalysis, ShotCounts
from openmm_committor.kinetics.shooter import Shooter
from openmm_committor.report.molecule import Mark, View, scene
from openmm_committor.report.page import Section, write_report
from openmm_committor.report.sections import Contents
from openmm_committor.report.units import Units
from openmm_committor.results.mechanism import Mechanism
from openmm_committor.settings.root import load_source

STORED = ROOT / "tests" / "released" / "format_1"
HOSTILE = "</script><script>document.title = 'ran'</script><img src=x>"


@pytest.fixture(scope="module")
def analyzed(tmp_path_factory):
    folder = shutil.copytree(STORED / "molecule", tmp_path_factory.mktemp("page") / "run")
    options = ["--shots", "0", "--test-frames", "0", "--energy-unit", "kcal/mol"]
    assert main(["analyze", str(folder), *options]) == 0
    page = (folder / "report.html").read_text("utf-8")
    data = json.loads(re.search(r'id="scene">(.*?)</script>', page)[1])
    return openmm_committor.load(folder), page, data


def rows_of(run, name):
    return list(csv.DictReader((run.path / "report" / name).read_text("utf-8").splitlines()))


def test_the_viewer_holds_the_molecule_unmirrored_with_its_torsion_marked(analyzed):
    run, _, data = analyzed
    views, positions = {v["name"]: v for v in data["views"]}, np.array(data["positions"]) / 1000
    assert list(views) == ["A", "B", "Barriers", "Path from A to B"]
    q = {name: run.committor(positions[view["frames"]]) for name, view in views.items()}
    assert q["A"] < 0.05 and q["B"] > 0.95 and q["A"] < q["Barriers"] < q["B"]
    assert np.all(np.diff(run.z(positions[views["Path from A to B"]["frames"]])) > 0)
    for name, sign in (("A", -1), ("B", 1)):
        (mark,) = (m for m in views[name]["marks"] if m["text"].startswith("φ of ALA2 = "))
        assert mark["atoms"] == [4, 6, 8, 14] and mark["joined"]
        frame = mdtraj.Trajectory(positions[views[name]["frames"]], None)
        assert 40 < sign * np.degrees(mdtraj.compute_dihedrals(frame, [mark["atoms"]])) < 170
    leading = rows_of(run, "sensitivity.csv")[0]["descriptor"]
    atoms = views["Path from A to B"]["marks"][0]["atoms"]
    assert "–".join(data["names"][atom] for atom in atoms) == leading
    assert len(data["bonds"]) == 21 and not data["backbone"]
    assert mdtraj.load(str(run.path / "report" / "basins.pdb")).n_frames == 2


def test_the_page_has_kcal_and_degrees_and_the_files_keep_their_units(analyzed):
    run, page, _ = analyzed
    shown = float(re.search(r"F\(A\) = (\S+) ± \S+ kcal/mol", page)[1])
    assert shown == pytest.approx(run.summary["delta_f"]["value"] / 4.184, abs=0.051)
    assert run.summary["delta_f"]["unit"] == "kJ/mol" and "(kJ/mol)" not in page
    stored = float(rows_of(run, "basins.csv")[1]["F (kJ/mol)"])
    assert stored == pytest.approx(run.ensemble.delta_f().value)
    shown = float(re.search(r"<td>B</td><td>(\S+) ±", page)[1])
    assert shown == pytest.approx(stored / 4.184, abs=0.051)
    first = re.search(r"<th>z to</th><th>phi \(°\).*?<td>1</td>(?:<td>(.*?)</td>){3}", page, re.S)
    radians = float(rows_of(run, "path.csv")[0]["phi (rad)"])
    assert float(first[1]) == pytest.approx(np.degrees(radians), rel=0.01)


def test_a_surface_has_no_kcal(capsys):
    assert main(["analyze", str(STORED / "killed"), "--energy-unit", "kcal/mol"]) != 0
    assert "energies in kT" in "".join(capsys.readouterr())


def test_without_variables_the_surfaces_are_along_the_torsion_that_switches():
    run = openmm_committor.load(STORED / "molecule")
    run.problem = replace(run.problem, variables={})
    Contents(ShootingAnalysis(Shooter(run), ShotCounts()), {}, (), Units("kJ/mol")).surfaces(
        section := Section("")
    )
    *_, first, second, both = section.panels
    assert first.name == "fes_phi_of_ALA2" and first.numbers[0][0] == "φ of ALA2 (rad)"
    assert both.numbers[0][:2] == [first.numbers[0][0], second.numbers[0][0]]
    assert both.figure.axes[0].get_xlabel() == "φ of ALA2 (°)"
    assert np.ptp(both.figure.axes[0].get_xlim()) > 150


def test_the_leading_pair_passes_over_a_descriptor_that_follows_the_first():
    run = openmm_committor.load(STORED / "molecule")
    mechanism = Mechanism(run)
    alike = np.abs(np.corrcoef(run.ensemble.values(run.model.descriptors).T)) - np.eye(45)
    first, twin = np.unravel_index(alike.argmax(), alike.shape)
    other = np.where(np.arange(45) == first, 1, alike[first]).argmin()
    mechanism.sensitivity = np.zeros(45)
    mechanism.sensitivity[[first, twin, other]] = 0.5, 0.3, 0.2
    assert mechanism.leading_pair == [mechanism.names[first], mechanism.names[other]]


def test_beads_take_their_bonds_from_the_system_and_a_box_is_gathered():
    run = openmm_committor.load(STORED / "periodic")
    run.problem = replace(run.problem, bonds=np.array([[0, 1]]))
    frames = run.ensemble.frames(np.arange(0, 700, 50))
    data = scene(run.problem, [View("", frames, [], [Mark("", [0, 1], True)])])
    assert data["bonds"] == [[0, 1]] and not run.problem.topology.n_bonds
    positions, side = np.array(data["positions"]) / 1000, run.problem.boxes[0, 0, 0]
    away = np.linalg.norm(positions - positions[:, :2].mean(axis=1, keepdims=True), axis=2)
    assert len(data["names"]) == 10 and away.max() <= side * np.sqrt(3) / 2


@pytest.mark.parametrize(("trips", "doubted"), [(1, True), (9, True), (10, False)])
def test_a_free_energy_from_few_round_trips_comes_with_a_warning(trips, doubted):
    summary = openmm_committor.load(STORED / "molecule").summary
    found = {"delta_f": {"value": 9.0, "error": 1.0, "unit": "kJ/mol"}}
    summary |= found
    summary["iterations"][-1] |= found | {"round_trips": trips}
    assert (f"After only {trips} round trip" in " ".join(verdict_lines(summary))) == doubted


def test_a_rate_is_also_given_per_second_and_as_a_mean_time():
    summary = openmm_committor.load(STORED / "molecule").summary
    summary["rates"]["a_to_b"] = {"value": 4e-7, "error": 4e-8, "unit": "1/ps"}
    line = "(4.00 ± 0.40)e-7 per ps = (4.00 ± 0.40)e5 per s, a mean time of 2.50 ± 0.25 µs"
    assert any(line in each for each in verdict_lines(summary))
    summary["rates"]["a_to_b"] = {"value": 3e-5, "error": 4e-5, "unit": "1/ps"}
    assert any("a mean time of roughly 30 ns" in each for each in verdict_lines(summary))


def test_a_run_opens_with_two_lines_of_rounded_choices(caplog):
    filled = openmm_committor.load(STORED / "molecule").problem.settings
    opes = filled.bias.opes.model_copy(update={"barrier": 34.9207429962})
    filled = filled.model_copy(update={"bias": filled.bias.model_copy(update={"opes": opes})})
    with caplog.at_level(logging.DEBUG, "openmm_committor"):
        log_choices(load_source("alanine.yaml").settings, filled)
    shown = [record.getMessage() for record in caplog.records if record.levelno >= logging.INFO]
    assert len(shown) == 2 and "bias.opes.barrier = 34.9 kJ/mol" in shown[1]
    assert len(caplog.records) > 10 and not re.search(r"\.0*[1-9]\d{3}", caplog.text)


# What a reader would do, and what the page then shows.
READER = """
const seen = [], look = () => seen.push(canvas.toDataURL());
look(); turn(0, 0); look();
canvas.dispatchEvent(new KeyboardEvent("keydown", {key: "ArrowRight"})); look();
document.querySelector("#views button:last-child").click(); look();
slider.value = 3; slider.dispatchEvent(new Event("input")); look();
document.body.dataset.pictures = seen.map((picture) => seen.indexOf(picture)).join("");
"""


@pytest.mark.browser
def test_the_viewer_turns_and_steps_and_no_other_script_runs(analyzed, tmp_path, dom_of):
    data = json.loads(json.dumps(analyzed[2]))
    last = data["views"][-1]
    last["name"] = last["marks"][0]["text"] = data["names"][0] = HOSTILE
    (tmp_path / "report").mkdir()
    path = write_report(tmp_path, "title", True, [], [Section("", scene=data)])
    allowed = base64.b64encode(hashlib.sha256(READER.encode()).digest()).decode()
    page = path.read_text("utf-8").replace("script-src ", f"script-src 'sha256-{allowed}' ")
    scripts = f"<script>{READER}</script><script>document.title = 'ran'</script></body>"
    path.write_text(page.replace("</body>", scripts), "utf-8")
    dom = dom_of(path)
    assert 'data-pictures="00234"' in dom and "<title>title</title>" in dom
    assert f"<output>4 of {len(last['frames'])}</output>" in dom
    assert f">{last['captions'][3]}</p>" in dom
    assert dom.count(html.escape(HOSTILE, quote=False)) == 2 and "<img" not in dom
