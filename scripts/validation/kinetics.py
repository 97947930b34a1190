"""Rates, transition times, basins and the refined q of default runs, against brute force."""

import mdtraj
import numpy as np

from openmm_committor import analyze
from openmm_committor.display import percent, plus_minus
from scripts.references.brute_force import count, pieces
from scripts.support.common import finished_run, parser, reference_data
from scripts.validation.trials import TRIALS

# Heavier hydrogens halve the brute force, which takes an hour even so.
HOT = ["system.temperature=450 K", "system.hydrogen_mass=3 amu"]
# The reference of each basin of the tripeptide, by whether its two φ are positive.
BASINS = {(False, False): 0.0, (True, False): 6.3, (False, True): 8.4, (True, True): 15.9}


def compare(name, ours, theirs, relative):
    print(
        f"  {name}: {plus_minus(ours)}, brute force {theirs:.3g} ± {relative:.0%}: "
        f"{ours['value'] / theirs - 1:+.0%}"
    )


def compare_rates(arguments, run, stem, variable, inside, steps, stride, copies=1):
    """With brute force along a `variable`, of which `inside` tells A and B. Returns its counts."""
    how = run.problem, variable, steps, stride
    for rows in pieces(arguments.results / f"brute_{stem}", *how, copies=copies):
        found = count(rows, *inside, stride * run.problem.settings.system.step)
        if found.transitions >= arguments.transitions * (2 if copies > 1 else 1):
            break
    print(f"{run.path.name}, against {found.transitions} transitions:")
    for key in ("a_to_b", "b_to_a"):
        compare(key, run.summary["rates"][key], getattr(found, key), (2 / found.transitions) ** 0.5)
    return found


def against_brute_force(arguments, name, variable, overrides, tag, *sampling):
    for seed in arguments.seeds:
        run = finished_run(arguments, name, seed, overrides, tag)
        # The time of a transition depends on where the states end, so both take the run's bounds.
        a, b = (bounds[0] for bounds in run.data.labeller.states.bounds)
        inside = [lambda x, own=own: (own.low < x) & (x < own.high) for own in (a, b)]
        how = run.problem.variables[variable], inside, *sampling
        found = compare_rates(arguments, run, name + tag, *how)
        compare("duration", run.summary["transition_time"], found.duration, found.transitions**-0.5)


def hot_alanine(arguments):
    against_brute_force(arguments, "alanine", "phi", HOT, "_450", 20_000_000, 5, 1)


def hot_methylcyclohexane(arguments):
    """The mean of every other torsion of the ring is ±55° in the chairs, and 0 in a twist-boat."""
    trial, hot = TRIALS["methylcyclohexane"](), ["system.temperature=600 K"]
    for seed in arguments.seeds:
        run = finished_run(arguments, "methylcyclohexane", seed, hot, "_600", trial.system)
        torsions = [run.variable(judge)[0] for judge in trial.judges]

        def pucker(positions, torsions=torsions):
            return np.mean([torsion(positions) for torsion in torsions], axis=0)

        chairs = (lambda x: x < -0.85), (lambda x: x > 0.85)
        compare_rates(arguments, run, "methylcyclohexane_600", pucker, chairs, 20_000_000, 50)


def lasting_intermediate(arguments):
    against_brute_force(arguments, "lasting_intermediate", "x", (), "", 10_000_000, 100, 20)


def ci2(arguments):
    reference = np.load(reference_data("trials") / "ci2" / "brute_force.npz")
    for name in ("ci2_regions", "ci2"):
        trial = TRIALS[name]()
        for seed in arguments.seeds[: trial.seeds]:
            run = finished_run(arguments, name, seed, trial.overrides, system=trial.system)
            analyze(run)
            outcomes = reference["unfolded_first"]
            q, before = (m(reference["positions"]) for m in (run.model, run.variational_model))
            fifths = np.minimum(5 * q, 4).astype(int)
            misses = np.bincount(fifths, outcomes - q) / np.maximum(np.bincount(fifths), 1)
            print(
                f"{name} {seed}: Brier score {np.mean((q - outcomes) ** 2):.3f} "
                f"({np.mean((before - outcomes) ** 2):.3f} unrefined), "
                f"observed less predicted in each fifth of q {np.round(misses, 2)}"
            )
            for key, theirs in (("a_to_b", 1.29e-5), ("b_to_a", 3.0e-4)):
                compare(key, run.summary["rates"][key], theirs, 0.12)


def tripeptide(arguments):
    for seed in arguments.seeds:
        run = finished_run(arguments, "tripeptide", seed)
        phis = mdtraj.compute_phi(mdtraj.load(str(run.path / "report" / "basins.pdb")))[1]
        print(f"tripeptide {seed}:")
        for basin, positive in zip(run.summary["basins"], (phis > 0) & (phis < 2.3), strict=True):
            print(
                f"  {basin['name']}: F {plus_minus(basin['free_energy'])}, reference "
                f"{BASINS[tuple(positive.tolist())]}; q {plus_minus(basin['q'])}"
            )
        for route in run.summary["routes"]:
            print(f"  {' → '.join(route['through'])}: {percent(route['share'])}")


CHECKS = {
    f.__name__: f
    for f in (lasting_intermediate, hot_alanine, hot_methylcyclohexane, tripeptide, ci2)
}

if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("names", nargs="*", default=list(CHECKS))
    options.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    options.add_argument("--transitions", type=int, default=150, help="of brute force")
    given = options.parse_args()
    for check in given.names:
        CHECKS[check](given)
