"""On a GPU, `auto` takes the carrier that it finds to be fastest."""

import openmm
import pytest
from helpers import TINY, merged, write_yaml

import openmm_committor
from openmm_committor.inputs import trial
from openmm_committor.simulation import timing


@pytest.mark.parametrize(
    ("costs", "asked", "chosen", "recorded"),
    [
        ({"compiled": 3e-4, "torch": 2e-4}, "auto", "torch", "compiled 300 µs, torch 200 µs"),
        ({"torch": 2e-4}, "auto", "torch", "compiled carrier could not be timed: it crashed"),
        ({}, "compiled", "compiled", "compiled carrier"),
    ],
)
def test_the_choice_is_used_and_logged(tmp_path, monkeypatch, costs, asked, chosen, recorded):
    def seconds_per_step(job, *_):
        assert asked == "auto"
        if job.hardware.carrier not in costs:
            raise openmm.OpenMMException("it crashed")
        return costs[job.hardware.carrier]

    def first_piece(task):
        raise KeyboardInterrupt(task.parcel.engine().job.hardware.carrier)

    monkeypatch.setattr(trial, "GPUS", ["Reference"])
    monkeypatch.setattr(timing, "seconds_per_step", seconds_per_step)
    monkeypatch.setattr("openmm_committor.simulation.sampling.advance_in_parts", first_piece)
    system = write_yaml(tmp_path / "in.yaml", merged(TINY, platform={"force": asked}))
    with pytest.raises(KeyboardInterrupt, match=f"^{chosen}$"):
        openmm_committor.run(system, tmp_path / "run", quiet=True)
    assert recorded in (tmp_path / "run" / "run.log").read_text("utf-8")
