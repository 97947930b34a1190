"""The loop on a short helix and its unfolded ensemble."""

import numpy as np
import pytest
from helpers import WELL, write_yaml
from inputs.peptides import HELIX, polyalanine, write_pdb
from inputs.test_unfolded import helix
from inputs.toys import prepared

import openmm_committor
from openmm_committor import CommittorError
from openmm_committor.display import verdict_lines
from openmm_committor.interop.plumed import export
from openmm_committor.kinetics.shooter import Shooter
from openmm_committor.report.molecule import View, scene
from openmm_committor.simulation.engine import Engine
from openmm_committor.states.definition import NEITHER
from openmm_committor.states.features import Features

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
        export(run, tmp_path / "plumed")  # the descriptors lack some atoms of the amides
        assert "w5_amide" in (tmp_path / "plumed" / "plumed.dat").read_text("utf-8")
        assert ladders == [None, None] and rungs == {0}
        return
    assert len(rungs) > 1
    rule, own = (
        Shooter(run).points.rule,
        ensemble.features(np.arange(9))[:, : len(run.model.descriptors)],
    )
    assert not rule.on_slopes and (rule.bottoms == NEITHER).all()  # shots go on to a state
    np.testing.assert_array_equal(rule.network(own), run.data.driver(2).network(own))
    assert "for both states" in " ".join(verdict_lines(run.summary | {"intermediates": 2}))
    assert ladders[0].kts == ladders[1].kts and ladders[0].offsets != ladders[1].offsets
    a, b = (run.data.labeller.frames(state, np.arange(1)).energy.mean() for state in "AB")
    coldest, *_, hottest = ladders[0].kts
    limits = hottest / coldest / 1.7, abs(a - b) * (1 / coldest - 1 / hottest) / 8
    assert max(limits) == pytest.approx(1)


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
