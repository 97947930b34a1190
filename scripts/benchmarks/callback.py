"""The whole Python callback of the bias on the solvated systems, during which a GPU waits.

With `--against`, another checkout takes turns with this one, so that their ratio holds on a busy
computer. The inputs are in $OPENMM_COMMITTOR_TEST_DATA.
"""

import argparse
import os
import subprocess
import sys
import time
import timeit
from pathlib import Path
from unittest import mock

import numpy as np
import openmm

CALLS, TURNS = 200, 60


def serve(name):
    """Time the callback once for each line of input, with the package that is on the path."""
    from openmm_committor.inputs.prepare import prepare
    from openmm_committor.inputs.trial import trial_job
    from openmm_committor.settings.root import load_source
    from openmm_committor.simulation.engine import Engine
    from openmm_committor.simulation.platforms import Hardware

    inputs = Path(os.environ["OPENMM_COMMITTOR_TEST_DATA"]) / name
    problem = prepare(load_source(f"{name}.yaml", inputs=inputs))
    with mock.patch("openmm.PythonForce", wraps=openmm.PythonForce) as made:
        atoms = Engine(trial_job(problem, Hardware("CPU", "compiled"))).bias.atoms
    callback, system = made.call_args.args[0], openmm.System()
    for _ in atoms:
        system.addParticle(1.0)
    reference = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(1), reference)
    context.setPeriodicBoxVectors(*problem.boxes[0])
    context.setPositions(problem.positions[0, atoms])
    state = context.getState(positions=True)
    for _ in sys.stdin:
        seconds = timeit.timeit(lambda: callback(state), timer=time.process_time, number=CALLS)
        print(1e6 * seconds / CALLS, flush=True)


def compare(name, checkouts):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, "-P", __file__, name, "--serve"]
    servers = [
        subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(path)}, **pipes)
        for path in checkouts
    ]

    def ask(server):
        print(file=server.stdin, flush=True)
        return float(server.stdout.readline())

    times = np.array([[ask(server) for server in servers] for _ in range(TURNS)])
    for server in servers:
        server.communicate()
    line = f"{name}: at best {times[:, 0].min():.1f} µs"
    if len(checkouts) > 1:
        low, ratio, high = np.percentile(times[:, 0] / times[:, 1], [25, 50, 75])
        line += (
            f" against {times[:, 1].min():.1f}; median ratio {ratio:.2f} ({low:.2f} to {high:.2f})"
        )
    print(line)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["calixarene", "chignolin"])
    parser.add_argument("--against", type=Path, help="the folder of another checkout")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    for name in arguments.names:
        if arguments.serve:
            serve(name)
        else:
            compare(name, [Path(__file__).parents[2], *filter(None, [arguments.against])])


if __name__ == "__main__":
    main()
