"""The shots of a run: their budget, their checkpoint, and what they say of q and of the paths."""

import itertools
import shutil
import signal
from contextlib import closing
from dataclasses import replace

import mdtraj
import numpy as np
import openmm
import pytest
from helpers import assert_same_run, make_context
from inputs.test_molecules_in_a_box import beads

import openmm_committor as oc
from openmm_committor.cli import main
from openmm_committor.display import verdict_lines
from openmm_committor.kinetics.analysis import ShootingAnalysis, ShotCounts
from openmm_committor.kinetics.calibration import Targets
from openmm_committor.kinetics.rates import Kinetics, describe_rates
from openmm_committor.kinetics.shooter import _ROOM, Shooter, for_rates, for_test
from openmm_committor.simulation import sampling
from openmm_committor.simulation.engine import Engine
from openmm_committor.simulation.executors import Executor, LocalExecutor
from openmm_committor.storage.shots import UNDECIDED, Aim, Pair


def test_a_run_tests_q_for_a_third_more_steps_and_says_so(alanine_run):
    summary = alanine_run.summary
    shooting, steps = summary["shooting"], sum(r["steps"] for r in summary["iterations"])
    assert 0.25 * steps < shooting["steps"] <= steps / 3
    assert shooting["q_error"] < shooting["q_error_at_most"] and shooting["test_shots"] > 100
    assert f"({shooting['q_error_at_most']:.2f} at most)" in (said := verdict_lines(summary)[-1])
    assert (alanine_run.path / "report.html").read_text("utf-8").count(said) == 2
    assert (alanine_run.model is not alanine_run.variational_model) == shooting["refined"]
    frames = alanine_run.ensemble.frames(numbers := np.arange(0, 3000, 100))
    np.testing.assert_allclose(alanine_run.z(frames.positions), alanine_run.values("z")[numbers])
    assert alanine_run.ensemble.delta_f().value == pytest.approx(summary["delta_f"]["value"])


def test_saved_paths_are_continuous_and_lead_from_a_to_b(alanine_run):
    files = sorted(alanine_run.path.glob("report/path_A_B_*.h5"))
    assert len(files) == 10 and (alanine_run.path / "report" / "path_A_B_1.pdb").exists()
    times = []
    for path in map(mdtraj.load, map(str, files)):
        phi = np.degrees(mdtraj.compute_phi(path)[1][:, 0])
        assert np.sin(np.radians(phi[0])) < 0 and 30 < phi[-1] < 90
        assert np.abs((np.diff(phi) + 180) % 360 - 180).max() < 45
        times.append(path.time[-1])
    assert 0.6 < np.mean(times) / alanine_run.summary["transition_time"]["value"] < 1.6


def tethered_dimers(count):
    """Bonds with two lengths, each with one end restrained to a place outside the box."""
    bonds = openmm.CustomBondForce("12*((r-0.5)^2/0.01-1)^2")
    hold = openmm.CustomExternalForce("400*((x+1)^2+(y+1)^2+(z+1)^2)")
    for first in range(0, 2 * count, 2):
        bonds.addBond(first, first + 1)
        hold.addParticle(first)
    system, topology = beads(2 * count, bonds, 3)
    system.addForce(hold)
    return system, topology


def test_the_rate_under_a_cartesian_restraint_is_that_of_brute_force(tmp_path, no_report):
    a, b = (np.array([[-1, -1, -1], [-1, -1, r - 1]]) for r in (0.4, 0.6))
    many, jumps, stays, short = tethered_dimers(100)[0], 0, 0, np.ones(100, bool)
    many.removeForce(0)
    context = make_context(many, np.tile(a, (100, 1)))
    for _ in range(6000):
        context.getIntegrator().step(25)
        x = context.getState(positions=True).getPositions(asNumpy=True)._value
        r = np.linalg.norm(x[::2] - x[1::2], axis=1)
        jumps, stays = jumps + (short & (r > 0.58)).sum(), stays + 0.05 * short.sum()
        short = (r < 0.42) | short & (r <= 0.58)
    length = {"type": "distances", "pairs": [[0, 1]]}
    setup = oc.Setup(
        *tethered_dimers(1),
        a,
        b,
        temperature=300,
        system={"friction": "5 /ps", "timestep": "5 fs"},
        states={
            "A": {"region": {"r": {"max": "0.42 nm"}}},
            "B": {"region": {"r": {"min": "0.58 nm"}}},
        },
        descriptors=[length],
        variables={"r": length},
        sampling={
            "unbiased_time": "25 ps",
            "time": "1000 ps",
            "max_time": "1000 ps",
            "frame_interval": "50 fs",
        },
        training={"hidden": [8], "steps": 20},
        convergence={"max_iterations": 2},
    )
    found = oc.rates(oc.run(setup, tmp_path / "run", quiet=True), pairs=600)["a_to_b"]
    error = np.hypot(found["error"], jumps**0.5 / stays)
    assert abs(found["value"] - jumps / stays) < 3 * error < 0.6 * jumps / stays


@pytest.mark.parametrize("offset", [0.0, 0.15])
def test_the_error_of_q_leaves_out_the_noise_of_the_shots(offset):
    rng, network = np.random.default_rng(0), oc.Network([([[1.0]], [0.0])])
    pairs = []
    for number, q in enumerate(rng.uniform(0.2, 0.8, 1000)):
        z = np.array([[np.log(q / (1 - q)) / 3]])
        for repeat, ends in enumerate(rng.random((5, 2)) < q + offset):
            pairs.append(Pair(Aim(False, number, repeat), 0, tuple(map(int, ends)), 0, 0, z))
    targets = Targets(pairs, np.array([0.0, 1.0]))
    error = targets.error(network)
    assert targets.test(network).rms > 0.14
    assert (
        error.value == pytest.approx(offset, abs=0.01 if offset else 0.04)
        and offset < error.at_most
    )


class Killed(Executor):
    def __init__(self, batches):
        self.left = batches

    def map(self, function, tasks, stop):
        self.left -= 1
        for number, result in enumerate(super().map(function, tasks, stop)):
            if self.left < 0 and number:
                raise KeyboardInterrupt
            yield result


def test_undecided_pairs_widen_the_error_of_a_rate_until_there_is_none(well_run):
    """The longest are cut short, as by a lower limit. They are the likeliest to be reactive."""
    shooter = Shooter(well_run)
    pairs = sorted(shooter.pairs(True), key=lambda pair: -pair.duration)

    def cut(share):
        count = int(share * len(pairs))
        short = [replace(p, ends=(p.ends[0], UNDECIDED)) for p in pairs[:count]]
        return Kinetics(shooter, short + pairs[count:])

    whole, part = cut(0), cut(0.15)
    (truth, error), (value, wider) = whole.rates.a_to_b, part.rates.a_to_b
    assert whole.doubt == 0 and part.doubt > 0.05
    assert abs(value - truth) < part.doubt * value < wider and wider > error
    assert "reached no basin in time" in describe_rates(well_run, part, len(pairs))["note"]
    with pytest.raises(oc.CommittorError, match="may hide most of the flux"):
        cut(0.7)


def test_a_rate_from_few_reactive_pairs_is_called_rough(well_run):
    shooter = Shooter(well_run)
    pairs = shooter.pairs(True)
    fifth = np.flatnonzero([len(set(pair.ends)) > 1 for pair in pairs])[4]
    for count, rough in ((fifth + 1, True), (len(pairs), False)):
        note = describe_rates(well_run, Kinetics(shooter, pairs[:count]), count)["note"]
        assert ("an order of magnitude" in note) == rough


def test_shots_are_the_same_after_a_kill_and_on_workers(well_run, tmp_path):
    def fire(name, executor):
        if not (tmp_path / name).exists():
            shutil.copytree(well_run.path, tmp_path / name, ignore=shutil.ignore_patterns("shots"))
        shooter = Shooter(oc.load(tmp_path / name), executor=executor, saving=True)
        before = len(shooter.fired.pairs)
        shooter.fire(for_rates(1000), 20_000)
        assert 0 <= 20_000 - shooter.fired.steps < _ROOM * shooter.steps_for_a_pair
        return (
            before,
            shooter.fired.steps,
            [(p.aim, p.ends, p.exposure) for p in shooter.pairs(True)],
        )

    with pytest.raises(KeyboardInterrupt):
        fire("killed", Killed(4))
    kept, *resumed = fire("killed", Executor())
    with closing(LocalExecutor(2)) as workers:
        _, *unbroken = fire("workers", workers)
    assert resumed == unbroken and 10 < kept < len(unbroken[1])


def test_ctrl_c_stops_analyze_with_whole_shots_and_nothing_is_refitted_without_new_ones(
    well_run, tmp_path, monkeypatch
):
    folder = shutil.copytree(well_run.path, tmp_path / "r")
    before = Shooter(oc.load(folder)).fired

    def conclude():
        shooting = ShootingAnalysis(Shooter(oc.load(folder)), ShotCounts())
        shooting.conclude()
        return shooting.run.summary["shooting"]

    fits = []
    monkeypatch.setattr(
        "openmm_committor.kinetics.analysis.refined_model", lambda *_: fits.append(1)
    )
    assert conclude() == well_run.summary["shooting"] and not fits

    def renew(engine, seed, original=Engine.renew, count=itertools.count()):  # noqa: B008
        if next(count) == 5:
            signal.raise_signal(signal.SIGINT)
        original(engine, seed)

    monkeypatch.setattr(Engine, "renew", renew)
    assert main(["analyze", str(folder), "--shots", str(len(before.pairs) + 100)]) == 130
    after = Shooter(oc.load(folder)).fired
    new = [pair for aim, pair in after.pairs.items() if aim not in before.pairs]
    assert len(new) == 5 and all(UNDECIDED not in pair.ends for pair in new)
    assert conclude()["steps"] == after.steps and fits


def test_a_large_system_is_told_the_cost_and_fires_nothing(alanine_run, tmp_path, monkeypatch):
    monkeypatch.setattr("openmm_committor.kinetics.shooter.SMALL_SYSTEM", 10)
    folder = shutil.copytree(
        alanine_run.path, tmp_path / "r", ignore=shutil.ignore_patterns("shots")
    )
    run = oc.load(folder)
    run.summary["rates"]["a_to_b"]["value"] = None
    shooting = ShootingAnalysis(Shooter(run), ShotCounts(quick=True))
    shooting.fire()
    shooting.conclude()
    assert run.summary["shooting"]["steps"] == 0
    assert "steps" in (line := verdict_lines(run.summary)[-1]) and "has not been tested" in line


def test_a_run_that_stores_some_atoms_keeps_whole_frames_to_shoot_from(
    alanine_run, tmp_path, monkeypatch, no_report
):
    overrides = [
        f"training={{initial_model: '{alanine_run.path}', optimizer: none}}",
        "sampling={store_atoms: not element H, unbiased_time: 10 ps, time: 80 ps}",
        "sampling.frame_interval=20 steps",
        "sampling.checkpoint_interval=20 ps",
        "convergence.max_iterations=1",
    ]
    run = oc.run("alanine.yaml", tmp_path / "unbroken", overrides=overrides, quiet=True)
    whole, part = (oc.Frames.load(run.path / "iteration_01" / f"A0{s}.h5") for s in ("_whole", ""))
    assert len(part) / 50 <= len(whole) < len(part) / 5 and whole.positions.shape[1] == 22
    same = np.isin(part.time, whole.time)
    np.testing.assert_array_equal(
        whole.positions[:, run.problem.stored_atoms], part.positions[same]
    )

    shooter = Shooter(run)
    shooter.fire(for_test(12, 8))
    assert oc.shooting_test(run, 1, 2).shots.tolist() == [2]
    test = Targets(shooter.pairs(False), np.array([0.0, 1.0])).test(run.model.network)
    assert test.rms < 2 * test.noise

    def save(saver, original=sampling._Saver.save):
        original(saver)
        if saver._stage.path.name == "iteration_01":
            saver.check(wait=True)
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(sampling._Saver, "save", save)
        with pytest.raises(KeyboardInterrupt):
            oc.run("alanine.yaml", tmp_path / "resumed", overrides=overrides, quiet=True)
    assert main(["resume", str(tmp_path / "resumed")]) == 0
    assert_same_run(run.path, tmp_path / "resumed")
