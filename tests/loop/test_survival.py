"""Kills, signals, full disks, locks and clusters: none of them changes the result."""

import errno
import os
import resource
import shutil
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from helpers import ROOT, SYSTEMS, TINY, assert_same_run, merged, start, write_yaml

import openmm_committor
from openmm_committor import CommittorError, Frames
from openmm_committor.cli import main
from openmm_committor.storage.checkpoint import Checkpoint
from openmm_committor.storage.folder import RunFolder, Stage

pytestmark = pytest.mark.usefixtures("no_report")

LONGER = merged(TINY, sampling={"time": "60000 steps", "max_time": "60000 steps"})
SHARED = merged(LONGER, sampling={"walkers": 2}, bias={"opes": {"shared": True, "share_every": 4}})


def run(system, folder, **options):
    return openmm_committor.run(system, folder, quiet=True, **options)


def unbroken(tmp_path, settings):
    system = write_yaml(tmp_path / "in.yaml", settings)
    return system, run(system, tmp_path / "unbroken").path


def wait_for(condition, process=None):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline and (process is None or process.poll() is None)
        time.sleep(0.005)


def sampling_has_begun(folder):
    return lambda: (folder / "iteration_01" / "checkpoint.npz").exists()


def test_a_run_killed_at_random_moments_equals_an_unbroken_one(tmp_path):
    system, expected = unbroken(tmp_path, SHARED)
    folder, log = tmp_path / "killed", tmp_path / "killed" / "run.log"
    for delay in np.random.default_rng(0).uniform(0.1, 0.9, 3):
        size = log.stat().st_size if log.exists() else 0
        process = start("run", "--system", system, "--output", folder)
        wait_for(lambda size=size: log.exists() and log.stat().st_size > size, process)
        time.sleep(delay)
        process.kill()
        process.communicate()
    run(system, folder)
    assert_same_run(folder, expected)
    assert not list(folder.rglob("*.unfinished")) and not list(folder.rglob("*.parts"))


def test_freshly_compiled_kernels_give_the_same_run_as_cached_ones(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    system = write_yaml(tmp_path / "in.yaml", TINY)
    for name in ("fresh", "cached"):
        start("run", "--system", system, "--output", tmp_path / name).communicate()
    assert_same_run(tmp_path / "fresh", tmp_path / "cached")


@pytest.mark.parametrize(
    "settings", [TINY, merged(TINY, bias=SHARED["bias"])], ids=["own", "shared"]
)
def test_a_full_disk_at_any_write_loses_nothing(tmp_path, monkeypatch, settings):
    """Every run is let through a few more writes, so that each kind of write fails in turn."""
    system, expected = unbroken(tmp_path, settings)
    rng, failures = np.random.default_rng(0), 0

    def fsync(descriptor):
        nonlocal allowed
        if (allowed := allowed - 1) < 0:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    while not (RunFolder(tmp_path / "full").read_summary() or {}).get("finished"):
        allowed = rng.integers(0, 9)
        try:
            run(system, tmp_path / "full")
        except CommittorError as error:
            assert "the disk is full" in str(error) and "resume" in str(error)
            failures += 1
    assert failures > 20
    assert_same_run(tmp_path / "full", expected)


def test_a_write_that_the_system_cuts_short_is_reported(tmp_path):
    system, expected = unbroken(tmp_path, LONGER)

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))  # less than a merged trajectory

    process = start("run", "--system", system, "--output", tmp_path / "cut", preexec_fn=limit)
    output = process.communicate()[0]
    assert process.returncode == 1 and "the disk is full" in output and "Traceback" not in output
    assert_same_run(run(system, tmp_path / "cut").path, expected)


@pytest.mark.parametrize(("number", "workers"), [(signal.SIGINT, 1), (signal.SIGTERM, 2)])
def test_a_signal_checkpoints_and_a_live_run_is_locked_but_readable(
    tmp_path, capsys, number, workers
):
    system, expected = unbroken(tmp_path, LONGER)
    folder = tmp_path / "stopped"
    process = start(
        "run", "--system", system, "--output", folder, "--workers", workers, start_new_session=True
    )
    wait_for(sampling_has_begun(folder), process)
    process.send_signal(signal.SIGSTOP)
    try:
        with pytest.raises(CommittorError, match="another process is running"):
            run(system, folder)
        before = (folder / "summary.json").read_bytes()
        assert main(["status", str(folder)]) == 0 and "running" in capsys.readouterr().out
        assert main(["analyze", str(folder), "--shots", "20", "--test-frames", "0"]) == 0
        assert "Not finished" in (folder / "report.html").read_text("utf-8")
        assert (folder / "summary.json").read_bytes() == before
    finally:
        os.killpg(process.pid, number)  # to the whole job, as a terminal or a scheduler sends it
        process.send_signal(signal.SIGCONT)
    output = process.communicate()[0]
    assert (
        process.returncode == 128 + number
        and "checkpoint saved" in output
        and "Traceback" not in output
    )
    assert_same_run(run(system, folder).path, expected)


def interrupted_after(monkeypatch, commits):
    commit = Stage.commit

    def counted(self, *arguments):
        nonlocal commits
        commit(self, *arguments)
        if self.path.name == "iteration_01" and (commits := commits - 1) == 0:
            raise KeyboardInterrupt

    monkeypatch.setattr(Stage, "commit", counted)
    return pytest.raises(KeyboardInterrupt)


def test_a_molecule_under_a_barostat_resumes_exactly(tmp_path, monkeypatch):
    overrides = [
        "sampling.unbiased_time=50 steps",
        "system.equilibration=5 steps",
        "sampling.time=60 steps",
        "system.minimize=no",
    ]
    overrides += [
        "sampling.frame_interval=1 step",
        "sampling.checkpoint_interval=33 steps",
        "bias.opes.pace=2",
        "training.steps=3",
    ]
    overrides += [
        "convergence.max_iterations=1",
        "system.pressure=1 bar",
        "system.cutoff=0.65 nm",
        "platform={name: Reference}",
    ]
    run("ion_pair.yaml", tmp_path / "unbroken", overrides=overrides)
    with interrupted_after(monkeypatch, 1):
        run("ion_pair.yaml", tmp_path / "broken", overrides=overrides)
    assert_same_run(
        run("ion_pair.yaml", tmp_path / "broken", overrides=overrides).path, tmp_path / "unbroken"
    )


def test_another_platform_resumes_from_the_portable_state(tmp_path, monkeypatch):
    settings = merged(
        TINY,
        sampling={"time": "7000 steps", "frame_interval": "2 steps"},
        convergence={"min_iterations": 1, "max_iterations": 1},
    )
    system, expected = unbroken(tmp_path, settings)
    with interrupted_after(monkeypatch, 2):
        run(system, tmp_path / "moved")
    run(system, tmp_path / "moved", overrides=["platform.name=CPU", "platform.threads=1"])
    ours, theirs = (
        Frames.load(f / "iteration_01" / "A0.h5") for f in (tmp_path / "moved", expected)
    )
    at = 6260 // 2
    np.testing.assert_array_equal(ours.time, theirs.time)
    np.testing.assert_array_equal(ours.z[:at], theirs.z[:at])
    assert 0 < np.abs(ours.positions[at] - theirs.positions[at]).max() < 0.02
    assert ours.v_opes[at] == pytest.approx(theirs.v_opes[at], abs=1) and ours.v_opes[at] > -19


def test_changed_settings_are_named_and_extensions_are_taken(tmp_path):
    system, folder = unbroken(tmp_path, merged(TINY, sampling={"max_time": "30000 steps"}))
    before = (folder / "setup.npz").read_bytes()
    with pytest.raises(
        CommittorError, match=r"bias.opes.barrier \(was 20.0, is now 15.0\); sampling.time .*; seed"
    ):
        run(system, folder, overrides=["bias.opes.barrier=15", "seed=7", "sampling.time=50"])
    assert (folder / "setup.npz").read_bytes() == before

    more = ["convergence.min_iterations=3", "convergence.max_iterations=3"]
    assert_same_run(
        run(system, folder, overrides=more).path,
        run(system, tmp_path / "long", overrides=more).path,
    )
    earlier = Frames.load(folder / "iteration_03" / "A0.h5")
    longer = [*more, "sampling.time=300", "sampling.max_time=300"]
    assert len(run(system, folder, overrides=longer).summary["iterations"]) == 4
    later = Frames.load(folder / "iteration_03" / "A0.h5")
    np.testing.assert_allclose(later.time, 0.2 * np.arange(1, 1501))
    np.testing.assert_array_equal(later.z[: len(earlier)], earlier.z)


def test_a_moved_folder_needs_none_of_its_inputs(tmp_path):
    inputs = tmp_path / "mes données"
    inputs.mkdir()
    for name in ("alanine.yaml", "alanine_a.pdb", "alanine_b.pdb"):
        shutil.copy(SYSTEMS / name, inputs)
    short = [
        "sampling.unbiased_time=10 ps",
        "sampling.time=10 ps",
        "training.steps=5",
        "convergence.max_iterations=1",
    ]
    run(inputs / "alanine.yaml", tmp_path / "here", overrides=short)
    shutil.copy(SYSTEMS / "alanine_a.pdb", inputs / "alanine_b.pdb")
    with pytest.raises(CommittorError, match="the file of states.B.structure"):
        run(inputs / "alanine.yaml", tmp_path / "here", overrides=short)
    shutil.rmtree(inputs)
    moved = (tmp_path / "here").rename(tmp_path / "là bas")
    assert main(["resume", str(moved), "--set", "convergence.max_iterations=2"]) == 0
    assert len(openmm_committor.load(moved).summary["iterations"]) == 3


def test_walkers_that_share_a_bias_hold_the_kernels_of_all(tmp_path):
    settings = merged(
        SHARED,
        sampling={"time": "20000 steps"},
        convergence={"min_iterations": 1, "max_iterations": 1},
    )
    walkers = Checkpoint.load(
        unbroken(tmp_path, settings)[1] / "iteration_01" / "checkpoint.npz"
    ).walkers
    assert list(walkers) == ["A0", "A1", "B0", "B1"]
    for state in walkers.values():
        np.testing.assert_array_equal(state.opes["table"], walkers["A0"].opes["table"])
        assert state.opes["totals"][0] == 1 + 4 * (20_000 // 200)
    assert len({state.positions.tobytes() for state in walkers.values()}) == 4


def test_a_dask_cluster_that_loses_a_worker_gives_the_same_run(tmp_path):
    from distributed import LocalCluster

    system, expected = unbroken(tmp_path, merged(SHARED, sampling={"time": "20000 steps"}))
    options = {"n_workers": 0, "host": "127.0.0.1", "processes": True, "dashboard_address": None}
    with LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += [
            "--no-nanny",
            "--no-dashboard",
            "--nthreads",
            "2",
            "--host",
            "127.0.0.1",
            "--dashboard-address",
            "127.0.0.1:0",
        ]
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        workers = [
            subprocess.Popen(command, env=environment, cwd=tmp_path, stderr=subprocess.DEVNULL)
            for _ in range(2)
        ]

        def kill_one():
            wait_for(sampling_has_begun(tmp_path / "dask"))
            workers[0].kill()

        try:
            cluster.wait_for_workers(2, timeout=120)
            threading.Thread(target=kill_one, daemon=True).start()
            run(system, tmp_path / "dask", scheduler=cluster.scheduler_address)
            assert workers[0].poll() == -signal.SIGKILL and workers[1].poll() is None
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert_same_run(tmp_path / "dask", expected)


def test_a_newer_format_or_a_pickle_in_a_folder_is_refused(tmp_path):
    folder = unbroken(tmp_path, TINY)[1]
    (folder / "summary.json").write_text('{"format": 99}')
    with pytest.raises(CommittorError, match="upgrade openmm-committor"):
        openmm_committor.load(folder)
    np.savez(folder / "setup.npz", header=np.array({"format": 1}, object))
    with pytest.raises(CommittorError, match="not a file of plain arrays"):
        openmm_committor.load(folder)
