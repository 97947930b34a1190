"""Run folders that the first release wrote, and the answers that it gave for them.

`molecule` is alanine dipeptide, `periodic` a dimer with a double-well bond among eight neon atoms,
and `killed` a surface whose process was killed between writing frames and their checkpoint.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import openmm_committor
from openmm_committor import Frames
from openmm_committor.cli import main

STORED = Path(__file__).with_name("format_1")
ANSWERS = json.loads((STORED / "answers.json").read_text())


@pytest.fixture(params=ANSWERS)
def folder(request, tmp_path):
    return shutil.copytree(STORED / request.param, tmp_path / request.param)


def assert_trajectories_are_kept(folder):
    for path in (STORED / folder.name).glob("iteration_*/*.h5"):
        old, now = Frames.load(path), Frames.load(folder / path.parent.name / path.name)
        np.testing.assert_array_equal(now.positions[: len(old)], old.positions)


def test_it_opens_with_the_same_committor_and_free_energy(folder):
    run, answers = openmm_committor.load(folder), ANSWERS[folder.name]
    frames = Frames.load(folder / answers["trajectory"])[np.array(answers["frames"])]
    np.testing.assert_allclose(run.committor(frames.positions, frames.boxes), answers["q"], 1e-9)
    assert run.summary["delta_f"]["value"] == answers["delta_f"]
    last = len(run.summary["iterations"]) - 1  # whose frames alone the stored ΔF rests on
    again = run.evidence.ensemble(range(last, last + 1), run.model.network, []).delta_f().value
    assert again == pytest.approx(answers["delta_f"], abs=answers["delta_f_error"])


def test_it_resumes_and_extends(folder, no_report):
    assert main(["resume", str(folder)]) == 0
    summary = openmm_committor.load(folder).summary
    assert summary["finished"] and len(summary["iterations"]) == 3
    more = ["--set", "convergence.max_iterations=3", "--set", "convergence.min_iterations=3"]
    assert main(["resume", str(folder), *more]) == 0
    summary, answers = openmm_committor.load(folder).summary, ANSWERS[folder.name]
    assert len(summary["iterations"]) == 4 and summary["iterations"][3]["transitions"] > 0
    error = np.hypot(summary["delta_f"]["error"], answers["delta_f_error"])
    assert summary["delta_f"]["value"] == pytest.approx(answers["delta_f"], abs=3 * error)
    assert_trajectories_are_kept(folder)


def test_the_killed_walkers_go_on_from_their_checkpoint(tmp_path, no_report):
    folder = shutil.copytree(STORED / "killed", tmp_path / "killed")
    assert main(["resume", str(folder)]) == 0
    frames = Frames.load(folder / "iteration_02" / "A0.h5")
    np.testing.assert_allclose(frames.time, 0.75 * np.arange(1, 401))
    saved = Frames.load(STORED / "killed" / "iteration_02" / "A0.parts" / "000000000060.h5")
    np.testing.assert_array_equal(frames.positions[60:120], saved.positions)


def test_it_is_analysed_and_exported(folder):
    shots = ["--shots", "20", "--test-frames", "2", "--test-shots", "2"]
    assert main(["analyze", str(folder), *shots]) == 0
    assert {"fes_z.csv", "delta_f.csv"} <= {path.name for path in (folder / "report").iterdir()}
    assert openmm_committor.load(folder).summary["rates"]["shot_pairs"] == 20
    assert main(["export", str(folder)]) == 0 and (folder / "plumed" / "z.pt").exists()
    assert_trajectories_are_kept(folder)
