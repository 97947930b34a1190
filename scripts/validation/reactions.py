"""Default runs on malonaldehyde, against its symmetry and OPES, and on seven Lennard-Jones particles.

Malonaldehyde needs the extra `[xtb]`.
"""

import time

import numpy as np
import openmm
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import openmm_committor
from openmm_committor import Mechanism
from openmm_committor.display import plus_minus
from openmm_committor.results.traits import strains
from openmm_committor.simulation.engine import Engine
from openmm_committor.simulation.platforms import Hardware
from scripts.support.common import finished_run, minutes, parser

O1, O3, PROTON = 0, 4, 5
MIRRORED = [4, 3, 2, 1, 0, 5, 8, 7, 6]
EDGES = np.linspace(-0.125, 0.125, 26)  # nm


def difference(positions):
    first, second = (
        np.linalg.norm(positions[:, o] - positions[:, PROTON], axis=1) for o in (O1, O3)
    )
    return first - second


def plain_engine(problem):
    engine = Engine(problem.plain_job(Hardware("Reference", "compiled")))
    threadpool_limits(1)  # on a busy computer, the threads of tblite make it 20 times slower
    return engine


class Difference:
    """A force of its own carries OPES on r(O1–H) - r(O3–H), by the table of an `Opes`."""

    def __init__(self, problem):
        self.opes = openmm_committor.Opes(8 * problem.kt, problem.kt, 50, [0.012], narrowest=0.6)
        self.grid = np.linspace(-0.3, 0.3, 241)
        self.force = openmm.CustomCompoundBondForce(3, "v(distance(p1, p3) - distance(p2, p3))")
        self.table = openmm.Continuous1DFunction(0 * self.grid, -0.3, 0.3)
        self.force.addTabulatedFunction("v", self.table)
        self.force.addBond([O1, O3, PROTON])

    def refresh(self, context):
        self.table.setFunctionParameters([self.opes.energy([s]) for s in self.grid], -0.3, 0.3)
        self.force.updateParametersInContext(context)


def opes_on_the_difference(problem, steps, path):
    """The difference and its bias, less the first tenth."""
    if not path.exists():
        engine, bias, rows = plain_engine(problem), Difference(problem), []
        engine.system.addForce(bias.force)
        engine.reset(1)
        engine.place(problem.positions[0], None)
        for step in range(10, steps + 1, 10):
            engine.integrator.step(10)
            positions = engine.context.getState(positions=True).getPositions(asNumpy=True)
            (s,) = difference(positions.value_in_unit(openmm.unit.nanometer)[None])
            rows.append((s, bias.opes.energy([s])))
            if bias.opes.update(step, [s]) is not None:
                bias.refresh(engine.context)
        np.save(path, rows)
    rows = np.load(path)
    return rows[len(rows) // 10 :].T


def barrier(values, weights):
    """In kT, of the middle bin above the mean of the lowest on either side."""
    profile, middle = (
        -np.log(np.histogram(values, EDGES, weights=weights)[0] + 1e-300),
        len(EDGES) // 2 - 1,
    )
    return profile[middle] - (profile[:middle].min() + profile[middle:].min()) / 2


def symmetric_structure(problem):
    """The lowest structure that is its own mirror image."""
    engine = plain_engine(problem)
    engine.reset(1)
    x = problem.positions[0] - problem.positions[0].mean(axis=0)
    for _ in range(1500):
        x = (x + x[MIRRORED] * [-1, 1, 1]) / 2
        engine.place(x, None)
        forces = engine.context.getState(forces=True).getForces(asNumpy=True)
        x = x + 6e-7 * forces.value_in_unit_system(openmm.unit.md_unit_system)
    return (x + x[MIRRORED] * [-1, 1, 1]) / 2


def malonaldehyde(arguments):
    began = time.monotonic()
    run = finished_run(arguments, "malonaldehyde", arguments.seed, workers=2, trust=True)
    problem, ensemble, delta_f = run.problem, run.ensemble, run.summary["delta_f"]
    took, (value, error) = (time.monotonic() - began) / 60, (delta_f[k] for k in ("value", "error"))
    print(f"malonaldehyde: {took:.0f} min in this call, {minutes(run):.0f} in the loop")
    print(f"  converged {run.summary['converged']}")
    print(f"  ΔF {value / problem.kt:.2f} ± {error / problem.kt:.2f} kT")
    print(f"  q of the symmetric structure {run.committor([symmetric_structure(problem)])[0]:.3f}")
    ours = ensemble.each(lambda frames: difference(frames.positions), None)
    path = arguments.results / "malonaldehyde_opes.npy"
    theirs, bias = opes_on_the_difference(problem, arguments.steps, path)
    weights = np.exp(bias / problem.kt)
    parts = [
        barrier(*part)
        for part in zip(*(np.array_split(x, 5) for x in (theirs, weights)), strict=True)
    ]
    print(
        f"  barrier {barrier(ours, ensemble.weights):.2f} kT; OPES on the difference "
        f"{barrier(theirs, weights):.2f} ± {np.std(parts, ddof=1) / 5**0.5:.2f} kT"
    )
    mechanism = Mechanism(run)
    order = np.argsort(-mechanism.sensitivity)[:6]
    print(
        "  z responds to",
        ", ".join(f"{mechanism.names[i]} {mechanism.sensitivity[i]:.0%}" for i in order),
    )
    for a, top, _ in strains(run):
        print(f"  {a.name} goes from {a.centre:.3f} to {top.centre:.3f} {a.unit} and back")
    figure = Figure(figsize=(14, 4))
    for axes, values in zip(figure.subplots(2), (ours, theirs), strict=True):
        axes.plot(values, ",")
    figure.savefig(arguments.results / "malonaldehyde.png")


def lj7(arguments):
    run = finished_run(arguments, "lj7", arguments.seed)
    ensemble, rates = run.ensemble, run.summary["rates"]
    x = ensemble.frames(np.arange(0, len(ensemble.z), 50)).positions
    shuffled = np.array([np.random.default_rng(n).permutation(frame) for n, frame in enumerate(x)])
    print(
        f"lj7: converged {run.summary['converged']} in {minutes(run):.1f} min; a permutation changes q "
        f"by {np.abs(run.committor(x) - run.committor(shuffled)).max():.1g} at most; overdamped "
        f"k(A→B) {plus_minus(rates['overdamped']['a_to_b'])}, published 1.41e-3 to 1.75e-3; "
        f"at this friction {plus_minus(rates['a_to_b'])}"
    )


if __name__ == "__main__":
    checks, options = {"lj7": lj7, "malonaldehyde": malonaldehyde}, parser(__doc__)
    options.add_argument("names", nargs="*", default=list(checks))
    options.add_argument("--seed", type=int, default=1)
    options.add_argument("--steps", type=int, default=300_000, help="of OPES on the difference")
    given = options.parse_args()
    for check in given.names:
        checks[check](given)
