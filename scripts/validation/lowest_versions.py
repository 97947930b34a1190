"""Install the lowest version of each dependency that setup.cfg allows, and run tests with them.

Further arguments go to pytest. Without any, it runs a few tests that use every dependency.
"""

import argparse
import configparser
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
FEW = [
    "tests/released/test_formats.py::test_it_opens_with_the_same_committor_and_free_energy",
    "tests/released/test_formats.py::test_it_is_analysed_and_exported[format_1/molecule]",
    "tests/released/test_formats.py::test_it_resumes_and_extends[format_1/periodic]",
    "tests/bias/test_carriers.py::test_a_frame_holds_the_bias_that_acted_on_it",
    "tests/analysis",
    "tests/settings",
    "tests/storage",
]


def floors():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    return dict(line.split(">=") for line in setup["options"]["install_requires"].split())


def main():
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("environment", type=Path, help="where to make the virtual environment")
    parser.add_argument("--torch", help="another version of torch, whose lowest takes 7 GB")
    arguments, tests = parser.parse_known_args()
    versions = floors() | ({"torch": arguments.torch} if arguments.torch else {})
    pins = [f"{name}=={version}" for name, version in versions.items()]
    print(*pins, flush=True)
    venv.create(arguments.environment, with_pip=True)
    python = arguments.environment.resolve() / "bin" / "python"
    install = ["pip", "install", "--quiet", "--no-compile", "--editable", ROOT, "pytest"]
    for command in ([*install, "hypothesis", *pins], ["pytest", "-q", *(tests or FEW)]):
        if status := subprocess.call([python, "-m", *command], cwd=ROOT):
            sys.exit(status)


if __name__ == "__main__":
    main()
