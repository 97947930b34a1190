"""`selftest` passes on a sound platform, and each of its checks finds the fault that it is for."""

from dataclasses import replace

import numpy as np
import openmm
import pytest

from openmm_committor.bias import effective
from openmm_committor.cli import main
from openmm_committor.simulation import proofs, toys, walker
from openmm_committor.simulation.platforms import Hardware

REFERENCE = Hardware("Reference", "compiled")


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    """Fewer steps in water, which is slow on Reference, and no engine that a fault has touched."""
    water = toys.water

    def brief(hardware, **options):
        job, start = water(hardware, **options)
        return replace(job, opes=job.opes | {"pace": 25}, minimize=5), start

    monkeypatch.setattr(toys, "water", brief)
    monkeypatch.setattr(proofs, "_SORTED", 25)
    monkeypatch.setattr(proofs, "_TOTAL_STEPS", (6, 6))
    monkeypatch.setattr(walker, "_engines", {})


def failures(findings):
    return [found.what for found in findings if not found.passed]


def test_reference_passes(capsys):
    assert main(["selftest", "--platform", "reference"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert sum(line.startswith("ok ") for line in lines) >= 11 and len(lines) < 25
    assert openmm.__version__ in lines[0] and lines[-1].startswith("Reference passed")


def test_a_failure_is_named_and_the_other_checks_still_run(capsys, monkeypatch):
    def crash(hardware):
        raise openmm.OpenMMException("illegal address")

    monkeypatch.setattr(proofs, "check_forces", crash)
    monkeypatch.setattr(proofs, "check_resuming", lambda _: [proofs.Finding("gap", np.nan, 1.0)])
    monkeypatch.setattr(proofs, "check_free_energy", lambda _: [])
    assert main(["selftest", "--platform", "Reference"]) == 1
    shown = capsys.readouterr()
    assert "FAILED  compiled: illegal address" in shown.out and "ok      temperature" in shown.out
    assert "resuming. Do not trust" in shown.err and "passed" not in shown.out


@pytest.mark.parametrize(
    ("flag", "key"), [(["--precision", "single"], "precision"), (["--device", "0"], "devices")]
)
def test_a_flag_without_effect_is_refused(capsys, flag, key):
    assert main(["selftest", "--platform", "Reference", *flag]) == 1
    assert f"platform.{key}" in capsys.readouterr().err


def test_a_carrier_that_misreads_the_box_is_found(monkeypatch):
    real = effective.python_force

    def without_skew(bias, atoms, periodic):
        def compute(compute=bias.compute):
            bias.box[:] = np.diag(np.diag(bias.box))
            return compute()

        if isinstance(bias, effective.CompiledBias):
            bias.compute = compute
        return real(bias, atoms, periodic)

    monkeypatch.setattr(effective, "python_force", without_skew)
    assert "compiled: bias forces, relative" in failures(proofs.check_forces(REFERENCE))


@pytest.mark.parametrize("stride", [1, 3])
def test_a_force_that_is_lost_in_a_single_step_is_found(monkeypatch, stride):
    assert not failures(proofs.check_total_force(REFERENCE, stride))
    walker._engines.clear()
    real, faults = proofs.Engine.run, iter([False] * 3 + [True] + [False] * 9)

    def run(engine, step, steps):
        if next(faults):
            engine.integrator.setIntegrationForceGroups(engine.own_groups)
            engine.integrator.step(steps)
            engine.integrator.setIntegrationForceGroups(-1)
        else:
            real(engine, step, steps)

    monkeypatch.setattr(proofs.Engine, "run", run)
    assert failures(proofs.check_total_force(REFERENCE, stride))


def test_a_checkpoint_that_does_not_load_is_found(monkeypatch):
    def refuse(context, checkpoint):
        raise openmm.OpenMMException("wrong version")

    monkeypatch.setattr(openmm.Context, "loadCheckpoint", refuse)
    assert failures(proofs.check_resuming(REFERENCE))


def test_a_thermostat_that_is_four_per_cent_cold_is_found(monkeypatch):
    real = openmm.LangevinMiddleIntegrator
    monkeypatch.setattr(openmm, "LangevinMiddleIntegrator", lambda t, *rest: real(0.96 * t, *rest))
    assert failures(proofs.check_thermostat(REFERENCE))


def test_a_bias_that_is_recorded_but_does_not_act_is_found(monkeypatch):
    monkeypatch.setattr(effective, "python_force", lambda *_: openmm.CustomBondForce("0"))
    assert failures(proofs.check_free_energy(REFERENCE))
