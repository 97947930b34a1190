"""A default run against a long run of OPES on hand-picked variables, which has no committor in it.

valine: the reference biases φ and χ1. ion_pair: it biases the distance alone.
"""

import numpy as np

from openmm_committor.analysis import delta_f, free_energy_surface, reweight
from openmm_committor.inputs.prepare import prepare
from openmm_committor.settings.root import load_source
from scripts.support.common import finished_run, opes_frames, parser, rms_after_shift

VALINE = [
    "variables.phi={type: torsions, atoms: [[4, 6, 8, resname VAL and name C]]}",
    "variables.chi={type: torsions, atoms: [[6, 8, 10, name CG1]]}",
    "bias.opes={variables: [phi, chi], barrier: 45 kJ/mol, pace: 200}",
]
CASES = {
    "valine": (VALINE, "phi", np.linspace(-np.pi, np.pi, 37), 10.0),
    "ion_pair": (
        ["bias.opes={variables: [r], barrier: 8 kT, pace: 100}"],
        "r",
        np.linspace(0.25, 0.65, 21),
        2.0,
    ),
}


def main():
    options = parser(__doc__)
    options.add_argument("name", choices=CASES)
    options.add_argument("--ns", type=float, help="the length of the reference run")
    arguments = options.parse_args()
    overrides, name, edges, nanoseconds = CASES[arguments.name]
    problem = prepare(load_source(f"{arguments.name}.yaml", overrides))
    steps = problem.settings.steps(1000 * (arguments.ns or nanoseconds))
    frames = opes_frames(problem, steps, arguments.results / f"{arguments.name}_reference.h5")
    variable, weights, kt = problem.variables[name], reweight(frames.v_opes, problem.kt), problem.kt
    theirs = free_energy_surface(variable(frames.positions, frames.boxes), weights, kt, [edges])

    run = finished_run(arguments, arguments.name)
    ours, low = run.free_energy(variable, bins=[edges]), theirs.free_energy < 8 * kt
    difference = (ours.free_energy - theirs.free_energy)[low] / kt
    print(f"converged {run.summary['converged']}; reference of {frames.time[-1] / 1000:.1f} ns")
    print(
        f"F({name}) below 8 kT: RMS difference {rms_after_shift(difference, 0):.2f} kT, "
        f"largest {np.abs(difference - difference.mean()).max():.2f} kT"
    )
    reference = delta_f(run.committor(frames.positions, frames.boxes), weights, kt)
    summary = run.summary["delta_f"]
    print(
        f"ΔF {summary['value']:.2f} ± {summary['error']:.2f} kJ/mol; "
        f"reference {reference.value:.2f} ± {reference.error:.2f}"
    )


if __name__ == "__main__":
    main()
