"""Systems that are built in Python, by a script or by a file that the YAML file names."""

import json
import runpy
import shutil
import signal
import sys
import types
from functools import partial

import numpy as np
import openmm
import pytest
import torch
from helpers import ROOT, SYSTEMS, alanine, assert_same_run, make_context, write_yaml
from openmm import app, unit

import openmm_committor as oc
from openmm_committor.cli import main
from openmm_committor.descriptors import Distances, Torsions
from openmm_committor.errors import Interrupted
from openmm_committor.inputs.changes import changes
from openmm_committor.inputs.prepare import prepare
from openmm_committor.loop.workflow import Workflow
from openmm_committor.report.assembly import Request
from openmm_committor.settings.root import load_source
from openmm_committor.simulation.engine import Engine
from openmm_committor.simulation.platforms import Hardware

SHORT = {
    "sampling": {"unbiased_time": "500 steps", "time": "1000 steps"},
    "training": {"hidden": [4], "steps": 3},
    "convergence": {"max_iterations": 1},
}
STATES = {label: {"structure": str(SYSTEMS / f"alanine_{label.lower()}.pdb")} for label in "AB"}
MODEL = """
import numpy as np
import openmm
from openmm import app

def offset(state):
    return 7.0, np.zeros((22, 3))

def build(topology):
    system = app.ForceField("amber99sb.xml").createSystem(topology, constraints=app.HBonds)
    system.addForce(openmm.PythonForce(offset))
    return system

def nothing(topology):
    pass

def broken(topology):
    return 1 / 0
"""


def parts():
    return [*alanine(), app.PDBFile(STATES["B"]["structure"]).positions]


def problem_of(given=None, /, **sections):
    return prepare(oc.Setup(*(given or parts()), temperature=300, **sections).source())


def test_a_setup_gives_the_run_of_its_yaml_file_and_keeps_its_system(tmp_path, no_report):
    given = parts()
    before = openmm.XmlSerializer.serialize(given[0])
    oc.run(oc.Setup(*given, temperature=300 * unit.kelvin, **SHORT), tmp_path / "a", quiet=True)
    system = {"forcefield": "amber99sb.xml", "temperature": "300 K"}
    file = write_yaml(tmp_path / "in.yaml", SHORT | {"system": system, "states": STATES})
    oc.run(file, tmp_path / "b", quiet=True)
    assert_same_run(tmp_path / "a", tmp_path / "b")
    assert openmm.XmlSerializer.serialize(given[0]) == before


def test_objects_and_quantities_mean_what_mappings_and_text_do():
    phi, pair = [4, 6, 8, 14], {"type": "distances", "pairs": [[1, 18]]}
    stiffness = 2 * unit.kilocalorie_per_mole / unit.degree**2
    objects = problem_of(
        system={"timestep": 1 * unit.femtosecond, "minimize": False},
        descriptors=[pair, Torsions([phi])],
        variables={"phi": Torsions([phi])},
        walls=[
            {
                "variable": "phi",
                "above": 90 * unit.degree,
                "below": -2 * unit.radian,
                "stiffness": stiffness,
            }
        ],
    )
    text = problem_of(
        system={"timestep": "1 fs", "minimize": "false"},
        descriptors=[pair, {"type": "torsions", "atoms": np.array([phi])}],
        variables={"phi": {"type": "torsions", "atoms": [phi]}},
        walls=[
            {
                "variable": "phi",
                "above": "90 deg",
                "below": "-2 rad",
                "stiffness": "2 kcal/mol/deg^2",
            }
        ],
    )
    assert objects.descriptors.definition() == text.descriptors.definition()
    assert objects.variables["phi"].definition() == text.variables["phi"].definition()
    assert objects.settings.walls == text.settings.walls
    assert objects.settings.system == text.settings.system


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"samplng": {}}, "samplng: unknown key. Did you mean sampling"),
        ({"sampling": {"time": 2 * unit.nanometer}}, "sampling.time: .* is a length"),
        ({"system": {"cutoff": "1 nm"}}, "system.cutoff: this has no effect"),
        ({"system": {"xml": "a.xml"}}, "system.xml: the arguments of Setup"),
        ({"states": STATES}, "states.A.structure: the arguments of Setup"),
        ({"descriptors": [Distances([(0, 22)])]}, "descriptors.0: there is no atom 22"),
        ({"variables": {"q": Distances([(0, 2)])}}, "variables.q: a name is"),
    ],
)
def test_a_faulty_section_is_named(sections, words):
    with pytest.raises(oc.CommittorError, match=words):
        problem_of(**sections)


def test_faulty_arguments_are_named():
    system, topology, a, b = parts()
    for given, words in [
        ([topology, system, a, b], "system: this must be an OpenMM System"),
        ([system, topology, a, b[:-1]], r"states.B: .* shape \(21, 3\)"),
        ([system, topology, 10 * a, b], "states.A: .* the bonded atoms"),
        ([system, topology, a, a * [-1, 1, 1]], "states.B: .*(mirror|chiral)"),
    ]:
        with pytest.raises(oc.CommittorError, match=words):
            problem_of(given)
    system.addForce(openmm.PythonForce(lambda state: (0.0, np.zeros((22, 3)))))
    with pytest.raises(oc.CommittorError, match="system: .* at the top level"):
        problem_of([system, topology, a, b])


def test_the_box_is_that_of_a_state_or_else_of_the_system_or_the_topology():
    system, topology, a, b = given = parts()
    for force in system.getForces():
        if isinstance(force, openmm.NonbondedForce):
            force.setNonbondedMethod(force.CutoffPeriodic)
    topology.setUnitCellDimensions([3, 3, 3])
    np.testing.assert_allclose(problem_of(given).boxes, [3 * np.eye(3)] * 2)
    system.setDefaultPeriodicBoxVectors(*4 * np.eye(3))
    np.testing.assert_allclose(problem_of(given).boxes, [4 * np.eye(3)] * 2)
    state = make_context(system, a, 5 * np.eye(3)).getState(positions=True)
    np.testing.assert_allclose(problem_of([system, topology, state, b]).boxes, [5 * np.eye(3)] * 2)


def test_what_has_changed_is_named():
    system, topology, a, b = given = parts()
    stored = problem_of(given)
    assert changes(stored, problem_of()) == []
    assert changes(stored, problem_of([system, topology, a + 0.01, b])) == ["structure A"]
    assert changes(stored, problem_of(descriptors=Distances([(1, 18)]))) == ["descriptors"]
    system.setParticleMass(0, 2)
    assert changes(stored, problem_of(given)) == ["the System"]


def from_file(folder, **system):
    (folder / "model.py").write_text(MODEL)
    system |= {"python": "model.py", "temperature": 300}
    return prepare(
        load_source(write_yaml(folder / "in.yaml", {"system": system, "states": STATES}))
    )


def test_a_named_file_builds_a_system_that_needs_the_file_no_more(tmp_path):
    def energy(problem):
        engine = Engine(problem.plain_job(Hardware("Reference", "compiled")))
        engine.reset(1)
        engine.place(problem.positions[0], None)
        return engine.context.getState(energy=True).getPotentialEnergy() / unit.kilojoule_per_mole

    problem = from_file(tmp_path)
    del sys.modules["user_system_model"]
    assert energy(problem) - energy(problem_of()) == pytest.approx(7)


@pytest.mark.parametrize(
    ("function", "words"),
    [("absent", "no function"), ("nothing", "must return a System"), ("broken", "ZeroDivision")],
)
def test_a_faulty_function_is_named(tmp_path, function, words):
    with pytest.raises(oc.CommittorError, match=f"system.python: .*{words}"):
        from_file(tmp_path, function=function)


def test_the_example_of_the_manual_builds(tmp_path):
    page = (ROOT / "docs" / "your_system.md").read_text("utf-8")
    (tmp_path / "model.py").write_text(page.split("```python")[1].split("```")[0])
    system = runpy.run_path(tmp_path / "model.py")["build"](alanine()[1])
    assert system.getNumConstraints() == 12


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    """The names that the notebook defines, after running its cells with short settings."""
    cells = json.loads((ROOT / "examples" / "tutorial.ipynb").read_text("utf-8"))["cells"]
    module = types.ModuleType("__main__")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("tutorial"))
        patch.setitem(sys.modules, "__main__", module)
        patch.setattr("openmm_committor.launch.Request", partial(Request, rate_shots=0))
        for cell in cells:
            if cell["cell_type"] == "code":
                exec("".join(cell["source"]), vars(module))
                module.settings |= SHORT | {"training": {"hidden": [4], "steps": 20}}
    module.folder = folder / "dimer_run"
    return module


@pytest.fixture
def notebook(tutorial, monkeypatch):
    monkeypatch.setitem(sys.modules, "__main__", tutorial)
    shell = types.SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    return tutorial


def test_the_tutorial_learns_a_committor_and_shows_it(tutorial):
    assert tutorial.q[0] < 0.1 and tutorial.q[-1] > 0.9
    page = oc.load(tutorial.folder)._repr_html_()  # noqa: SLF001
    assert "Not converged" in page and 'alt="fes_z"' in page


def test_an_interrupted_cell_resumes_to_the_same_run(
    notebook, tmp_path, monkeypatch, capsys, no_report
):
    def interrupted(workflow, run=Workflow.run):
        signal.raise_signal(signal.SIGINT)
        run(workflow)

    with monkeypatch.context() as patch, pytest.raises(Interrupted, match="same call to resume"):
        patch.setattr(Workflow, "run", interrupted)
        oc.run(notebook.setup, tmp_path / "run")
    oc.run(notebook.setup, tmp_path / "run")
    assert "░ 0%" in capsys.readouterr().out
    assert_same_run(tmp_path / "run", notebook.folder)


def test_a_change_of_the_barrier_alone_is_noticed(notebook, monkeypatch):
    def raised(r, before=notebook.potential):
        return before(r)[0] + (abs(r - 0.4) < 0.05), before(r)[1]

    monkeypatch.setattr(notebook, "potential", raised)
    with pytest.raises(oc.CommittorError, match="Changed: the energy that the System's code"):
        oc.run(notebook.setup, notebook.folder, quiet=True)


def test_stored_code_runs_only_with_trust(tutorial, tmp_path, monkeypatch, capsys, no_report):
    folder = str(shutil.copytree(tutorial.folder, tmp_path / "run"))
    with monkeypatch.context() as patch:
        patch.setattr(openmm.XmlSerializer, "deserialize", pytest.fail)
        assert np.nanmin(oc.load(folder).free_energy("z")[1]) == 0
        for command in (["resume", folder], ["analyze", folder, "--shots=2"]):
            assert main(command) == 1
            assert "pass --trust" in capsys.readouterr().err
    assert main(["resume", folder, "--trust", "--set=convergence.max_iterations=2"]) == 0
    assert len(oc.load(folder).summary["iterations"]) == 3


def test_code_that_no_worker_can_import_runs_on_dask(notebook, tmp_path, no_report):
    from distributed import LocalCluster

    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster:
        oc.run(notebook.setup, tmp_path / "run", scheduler=cluster.scheduler_address, quiet=True)
    assert_same_run(tmp_path / "run", notebook.folder)


class DoubleWell(torch.nn.Module):
    def forward(self, positions, height):
        s = ((positions[0] - positions[1]).norm() - 0.4) / 0.1
        return height * (s**2 - 1) ** 2


@pytest.mark.torchforce
def test_a_system_with_a_torch_force_runs_and_needs_trust(tmp_path, no_report):
    from openmmtorch import TorchForce

    system, topology = openmm.System(), app.Topology()
    for _ in range(2):
        system.addParticle(12)
        topology.addAtom("C", app.element.carbon, topology.addResidue("C", topology.addChain()))
    force = TorchForce(torch.jit.script(DoubleWell()))
    force.addGlobalParameter("height", 25.0)
    system.addForce(force)
    a, b = ([[0, 0, 0], [r, 0, 0]] for r in (0.3, 0.5))
    short = SHORT | {"system": {"equilibration": "100 steps"}, "training": {"steps": 20}}
    setup = oc.Setup(system, topology, a, b, temperature=300, **short)
    for workers in (2, 1):
        q = oc.run(setup, tmp_path / "run", workers=workers, quiet=True).committor([a, b])
    assert q[0] < 0.1 < 0.9 < q[1] and not oc.load(tmp_path / "run").problem.runnable
