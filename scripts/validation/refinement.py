"""Whether refining q on Müller-Brown adds the effect of inertia, or noise.

Many shots in plain OpenMM give the committor of the real dynamics at transition-state frames. The
exact overdamped q and each model are compared with that.
"""

import numpy as np
import openmm
from scipy.interpolate import RegularGridInterpolator

from openmm_committor import analyze
from openmm_committor.analysis import compare_with_shots
from openmm_committor.analysis.weights import draw
from openmm_committor.simulation.engine import Engine
from openmm_committor.simulation.platforms import Hardware
from scripts.references.brute_force import add_copies
from scripts.support.common import exact_solution, parser, sampled_run

_DECIDED = 1e-3  # in the exact q
_BETWEEN_LOOKS = 50  # steps


def reached_b(problem, exact_q, positions, shots):
    """How many of the shots from each frame end in B. Each is a particle of its own."""
    engine = Engine(problem.plain_job(Hardware("Reference", "compiled")))
    add_copies(engine, shots)
    engine.reset(1)
    counts = []
    for seed, frame in enumerate(positions, 1):
        engine.place(np.tile(frame, (shots, 1)), None)
        engine.context.setVelocitiesToTemperature(engine.job.temperature, seed)
        ends = np.full(shots, -1)
        while (ends < 0).any():
            engine.integrator.step(_BETWEEN_LOOKS)
            now = engine.context.getState(positions=True).getPositions(asNumpy=True)
            q = exact_q(now.value_in_unit(openmm.unit.nanometer)[:, :2])
            ends = np.where((ends < 0) & (np.minimum(q, 1 - q) < _DECIDED), q > 0.5, ends)
        counts.append(ends.sum())
    return np.array(counts)


def main():
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    options.add_argument("--frames", type=int, default=30)
    options.add_argument("--shots", type=int, default=1000)
    arguments, exact = options.parse_args(), exact_solution("muller")
    axes = exact.points[:, 0, 0], exact.points[0, :, 1]
    exact_q = RegularGridInterpolator(axes, exact.q, bounds_error=False)
    chosen = draw((exact.weights * (np.abs(exact.q - 0.5) < 0.4)).ravel(), arguments.frames)
    positions = np.pad(exact.points.reshape(-1, 1, 2)[chosen], [(0, 0), (0, 0), (0, 1)])
    overdamped, reached = exact.q.ravel()[chosen], None

    def report(name, q):
        test = compare_with_shots(q, reached, np.full(len(q), arguments.shots))
        print(
            f"{name}: {test.rms:.3f} RMS off the shots, of which {test.noise:.3f} is their noise; "
            f"{np.sqrt(np.mean((q - overdamped) ** 2)):.3f} off the overdamped q",
            flush=True,
        )

    for seed in arguments.seeds:
        analyze(run := sampled_run(arguments, "muller", seed))
        if reached is None:
            reached = reached_b(run.problem, exact_q, positions, arguments.shots)
            report("the exact overdamped q", overdamped)
        report(f"seed {seed}, variational", run.variational_model(positions))
        if run.summary["shooting"]["refined"]:
            report(f"seed {seed}, refined", run.committor(positions))


if __name__ == "__main__":
    main()
