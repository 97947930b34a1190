import os
import shutil
from importlib.util import find_spec
from pathlib import Path

import hypothesis
import pytest
from filelock import FileLock
from helpers import QUICK_ALANINE, WELL, write_yaml

import openmm_committor
from openmm_committor.bias.carriers import torchforce_problem
from openmm_committor.simulation.platforms import available_platforms

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")

MISSING = {
    "torchforce": torchforce_problem,
    "opencl": lambda: None if "OpenCL" in available_platforms() else "there is no OpenCL platform",
    "xtb": lambda: None if find_spec("tblite") and find_spec("openmmml") else "[xtb] is missing",
    "ambertools": lambda: None if shutil.which("antechamber") else "AmberTools is not on the PATH",
    "browser": lambda: None if shutil.which("chromium") else "chromium is not on the PATH",
    "plumed": lambda: None if shutil.which("plumed") else "PLUMED 2.10 is not on the PATH",
}


def pytest_addoption(parser):
    parser.addoption(
        "--require",
        action="append",
        default=[],
        choices=list(MISSING),
        help="fail, rather than skip, the tests that need this",
    )


def pytest_runtest_setup(item):
    for name, missing in MISSING.items():
        if item.get_closest_marker(name) and (why := missing()):
            (pytest.fail if name in item.config.getoption("require") else pytest.skip)(why)


@pytest.fixture(scope="session")
def data():
    """The folder of reference files that are not ours to ship."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("OPENMM_COMMITTOR_TEST_DATA", default))
    if not folder.is_dir():
        pytest.skip("no reference data: name its folder in OPENMM_COMMITTOR_TEST_DATA")
    return folder


def _shared_run(factory, name, make):
    """One run for all the test processes. Tests that change it must copy it first."""
    root = factory.getbasetemp()
    folder = (root.parent if "PYTEST_XDIST_WORKER" in os.environ else root) / name
    with FileLock(f"{folder}.lock"):
        if not folder.exists():
            make(folder)
    return openmm_committor.load(folder)


@pytest.fixture(scope="session")
def well_run(tmp_path_factory):
    """A converged run on a tilted double well."""

    def make(folder):
        settings = WELL | {
            "sampling": {"time": 1500},
            "training": {"steps": 40},
            "convergence": {"delta_f_error": 0.25},
        }
        openmm_committor.run(write_yaml(folder.with_suffix(".yaml"), settings), folder, quiet=True)

    return _shared_run(tmp_path_factory, "well", make)


@pytest.fixture(scope="session")
def alanine_run(tmp_path_factory):
    """A short run, which crosses but does not converge."""

    def make(folder):
        openmm_committor.run("alanine.yaml", folder, overrides=QUICK_ALANINE, quiet=True)

    return _shared_run(tmp_path_factory, "alanine", make)


@pytest.fixture
def no_report(monkeypatch):
    """Skip the report, which takes longer than a tiny run."""
    monkeypatch.setattr("openmm_committor.launch.make_report", lambda *arguments, **options: None)
