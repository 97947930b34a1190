"""How well the error of ΔG° holds for a ligand that diffuses as in water, by the transitions made.

One particle moves in a well with a wide mouth and a barred one, so quadrature gives the answer.
Kernels and frames come as often in time as they do in explicit water.
"""

import warnings

import numpy as np
import openmm
from openmm import app

from openmm_committor import Setup
from openmm_committor.analysis.binding import STANDARD_VOLUME
from scripts.support.common import parser, sampled_run

WELL = (
    "-18*exp(-(z-0.08)^2/0.05) - 5*exp(-(z-0.45)^2/0.04) + 6*exp(-(z+0.4)^2/0.015)"
    " + (150*(x^2+y^2) - 3)*exp(-z^2/0.2)"
)
RINGS = {-0.16: 0.32, 0.0: 0.4, 0.16: 0.48, 0.32: 0.56}  # radii by height, which only show the way
BEADS = 14
FRICTION = "55 /ps"  # which gives the ligand 0.65 nm²/ns
TRANSITIONS = (0, 6, 13, 40, np.inf)


def setup():
    angles = 2 * np.pi * np.arange(BEADS) / BEADS
    host = [(r * np.cos(a), r * np.sin(a), z) for z, r in RINGS.items() for a in angles]
    system, topology = openmm.System(), app.Topology()
    for name, masses in (("HST", [0] * len(host)), ("GST", [70])):
        residue = topology.addResidue(name, topology.addChain())
        for mass in masses:
            topology.addAtom(f"C{system.addParticle(mass)}", app.element.carbon, residue)
    beads = np.reshape(list(topology.atoms())[:-1], (-1, BEADS))
    for pairs in ((beads, np.roll(beads, 1, axis=1)), (beads[1:], beads[:-1])):
        for a, b in zip(*map(np.ravel, pairs), strict=True):
            topology.addBond(a, b)
    well = openmm.CustomExternalForce(WELL)
    well.addParticle(len(host))
    system.addForce(well)
    lengths = {"time": "400 ps", "unbiased_time": "400 ps", "frame_interval": "2 ps"}
    return Setup(
        system,
        topology,
        np.array([*host, (0, 0, 0)]),
        "unbound",
        temperature=300,
        ligand="resname GST",
        system={"timestep": "20 fs", "friction": FRICTION, "equilibration": "40 ps"},
        sampling={"friction": FRICTION, **lengths},
        bias={"opes": {"pace": 40}},
        training={"max_frames": 4000},
        convergence={"delta_f_error": "0.3 kT"},
    )


def exact(problem):
    step, start = 0.002, problem.positions[:1]
    z, r = np.meshgrid(np.arange(-1, 1, step), np.arange(step / 2, 0.3, step))
    line = start.repeat(z.shape[1], axis=0)
    line[:, -1, 2] = z[0]
    h, (low, high) = problem.variables["funnel_h"](line)[:, 0], problem.funnel.bound
    energy = eval(WELL.replace("^", "**"), {"exp": np.exp, "x": r, "y": 0, "z": z})
    volumes = 2 * np.pi * r * step**2 * (low < h) * (h < high)
    return -problem.kt * np.log(np.sum(volumes * np.exp(-energy / problem.kt)) / STANDARD_VOLUME)


def main():
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=16)
    arguments, rows = options.parse_args(), []
    warnings.filterwarnings("ignore", "Atom .* has no mass")
    for seed in range(1, arguments.seeds + 1):
        run = sampled_run(arguments, "slow_ligand", seed, system=setup())
        answer, records, made = exact(run.problem), run.summary["iterations"], 0
        for record in records[1:]:
            made, found = made + record["transitions"], record["binding_free_energy"]
            if found["value"] is not None:
                final = record is records[-1] and run.summary["converged"]
                rows.append((made, final, found["value"] - answer, found["error"]))
        print(f"seed {seed}: {rows[-1][2]:+.2f} ± {rows[-1][3]:.2f} from {answer:.2f}", flush=True)
    made, final, misses, errors = np.transpose(rows)
    groups = {
        f"from {low} transitions": (low <= made) & (made < high) & (final == 0)
        for low, high in zip(TRANSITIONS, TRANSITIONS[1:], strict=False)
    }
    for name, own in (groups | {"converged": final == 1}).items():
        pulls = np.abs(misses / errors)[own]
        print(
            f"{name}: {own.sum()} values, off by {misses[own].mean():+.1f} kJ/mol on average and "
            f"{np.sqrt(np.mean(pulls**2)):.1f} error bars RMS, at most {pulls.max(initial=0):.1f}"
        )


if __name__ == "__main__":
    main()
