import contextlib
import functools
import hashlib
import http.server
import os
import pty
import re
import shutil
import subprocess
import sys
import threading
import time

import pytest
from helpers import ROOT, TINY, start, write_yaml

from openmm_committor import display
from openmm_committor.bias import carriers
from openmm_committor.cli import main
from openmm_committor.commands import fetch
from openmm_committor.simulation import platforms


def fails(capsys, *arguments):
    assert main([str(argument) for argument in arguments]) == 1
    message = capsys.readouterr().err
    assert message.startswith("error: ") and message.count("\n") == 1
    return message


def test_help_imports_nothing_heavy():
    code = (
        "import sys, openmm_committor.cli as c; c.build_parser().format_help(); print(*sys.modules)"
    )
    modules = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    assert "argparse" in modules and not {"numpy", "torch", "openmm", "pydantic"} & set(modules)


def test_storage_does_not_import_openmm():
    code = "import sys, openmm_committor.storage.folder; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    assert "h5py" in modules and "openmm" not in modules


def test_faults_are_reported_before_anything_is_written(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(platforms, "available_platforms", lambda: ["Reference", "CPU"])
    monkeypatch.setattr(carriers, "torchforce_problem", lambda platform: "the plugin does not load")
    run = ["run", "--system", "muller.yaml"]
    assert "Did you mean muller.yaml" in fails(capsys, "run", "--system", "mueller.yaml")
    assert "--platform CUDA: platform.name: the CUDA platform is not available" in fails(
        capsys, *run, "--platform", "CUDA"
    )
    assert "plugin does not load" in fails(capsys, *run, "--force", "torchforce")
    assert "always works in double" in fails(capsys, *run, "--set", "platform.precision=single")
    assert "--seed x" in fails(capsys, *run, "--seed", "x")
    assert "openmm-committor fetch" in fails(capsys, "run", "--system", "chignolin.yaml")
    for command in ("status", "analyze", "export", "resume"):
        assert "not a run folder" in fails(capsys, command, ".")
    assert not list(tmp_path.iterdir())
    (tmp_path / "thesis.tex").write_text("mine")
    assert "Nothing was changed" in fails(capsys, *run, "--output", ".")
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


def test_a_terminal_gets_progress_bars_and_a_table(tmp_path, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    ours, theirs = pty.openpty()
    process = start(
        "run", "--system", write_yaml(tmp_path / "in.yaml", TINY), cwd=tmp_path, stdout=theirs
    )
    os.close(theirs)
    shown = b""
    with contextlib.suppress(OSError):
        while chunk := os.read(ours, 4096):
            shown += chunk
    assert process.wait() == 0 and (tmp_path / "in_run" / "report.html").exists()
    assert all(text in shown.decode() for text in ("━", "left", "transitions", "effective frames"))
    said = "Iteration 1: biased sampling"
    assert said in (tmp_path / "in_run" / "run.log").read_text("utf-8")


def test_the_log_tells_of_work_that_reports_nothing(monkeypatch, caplog):
    monkeypatch.setattr(display, "_SECONDS_BETWEEN_LINES", 0.01)
    caplog.set_level("INFO", "openmm_committor")

    def is_said(text):
        return any(time.sleep(0.01) or text in caplog.text for _ in range(3000))

    with display.Display(quiet=True).task("Minimising", 8) as progress:
        assert is_said("Minimising: under way for")
        progress(2)
        assert is_said("Minimising: 25%")


def test_check_lists_atoms_energies_time_and_disk(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["check", "--system", "alanine.yaml"]) == 0
    output = " ".join(capsys.readouterr().out.split())
    assert "phi = torsion(ACE1:C–ALA2:N–ALA2:CA–ALA2:C) 4 6 8 14 -1.35" in output
    assert all(text in output for text in ("State B: potential energy -", "Disk: ", "Time: "))
    assert not list(tmp_path.iterdir())


def test_benchmark_names_every_carrier(capsys):
    assert main(["benchmark", "--system", "muller.yaml", "--seconds", "0.1"]) == 0
    starts = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert {"plain", "compiled", "torch", "torchforce", "Fastest"} <= set(starts)


def test_benchmark_says_how_long_a_device_waits_and_what_more_walkers_give(capsys):
    flags = ["--seconds=0.1", "--force=compiled", "--workers=2"]
    assert main(["benchmark", "--system", "alanine.yaml", *flags]) == 0
    out = capsys.readouterr().out
    plain, biased = (
        [float(word) for word in re.search(rf"^{name} +(.*)", out, re.M)[1].split()]
        for name in ("plain MD", "compiled")
    )
    assert biased[3] == pytest.approx(biased[0] - plain[0], abs=0.11) and biased[4] > 0
    assert "every 4 steps" in out and re.search(r"2 walkers at once: \d", out)


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A server of our own on loopback, and the folder that it serves."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "served")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        monkeypatch.setattr(handler.func, "log_message", lambda *arguments: None)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", tmp_path / "served"
        server.shutdown()


def test_fetch_checks_hashes_and_overwrites_nothing(mirror, tmp_path, capsys, monkeypatch):
    served, target = (
        mirror[1] / "toy" / "sims" / "template" / "ff" / "a.itp",
        tmp_path / "got" / "ff" / "a.itp",
    )
    monkeypatch.setattr(
        fetch, "read_manifest", lambda name: {"ff/a.itp": hashlib.sha256(b"right").hexdigest()}
    )
    command = ["fetch", "toy", "--origin", mirror[0], "--output", str(tmp_path / "got")]
    assert "404" in fails(capsys, *command)
    served.parent.mkdir(parents=True)
    served.write_bytes(b"wrong")
    assert "SHA-256" in fails(capsys, *command) and not target.exists()
    served.write_bytes(b"right")
    assert main(command) == 0 and target.read_bytes() == b"right"
    target.write_bytes(b"edited")
    assert (
        "is not the published file" in fails(capsys, *command) and target.read_bytes() == b"edited"
    )


@pytest.mark.parametrize("name", ["chignolin", "calixarene"])
def test_fetch_brings_all_that_the_published_systems_need(data, mirror, tmp_path, name):
    shutil.copytree(data / name, mirror[1] / name / "sims" / "template")
    assert main(["fetch", name, "--origin", mirror[0], "--output", str(tmp_path / "got")]) == 0
    wanted = {
        p.relative_to(data / name)
        for p in (data / name).rglob("*.*")
        if p.suffix in (".top", ".gro", ".itp", ".pdb")
    }
    assert wanted and all((tmp_path / "got" / path).is_file() for path in wanted)


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_an_installed_copy_runs_a_bundled_system(tmp_path, origin):
    source, site = tmp_path / "source", tmp_path / "site"
    made = shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__", "*_run")

    def left_out(folder, names):  # the package has a `results` of its own
        return made(folder, names) | ({"results"} if folder == str(ROOT) else set())

    shutil.copytree(str(ROOT), source, ignore=left_out)
    pip = [sys.executable, "-m", "pip", "--quiet"]
    options = ["--no-deps", "--no-build-isolation", "--no-index"]
    if origin == "wheel":
        subprocess.run([*pip, "wheel", *options, "--wheel-dir", tmp_path, source], check=True)
        package = next(tmp_path.glob("*.whl"))
    else:
        git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for step in (["init", "--quiet"], ["add", "."], ["commit", "--quiet", "--message", "All"]):
            subprocess.run([*git, *step], check=True)
        package = f"git+{source.as_uri()}"
    subprocess.run([*pip, "install", *options, "--target", site, package], check=True)
    shutil.rmtree(source)
    environment = os.environ | {"PYTHONPATH": str(site)}
    where = [sys.executable, "-c", "import openmm_committor; print(openmm_committor.__file__)"]
    assert str(site) in subprocess.check_output(where, cwd=tmp_path, env=environment, text=True)
    system, time = ("muller.yaml", "20") if origin == "wheel" else ("alanine.yaml", "10 ps")
    short = [
        f"sampling.time={time}",
        f"sampling.unbiased_time={time}",
        "convergence.max_iterations=1",
        "training.steps=3",
    ]
    command = [
        site / "bin" / "openmm-committor",
        "run",
        "--system",
        system,
        *(f"--set={s}" for s in short),
    ]
    output = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
    assert "Iteration 1: K =" in output and "\x1b" not in output
    assert next(tmp_path.glob("*_run/report.html"))
