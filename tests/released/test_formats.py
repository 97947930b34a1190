"""Run folders that each release wrote, and the answers that it gave for them.

Format 1: `molecule` is alanine dipeptide, `periodic` a dimer with a double-well bond among eight
neon atoms, and `killed` a surface whose process was killed between writing frames and their
checkpoint. Format 2: `shots` is a surface with shots and a refined model, `killed` the same one
killed likewise, `setup` alanine from a `Setup`, and `stored_atoms` the dimer with whole frames.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import openmm_committor
from openmm_committor import Frames
from openmm_committor.cli import main

STORED = Path(__file__).parent
ANSWERS = {
    f"{path.parent.name}/{name}": answers
    for path in sorted(STORED.glob("format_*/answers.json"))
    for name, answers in json.loads(path.read_text()).items()
}


@pytest.fixture(params=ANSWERS)
def folder(request, tmp_path):
    return shutil.copytree(STORED / request.param, tmp_path / request.param)


def name_of(folder):
    return f"{folder.parent.name}/{folder.name}"


def assert_trajectories_are_kept(folder):
    for path in (STORED / name_of(folder)).glob("iteration_*/*.h5"):
        old, now = Frames.load(path), Frames.load(folder / path.parent.name / path.name)
        np.testing.assert_array_equal(now.positions[: len(old)], old.positions)


def test_it_opens_with_the_same_committor_and_free_energy(folder):
    run, answers = openmm_committor.load(folder), ANSWERS[name_of(folder)]
    frames = Frames.load(folder / answers["trajectory"])[np.array(answers["frames"])]
    np.testing.assert_allclose(run.committor(frames.positions, frames.boxes), answers["q"], 1e-9)
    assert run.summary["delta_f"]["value"] == answers["delta_f"]
    last = len(run.summary["iterations"]) - 1
    first = last if run.summary["format"] == 1 else 1  # of the frames that the stored ΔF rests on
    again = run.data.ensemble(range(first, last + 1), run.model.network, []).delta_f().value
    assert again == pytest.approx(answers["delta_f"], abs=answers["delta_f_error"])


def test_it_resumes_and_extends(folder, no_report):
    assert main(["resume", str(folder)]) == 0
    summary = openmm_committor.load(folder).summary
    assert summary["finished"] and len(summary["iterations"]) == 3
    more = ["--set", "convergence.max_iterations=3", "--set", "convergence.min_iterations=3"]
    assert main(["resume", str(folder), *more]) == 0
    summary, answers = openmm_committor.load(folder).summary, ANSWERS[name_of(folder)]
    assert len(summary["iterations"]) == 4 and summary["iterations"][3]["transitions"] > 0
    error = np.hypot(summary["delta_f"]["error"], answers["delta_f_error"])
    assert summary["delta_f"]["value"] == pytest.approx(answers["delta_f"], abs=3 * error)
    assert_trajectories_are_kept(folder)


@pytest.mark.parametrize(("version", "interval", "part"), [(1, 0.75, 60), (2, 0.5, 0)])
def test_the_killed_walkers_go_on_from_their_checkpoint(
    tmp_path, no_report, version, interval, part
):
    stored = STORED / f"format_{version}" / "killed"
    folder = shutil.copytree(stored, tmp_path / "killed")
    assert main(["resume", str(folder)]) == 0
    frames = Frames.load(folder / "iteration_02" / "A0.h5")
    np.testing.assert_allclose(frames.time, interval * np.arange(1, 401))
    saved = Frames.load(stored / "iteration_02" / "A0.parts" / f"{part:012d}.h5")
    np.testing.assert_array_equal(frames.positions[part : part + len(saved)], saved.positions)


def test_stored_shots_still_give_their_rates(tmp_path):
    run = openmm_committor.load(shutil.copytree(STORED / "format_2" / "shots", tmp_path / "run"))
    assert run.model is not run.variational_model
    stored, steps = run.summary["rates"]["a_to_b"], run.summary["shooting"]["steps"]
    openmm_committor.analyze(run, rate_shots=400, test_frames=6, test_shots=10)
    assert run.summary["shooting"]["steps"] == steps
    assert run.summary["rates"]["a_to_b"]["value"] == pytest.approx(
        stored["value"], abs=stored["error"]
    )


def test_it_is_analysed_and_exported(folder):
    shots = ["--shots", "20", "--test-frames", "2", "--test-shots", "2"]
    assert main(["analyze", str(folder), *shots]) == 0
    assert {"fes_z.csv", "delta_f.csv"} <= {path.name for path in (folder / "report").iterdir()}
    assert openmm_committor.load(folder).summary["rates"]["shot_pairs"] == 20
    assert main(["export", str(folder)]) == 0 and (folder / "plumed" / "z.pt").exists()
    assert_trajectories_are_kept(folder)
