"""The examples of the manual run, and its reference pages leave nothing out."""

import json
import re
import runpy
import shlex
import shutil
import typing

import pytest
import yaml
from helpers import ROOT, SYSTEMS, write_yaml
from pydantic import BaseModel

import openmm_committor
from openmm_committor.cli import build_parser, main
from openmm_committor.commands import source_of
from openmm_committor.inputs.prepare import prepare
from openmm_committor.interop.plumed import save_torchscript
from openmm_committor.settings.root import Settings, load_source

PAGES = {
    p.name: p.read_text("utf-8") for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
SHORT = ["sampling.unbiased_time=10 ps", "sampling.time=10 ps", "convergence.max_iterations=1"]
#: Added to each command, so that it takes seconds.
HURRY = {
    "run": ["--output=short_run", *(f"--set={setting}" for setting in SHORT)],
    "resume": ["--set=convergence.max_iterations=3"],
    "analyze": ["--shots=4", "--test-frames=2", "--test-shots=2"],
    "benchmark": ["--seconds=0.05"],
    "train": ["--set=training.steps=3"],
}


def blocks(language, page):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.S | re.M)


def commands(page):
    lines = (line for block in blocks("sh", page) for line in block.splitlines())
    return [shlex.split(line, True)[1:] for line in lines if line.startswith("openmm-committor ")]


@pytest.fixture
def desk(tmp_path, alanine_run, monkeypatch):
    """A working folder with the files that the manual speaks of."""
    monkeypatch.chdir(tmp_path)
    for state in "ab":
        shutil.copy(SYSTEMS / f"alanine_{state}.pdb", f"{state}.pdb")
    shutil.copytree(alanine_run.path, "alanine_run")
    for replica in ("seed2_run", "seed3_run"):
        (tmp_path / replica).symlink_to(alanine_run.path)
    (tmp_path / "mine.yaml").write_text(blocks("yaml", "your_system.md")[0])
    (tmp_path / "sets.yaml").write_text(blocks("yaml", "analysis.md")[0])
    (tmp_path / "size.py").write_text(blocks("python", "scripting.md")[-1])
    save_torchscript(alanine_run.model.network, "committor.pt")
    return tmp_path


@pytest.mark.parametrize("page", [p for p in PAGES if blocks("yaml", p) and p != "analysis.md"])
def test_each_yaml_example_builds(desk, page):
    base = yaml.safe_load((desk / "mine.yaml").read_text())
    if page == "plumed.md":  # the model there takes these
        base["descriptors"] = [{"type": "distances", "among": "not element H"}]
    for block in blocks("yaml", page):
        problem = prepare(load_source(write_yaml(desk / "in.yaml", base | yaml.safe_load(block))))
        a, b = problem.descriptors(problem.positions, problem.boxes)
        assert abs(a - b).max() > 0.01


def test_the_example_for_entries_of_the_pdb_is_understood(tmp_path):
    (tmp_path / "in.yaml").write_text(blocks("yaml entries", "your_system.md")[0])
    assert load_source(tmp_path / "in.yaml").settings.system.repair.loops == "build"


def test_the_example_of_an_unfolded_state_is_understood(desk):
    shutil.copy("a.pdb", "folded.pdb")
    given = yaml.safe_load((desk / "mine.yaml").read_text())
    given |= yaml.safe_load(blocks("yaml fold", "states.md")[0])
    assert load_source(write_yaml(desk / "in.yaml", given)).settings.states.B.unfolded


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)])
def test_each_command_runs(desk, page, no_report):
    for words in commands(page):
        arguments = build_parser().parse_args(words)
        if words[0] == "fetch":  # needs the network; a test of its own uses a local server
            assert (SYSTEMS / f"{arguments.name}.sha256").exists()
        elif "CUDA" in words:
            arguments.inputs = None
            assert source_of(arguments).settings.platform.name == "CUDA"
        else:
            shutil.rmtree("short_run", ignore_errors=True)
            trains = words[0] == "run" and "optimizer: none" not in " ".join(words)
            quicker = HURRY.get(words[0], []) + ["--set=training.steps=3"] * trains
            assert main([*words, *quicker]) == 0, words


def test_the_scripting_page_runs(desk):
    (desk / "page.py").write_text("\n".join(blocks("python", "scripting.md")))
    names = runpy.run_path("page.py")
    assert names["q"][0] > 0.9 and len(names["frames"]) == 200
    retrained = openmm_committor.Committor.load("retrained.npz")
    assert (
        retrained(names["a"].positions).mean() < 0.1 < 0.9 < retrained(names["b"].positions).mean()
    )


def keys_of(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield name
            yield from keys_of(field.annotation)
    for argument in typing.get_args(annotation):
        yield from keys_of(argument)


@pytest.mark.parametrize("page", ["settings.md", "files.md"])
def test_every_key_is_documented(page, well_run):
    summary = json.loads((well_run.path / "summary.json").read_text())
    stored = {*summary, *summary["rates"], *summary["iterations"][0]}
    more = ("states.md", "descriptors.md", "tuning.md", "hardware.md") * (page == "settings.md")
    text = "\n".join(PAGES[name] for name in (page, *more))
    marked = re.findall(r"`([^`\n]+)`|^## (.*)", text, re.M)
    named = {word for pair in marked for word in re.findall(r"\w+", "".join(pair))}
    assert (set(keys_of(Settings)) if page == "settings.md" else stored) - named == set()


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    folder = ROOT if page == "README.md" else ROOT / "docs"
    for file, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page]):
        assert (folder / file).exists(), file
        if heading:
            titles = re.findall(r"^#+ (.*)", (folder / (file or page)).read_text("utf-8"), re.M)
            assert heading in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
