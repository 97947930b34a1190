"""Default runs on molecules and hard surfaces, each judged by variables that it never saw.

Beside each molecule stands OPES on the variables that an expert would pick, with the steps that it
would need for the same error. The trajectories of each run are drawn in the results folder.
"""

from dataclasses import dataclass, field

import numpy as np
from matplotlib.figure import Figure

from openmm_committor.analysis import delta_f, reweight
from openmm_committor.inputs.prepare import prepare
from openmm_committor.settings.root import load_source
from scripts.support.common import (
    exact_solution,
    finished_run,
    minutes,
    opes_frames,
    parser,
    reference_data,
    system_file,
)


def torsion(*atoms):
    return f"{{type: torsions, atoms: [{list(atoms)}]}}"


@dataclass(frozen=True)
class Trial:
    """`judges` define variables, on all of which a frame is within the interval `a` or `b`.

    For the expert's ΔF, a frame is on B's side if all are within `side`, and on A's if none is.
    """

    judges: tuple[str, ...]
    a: tuple[float, float]
    b: tuple[float, float]
    side: tuple[float, float] = (0.0, 2.3)
    answer: tuple[float, float] | None = None
    expert: tuple[str, ...] = ()  # its variables, if they are not the judges
    expert_barrier: float = 18.0  # kT
    expert_steps: int = 4_000_000
    seeds: int = 3
    overrides: tuple[str, ...] = ()
    system: str = field(default="")


PHI = {"a": (-3.2, -0.7), "b": (0.6, 1.5)}
X = {"judges": ("x",), "a": (-9, -0.8), "b": (0.8, 9)}


def ci2(regions):
    folder = reference_data("trials") / "ci2"
    pairs = np.load(folder / "brute_force.npz")["contacts"].tolist()
    q = f"{{type: contacts, structure: '{folder / 'folded.pdb'}', pairs: {pairs}, stretch: 1.2, "
    sharp, smooth = q + "width: 0.002 nm}", q + "width: 0.03 nm}"
    overrides = ["convergence.delta_f_error=0.25 kT"]
    if regions:
        overrides += [
            f"variables.Q={smooth}",
            "states.A.region.Q.min=0.8",
            "states.B.region.Q.max=0.2",
        ]
    return Trial((sharp,), (0.8, 1), (0, 0.2), (0, 0.45), (6.8, 0.4), (smooth,), 8, 10_000_000, 2,
                 tuple(overrides), str(folder / "ci2.yaml"))  # fmt: skip


def from_data(name, judges, a, b, answer=None, seeds=3):
    """A molecule of the reference data, for which no expert's run is made."""
    system = str(reference_data("trials") / name / f"{name}.yaml")
    how = {"answer": answer, "seeds": seeds, "system": system}
    return Trial(tuple(judges), a, b, expert_steps=0, **how)


def ring(*atoms):
    """Every other torsion of a six-membered ring. In a chair they have one sign."""
    return [torsion(*(2 * atoms)[n : n + 4]) for n in (0, 2, 4)]


NEGATIVE, POSITIVE = (-1.5, -0.5), (0.5, 1.5)
AIB_PHIS = [torsion(1 + n, 3 + n, 4 + n, 7 + n) for n in (0, 6, 12)] + [torsion(19, 21, 22, 25)]
ALANINE_PHIS = [torsion(4 + n, 6 + n, 8 + n, 14 + n) for n in (0, 10, 20)]

TRIALS = {
    "alanine": lambda: Trial((torsion(4, 6, 8, 14),), **PHI, answer=(9.1, 0.1),
                             expert=(torsion(4, 6, 8, 14), torsion(6, 8, 14, 16))),
    "valine": lambda: Trial((torsion(4, 6, 8, 20),), **PHI, answer=(8.10, 0.31),
                            expert=(torsion(4, 6, 8, 20), torsion(6, 8, 10, 12))),
    "proline": lambda: Trial((torsion(1, 4, 6, 16),), (2.6, -2.6), (-0.5, 0.5), (-1.57, 1.57),
                             (7.1, 0.2), (torsion(1, 5, 7, 16),), 32),
    "tripeptide": lambda: Trial((torsion(4, 6, 8, 14), torsion(14, 16, 18, 24)), **PHI,
                                answer=(15.9, 0.45), expert_barrier=22, expert_steps=10_000_000),
    "ci2": lambda: ci2(False),
    "ci2_regions": lambda: ci2(True),
    "tetrapeptide": lambda: from_data("tetrapeptide", ALANINE_PHIS, **PHI, seeds=2),
    "aib4": lambda: from_data("aib4", AIB_PHIS, NEGATIVE, POSITIVE, (0, 0), 2),
    "biaryl": lambda: from_data("biaryl", [torsion(1, 6, 7, 8)], (-2.1, -1), (1, 2.1), (0, 0)),
    "glucose": lambda: from_data("glucose", ring(20, 2, 4, 5, 12, 16), NEGATIVE, POSITIVE,
                                 (17.55, 0.25), 2),
    "methylcyclohexane": lambda: from_data("methylcyclohexane", ring(6, 1, 2, 3, 4, 5), NEGATIVE,
                                           POSITIVE, (-4.9, 0.3)),
    "high_barrier": lambda: Trial(**X, expert_steps=0),
    "deep_intermediate": lambda: Trial(**X, expert_steps=0),
    "slow_crossways": lambda: Trial(**X, expert_steps=0),
}  # fmt: skip


def within(values, interval):
    low, high = interval
    return (values >= low) & (values <= high) if low < high else (values >= low) | (values <= high)


def judged_transitions(run, trial, picture):
    """Passages by the judges, over the whole walks of finished iterations. Draws them in a row."""
    variables = [run.variable(judge) for judge in trial.judges]
    figure, count, at = Figure(figsize=(14, 2 * len(variables) + 0.5), layout="tight"), 0, 0
    rows = figure.subplots(len(variables), squeeze=False)[:, 0]
    finished = len(run.summary["iterations"])
    for walk in (walk for walk in run.ensemble.walks if walk.iteration < finished):
        frames = walk.stage.read(walk.name)
        values = np.column_stack([v(frames.positions, frames.boxes)[:, i] for v, i in variables])
        in_a, in_b = (within(values, interval).all(axis=1) for interval in (trial.a, trial.b))
        count += np.count_nonzero(np.diff(in_b[in_a | in_b]))
        for axes, column in zip(rows, values.T, strict=True):
            axes.plot(at + np.arange(len(column)), column, ",")
        at += len(values)
    figure.savefig(picture)
    return count


def expert(arguments, name, trial):
    """ΔF and its error from one long walk."""
    named = {f"s{n}": text for n, text in enumerate(trial.expert or trial.judges)}
    named |= {f"judge{n}": text for n, text in enumerate(trial.judges)}
    driven = ", ".join(key for key in named if key[0] == "s")
    overrides = [f"variables.{key}={text}" for key, text in named.items()]
    overrides.append(f"bias.opes={{variables: [{driven}], barrier: {trial.expert_barrier} kT}}")
    problem = prepare(load_source(trial.system or system_file(name), overrides))
    path = arguments.results / f"{name.removesuffix('_regions')}_expert.h5"
    frames = opes_frames(problem, trial.expert_steps, path)
    judges = (problem.variables[key] for key in named if key[0] == "j")
    on_b = within(np.hstack([judge(frames.positions) for judge in judges]), trial.side)
    weights = reweight(frames.v_opes, problem.kt) * (on_b.all(axis=1) | ~on_b.any(axis=1))
    return delta_f(on_b.all(axis=1).astype(float), weights, problem.kt)


def basin_delta_f(exact):
    """Between the basins of A and of B, which end at the outermost ridges of the profile along x."""
    profile = exact.weights.sum(axis=1)
    ridges = 1 + np.flatnonzero((profile[1:-1] < profile[:-2]) & (profile[1:-1] < profile[2:]))
    return np.log(profile[: ridges[0]].sum() / profile[ridges[-1] :].sum())


def report(arguments, name, trial):
    exact = exact_solution(name) if trial.judges == ("x",) else None
    answer, unknown = (basin_delta_f(exact), 0.0) if exact else trial.answer or (np.nan, np.nan)
    rows = []
    for seed in arguments.seeds or range(1, trial.seeds + 1):
        run = finished_run(arguments, name, seed, trial.overrides, system=trial.system)
        records, ours = run.summary["iterations"], run.summary["delta_f"]
        value, error = (np.nan if ours[key] is None else ours[key] for key in ("value", "error"))
        steps, claimed = (
            sum(record[key] for record in records) for key in ("steps", "transitions")
        )
        judged = judged_transitions(run, trial, arguments.results / f"{name}_{seed}.png")
        training = sum(record["training_seconds"] for record in records) / 60 / minutes(run)
        rows.append((steps / 1e6, minutes(run), value, error))
        print(
            f"  {name} {seed}: converged {run.summary['converged']}, {steps / 1e6:.1f}M steps "
            f"and {run.summary['shooting']['steps'] / 1e6:.1f}M in shots, "
            f"{minutes(run):.1f} min ({training:.0%} training), ΔF {value:.2f} ± {error:.2f} "
            f"({(value - answer) / np.hypot(error, unknown):+.1f} error bars), transitions {claimed} "
            f"of {judged} judged, {sum(r['failed_attempts'] for r in records)} blow-ups"
            + (f", K {exact.k_of(run.variational_model) / exact.k - 1:+.1%}" if exact else "")
            + "".join(f", slow: {slow.split(',')[0]}" for slow in run.summary["slow_motions"]),
            flush=True,
        )
    steps, time, value, error = np.median(rows, axis=0)
    line = f"| {name} | {steps:.1f}M | {time:.1f} | {value:.2f} ± {error:.2f} | {answer:.2f} |"
    if trial.expert_steps and not arguments.no_expert:
        theirs = expert(arguments, name, trial)
        needed = trial.expert_steps * (theirs.error / error) ** 2 / 1e6
        return f"{line} {theirs.value:.2f} ± {theirs.error:.2f} | {needed:.1f}M |"
    return f"{line} | |"


def main():
    options = parser(__doc__)
    options.add_argument("names", nargs="*", default=list(TRIALS))
    options.add_argument(
        "--seeds", type=int, nargs="+", help="default: 1 to 3, or fewer for the slow ones"
    )
    options.add_argument("--no-expert", action="store_true")
    arguments = options.parse_args()
    lines = [report(arguments, name, TRIALS[name]()) for name in arguments.names]
    print("| system | steps | minutes | ΔF | answer | expert's ΔF | its steps for our error |")
    print("|---" * 7 + "|", *lines, sep="\n")


if __name__ == "__main__":
    main()
