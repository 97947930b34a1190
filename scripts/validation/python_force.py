"""A dimer held by a PythonForce, on two workers and killed once, against quadrature."""

import multiprocessing
import shutil
import time

import numpy as np
import openmm
from openmm import app, unit

import openmm_committor as oc
from openmm_committor.descriptors import Distances
from scripts.support.common import parser

KT, LIMIT = 2.49434, 0.2


def potential(r):
    s = (r - 0.4) / 0.1
    return 16 * (s**2 - 1) ** 2 + 4 * s, 640 * s * (s**2 - 1) + 40


def bond(state):
    apart = np.diff(state.getPositions(True).value_in_unit(unit.nanometer), axis=0)
    energy, slope = potential(r := np.linalg.norm(apart))
    return energy, [[slope / r], [-slope / r]] * apart


def run(folder):
    system, topology = openmm.System(), app.Topology()
    chain = topology.addChain()
    for _ in range(2):
        system.addParticle(12)
        topology.addAtom("C", app.element.carbon, topology.addResidue("C", chain))
    system.addForce(openmm.PythonForce(bond))
    a, b = ([[0, 0, 0], [r, 0, 0]] for r in (0.3, 0.5))
    setup = oc.Setup(system, topology, a, b, temperature=300, variables={"r": Distances([(0, 1)])})
    return oc.run(setup, folder, workers=2)


def main():
    folder = parser(__doc__).parse_args().results / "python_force"
    shutil.rmtree(folder, ignore_errors=True)
    first = multiprocessing.get_context("spawn").Process(target=run, args=[folder])
    first.start()
    while first.is_alive() and not (folder / "iteration_02").exists():
        time.sleep(0.2)
    if not first.is_alive():
        raise SystemExit("The run ended before it could be killed")
    first.kill()
    first.join()
    found = run(folder).summary["delta_f"]
    r = np.linspace(0.1, 0.7, 6001)
    weights = r**2 * np.exp(-potential(r)[0] / KT)
    exact = np.log(weights[r <= 0.4].sum() / weights[r > 0.4].sum())
    print(f"ΔF = {found['value'] / KT:.3f} ± {found['error'] / KT:.3f} kT, exact {exact:.3f}")
    raise SystemExit(int(abs(found["value"] / KT - exact) > LIMIT))


if __name__ == "__main__":
    main()
