"""Alanine in water: ΔF against umbrella sampling, and q against shots, with and without water in it.

Shots end on φ, so that no model has a say in their outcome. Half of their frames come from each run.
"""

import numpy as np
import openmm

from openmm_committor.analysis import compare_with_shots
from openmm_committor.display import plus_minus
from openmm_committor.simulation.engine import Engine
from openmm_committor.simulation.platforms import Hardware
from scripts.references.flat_torsion import walk
from scripts.support.common import parser, reference_data, rms_after_shift, sampled_run
from scripts.validation.alanine import shots_from
from scripts.validation.trials import TRIALS, judged_transitions, torsion, within

PHI = [4, 6, 8, 14]
WITH_WATER = (
    "descriptors=[{type: distances, among: not water and not element H}, {type: coordination, "
    "sites: not water and (element O or element N), neighbors: water and element O, "
    "r0: 0.35 nm, cutoff: 0.7 nm}]"
)
_BLOCKS = 30


def umbrella(problem, steps, path):
    if not path.exists():
        job = problem.plain_job(Hardware("Reference", "compiled"))
        integrator = openmm.LangevinMiddleIntegrator(job.temperature, job.friction, job.timestep)
        start = problem.positions[0], problem.boxes[0]
        np.save(path, walk(Engine(job).system, integrator, *start, PHI, problem.kt, steps))
    return np.load(path)


def main():
    options = parser(__doc__)
    options.add_argument("--steps", type=int, default=2_000_000, help="of umbrella sampling")
    options.add_argument("--frames", type=int, default=30, help="from each run")
    options.add_argument("--shots", type=int, default=40, help="from each frame")
    arguments, trial = options.parse_args(), TRIALS["alanine"]()
    system = reference_data("trials") / "alanine_water" / "alanine_water.yaml"
    runs = {
        name: sampled_run(arguments, name, 1, ["platform={name: Reference}", *more], system=system)
        for name, more in (("alanine_water", []), ("alanine_water_counted", [WITH_WATER]))
    }
    problem = runs["alanine_water"].problem
    phi, weights = umbrella(problem, arguments.steps, arguments.results / "alanine_water_phi.npy")
    on_b = within(phi, trial.side)
    sums = np.array(
        [[b.sum() for b in np.array_split(weights * s, _BLOCKS)] for s in (~on_b, on_b)]
    )
    shares = sums / sums.sum(axis=1, keepdims=True)
    print(
        f"umbrella sampling: ΔF {problem.kt * np.log(sums[0].sum() / sums[1].sum()):.2f} ± "
        f"{problem.kt * np.std(shares[0] - shares[1], ddof=1) * _BLOCKS**0.5:.2f} kJ/mol"
    )
    edges = np.linspace(-np.pi, np.pi, 37)
    theirs = -problem.kt * np.log(np.histogram(phi, edges, weights=weights)[0] + 1e-300)
    low, fired = theirs < theirs.min() + 20, []
    for name, run in runs.items():
        profile = run.free_energy(torsion(*PHI), bins=[edges]).free_energy
        judged = judged_transitions(run, trial, arguments.results / f"{name}.png")
        print(
            f"{name}: converged {run.summary['converged']}, "
            f"{sum(r['steps'] for r in run.summary['iterations']) / 1e6:.1f}M steps, "
            f"{judged} transitions, ΔF {plus_minus(run.summary['delta_f'])}, "
            f"F(φ) below 20 kJ/mol off by {rms_after_shift(profile[low], theirs[low]):.2f} RMS",
            flush=True,
        )
        path = arguments.results / f"{name}_shots_{arguments.frames}_{arguments.shots}.npz"
        if not path.exists():
            np.savez(path, *shots_from(run, arguments.frames, arguments.shots))
        fired.append(np.load(path).values())
    positions, boxes, reached, shots = map(np.concatenate, zip(*fired, strict=True))
    print(f"a constant q: RMS error {np.std(reached / shots):.3f}")
    for name, run in runs.items():
        test = compare_with_shots(run.committor(positions, boxes), reached, shots)
        print(f"{name}: RMS error in q {test.rms:.3f}; from the number of shots {test.noise:.3f}")


if __name__ == "__main__":
    main()
