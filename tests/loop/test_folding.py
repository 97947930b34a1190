"""The loop on a short helix and its unfolded ensemble."""

import mdtraj
import numpy as np
import pytest
from helpers import WELL, write_yaml
from inputs.peptides import HELIX, polyalanine, write_pdb
from inputs.test_unfolded import helix
from inputs.toys import prepared

import openmm_committor
from openmm_committor import CommittorError
from openmm_committor.interop import plumed
from openmm_committor.loop import seeding
from openmm_committor.report.molecule import View, scene
from openmm_committor.reweighting.flattening import built_in, hills_on
from openmm_committor.simulation.engine import Engine
from openmm_committor.states.features import Features
from openmm_committor.storage.plan import Plan

SHORT = {
    "sampling": {
        "unbiased_time": "6000 steps",
        "time": "8000 steps",
        "max_time": "8000 steps",
        "frame_interval": "20 steps",
    },
    "training": {"hidden": [8], "steps": 5},
    "convergence": {"min_iterations": 2, "max_iterations": 2},
    "platform": {"name": "Reference"},
}


@pytest.mark.parametrize("tempered", [True, False])
def test_a_fold_is_tempered_unless_that_is_turned_off(tmp_path, no_report, monkeypatch, tempered):
    rungs, take = set(), Engine.take_rung
    monkeypatch.setattr(Engine, "take_rung", lambda self, n: (rungs.add(n), take(self, n)))
    path = write_yaml(tmp_path / "in.yaml", helix(tmp_path, 6, equilibration="2 ps") | SHORT)
    overrides = [] if tempered else ["sampling.max_temperature=300 K"]
    run = openmm_committor.run(path, tmp_path / "run", overrides=overrides, quiet=True)
    ensemble, ladders = run.ensemble, [walk.ladder for walk in run.ensemble.walks[::2]]
    assert ensemble.two_state
    assert run.summary["iterations"][1]["further_variables"] == ["RMSD from A"]
    shown = scene(run.problem, [View("", ensemble.frames(np.arange(1)), [], [])])
    assert sum(shown["names"][atom].endswith(":CA") for atom in shown["backbone"]) == 6
    if not tempered:
        assert ladders == [None, None] and rungs == {0}
        return
    assert len(rungs) > 1
    assert ladders[0].kts == ladders[1].kts and ladders[0].offsets != ladders[1].offsets
    a, b = (run.data.labeller.frames(state, np.arange(1)).energy.mean() for state in "AB")
    coldest, *_, hottest = ladders[0].kts
    limits = hottest / coldest / 1.7, abs(a - b) * (1 / coldest - 1 / hottest) / 8
    assert max(limits) == pytest.approx(1)


def test_hills_act_on_the_rmsd_from_a_misfold(tmp_path, no_report, monkeypatch):
    def first_unfolded_frame(ensemble, labeller, known):
        frame = labeller.frames("B", np.array(labeller.features.fold.trace))
        return {"misfold": frame.positions[0].tolist()}

    monkeypatch.setattr(seeding, "find_misfolds", first_unfolded_frame)
    path = write_yaml(tmp_path / "in.yaml", helix(tmp_path, 6, equilibration="2 ps") | SHORT)
    run = openmm_committor.run(path, tmp_path / "run", quiet=True)
    assert run.summary["iterations"][2]["further_variables"] == ["RMSD from A", "misfold"]
    labeller, ensemble, built = run.data.labeller, run.ensemble, built_in(run.last_stage)
    assert np.abs(built["misfold"].coefficients[1:]).max() > 0.1
    (template,) = Plan.load(run.last_stage.plan).misfolds.values()
    frames = ensemble.frames(np.arange(len(ensemble.z)), np.array(labeller.features.fold.trace))
    rmsds = {
        "misfold": mdtraj.rmsd(
            *(mdtraj.Trajectory(np.array(x), None) for x in (frames.positions, [template]))
        ),
        "RMSD from A": ensemble.column(labeller.features.variables["RMSD from A"]),
    }
    expected = sum(each.span.energy(rmsds[n], each.coefficients) for n, each in built.items())
    np.testing.assert_allclose(hills_on(labeller, ensemble.walks), expected, atol=0.01)
    plumed.export(run, tmp_path / "plumed")
    script = (tmp_path / "plumed" / "plumed.dat").read_text("utf-8")
    assert script.count(" RMSD ") == 2 and "b2: BIASVALUE" in script and "w5_amide" in script


def test_tempering_is_refused_where_it_cannot_act(tmp_path):
    boxed = helix(tmp_path, box="5 nm", nonbonded="reaction_field", pressure="1 bar")
    for settings, highest, cause in (
        (WELL, 2, "this is for molecules"),
        (helix(tmp_path), "299 K", "this is less than"),
        (helix(tmp_path) | {"bias": {"opes": {"variables": []}}}, "400 K", "this has no effect"),
        (boxed, "400 K", "tempering needs a constant volume"),
    ):
        with pytest.raises(CommittorError, match=f"sampling.max_temperature: {cause}"):
            prepared(tmp_path, settings | {"sampling": {"max_temperature": highest}})


def test_a_fold_that_only_frays_is_not_heated(tmp_path):
    settings, (topology, frayed) = helix(tmp_path, 16), polyalanine(16, HELIX)
    assert Features(prepared(tmp_path, settings)).fold.rugged
    frayed[-8:] += 0.02
    settings["states"]["B"] = {"structure": write_pdb(tmp_path / "b.pdb", topology, frayed)}
    assert not Features(prepared(tmp_path, settings)).fold.rugged
